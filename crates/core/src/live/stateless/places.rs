//! What a keyless run keeps of a listed row, and an index of such rows.

use ahash::AHashSet;

use super::{Item, PLACE_SLOT_LANES, PLACE_WIDE_LANES};
use crate::interrupt;
use crate::live::Settings;
use crate::live::reach::{ANY_NEAR, Reach};
use crate::live::roster::Slotted;
use crate::random::mix;
use crate::summary::checksum::offsets;
use crate::summary::lanes::{Lanes, WIDE_LANES};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    fine: u64,
    loose: u64,
    /// Offset by the fine hash, so that rows which differ in that are simply far apart.
    pub lanes: Lanes,
    high: [u8; PLACE_WIDE_LANES],
    is_outer: bool,
    is_wild: bool,
    /// How many rows have all of these.
    pub rows: u32,
}

impl Place {
    pub fn new(item: &Item) -> Place {
        let offsets: Lanes = offsets(item.fine);
        let lanes = std::array::from_fn(|i| (item.lanes[i] as u8).wrapping_add(offsets[i]));
        let high = std::array::from_fn(|i| (item.lanes[i] >> 8) as u8);
        Place {
            fine: item.fine,
            loose: item.loose,
            lanes,
            high,
            is_outer: item.is_outer,
            is_wild: item.is_wild,
            rows: 1,
        }
    }

    fn low<const N: usize>(&self) -> [u8; N] {
        let offsets: Lanes = offsets(self.fine);
        std::array::from_fn(|i| self.lanes[i].wrapping_sub(offsets[i]))
    }

    /// As an index takes them. Twins share the loose hash, so it stands in for the bytes that were not sent.
    fn wide(&self) -> [u8; WIDE_LANES] {
        let loose = mix(self.loose).to_le_bytes();
        std::array::from_fn(|i| self.high.get(i).copied().unwrap_or(loose[i]))
    }
}

/// Makes one place of those that are the same.
pub fn merge_copies(places: &mut Vec<Place>) {
    places.sort_unstable();
    let summary = |place: &Place| (place.fine, place.loose, place.lanes, place.high, place.is_outer, place.is_wild);
    places.dedup_by(|copy, kept| {
        let rows = kept.rows.checked_add(copy.rows).filter(|_| summary(copy) == summary(kept));
        rows.map(|rows| kept.rows = rows).is_some()
    });
}

impl Slotted for Place {
    /// Both sides' places are held at once, beside a roster of the local table.
    const BUDGET: usize = 384;

    fn slot(&self) -> u64 {
        let [first, a, b, c, d] = self.low::<PLACE_SLOT_LANES>();
        let slab = u16::from_le_bytes([first, self.high[0]]).wrapping_add((self.fine >> 32) as u16);
        u64::from(slab) << 32 | u64::from(u32::from_be_bytes([a, b, c, d]) ^ self.fine as u32)
    }
}

/// Local rows without a twin so far.
pub struct Doubts {
    reach: Reach,
    /// The loose hash of each row in the index, the set of them, and the sets of those of outer and of wild rows.
    loose: Vec<u64>,
    all: AHashSet<u64>,
    outer: AHashSet<u64>,
    wild: AHashSet<u64>,
    hits: Vec<usize>,
}

impl Doubts {
    pub fn new(settings: &Settings) -> Doubts {
        let [all, outer, wild] = std::array::from_fn(|_| AHashSet::new());
        Doubts { reach: Reach::new(settings, ANY_NEAR), loose: Vec::new(), all, outer, wild, hits: Vec::new() }
    }

    pub fn insert(&mut self, place: &Place) {
        self.reach.insert(self.loose.len(), &place.low(), &place.wide());
        self.loose.push(place.loose);
        self.all.insert(place.loose);
        self.outer.extend(place.is_outer.then_some(place.loose));
        self.wild.extend(place.is_wild.then_some(place.loose));
    }

    /// False only if the lanes rule out every place that was inserted.
    pub fn may_be_near(&mut self, place: &Place) -> bool {
        interrupt::check();
        if !self.all.contains(&place.loose) {
            return false;
        }
        if place.is_wild || self.wild.contains(&place.loose) || (place.is_outer && self.outer.contains(&place.loose)) {
            return true;
        }
        self.reach.find(&place.low(), &place.wide(), &mut self.hits);
        self.hits.iter().any(|&hit| self.loose[hit] == place.loose)
    }
}
