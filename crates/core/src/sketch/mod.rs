//! The one-message protocol.
//!
//! A sketch is one [`Layer`] at the tolerance, or without a tolerance a layer for each of many resolutions, as in
//! the paper's [`emd`] protocol. Sketches are linear: the remote one less the local one holds only the rows that
//! differ, and the drift of the others.

mod advice;
mod builder;
mod classify;
mod decode;
mod directory;
mod emd;
mod encoder;
mod folding;
mod format;
mod index;
mod layer;
mod local;
mod pairing;
mod parts;
mod recover;
mod region;
mod resolution;
mod ruler;
mod shape;
mod staging;
pub mod text;
mod zeros;

pub use builder::Builder;
pub use decode::{Decoded, Host, Stored, decode, decode_difference};
pub use directory::Directory;
pub use encoder::{Encoder, Namer};
pub use format::{Format, MAX_BYTES};
pub use index::RowIndex;
use layer::Layer;
pub use local::Local;
pub(crate) use local::most_rows_of_an_id;
pub(crate) use region::is_mark;
pub use shape::{Origin, Plan, Shape};

use crate::Result;

#[derive(Clone, Debug)]
pub struct Sketch {
    pub shape: Shape,
    /// Rows added less rows subtracted.
    pub rows: i64,
    /// The length of the longest vector.
    pub dimensions: usize,
    /// Whether row security may have hidden rows from the scan.
    pub row_security: bool,
    /// Finest first. A sketch that no row ever went into has none.
    layers: Vec<Layer>,
}

impl Sketch {
    /// A sketch of no rows.
    pub fn empty(shape: Shape) -> Sketch {
        Sketch { shape, rows: 0, dimensions: 0, row_security: false, layers: Vec::new() }
    }

    /// Whether this holds settings alone, and so goes with the sketch of any table.
    pub fn is_blank(&self) -> bool {
        self.layers.is_empty() && self.shape.origin.is_none()
    }

    /// Fails unless the settings agree. The order of additions is of no account.
    pub fn add(&mut self, other: &Sketch) -> Result<()> {
        self.merge(other, 1)
    }

    /// Adds this to a running sum, which may not have begun.
    pub fn add_to(self, sum: &mut Option<Sketch>) -> Result<()> {
        match sum {
            Some(sum) => sum.add(&self)?,
            None => *sum = Some(self),
        }
        Ok(())
    }

    /// As [`Sketch::add`]. Rows that only `other` has then count negatively.
    pub fn subtract(&mut self, other: &Sketch) -> Result<()> {
        self.merge(other, -1)
    }

    fn merge(&mut self, other: &Sketch, sign: i64) -> Result<()> {
        self.shape = self.shape.join(&other.shape, [self.is_blank(), other.is_blank()])?;
        if !other.layers.is_empty() {
            self.allocate()?;
        }
        self.layers.iter_mut().zip(&other.layers).try_for_each(|(layer, other)| layer.merge(other, sign))?;
        self.rows = self.rows.wrapping_add(other.rows.wrapping_mul(sign));
        self.dimensions = self.dimensions.max(other.dimensions);
        self.row_security |= other.row_security;
        self.check_size(0)
    }

    fn allocate(&mut self) -> Result<()> {
        if self.layers.is_empty() {
            self.layers = self.shape.plans()?.iter().map(Layer::new).collect::<Result<_>>()?;
        }
        Ok(())
    }

    /// Refuses a sketch whose sums, with `more` bytes, would not fit the limit once written.
    fn check_size(&self, more: usize) -> Result<()> {
        format::check_bytes(self.layers.iter().map(Layer::estimated_bytes).sum::<usize>() + more, &self.shape)
    }
}
