//! Holds back what rows add to a layer, to add it in a quicker way. The layer comes out the same.

use super::Encoder;
use super::encoder::id_of;
use super::layer::Layer;
use crate::riblt::{Footprint, Sums, add_scaled, trimmed};
use crate::row::Row;
use crate::simd::vectorised;
use crate::{Result, simd};

#[derive(Default)]
pub struct Staging {
    names: Names,
    values: NarrowSums,
    records: ShortRecords,
}

impl Staging {
    /// Returns the row's id.
    #[inline]
    pub fn add(&mut self, layer: &mut Layer, encoder: &mut Encoder, row: &Row<'_>) -> Result<u64> {
        let id = encoder.load(row);
        let footprint = Footprint::new(id, encoder.plan.sum_buckets);
        self.values.add(&mut layer.carried.values, &footprint, &encoder.values.narrow, encoder.values.bound)?;
        self.names.add(layer, encoder, id);
        self.records.add(&mut layer.carried.records, &footprint, &encoder.words)?;
        encoder.carry_rare(&mut layer.carried, &footprint, 1)?;
        Ok(id)
    }

    /// Brings the layer up to date.
    pub fn flush(&mut self, layer: &mut Layer) -> Result<()> {
        self.names.flush(layer);
        self.records.flush(&mut layer.carried.records)?;
        self.values.flush_all(&mut layer.carried.values)
    }
}

/// Rows that the tables of names and the gauges have yet to get. Each takes some 40 hashes, which many rows can share
/// instructions for.
#[derive(Default)]
struct Names {
    ids: Vec<u64>,
    sealed_hashes: Vec<u64>,
    /// For each gauge, the rows' cells.
    cells: Vec<Vec<u64>>,
}

impl Names {
    /// With the usual levels, this many stay in the first-level cache.
    const MOST_ROWS: usize = 128;

    #[inline]
    fn add(&mut self, layer: &mut Layer, encoder: &mut Encoder, id: u64) {
        self.ids.push(id);
        self.sealed_hashes.push(encoder.sealed_hash);
        self.cells.resize_with(layer.gauges.len(), Vec::new);
        for (level, cells) in self.cells.iter_mut().enumerate() {
            cells.push(if level < encoder.plan.levels { encoder.cell(level) } else { 0 });
        }
        if self.ids.len() == Self::MOST_ROWS {
            self.flush(layer);
        }
    }

    fn flush(&mut self, layer: &mut Layer) {
        layer.names.insert_all(&self.ids, None);
        for (level, (ids, gauge)) in self.cells.iter_mut().zip(&mut layer.gauges).enumerate() {
            simd::combine_words(ids, &self.sealed_hashes, |cell, sealed_hash| id_of(sealed_hash, cell));
            if let (0, Some(names)) = (level, &mut layer.fine_names) {
                names.insert_all(ids, Some(&self.ids));
            }
            gauge.insert_all(ids);
            ids.clear();
        }
        self.ids.clear();
        self.sealed_hashes.clear();
    }
}

/// The sums of records that hold little more than a key. Each bucket is one cache line, and takes a row in one addition.
#[derive(Default)]
struct ShortRecords(Vec<Line>);

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line([i64; 8]);

impl ShortRecords {
    /// More miss the cache either way.
    const MOST_BUCKETS: usize = 1 << 13;

    #[inline]
    fn add(&mut self, table: &mut Sums, footprint: &Footprint, words: &[i32]) -> Result<()> {
        let buckets = table.buckets().len();
        if words.len() > Line::default().0.len() || buckets > Self::MOST_BUCKETS {
            return table.add(footprint, words, 1);
        }
        self.0.resize(buckets, Line::default());
        add_line(&mut self.0, footprint, words);
        Ok(())
    }

    fn flush(&mut self, table: &mut Sums) -> Result<()> {
        let mut lines = self.0.iter_mut().map(std::mem::take).enumerate();
        lines.try_for_each(|(place, line)| add_scaled(table.bucket_mut(place), trimmed(&line.0), 1))
    }
}

vectorised! {
    fn add_line(lines: &mut [Line], footprint: &Footprint, words: &[i32]) {
        let words: [i64; 8] = std::array::from_fn(|at| words.get(at).map_or(0, |&word| word.into()));
        for (place, sign) in footprint.iter() {
            let (sums, flip) = (lines[place].0, sign >> 63);
            lines[place].0 = std::array::from_fn(|at| sums[at].wrapping_add((words[at] ^ flip) - flip));
        }
    }
}

/// Sums of 32 bits in front of the sums of 64, passed on before they can overflow. Adding a row is bound by cache
/// bandwidth, which this halves.
#[derive(Default)]
struct NarrowSums {
    /// From `start`, which is on a cache line, `stride` sums a bucket.
    sums: Vec<i32>,
    start: usize,
    stride: usize,
    /// For each bucket, a bound on its sums.
    bounds: Vec<u32>,
}

impl NarrowSums {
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
