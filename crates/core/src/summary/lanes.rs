//! The summary of a row that has no key: the id of its cell, and its lanes, from which distances can be bounded.
//!
//! Lanes are offset by a hash of the row's other columns, so rows that differ in those are simply far apart.

use super::checksum::offsets;
use super::lenses::Lenses;
use super::{Stretch, put_width};
use crate::lsh::{Cells, Projection};
use crate::random::mix;
use crate::row::{Layout, Row};
use crate::simd::{LANES, round, vectorised};
use crate::space::{Embedder, Space};

/// Lanes are in 16ths of the radius. Each keeps its low byte, which wraps every 16 radii.
pub const STEPS: f64 = 16.0;
pub type Lanes = [u8; LANES];

/// This many lanes keep their next byte too, which is what an index can prune by.
pub const WIDE_LANES: usize = 8;

/// Up to this many grids are drawn. Each takes two rows beyond the tolerance for equal with a chance of [`MISS`], and
/// comparing lanes adds 4.3e-7, or under ℓ1 4.4e-7.
pub const MOST_GRIDS: u8 = 4;
const MISS: f64 = 1.4e-7;

#[derive(Clone, Copy)]
pub struct Location {
    pub id: u64,
    pub low: Lanes,
    pub high: [u8; WIDE_LANES],
}

pub struct Locator {
    layout: Layout,
    space: Space,
    seed: u64,
    scale: f64,
    embedder: Embedder,
    cells: Cells,
    projection: Projection,
    stretch: Stretch,
    parts: Option<Lenses>,
    scratch: Vec<u8>,
}

impl Locator {
    pub fn new(layout: Layout, space: Space, seed: u64) -> Locator {
        let (embedder, cells, projection) =
            (Embedder::new(space), Cells::new(space, MISS, seed), Projection::new(seed));
        let (scale, stretch) = (STEPS / space.radius(), Stretch::new(layout.edition, seed));
        let parts = Lenses::new(&layout, space, Some(MISS), seed);
        Locator { layout, space, seed, scale, embedder, cells, projection, stretch, parts, scratch: Vec::new() }
    }

    /// Lanes that are far apart prove that rows are. With `tight`, lanes that are close prove that rows are, which is
    /// the same thing except under ℓ1.
    #[inline]
    pub fn locate(&mut self, row: &Row<'_>, tight: bool) -> Location {
        let all;
        let (hash, cell, lanes, scale) = match &mut self.parts {
            Some(parts) => {
                all = parts.gather(row, self.layout.hashes(&row.record, self.seed).1, tight);
                (all.exact, all.cell, &all.lanes, STEPS)
            }
            None if let Some(point) = self.embedder.place(&row.vector.coords) => {
                let cell = self.cells.finest(&point);
                let lanes = self.cells.lanes().unwrap_or_else(|| self.projection.lanes(&point));
                let hash = row.vector.exact_part(self.layout.hashes(&row.record, self.seed).1, point.dimensions());
                let slack = if tight { self.space.slack(point.dimensions()) } else { 1.0 };
                (hash, cell, lanes, self.scale * slack)
            }
            None => (row.fingerprint(&self.layout, self.seed, &mut self.scratch), 0, &[0.0; LANES], 0.0),
        };
        let (low, high) = quantise(lanes, &self.stretch, scale, hash);
        Location { id: mix(hash ^ mix(cell)), low, high }
    }

    /// Whether the row, or one near it, may be too large to be placed, so that lanes say nothing of their distance.
    pub fn is_outsized(&self, row: &Row<'_>) -> bool {
        self.parts
            .as_ref()
            .map_or_else(|| self.embedder.is_outsized(&row.vector.coords), |parts| parts.is_outsized(row))
    }

    /// Appends the [`Location`], whose lanes are not tight, and the width.
    #[inline]
    pub fn summarise(&mut self, row: &Row<'_>, out: &mut Vec<u8>) {
        let location = self.locate(row, false);
        out.extend_from_slice(&location.id.to_le_bytes());
        out.extend_from_slice(&location.low);
        out.extend_from_slice(&location.high);
        put_width(row, out);
    }
}

vectorised! {
    fn quantise(lanes: &[f64; LANES], stretch: &Stretch, scale: f64, hash: u64) -> (Lanes, [u8; WIDE_LANES]) {
        let lanes = stretch.apply(lanes);
        let offsets: [u8; LANES + WIDE_LANES] = offsets(hash);
        let steps: [i64; LANES] = std::array::from_fn(|i| round(lanes[i] * scale) + i64::from(offsets[i]));
        (steps.map(|steps| steps as u8), std::array::from_fn(|i| offsets[LANES + i].wrapping_add((steps[i] >> 8) as u8)))
    }
}

/// The squared distance between lanes, in squared steps, the short way round.
#[inline(always)]
pub fn separation(a: &Lanes, b: &Lanes) -> i32 {
    a.iter().zip(b).map(|(a, b)| i32::from(i16::from(a.wrapping_sub(*b) as i8).pow(2))).sum()
}
