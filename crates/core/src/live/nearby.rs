//! Asks, for a batch of rows, whether a table has any row within the tolerance of each.
//!
//! The batch is indexed by its wide lanes and the table is run past it. Only rows whose lanes leave it possible are
//! read, and those are decided by their true distance. Where the tolerance is so large that lanes rule out little, the
//! cost is the product of the two sizes.

use super::Settings;
use super::keyless::Keyless;
use super::roster::{Entry, fetch};
use crate::row::{Address, Row};
use crate::simd::vectorised;
use crate::summary::MOST_STRETCH;
use crate::summary::lanes::{Lanes, Location, Locator, STEPS, WIDE_LANES, separation};
use crate::table::Table;
use crate::{Result, interrupt};

/// A lane differs by more than 6.5 times the distance once in 10^10 pairs; rounding adds a step.
const LANE_REACH: f64 = 6.5 * STEPS * MOST_STRETCH + 1.0;

/// The same confidence for all lanes together: χ² of 32 degrees below 115, and rounding.
pub const ANY_NEAR: i32 = (31_400.0 * MOST_STRETCH * MOST_STRETCH) as i32;

/// Takes in nearly every pair that is within 0.65 of the tolerance, and far fewer others.
pub const LIKELY_NEAR: i32 = 8_000;

/// 256 queries, a bit each.
type Mask = [u64; 4];

pub struct Search<'a> {
    settings: &'a Settings,
    locator: Locator,
    queries: &'a [Row<'a>],
    /// The queries that were still unanswered when the index was built, with their lanes.
    indexed: Vec<(usize, Lanes)>,
    /// For each 256 of those, each wide lane and each value of its high byte, the queries that are in reach.
    masks: Vec<[[Mask; 256]; WIDE_LANES]>,
    /// Queries whose lanes say nothing, or whose twins' may not.
    outsized: Vec<usize>,
    /// Whether a row near each query has been seen.
    pub found: Vec<bool>,
}

impl<'a> Search<'a> {
    pub fn new(settings: &'a Settings, queries: &'a [Row<'a>]) -> Self {
        let locator = Locator::new(settings.layout.clone(), settings.space, settings.seed);
        let found = vec![false; queries.len()];
        Search { settings, locator, queries, indexed: Vec::new(), masks: Vec::new(), outsized: Vec::new(), found }
    }

    /// Looks for the unanswered queries among `entries`, or with `None` in the whole table, as far as `reach`.
    /// `near` gets the address of each row that is near one.
    pub fn run(
        &mut self,
        table: &mut dyn Table,
        entries: Option<&[Keyless]>,
        reach: i32,
        mut near: Option<&mut dyn FnMut(Address)>,
    ) -> Result<()> {
        // Each part may be at its own tolerance, and their squared distances add.
        let parts = self.settings.drifting_parts().max(1);
        let reach = reach.saturating_mul(if reach == ANY_NEAR { parts as i32 } else { 1 });
        self.index((LANE_REACH * (parts as f64).sqrt()) as i32);
        if self.indexed.is_empty() {
            return Ok(());
        }
        let mut hits = Vec::new();
        let candidates: Option<Vec<Address>> = entries.map(|entries| {
            let possible = |entry: &&Keyless| {
                interrupt::check();
                probe(&self.masks, &self.indexed, (&entry.low, &entry.high), reach, &mut hits);
                !(hits.is_empty() && self.outsized.is_empty())
            };
            entries.iter().filter(possible).map(Entry::address).collect()
        });
        let mut visit = |row: Row<'_>, address: Address| {
            let Location { low, high, .. } = self.locator.locate(&row, false);
            probe(&self.masks, &self.indexed, (&low, &high), reach, &mut hits);
            // A row matters to `near` until it is shown to be near a query, even one that is already answered.
            let mut untold = near.as_mut();
            for &query in hits.iter().chain(&self.outsized) {
                let other = &self.queries[query];
                if (untold.is_some() || !self.found[query])
                    && self.settings.layout.near(self.settings.space, other, &row)
                {
                    self.found[query] = true;
                    untold.take().into_iter().for_each(|near| near(address));
                }
            }
            Ok(())
        };
        match candidates {
            Some(candidates) => fetch(table, candidates, visit),
            None => table.fetch(None, &mut visit),
        }
    }

    fn index(&mut self, lane_reach: i32) {
        self.indexed.clear();
        self.masks.clear();
        self.outsized.clear();
        for (query, row) in self.queries.iter().enumerate().filter(|&(query, _)| !self.found[query]) {
            let (entry, bit) = (self.locator.locate(row, false), self.indexed.len() % 256);
            if bit == 0 {
                self.masks.push([[Mask::default(); 256]; WIDE_LANES]);
            }
            let masks = self.masks.last_mut().expect("one was pushed for the first query");
            for (lane, masks) in masks.iter_mut().enumerate() {
                let value = i32::from(u16::from_le_bytes([entry.low[lane], entry.high[lane]]));
                for high in (value - lane_reach) >> 8..=(value + lane_reach) >> 8 {
                    masks[usize::from(high as u8)][bit / 64] |= 1 << (bit % 64);
                }
            }
            self.indexed.push((query, entry.low));
            if self.locator.is_outsized(row) {
                self.outsized.push(query);
            }
        }
    }
}

vectorised! {
    /// Sets `hits` to the queries whose lanes are within `reach` of the entry's.
    fn probe(masks: &[[[Mask; 256]; WIDE_LANES]], indexed: &[(usize, Lanes)], (low, high): (&Lanes, &[u8; WIDE_LANES]), reach: i32, hits: &mut Vec<usize>) {
        hits.clear();
        for (masks, indexed) in masks.iter().zip(indexed.chunks(256)) {
            let both = |all: Mask, (masks, &high): (&[Mask; 256], &u8)| std::array::from_fn(|i| all[i] & masks[usize::from(high)][i]);
            for (word, mut bits) in masks.iter().zip(high).fold([u64::MAX; 4], both).into_iter().enumerate() {
                while bits != 0 {
                    let (query, lanes) = &indexed[64 * word + bits.trailing_zeros() as usize];
                    bits &= bits - 1;
                    if separation(lanes, low) <= reach {
                        hits.push(*query);
                    }
                }
            }
        }
    }
}
