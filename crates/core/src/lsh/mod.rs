//! Locality sensitive hashing: the paper's multi-scale families, as nested cells around a point.

mod grid;
mod projection;
mod sampling;

use crate::metric::Metric;
use crate::space::{Point, Position, Space};
use grid::Grid;
pub use projection::Projection;
use sampling::Sampling;

/// Up to this many dimensions, ℓ2 uses the one-sided grid. It splits a close pair with probability up to
/// `dimensions × drift / tolerance`, and Gaussian lanes with about `15 × drift / tolerance`.
pub const ONE_SIDED_DIMENSIONS: usize = 16;

/// A level is 2^this times as coarse as the one before it.
pub const LEVEL_BITS: u32 = 4;

/// Cells at many levels. Two points beyond the tolerance share a cell of level 0, or are named by
/// [`Cells::neighbours`], with probability at most `miss`. Each cell lies inside one cell of the next level.
pub enum Cells {
    Grid(Box<Grid>),
    Sampling(Box<Sampling>),
}

impl Cells {
    /// Two points beyond the tolerance share a finest cell with probability `miss` at most.
    pub fn new(space: Space, miss: f64, seed: u64) -> Cells {
        Cells::with_one_sided_limit(space, miss, seed, ONE_SIDED_DIMENSIONS)
    }

    /// As [`Cells::new`], with another value for [`ONE_SIDED_DIMENSIONS`], so that the two families can be compared.
    pub fn with_one_sided_limit(space: Space, miss: f64, seed: u64, limit: usize) -> Cells {
        match space.metric {
            Metric::Hamming => Cells::Sampling(Box::new(Sampling::new(space, miss, seed))),
            _ => Cells::Grid(Box::new(Grid::new(space, miss, seed, limit))),
        }
    }

    /// Makes `point` the one that the other methods speak of.
    #[inline]
    pub fn locate(&mut self, point: &Point<'_>) {
        match (self, point.position) {
            (Cells::Sampling(sampling), Position::Bits { bytes, .. }) => sampling.locate(bytes),
            (Cells::Grid(grid), _) => grid.locate(point),
            (Cells::Sampling(_), _) => unreachable!("only bit strings have a position under Hamming"),
        }
    }

    /// Locates a point, and returns its cell at level 0. Only this takes a sparse position under ℓ1.
    #[inline]
    pub fn finest(&mut self, point: &Point<'_>) -> u64 {
        if let Cells::Grid(grid) = self {
            return grid.finest(point);
        }
        self.locate(point);
        self.cell(0)
    }

    /// A hash of the point's cell.
    #[inline]
    pub fn cell(&mut self, level: usize) -> u64 {
        match self {
            Cells::Grid(grid) => grid.cell(level),
            Cells::Sampling(sampling) => sampling.cell(level),
        }
    }

    /// The cells across the boundaries that the point almost touches, where drift may have put its twin.
    pub fn neighbours(&self, level: usize) -> Vec<u64> {
        match self {
            Cells::Grid(grid) => grid.neighbours(level),
            Cells::Sampling(_) => Vec::new(),
        }
    }

    /// The point's Gaussian lanes, if finding its cell computed them.
    #[inline]
    pub fn lanes(&self) -> Option<&[f64; crate::simd::LANES]> {
        match self {
            Cells::Grid(grid) => grid.lanes(),
            Cells::Sampling(_) => None,
        }
    }
}
