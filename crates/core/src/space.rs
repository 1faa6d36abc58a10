//! Embeds vectors in a normed space, so that hashing and summing need to know only ℓ1, ℓ2 and bits.
//!
//! Cosine becomes ℓ2 on unit vectors, and the sphere becomes ℓ2 on points in three dimensions.

use serde::{Deserialize, Serialize};

use crate::metric::{Metric, Tolerance, normalise, on_sphere};
use crate::sparse::Sparse;
use crate::vector::{Coords, MAX_BITS, MAX_DIMENSIONS, Vector};

/// A sparse vector of so few dimensions is placed as a dense one, and so gets the grids that suit those.
const FEW_DIMENSIONS: usize = crate::lsh::ONE_SIDED_DIMENSIONS;

/// A point is placed only while its magnitude times its dimensions (or 4, if that is more) stays within this many
/// radii. That leaves an `f64` some 12 bits below the radius, and lets fixed-point coordinates fit 64 bits. Larger
/// vectors are hashed and sent exactly.
const RANGE: f64 = (1u64 << 40) as f64;

/// Arithmetic in `f32` is used while a point's length stays within this many radii: its error is then about a
/// thousandth of the radius.
const SINGLE_RANGE: f64 = (1 << 14) as f64;

/// Radii are kept where their reciprocals and fractions are ordinary floats.
const RADII: std::ops::Range<f64> = 1e-280..1e280;

/// A metric at a tolerance.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Space {
    pub metric: Metric,
    pub tolerance: Tolerance,
}

#[derive(Clone, Copy)]
pub enum Position<'a> {
    F32(&'a [f32]),
    F64(&'a [f64]),
    Sparse { len: usize, indexes: &'a [u32], values: &'a [f64] },
    Bits { bytes: &'a [u8], len: usize },
}

#[derive(Clone, Copy)]
pub struct Point<'a> {
    pub position: Position<'a>,
    /// No coordinate is larger than this.
    pub magnitude: f64,
    /// Whether `f32` arithmetic on this point errs far less than the radius.
    pub single: bool,
    /// Under cosine, the logarithm of the length that the embedding took away.
    pub log_length: f64,
}

impl Point<'_> {
    pub fn dimensions(&self) -> usize {
        match self.position {
            Position::F32(xs) => xs.len(),
            Position::F64(xs) => xs.len(),
            Position::Sparse { len, .. } | Position::Bits { len, .. } => len,
        }
    }
}

impl Space {
    /// Embedded points farther apart than this are beyond the tolerance, and no pair beyond it is nearer.
    pub fn radius(&self) -> f64 {
        let least_beyond = match self.metric {
            Metric::Hamming => self.tolerance.get().floor() + 1.0,
            _ => self.tolerance.get(),
        };
        self.metric.to_embedded(least_beyond).min(RADII.end)
    }

    /// How many times shorter than the radius a pair beyond the tolerance can be in ℓ2.
    pub fn slack(&self, dimensions: usize) -> f64 {
        if self.metric == Metric::L1 { (dimensions as f64).sqrt() } else { 1.0 }
    }

    /// Whether two vectors count as equal.
    pub fn near(&self, a: &Vector<'_>, b: &Vector<'_>) -> bool {
        self.tolerance.admits(self.metric.between(a, b), a, b)
    }

    /// The vector at an embedded position: the inverse of [`Embedder::place`].
    pub fn restore(&self, mut position: Vec<f64>, log_length: f64) -> Coords<'static> {
        match (self.metric, &position[..]) {
            (Metric::Hamming, _) => return Coords::from_bits(position.iter().map(|&x| x > 0.5)),
            (Metric::Sphere, &[x, y, z]) => position = vec![y.atan2(x).to_degrees(), z.atan2(x.hypot(y)).to_degrees()],
            (Metric::Cosine, _) => {
                normalise(&mut position, 1.0);
                let length = log_length.exp();
                position.iter_mut().for_each(|x| *x *= length);
            }
            _ => {}
        }
        Coords::F64(position.into())
    }
}

/// Places vectors in a space, reusing its buffers from row to row.
pub struct Embedder {
    space: Space,
    radius: f64,
    buffer: Vec<f64>,
    narrowed: Vec<f32>,
    /// Sparse vectors of up to this many dimensions are placed as dense ones.
    spreads: usize,
    /// Whether a few coordinates may dwarf the rest, so that their sum bounds a point and not their number.
    is_uneven: bool,
}

impl Embedder {
    pub fn new(space: Space) -> Embedder {
        let (buffer, narrowed) = (Vec::new(), Vec::new());
        Embedder { space, radius: space.radius(), buffer, narrowed, spreads: FEW_DIMENSIONS, is_uneven: false }
    }

    /// One that gives no sparse position to a vector of up to [`MAX_DIMENSIONS`].
    pub fn dense(space: Space) -> Embedder {
        Embedder { spreads: MAX_DIMENSIONS, ..Embedder::new(space) }
    }

    /// One for vectors that are several parts end to end, where a time or a price may stand beside an embedding.
    pub fn uneven(space: Space) -> Embedder {
        Embedder { is_uneven: true, spreads: MAX_BITS, ..Embedder::new(space) }
    }

    #[inline]
    fn largest(&self, coords: &Coords<'_>) -> f64 {
        if let (true, Coords::F64(xs)) = (self.is_uneven, coords) {
            let terms = xs.iter().map(|x| x.abs()).sum::<f64>() / crate::simd::largest_f64(xs);
            return RANGE * self.radius / terms.max(4.0);
        }
        // Twins need not have as many non-zero elements, so a sparse vector counts the most that it usually can.
        let terms = if matches!(coords, Coords::Sparse(_)) { coords.len().min(MAX_DIMENSIONS) } else { coords.len() };
        RANGE * self.radius / terms.max(4) as f64
    }

    /// Whether a vector has a position that is past the range that can be placed, or close to its edge.
    pub fn is_outsized(&self, coords: &Coords<'_>) -> bool {
        let magnitude = self.space.metric.magnitude(coords).map(|magnitude| match self.space.metric {
            Metric::Cosine => 1.0,
            Metric::Sphere => crate::metric::EARTH_RADIUS,
            _ => magnitude,
        });
        let beyond = |magnitude: f64| self.radius < RADII.start || magnitude > 0.999 * self.largest(coords);
        !self.space.tolerance.is_exact() && magnitude.is_some_and(beyond)
    }

    /// `None` for a vector that must be treated exactly: the tolerance is 0, it has no position, or it is so large
    /// that floats cannot resolve the tolerance beside it.
    #[inline(always)]
    pub fn place<'a>(&'a mut self, coords: &'a Coords<'_>) -> Option<Point<'a>> {
        if self.space.tolerance.is_exact() || self.radius < RADII.start {
            return None;
        }
        let mut magnitude = self.space.metric.magnitude(coords)?;
        let (largest, mut log_length) = (self.largest(coords), 0.0);
        let mut position = match (coords, self.space.metric) {
            (Coords::Sparse(Sparse { len, indexes, values }), metric) if *len > self.spreads => {
                self.buffer.clear();
                self.buffer.extend_from_slice(values);
                if metric == Metric::Cosine {
                    log_length = normalise(&mut self.buffer, magnitude);
                    magnitude = crate::simd::largest_f64(&self.buffer);
                }
                Position::Sparse { len: *len, indexes, values: &self.buffer }
            }
            (_, Metric::Cosine) => {
                self.buffer.clear();
                match coords {
                    Coords::F32(xs) => self.buffer.extend(xs.iter().map(|&x| f64::from(x))),
                    _ => self.buffer.extend_from_slice(&coords.numbers()),
                }
                log_length = normalise(&mut self.buffer, magnitude);
                magnitude = crate::simd::largest_f64(&self.buffer);
                Position::F64(&self.buffer)
            }
            (_, Metric::Sphere) => {
                let degrees = coords.numbers();
                self.buffer.clear();
                self.buffer.extend(on_sphere(degrees[0], degrees[1]));
                magnitude = crate::metric::EARTH_RADIUS;
                Position::F64(&self.buffer)
            }
            (Coords::F32(xs), _) => Position::F32(xs),
            (Coords::F64(xs), _) => Position::F64(xs),
            (Coords::Sparse(sparse), _) => {
                sparse.spread(&mut self.buffer);
                Position::F64(&self.buffer)
            }
            (Coords::Bits { bytes, len }, _) => Position::Bits { bytes, len: *len },
            (Coords::Null, _) => return None,
        };
        if magnitude > largest {
            return None;
        }
        let length = magnitude * (coords.len() as f64).sqrt() * self.space.slack(coords.len());
        let single = length <= SINGLE_RANGE * self.radius && (1e-20..1e20).contains(&self.radius);
        if let (Position::F64(unit), Metric::Cosine, true) = (position, self.space.metric, single) {
            self.narrowed.clear();
            self.narrowed.extend(unit.iter().map(|&x| x as f32));
            position = Position::F32(&self.narrowed);
        }
        Some(Point { position, magnitude, single, log_length })
    }
}
