//! Estimates how many ids two multisets differ in, however many that is: a second-moment sketch with signed counters.

use crate::Result;
use crate::random::{below, mix};
use crate::simd::{BATCH, hashed};
use crate::wire::{Reader, put_signed};

/// The estimate's relative standard deviation is `sqrt(2 / COUNTERS)`, or 12.5%.
const COUNTERS: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub struct Gauge([i64; COUNTERS]);

impl Default for Gauge {
    fn default() -> Gauge {
        Gauge([0; COUNTERS])
    }
}

impl Gauge {
    pub fn insert_all(&mut self, ids: &[u64]) {
        for ids in ids.chunks(BATCH) {
            for &word in &hashed(ids, mix)[..ids.len()] {
                self.0[below(word, COUNTERS)] += 1 - 2 * (word & 1) as i64;
            }
        }
    }

    /// Adds `sign` times another gauge.
    pub fn merge(&mut self, other: &Gauge, sign: i64) {
        self.0.iter_mut().zip(&other.0).for_each(|(a, b)| *a = a.wrapping_add(b.wrapping_mul(sign)));
    }

    /// Of a difference of gauges, about how many ids did not cancel.
    pub fn estimate(&self) -> f64 {
        self.0.iter().map(|&counter| (counter as f64).powi(2)).sum()
    }

    /// About how many rows those ids stand for. An id with many copies stands out in its counter, and counts as that
    /// many, where [`Gauge::estimate`] has their square.
    pub fn rows(&self) -> f64 {
        let mut sizes = self.0.map(i64::unsigned_abs);
        // The median is two thirds of a standard deviation, so chance keeps a counter well below this.
        let outlier = sizes.select_nth_unstable(COUNTERS / 2).1.saturating_add(1).saturating_mul(10);
        sizes.iter().map(|&size| if size > outlier { size as f64 } else { (size as f64).powi(2) }).sum()
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        self.0.iter().for_each(|&counter| put_signed(out, counter));
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Gauge> {
        let mut gauge = Gauge::default();
        for counter in &mut gauge.0 {
            *counter = reader.signed()?;
        }
        Ok(gauge)
    }
}
