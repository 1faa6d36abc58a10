//! An index of some rows' lanes, which finds those that may be within the tolerance of another row.

use super::Settings;
use crate::simd::vectorised;
use crate::summary::MOST_STRETCH;
use crate::summary::lanes::{Lanes, STEPS, WIDE_LANES, separation};

/// A lane differs by more than 6.5 times the distance once in 10^10 pairs; rounding adds a step.
const LANE_REACH: f64 = 6.5 * STEPS * MOST_STRETCH + 1.0;

/// The same confidence for all lanes together: χ² of 32 degrees below 115, and rounding.
pub const ANY_NEAR: i32 = (31_400.0 * MOST_STRETCH * MOST_STRETCH) as i32;

/// Takes in nearly every pair that is within 0.65 of the tolerance, and far fewer others.
pub const LIKELY_NEAR: i32 = 8_000;

/// 256 queries, a bit each.
type Mask = [u64; 4];

pub struct Reach {
    /// In steps: for one lane, and for the squares of all.
    lane: i32,
    all: i32,
    /// Each query's number, and its lanes.
    queries: Vec<(usize, Lanes)>,
    /// For each 256 of those, each wide lane and each value of its high byte, the queries that are in reach.
    masks: Vec<[[Mask; 256]; WIDE_LANES]>,
}

impl Reach {
    /// An empty index. `reach` is [`ANY_NEAR`] or [`LIKELY_NEAR`].
    pub fn new(settings: &Settings, reach: i32) -> Reach {
        // Each part may be at its own tolerance, and their squared distances add.
        let parts = settings.drifting_parts().max(1);
        let all = reach.saturating_mul(if reach == ANY_NEAR { parts as i32 } else { 1 });
        Reach { lane: (LANE_REACH * (parts as f64).sqrt()) as i32, all, queries: Vec::new(), masks: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.queries.is_empty()
    }

    /// Adds a query, by the low byte of each of its lanes and the high byte of each wide one.
    pub fn insert(&mut self, query: usize, low: &Lanes, high: &[u8; WIDE_LANES]) {
        let bit = self.queries.len() % 256;
        if bit == 0 {
            self.masks.push([[Mask::default(); 256]; WIDE_LANES]);
        }
        let masks = self.masks.last_mut().expect("one was pushed for the first query");
        for (lane, masks) in masks.iter_mut().enumerate() {
            let value = i32::from(u16::from_le_bytes([low[lane], high[lane]]));
            for high in (value - self.lane) >> 8..=(value + self.lane) >> 8 {
                masks[usize::from(high as u8)][bit / 64] |= 1 << (bit % 64);
            }
        }
        self.queries.push((query, *low));
    }

    /// Sets `hits` to the queries that are within reach of these lanes.
    #[inline]
    pub fn find(&self, low: &Lanes, high: &[u8; WIDE_LANES], hits: &mut Vec<usize>) {
        probe(&self.masks, &self.queries, (low, high), self.all, hits);
    }
}

vectorised! {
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
