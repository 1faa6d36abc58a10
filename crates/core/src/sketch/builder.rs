//! Adds rows to a sketch.

use super::folding::{Folding, too_long};
use super::layer::{Layer, RECORD_SUM_BYTES, VALUE_SUM_BYTES};
use super::region::has_marks;
use super::{Encoder, Origin, Shape, Sketch, format};
use crate::riblt::{Footprint, Sums, add_scaled};
use crate::row::{Layout, Row};
use crate::vector::{Coords, MAX_DIMENSIONS};
use crate::{Result, simd};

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
            finest = insert(layer, encoder, staging, row)?;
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
            staging.flush_all(&mut layer.carried.values)?;
        }
        Ok(&self.sketch)
    }

    pub fn finish(mut self) -> Result<Sketch> {
        self.sketch()?;
        Ok(self.sketch)
    }
}

#[inline]
fn insert(layer: &mut Layer, encoder: &mut Encoder, staging: &mut Staging, row: &Row<'_>) -> Result<u64> {
    let (id, plan) = (encoder.load(row), encoder.plan);
    let (fine_id, footprint) =
        (if plan.id_level == 0 { id } else { encoder.id(0) }, Footprint::new(id, plan.sum_buckets));
    // The small, scattered buckets load while the vector is being added.
    layer.names.expect(id);
    layer.fine_names.iter().for_each(|names| names.expect(fine_id));
    footprint.iter().for_each(|(place, _)| simd::prefetch(layer.carried.records.buckets()[place].as_ptr()));
    staging.add(&mut layer.carried.values, &footprint, &encoder.values.narrow, encoder.values.bound)?;

    layer.names.insert(id, 0);
    layer.fine_names.iter_mut().for_each(|names| names.insert(fine_id, id));
    layer.gauges[0].insert(fine_id);
    (1..plan.levels).for_each(|level| layer.gauges[level].insert(encoder.id(level)));
    layer.gauges[plan.levels].insert(encoder.id_in(0));
    encoder.carry_all_but_narrow(&mut layer.carried, &footprint, 1)?;
    Ok(id)
}

/// Sums of 32 bits in front of the sums of 64, passed on before they can overflow. Adding a row is bound by cache
/// bandwidth, which this halves.
#[derive(Default)]
struct Staging {
    /// From `start`, which is on a cache line, `stride` sums a bucket.
    sums: Vec<i32>,
    start: usize,
    stride: usize,
    /// For each bucket, a bound on its sums.
    bounds: Vec<u32>,
}

impl Staging {
    /// Larger tables miss the cache either way, and are not worth the memory.
    const MOST_SUMS: usize = 4 << 20;
    const LINE: usize = 16;

    #[inline]
    fn add(&mut self, table: &mut Sums, footprint: &Footprint, values: &[i32], bound: u32) -> Result<()> {
        let buckets = table.buckets().len();
        if values.is_empty() || buckets * values.len() > Self::MOST_SUMS {
            return table.add(footprint, values, 1);
        }
        if values.len() > self.stride {
            self.flush_all(table)?;
            self.stride = values.len().next_multiple_of(Self::LINE.min(values.len().next_power_of_two()));
            self.sums = vec![0; buckets * self.stride + Self::LINE];
            self.start = self.sums.as_ptr().align_offset(Self::LINE * 4).min(Self::LINE);
            self.bounds = vec![0; buckets];
        }
        let mut targets = [(0, 0); Footprint::MOST_PLACES];
        for (target, (place, sign)) in targets.iter_mut().zip(footprint.iter()) {
            if self.bounds[place] + bound > i32::MAX as u32 {
                self.flush(table, place)?;
            }
            self.bounds[place] += bound;
            *target = (self.start + place * self.stride, sign as i32);
        }
        simd::accumulate(&mut self.sums, values, &targets[..footprint.iter().len()]);
        Ok(())
    }

    fn flush(&mut self, table: &mut Sums, place: usize) -> Result<()> {
        if std::mem::take(&mut self.bounds[place]) > 0 {
            let bucket = &mut self.sums[self.start + place * self.stride..][..self.stride];
            let used = bucket.iter().rposition(|&sum| sum != 0).map_or(0, |last| last + 1);
            add_scaled(table.bucket_mut(place), &bucket[..used], 1)?;
            bucket.fill(0);
        }
        Ok(())
    }

    fn flush_all(&mut self, table: &mut Sums) -> Result<()> {
        (0..self.bounds.len()).try_for_each(|place| self.flush(table, place))
    }
}
