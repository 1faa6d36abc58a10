//! What a side is asked, and what it answers.
//!
//! A row has lanes, which are in radii: its parts' coordinates, projected with independent weights of variance 1 and a
//! density of at most 0.41, added, and [stretched](crate::summary::Stretch). A part that has no position, or is out of
//! its [range](super::Scale::range), adds nothing. A row's *fine* hash is equal only if all that is compared exactly
//! is, such parts included. A *loose* hash is equal whenever the columns that it covers are.

use std::ops::Range;

use super::Precision;
use crate::simd::LANES;

/// With a key, a row's slot is this many bits of the loose hash of its key.
pub const KEY_SLOT_BITS: u32 = 32;

/// Keyless, a row's slot is 16 bits of its first lane and 8 of each of the next, offset by 48 of its fine hash. Twins
/// then mostly lie in one range of slots.
pub const PLACE_SLOT_LANES: usize = 5;

/// So many lanes of a place have two bytes, by which an index prunes.
pub const PLACE_WIDE_LANES: usize = 2;

pub struct Question {
    pub form: Form,
    pub precision: Precision,
    pub within: Slots,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// For each group of rows whose slots share their top `depth` bits: those bits, how many rows it has, and a byte of
    /// the sum of each lane. Each lane of each row is first multiplied by a uniform number of variance 1 that its fine
    /// hash draws, so that two changes do not cancel. The bytes of the xor of the fine hashes are added to the lanes, or
    /// where there are none are sent in their place.
    Sums {
        depth: u32,
        /// No group has more rows, and there are no more groups.
        most_rows: usize,
        groups: usize,
    },
    /// For each row: its slot, and a byte of each lane, with its fine hash as for a group.
    Rows,
    /// For each row: its slot, 32 bits of its fine hash, and four bytes of each lane.
    Drifts,
    /// Keyless, for each row: 48 bits of its fine hash, its loose hash, whether it is outer or wild, and its lanes. The loose
    /// hash covers the other columns, the parts of tolerance 0, and the number of dimensions of the rest.
    Places {
        /// Whether ℓ1 parts are scaled so that close lanes prove close rows, or so that far lanes prove far ones.
        tight: bool,
    },
}

#[derive(Clone, Copy, Default)]
pub struct Item {
    /// Of a row, or the top bits of those of a group.
    pub slot: u64,
    pub rows: u64,
    pub fine: u64,
    pub loose: u64,
    /// Whether a part is out of range, or nearly, by a measure that its twins share. Lanes then say nothing of its
    /// distance to other such rows.
    pub is_outer: bool,
    /// Whether a part that may have a position was left out of the lanes otherwise, so that they say nothing at all.
    pub is_wild: bool,
    /// In steps, modulo what their bytes hold.
    pub lanes: [u32; LANES],
}

/// Some rows, by their slots.
#[derive(Clone)]
pub struct Slots {
    /// Ascending, with gaps between them. `None` is every row.
    pub ranges: Option<Vec<Range<u64>>>,
    /// Keyless, that of the [`Form::Places`] whose lanes these slots are of.
    pub tight: bool,
    /// About how many rows are in them.
    pub rows: usize,
}

impl Slots {
    pub fn all(rows: usize) -> Slots {
        Slots { ranges: None, tight: true, rows }
    }

    /// From ranges in the order of their starts.
    pub fn new(sorted: impl IntoIterator<Item = Range<u64>>, rows: usize) -> Slots {
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for range in sorted {
            match ranges.last_mut() {
                Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
                _ => ranges.push(range),
            }
        }
        Slots { ranges: Some(ranges), tight: true, rows }
    }
}

/// How many ranges of slots a question may have: each is two numbers of up to 15 digits.
pub(super) fn most_ranges(settings: &super::Settings) -> usize {
    settings.message_bytes() / 32
}
