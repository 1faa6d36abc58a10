//! Keeps a large change from wrapping to nothing in every lane at once.
//!
//! A summary keeps each lane modulo a few radii. The projection's weights are bfloat16, and its sums may be `f32`, so
//! lanes lie on a lattice, and a change that is a round multiple of the radius would be a whole number of turns in all
//! of them. A random factor of full precision for each lane puts each on a lattice of its own.

use crate::edition::Edition;
use crate::random::Stream;
use crate::simd::LANES;

/// A factor is from 1 to this, so a change never looks smaller than it is, and drift looks 2% larger on average.
/// The lattice of the weights is 2^-8 of their size, so a change that it would wrap moves a lane by 256 turns or more,
/// and the factor then adds anything up to 8.
pub const MOST_STRETCH: f64 = 1.0 + 1.0 / 32.0;

#[derive(Clone, Copy)]
pub struct Stretch([f64; LANES]);

impl Stretch {
    pub fn new(edition: Edition, seed: u64) -> Stretch {
        let mut stream = Stream::new(seed, "stretch");
        Stretch(std::array::from_fn(|_| match edition {
            Edition::First => 1.0,
            Edition::Second => 1.0 + (MOST_STRETCH - 1.0) * stream.uniform(),
        }))
    }

    /// One such factor.
    pub(crate) fn common(seed: u64) -> f64 {
        Stretch::new(Edition::Second, seed).0[0]
    }

    #[inline(always)]
    pub fn apply(&self, lanes: &[f64; LANES]) -> [f64; LANES] {
        std::array::from_fn(|i| lanes[i] * self.0[i])
    }
}
