//! Marks, by which decoding finds the local rows near a point without reading the table again.
//!
//! Under a keyless sketch with a tolerance, a [`super::Directory`] holds a row's mark after its id: a hash of the row's
//! other columns and of its region, a box that is a few tolerances wide, with any [`Detail`] that rows of its kind
//! need. No sketch holds a mark.

use ahash::AHashMap;

use super::Shape;
use crate::metric::Metric;
use crate::random::{derive, mix};
use crate::simd::LANES;
use crate::space::{Point, Position, Space};
use crate::vector::Coords;

const AXES: usize = 6;

/// A box is this many times as wide as the tolerance can reach along an axis, so a search opens about 20 boxes.
const WIDTH: f64 = 3.0;

/// A lane exceeds this many standard deviations 4 times in 10⁸.
const LANE_DEVIATIONS: f64 = 5.5;

/// Boxes of lanes hold much of a table once the tolerance is a twentieth of the distance between rows. So a mark also
/// has this many more lanes, each as one of 16 steps of 2 radii, which rule out all but one other row in 50,000.
const DETAIL_LANES: usize = 10;
const DETAIL_STEP: f64 = 2.0;
const DETAIL_BITS: usize = 4 * DETAIL_LANES;

/// The squares of that many normal values sum to more than this once in 10⁷.
const DETAIL_SQUARES: f64 = 52.4;

/// Rounding moves a point by less than this many radii.
const ROUNDING: f64 = 0.01;

/// Ids have 61 bits, so this tells a mark from one.
const MARKED: u64 = 1 << 63;

/// Whether a sketch's directory holds marks.
pub fn has_marks(shape: &Shape) -> bool {
    !shape.layout().is_keyed() && shape.folded().tolerance.is_some_and(|tolerance| !tolerance.is_exact())
}

/// Whether an entry of a directory is the mark that follows an id.
pub fn is_mark(entry: u64) -> bool {
    entry & MARKED != 0
}

/// Each id of a directory with its mark. A shard that runs release 0.1.0 gives none.
pub fn marked(entries: &[u64]) -> impl Iterator<Item = (u64, Option<u64>)> {
    entries.chunk_by(|_, &next| is_mark(next)).map(|row| (row[0], row.get(1).copied()))
}

/// Where a point lies along each axis. Points within the tolerance are at most 1 apart on all of them.
#[derive(Clone, Copy, Default)]
pub struct Axes([f64; AXES]);

impl Axes {
    /// Takes lanes where they are at hand, and otherwise sums of every eighth coordinate. Bit strings lie too close
    /// along any axis for it to be of use, and rely on their detail.
    #[inline]
    pub fn of(point: &Point<'_>, lanes: Option<&[f64; LANES]>, space: Space, radius: f64) -> Axes {
        let summed = point.dimensions().div_ceil(8) as f64;
        let stretch = if space.metric == Metric::L1 { 1.0 } else { summed.sqrt() };
        let (values, reach) = match (lanes, point.position) {
            (Some(lanes), _) => (std::array::from_fn(|axis| lanes[axis]), LANE_DEVIATIONS),
            (None, Position::F32(xs)) => (sums(xs), stretch),
            (None, Position::F64(xs)) => (sums(xs), stretch),
            (None, Position::Bits { .. } | Position::Sparse { .. }) => return Axes::default(),
        };
        let scale = (reach * radius).recip();
        Axes(values.map(|x| x * scale))
    }

    /// The hash of each box that has a point within so many radii. `group` is a hash of the row's other columns.
    fn boxes_within(&self, group: u64, radii: f64) -> impl Iterator<Item = u64> {
        let sums = self.0.iter().enumerate().fold(vec![group], |sums, (axis, &x)| {
            let terms = (index(x - radii - ROUNDING)..=index(x + radii + ROUNDING)).map(|index| term(axis, index));
            terms.flat_map(|term| sums.iter().map(move |sum| sum.wrapping_add(term))).collect()
        });
        sums.into_iter().map(|sum| MARKED | mix(sum))
    }
}

/// What tells apart the rows of a box.
#[derive(Clone, Copy)]
pub enum Detail {
    None,
    /// In steps.
    Lanes([f64; DETAIL_LANES]),
    /// A bit string folded onto one word, which brings no two strings farther apart.
    Bits(u64),
}

impl Detail {
    #[inline]
    pub fn of(coords: &Coords<'_>, lanes: Option<&[f64; LANES]>, radius: f64) -> Detail {
        let scale = (DETAIL_STEP * radius).recip();
        let word = |bytes: &[u8]| bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        match (coords, lanes) {
            (Coords::Bits { bytes, .. }, _) => Detail::Bits(bytes.chunks(8).fold(0, |fold, bytes| fold ^ word(bytes))),
            (_, Some(lanes)) => Detail::Lanes(std::array::from_fn(|lane| lanes[AXES + lane] * scale)),
            (_, None) => Detail::None,
        }
    }
}

/// All that a row's mark is made from.
pub struct Site {
    /// A hash of its other columns.
    pub group: u64,
    pub axes: Axes,
    pub detail: Detail,
}

impl Site {
    #[inline]
    pub fn mark(&self) -> u64 {
        let terms = self.axes.0.iter().enumerate().map(|(axis, &x)| term(axis, index(x)));
        let hash = mix(terms.fold(self.group, u64::wrapping_add));
        let pack = |mark: u64, &lane: &f64| mark << 4 | crate::simd::round(lane) as u64 & 15;
        MARKED
            | match self.detail {
                Detail::None => hash,
                Detail::Lanes(lanes) => lanes.iter().fold(hash >> DETAIL_BITS, pack),
                Detail::Bits(fold) => hash ^ fold,
            }
    }
}

/// Tells the marks of the rows near some sites, and of few others.
#[derive(Default)]
pub struct MarkSearch {
    /// By the part of a mark that is never detail, the boxes to look in, each with its site.
    boxes: AHashMap<u64, Vec<(u64, usize)>>,
    sites: Vec<(Detail, f64)>,
    /// Marks of bit strings, each with the most bits that may differ.
    bits: Vec<(u64, u32)>,
}

impl MarkSearch {
    pub fn add(&mut self, site: &Site, distance: f64, space: Space) {
        if let Detail::Bits(_) = site.detail {
            return self.bits.push((site.mark(), distance as u32));
        }
        let radii = space.metric.to_embedded(distance) / space.radius();
        for hash in site.axes.boxes_within(site.group, radii) {
            self.boxes.entry(hash >> DETAIL_BITS).or_default().push((hash, self.sites.len()));
        }
        self.sites.push((site.detail, radii));
    }

    /// False only if the row with this mark is beyond the distance of every site that was added.
    #[inline]
    pub fn admits(&self, mark: u64) -> bool {
        let is_near = |&(hash, site): &(u64, usize)| match &self.sites[site] {
            (Detail::Lanes(lanes), radii) => {
                let gaps = lanes.iter().rev().enumerate().map(|(place, lane)| {
                    let turns = (lane - (mark >> (4 * place) & 15) as f64) / 16.0;
                    (((turns - crate::simd::round(turns) as f64).abs() * 16.0 - 0.5 - ROUNDING) * DETAIL_STEP).max(0.0)
                });
                gaps.map(|gap| gap * gap).sum::<f64>() <= DETAIL_SQUARES * radii * radii
            }
            _ => hash == mark,
        };
        self.bits.iter().any(|&(near, most)| (near ^ mark).count_ones() <= most)
            || self.boxes.get(&(mark >> DETAIL_BITS)).is_some_and(|boxes| boxes.iter().any(is_near))
    }
}

#[inline]
fn index(x: f64) -> i64 {
    crate::simd::round(x * WIDTH.recip())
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
