//! Hashes and random draws that both sides must agree on. They are part of the formats: golden tests pin them.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

pub use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

/// The finaliser of SplitMix64, a bijection on 64 bits.
#[inline]
pub fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// The `n`th word of the SplitMix64 sequence that starts at `state`: independent values from one hash.
#[inline]
pub fn derive(state: u64, n: u64) -> u64 {
    mix(state.wrapping_add(n.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
}

/// Maps a uniform word onto `0..bound`.
#[inline]
pub fn below(word: u64, bound: usize) -> usize {
    ((u128::from(word) * bound as u128) >> 64) as usize
}

/// A ChaCha8 stream with our own sampling on top, so that no upgrade of a crate can change a draw.
#[derive(Clone)]
pub struct Stream(ChaCha8Rng);

impl Stream {
    /// The key is the seed in little-endian order, then `purpose`, padded with zeros.
    pub fn new(seed: u64, purpose: &str) -> Stream {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&seed.to_le_bytes());
        key[8..8 + purpose.len()].copy_from_slice(purpose.as_bytes());
        Stream(ChaCha8Rng::from_seed(key))
    }

    pub fn word(&mut self) -> u64 {
        self.0.next_u64()
    }

    pub fn below(&mut self, bound: usize) -> usize {
        below(self.word(), bound)
    }

    /// Uniform on (0, 1].
    pub fn uniform(&mut self) -> f64 {
        ((self.word() >> 11) + 1) as f64 / (1u64 << 53) as f64
    }

    /// Two independent standard normal values (Box and Muller).
    pub fn normal_pair(&mut self) -> (f64, f64) {
        let radius = (-2.0 * libm::log(self.uniform())).sqrt();
        let (sin, cos) = libm::sincos(std::f64::consts::TAU * self.uniform());
        (radius * cos, radius * sin)
    }

    pub fn normal(&mut self) -> f64 {
        self.normal_pair().0
    }
}
