//! A Gaussian projection onto 32 lanes. Between two points, each lane differs by a normal value whose standard
//! deviation is their ℓ2 distance.

use crate::random::Stream;
use crate::simd::{self, LANES, Weights};
use crate::space::{Point, Position};
use crate::vector::bit;

pub struct Projection {
    stream: Stream,
    /// Drawn in order, as far as the longest point so far needs.
    weights: Vec<Weights>,
    narrowed: Vec<f32>,
}

impl Projection {
    pub fn new(seed: u64) -> Projection {
        Projection { stream: Stream::new(seed, "projection"), weights: Vec::new(), narrowed: Vec::new() }
    }

    #[inline]
    pub fn lanes(&mut self, point: &Point<'_>) -> [f64; LANES] {
        while self.weights.len() < point.dimensions() {
            let words = std::array::from_fn(|_| {
                let (low, high) = self.stream.normal_pair();
                bfloat16(high) << 16 | bfloat16(low)
            });
            self.weights.push(Weights(words));
        }
        self.narrowed.clear();
        let single = match point.position {
            Position::F32(xs) if point.single => xs,
            Position::F32(xs) => return simd::project_double(xs, &self.weights),
            Position::F64(xs) if point.single => {
                self.narrowed.extend(xs.iter().map(|&x| x as f32));
                &self.narrowed
            }
            Position::F64(xs) => return simd::project_double(xs, &self.weights),
            Position::Bits { bytes, len } => {
                self.narrowed.extend((0..len).map(|i| f32::from(bit(bytes, i))));
                &self.narrowed
            }
        };
        simd::project_single(single, &self.weights).map(f64::from)
    }
}

/// The top 16 bits of an `f32`, rounded half up.
fn bfloat16(x: f64) -> u32 {
    ((x as f32).to_bits() + 0x8000) >> 16
}
