//! Adds rows to a sketch.

use super::folding::{Folding, too_long};
use super::layer::{RECORD_SUM_BYTES, VALUE_SUM_BYTES};
use super::region::has_marks;
use super::staging::Staging;
use super::{Encoder, Origin, Shape, Sketch, format};
use crate::Result;
use crate::row::{Layout, Row};
use crate::vector::{Coords, MAX_DIMENSIONS};

/// The size of a sketch is checked each time that this many bytes of records have gone into it.
const CHECK_INTERVAL: usize = 4 << 20;

pub struct Builder {
    sketch: Sketch,
    stages: Vec<(Encoder, Staging)>,
    unchecked: usize,
    /// The longest vector that the buckets have taken.
    longest: usize,
    /// For several parts, with the layout of folded rows and the last of them.
    folding: Option<(Folding, Layout, Row<'static>)>,
}

impl Builder {
    pub fn new(shape: Shape) -> Result<Builder> {
        let stage = |plan| (Encoder::marking(plan, has_marks(&shape)), Staging::default());
        let stages = shape.plans()?.into_iter().map(stage).collect();
        let folding = Folding::of(&shape).map(|folding| (folding, Folding::layout(shape.layout()), Row::default()));
        Ok(Builder { sketch: Sketch::empty(shape), stages, unchecked: 0, longest: 0, folding })
    }

    /// Returns the row's id in the finest layer.
    #[inline]
    pub fn add(&mut self, row: &Row<'_>) -> Result<u64> {
        self.sketch.dimensions = self.sketch.dimensions.max(row.vector.coords.len());
        let (is_folded, mut row) = (self.folding.is_some(), row);
        if let Some((folding, _, last)) = &mut self.folding {
            *last = folding.fold(row)?;
            row = last;
        }
        let dimensions = row.vector.coords.len();
        if dimensions > self.longest {
            self.longest = dimensions;
            // Refuse now what a longer table would reach anyway.
            let buckets = self.stages.len() * self.stages[0].0.plan.sum_buckets;
            let bytes = match (&row.vector.coords, self.stages[0].0.plan.space.tolerance.is_exact()) {
                (Coords::Bits { .. }, true) => dimensions / 8,
                (Coords::Sparse(_), true) => 0,
                (coords, false) if dimensions > MAX_DIMENSIONS && !coords.is_bits() && !is_folded => {
                    return Err(too_long(dimensions, 0));
                }
                _ => dimensions * VALUE_SUM_BYTES,
            };
            format::check_bytes(buckets * bytes, &self.sketch.shape)?;
        }
        self.sketch.allocate()?;
        self.sketch.rows += 1;
        let mut finest = 0;
        for (layer, (encoder, staging)) in self.sketch.layers.iter_mut().zip(&mut self.stages).rev() {
            finest = staging.add(layer, encoder, row)?;
            self.unchecked += encoder.words.len() * RECORD_SUM_BYTES;
        }
        if self.unchecked > CHECK_INTERVAL {
            self.unchecked = 0;
            self.sketch.check_size(0)?;
        }
        Ok(finest)
    }

    /// The table that the sketch says it was made from, which plays no part in its buckets once they are planned.
    pub fn origin_mut(&mut self) -> &mut Option<Origin> {
        &mut self.sketch.shape.origin
    }

    /// What follows the id of the row that was last added in a [`super::Directory`], if anything.
    #[inline]
    pub fn mark(&self, row: &Row<'_>) -> Option<u64> {
        let (row, layout) =
            self.folding.as_ref().map_or((row, self.sketch.shape.layout()), |(_, layout, last)| (last, layout));
        self.stages[0].0.site(row, layout).map(|site| site.mark())
    }

    /// The sketch of the rows so far.
    pub fn sketch(&mut self) -> Result<&Sketch> {
        for (layer, (_, staging)) in self.sketch.layers.iter_mut().zip(&mut self.stages) {
            staging.flush(layer)?;
        }
        Ok(&self.sketch)
    }

    pub fn finish(mut self) -> Result<Sketch> {
        self.sketch()?;
        Ok(self.sketch)
    }
}
