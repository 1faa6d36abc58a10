//! Marks, by which decoding finds the local rows near a point without reading the table again.
//!
//! Under a keyless sketch with a tolerance, a [`super::Roster`] holds a row's mark after its id: a hash of the row's
//! other columns and of its region, a box that is a few tolerances wide. No sketch holds a mark.

use super::Shape;
use crate::metric::Metric;
use crate::random::{derive, mix};
use crate::simd::LANES;
use crate::space::{Point, Position, Space};

/// With this many, a search for 50 embeddings at a tolerance of 0.01 meets about 20 others in a million.
const AXES: usize = 6;

/// A box is this many times as wide as the tolerance can reach along an axis, so a search opens about 20 boxes.
const WIDTH: f64 = 3.0;

/// A lane exceeds this many standard deviations 4 times in 10⁸.
const LANE_DEVIATIONS: f64 = 5.5;

/// Rounding moves a point by less than this many radii.
const ROUNDING: f64 = 0.01;

/// Ids have 61 bits, so this tells a mark from one.
const MARKED: u64 = 1 << 63;

/// Whether a sketch's roster holds marks.
pub fn has_marks(shape: &Shape) -> bool {
    !shape.layout().is_keyed() && shape.tolerance.is_some_and(|tolerance| !tolerance.is_exact())
}

pub fn is_mark(entry: u64) -> bool {
    entry & MARKED != 0
}

/// Each id of a roster with its mark. A shard that runs release 0.1.0 gives none.
pub fn marked(entries: &[u64]) -> impl Iterator<Item = (u64, Option<u64>)> {
    entries.chunk_by(|_, &next| is_mark(next)).map(|row| (row[0], row.get(1).copied()))
}

/// Where a point lies along each axis. Points within the tolerance are at most 1 apart on all of them.
#[derive(Clone, Copy, Default)]
pub struct Axes([f64; AXES]);

impl Axes {
    /// Takes lanes where they are at hand, and otherwise sums of every eighth coordinate. Bit strings lie too close
    /// along any axis for it to be of use.
    #[inline]
    pub fn of(point: &Point<'_>, lanes: Option<&[f64; LANES]>, space: Space, radius: f64) -> Axes {
        let summed = point.dimensions().div_ceil(8) as f64;
        let stretch = if space.metric == Metric::L1 { 1.0 } else { summed.sqrt() };
        let (values, reach) = match (lanes, point.position) {
            (Some(lanes), _) => (std::array::from_fn(|axis| lanes[axis]), LANE_DEVIATIONS),
            (None, Position::F32(xs)) => (sums(xs), stretch),
            (None, Position::F64(xs)) => (sums(xs), stretch),
            (None, Position::Bits { .. }) => return Axes::default(),
        };
        let scale = (reach * radius).recip();
        Axes(values.map(|x| x * scale))
    }

    /// `group` is a hash of the row's other columns.
    #[inline]
    pub fn mark(&self, group: u64) -> u64 {
        MARKED | mix(self.0.iter().enumerate().fold(group, |sum, (axis, &x)| sum.wrapping_add(term(axis, index(x)))))
    }

    /// The mark of every point within so many radii.
    pub fn marks_within(&self, group: u64, radii: f64) -> impl Iterator<Item = u64> {
        let sums = self.0.iter().enumerate().fold(vec![group], |sums, (axis, &x)| {
            let terms = (index(x - radii - ROUNDING)..=index(x + radii + ROUNDING)).map(|index| term(axis, index));
            terms.flat_map(|term| sums.iter().map(move |sum| sum.wrapping_add(term))).collect()
        });
        sums.into_iter().map(|sum| MARKED | mix(sum))
    }
}

#[inline]
fn index(x: f64) -> i64 {
    crate::simd::round(x / WIDTH)
}

#[inline]
fn term(axis: usize, index: i64) -> u64 {
    (index as u64).wrapping_mul(derive(0, axis as u64) | 1)
}

#[inline]
fn sums<T: Copy + Into<f64>>(xs: &[T]) -> [f64; AXES] {
    let (mut sums, (chunks, tail)) = ([0.0; 8], xs.as_chunks::<8>());
    for chunk in chunks {
        sums.iter_mut().zip(chunk).for_each(|(sum, &x)| *sum += x.into());
    }
    sums.iter_mut().zip(tail).for_each(|(sum, &x)| *sum += x.into());
    std::array::from_fn(|axis| sums[axis])
}
