//! The messages, in the postcard format. Rows are named by their indexes in the peer's roster.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::descent::Split;
use crate::error::Cause;
use crate::tracking::Basis;
use crate::{Error, Result};

#[derive(Debug, Serialize, Deserialize)]
pub enum Request<'a> {
    /// Scan the table, and keep as many rows as fit from this slot on. Answered by [`Scanned`].
    Scan { first: u64 },
    /// Drop the rows past this slot. Answered by [`Scanned`].
    Narrow { last: u64 },
    /// With a key: the count and checksum of each child of each node, then a tag and checksum for each listed row.
    Open { splits: Vec<Split>, lists: Runs },
    /// These rows are wanted whole. Answered by as many of them as a message holds, in any order.
    Fetch(Runs),
    /// The next message of wanted rows.
    More,
    /// Keyless: coded symbols of the open rows' ids.
    Symbols { first: usize, count: usize },
    /// Keyless: only rows whose ids begin with one of these 32 bits (as gaps) stay open. With `regrid` they get new
    /// ids from that round's grid. Answered by their count and a gauge.
    Keep { prefixes: Vec<u32>, regrid: Option<u8> },
    /// Keyless: the lanes of open rows.
    Lanes { first: usize, count: usize },
    /// Keyless: for each of these rows, a byte that says whether any row of the table is near it.
    Check(#[serde(with = "serde_bytes")] &'a [u8]),
    /// The number of rows, and a uniform sample of them.
    Sample { rows: usize },
    /// As `Scan`, with checksums on this basis. A side whose tracking has it need not read its table.
    ScanBy { first: u64, basis: Basis },
    /// Keyless under ℓ1: the lanes of these rows as the scan gave them, which find a row's twin and cannot prove it.
    LooseLanes(Runs),
    /// Under ℓ1: the stable lanes of these rows.
    Stable(Runs),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Scanned {
    /// The last slot that the roster covers.
    pub last: u64,
    pub rows: usize,
    /// About how many bytes a row takes in a message.
    pub width: usize,
    /// With a key the checksum of all rows, and keyless a gauge of their ids.
    #[serde(with = "serde_bytes")]
    pub summary: Vec<u8>,
}

/// Ascending ranges of indexes, each as the gap before it and its length.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Runs(Vec<(usize, usize)>);

impl Runs {
    pub fn new(ranges: impl IntoIterator<Item = Range<usize>>) -> Runs {
        let (mut runs, mut end) = (Vec::<(usize, usize)>::new(), 0);
        for range in ranges {
            match runs.last_mut() {
                Some((_, len)) if range.start == end => *len += range.len(),
                _ => runs.push((range.start - end, range.len())),
            }
            end = range.end;
        }
        Runs(runs)
    }

    pub fn of(ascending: &[usize]) -> Runs {
        Runs::new(ascending.iter().map(|&index| index..index + 1))
    }

    pub fn rows(&self) -> usize {
        self.0.iter().map(|&(_, len)| len).sum()
    }

    /// The ranges, which must lie within `rows`.
    pub fn ranges(&self, rows: usize) -> Result<Vec<Range<usize>>> {
        let mut end = 0usize;
        let ranges = self.0.iter().map(|&(gap, len)| {
            let range = span(end.saturating_add(gap), len, rows)?;
            end = range.end;
            Ok(range)
        });
        ranges.collect()
    }
}

/// `count` indexes from `first`, which must lie within `limit`.
pub fn span(first: usize, count: usize, limit: usize) -> Result<Range<usize>> {
    match first.checked_add(count) {
        Some(end) if end <= limit => Ok(first..end),
        _ => Err(Error::protocol(format_args!("it names {count} items from {first} where there are {limit}"))),
    }
}

/// Readers speak of damaged sketches; here the bytes were a message.
pub fn as_protocol_error(error: Error) -> Error {
    match error.cause {
        Cause::Damaged => Error::protocol(error.message.trim_start_matches("damaged sketch: ")),
        _ => error,
    }
}
