//! The paper's Algorithm 1 with its own constants and plain peeling, on the core's tables.

use recon_core::assignment::assign;
use recon_core::iblt::{Iblt, Name};
use recon_core::metric::Metric;
use recon_core::riblt::{Footprint, Sums};

use super::family::Family;
use super::{combine, peel};
use crate::data::{Values, distance, point};
use crate::tables::{Edits, Tables, points};

/// The paper's `q`, at the least that it allows.
const PLACES: usize = 3;

/// Algorithm 1 is told `EMD_k` to within this factor either way. Told nothing, it would draw billions of functions.
const PRIOR: f64 = 4.0;

/// The variant's intervals each span a factor of 4, and together 2^-20 to 2^12.
const INTERVALS: std::ops::Range<i32> = -10..6;

pub struct AlgorithmOne<'a> {
    pub tables: &'a Tables,
    pub k: usize,
    /// The true `EMD_k`, which also sets how finely coordinates are rounded.
    pub best: f64,
    pub seed: u64,
}

/// The finest table of one interval that decodes.
struct Level {
    names: Vec<Name>,
    keys: Iblt,
    /// Each row's key: remote, then local.
    ids: [Vec<u64>; 2],
}

fn levels(low: f64, high: f64) -> usize {
    (high / low).log2().round() as usize + 1
}

impl AlgorithmOne<'_> {
    pub fn plain(&self) -> Edits {
        self.run(&[(self.best / PRIOR, self.best * PRIOR)])
    }

    /// The variant for ℓ2, which runs on many short intervals at once and so needs no estimate of `EMD_k`.
    pub fn with_intervals(&self) -> Edits {
        self.run(&Vec::from_iter(INTERVALS.map(|power| (4f64.powi(power), 4f64.powi(power + 1)))))
    }

    fn buckets(&self) -> usize {
        4 * PLACES * PLACES * self.k
    }

    fn run(&self, intervals: &[(f64, f64)]) -> Edits {
        let Some(level) = intervals.iter().find_map(|&(low, high)| self.decode(low, high)) else {
            return Edits::default();
        };
        let mut repair = self.repair(&level);
        // Only the table that decodes is built. The others hold the same rows in as many buckets.
        repair.bytes *= intervals.iter().map(|&(low, high)| levels(low, high)).sum::<usize>();
        repair
    }

    fn decode(&self, low: f64, high: f64) -> Option<Level> {
        let (tables, k) = (self.tables, self.k as f64);
        // The family has `p = exp(-rate / w)` up to `r = reach × w`, and needs `p ≥ exp(-k / 24 D₂)` and `r ≥ D₂`.
        let (rate, reach) =
            if tables.metric == Metric::L2 { ((8.0 / std::f64::consts::PI).sqrt(), 0.99) } else { (2.0, 0.79) };
        let least = if tables.metric == Metric::Hamming { tables.dimensions() as f64 } else { 0.0 };
        let width = (24.0 * rate * high / k).max(high / reach).max(least);
        let count = (k * width / (8.0 * low * rate)).ceil() as usize;
        let mut family = Family::new(tables.metric, tables.dimensions(), width, count, self.seed ^ low.to_bits());
        let hashes = [&tables.remote, &tables.local].map(|rows| Vec::from_iter(points(rows).map(|x| family.hash(x))));
        (0..levels(low, high)).find_map(|halvings| {
            let key = |hashes: &Vec<u64>| combine(hashes[..count.div_ceil(1 << halvings)].iter().copied());
            let ids = hashes.each_ref().map(|side| Vec::from_iter(side.iter().map(key)));
            let (names, keys) = peel(&ids[0], &ids[1], self.buckets());
            let fits = |names: &Vec<Name>| names.iter().map(|name| name.count.abs()).sum::<i64>() <= 4 * self.k as i64;
            Some(Level { names: names.filter(fits)?, keys, ids })
        })
    }

    fn repair(&self, level: &Level) -> Edits {
        let (tables, dimensions) = (self.tables, self.tables.dimensions());
        let step = match tables.metric {
            Metric::Hamming => 1.0,
            _ => self.best / (tables.remote.len() * dimensions) as f64 / 4.0,
        };
        let footprint = |id: u64| Footprint::with_places(id, self.buckets(), PLACES);
        let (mut sums, mut message) = (Sums::new(self.buckets()).expect("the table is small"), Vec::new());
        for ((rows, ids), sign) in [&tables.remote, &tables.local].into_iter().zip(&level.ids).zip([1, -1]) {
            for (point, &id) in points(rows).zip(ids) {
                let steps: Vec<i64> = point.numbers().iter().map(|x| recon_core::simd::round(x / step)).collect();
                sums.add(&footprint(id), &steps, sign).expect("the table is small");
            }
            if sign > 0 {
                level.keys.write(false, &mut message).and(sums.write(&mut message)).expect("the table is small");
            }
        }
        let footprints: Vec<Footprint> = level.names.iter().map(|name| footprint(name.id)).collect();
        let values = sums.peel(&footprints).expect("the table is small");
        let (mut inserted, mut surplus) = (Vec::new(), Vec::<Values>::new());
        for (name, value) in level.names.iter().zip(values) {
            let Some(mut value) = value else { return Edits { bytes: message.len(), ..Edits::default() } };
            value.resize(dimensions, 0);
            let mean = point(tables.metric, value.iter().map(|&sum| sum as f64 * step / name.count as f64));
            let side = if name.count > 0 { &mut inserted } else { &mut surplus };
            side.extend(std::iter::repeat_n(mean, name.count.unsigned_abs() as usize));
        }
        let costs = |x: &Values| Vec::from_iter(points(&tables.local).map(|y| distance(tables.metric, x, y)));
        let costs: Vec<Vec<f64>> = surplus.iter().map(costs).collect();
        let deleted = assign(surplus.len(), tables.local.len(), |row, column| costs[row][column]);
        Edits { deleted, inserted, bytes: message.len() }
    }
}
