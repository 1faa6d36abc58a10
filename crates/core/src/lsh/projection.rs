//! A Gaussian projection onto 32 lanes. Between two points, each lane differs by a normal value whose standard
//! deviation is their ℓ2 distance. The paper's Lemma 2.5 lays a grid on such lines.

use crate::random::{Stream, derive};
use crate::simd::{self, LANES, Weights};
use crate::space::{Point, Position};
use crate::vector::bit;

/// A sparse vector may have a billion dimensions, so its weights are not kept: a hash of the index picks each from this
/// many normal values.
const POOL_BITS: usize = 12;

pub struct Projection {
    seed: u64,
    pool: Option<Box<[f64; 1 << POOL_BITS]>>,
    stream: Stream,
    /// Drawn in order, as far as the longest point so far needs.
    weights: Vec<Weights>,
    narrowed: Vec<f32>,
    /// Those of the last point. Lending them saves a scan two copies a row.
    lanes: [f64; LANES],
}

impl Projection {
    pub fn new(seed: u64) -> Projection {
        Projection {
            seed,
            pool: None,
            stream: Stream::new(seed, "projection"),
            weights: Vec::new(),
            narrowed: Vec::new(),
            lanes: [0.0; LANES],
        }
    }

    #[inline]
    pub fn lanes(&mut self, point: &Point<'_>) -> &[f64; LANES] {
        self.project(point);
        &self.lanes
    }

    /// The lanes of the last point.
    #[inline]
    pub fn last(&self) -> &[f64; LANES] {
        &self.lanes
    }

    #[inline]
    fn project(&mut self, point: &Point<'_>) {
        if let Position::Sparse { indexes, values, .. } = point.position {
            self.lanes = self.sparse_lanes(indexes, values);
            return;
        }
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
            Position::F32(xs) => return self.project_double(xs),
            Position::F64(xs) if point.single => {
                self.narrowed.extend(xs.iter().map(|&x| x as f32));
                &self.narrowed
            }
            Position::F64(xs) => return self.project_double(xs),
            Position::Sparse { .. } => unreachable!("it was projected above"),
            Position::Bits { bytes, len } => {
                self.narrowed.extend((0..len).map(|i| f32::from(bit(bytes, i))));
                &self.narrowed
            }
        };
        simd::widen(&simd::project_single(single, &self.weights), &mut self.lanes);
    }

    fn project_double<T: Copy + Into<f64>>(&mut self, xs: &[T]) {
        self.lanes = simd::project_double(xs, &self.weights);
    }

    fn sparse_lanes(&mut self, indexes: &[u32], values: &[f64]) -> [f64; LANES] {
        let pool = self.pool.get_or_insert_with(|| {
            // Each value comes with its negative and the variance is made 1, so that the pool has no bias of its own.
            let mut stream = Stream::new(self.seed, "pool");
            let half: Vec<f64> = (0..1 << (POOL_BITS - 1)).map(|_| stream.normal()).collect();
            let deviation = (simd::dot(&half, &half) / half.len() as f64).sqrt();
            Box::new(std::array::from_fn(|i| half[i / 2] / if i % 2 == 0 { deviation } else { -deviation }))
        });
        let mut lanes = [0.0; LANES];
        for (&index, x) in indexes.iter().zip(values) {
            for (lanes, word) in lanes.as_chunks_mut::<4>().0.iter_mut().zip(u64::from(index) * (LANES as u64 / 4)..) {
                let picks = derive(self.seed, word) as usize;
                (0..4).for_each(|i| lanes[i] += x * pool[picks >> (POOL_BITS * i) & ((1 << POOL_BITS) - 1)]);
            }
        }
        lanes
    }
}

/// The top 16 bits of an `f32`, rounded half up.
fn bfloat16(x: f64) -> u32 {
    ((x as f32).to_bits() + 0x8000) >> 16
}
