//! Bit sampling, the family for Hamming distance of the paper's Lemma 2.3. A cell is the value of the sampled bits.

use super::LEVEL_BITS;
use crate::random::{derive, hash};
use crate::space::Space;

pub struct Sampling {
    /// A bit is sampled at level 0 when its draw is below this.
    threshold: u64,
    seed: u64,
    /// The sampled bits of each level, as far as the longest point so far needs.
    masks: Vec<Vec<u8>>,
    point: Vec<u8>,
    masked: Vec<u8>,
}

impl Sampling {
    /// Samples each bit with the probability `p` at which `(1 - p)^(⌊tolerance⌋ + 1)` is `miss`.
    pub fn new(space: Space, miss: f64, seed: u64) -> Sampling {
        let share = 1.0 - libm::pow(miss, 1.0 / (space.tolerance.get().floor() + 1.0));
        let threshold = (share * u64::MAX as f64) as u64;
        Sampling { threshold, seed, masks: Vec::new(), point: Vec::new(), masked: Vec::new() }
    }

    /// [`Sampling::cell`] then speaks of these bits.
    pub fn locate(&mut self, bytes: &[u8]) {
        self.point.clear();
        self.point.extend_from_slice(bytes);
    }

    pub fn cell(&mut self, level: usize) -> u64 {
        if self.masks.len() <= level {
            self.masks.resize(level + 1, Vec::new());
        }
        let threshold = self.threshold.checked_shr(level as u32 * LEVEL_BITS).unwrap_or(0);
        let mask = &mut self.masks[level];
        for byte in mask.len() as u64..self.point.len() as u64 {
            mask.push((0..8).fold(0, |bits, i| bits << 1 | u8::from(derive(self.seed, 8 * byte + i) < threshold)));
        }
        self.masked.clear();
        self.masked.extend(self.point.iter().zip(mask.iter()).map(|(byte, mask)| byte & mask));
        hash(&self.masked, self.seed)
    }
}
