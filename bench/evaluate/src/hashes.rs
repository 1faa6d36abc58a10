//! The hash families: how often two points share a cell.

use recon_core::lsh::Cells;
use recon_core::metric::Metric;
use recon_core::row::Layout;
use recon_core::space::{Embedder, Space};
use recon_core::summary::checksum::ROW_QUANTILE;
use recon_core::summary::lanes::{Locator, STEPS, separation};
use serde::Serialize;

use crate::baselines::reconcile;
use crate::data::{Sampler, Twins, Values};
use crate::tables::{bare, space};

/// Collisions are measured with cells drawn for this chance at the tolerance, which is large enough to see.
pub const VISIBLE_MISS: f64 = 1e-3;

/// A family's name, metric, dimensions and tolerance.
const FAMILIES: [(&str, Metric, usize, f64); 4] = [
    ("bit sampling", Metric::Hamming, 256, 39.0),
    ("shifted grid", Metric::L1, 32, 0.01),
    ("Gaussian lanes", Metric::L2, 32, 0.01),
    ("one-sided grid", Metric::L2, 4, 0.01),
];

fn pairs(sampler: &mut Sampler, count: usize, apart: f64) -> Vec<Twins> {
    let pair = |_| {
        let first = sampler.fresh();
        (sampler.moved(&first, apart), first)
    };
    (0..count).map(pair).collect()
}

/// The cell of each point of each pair.
fn cell_ids(space: Space, mut cells: Cells, pairs: &[Twins]) -> Vec<(u64, u64)> {
    let mut embedder = Embedder::new(space);
    let mut id = |point: &Values| {
        cells.locate(&embedder.place(point).expect("the point is in range"));
        cells.cell(0)
    };
    pairs.iter().map(|(a, b)| (id(a), id(b))).collect()
}

#[derive(Serialize)]
pub struct Collisions {
    pub family: &'static str,
    pub dimensions: usize,
    pub miss: f64,
    /// In units of the least distance beyond the tolerance.
    pub distance: f64,
    pub rate: f64,
    /// Of that rate, from its spread between seeds.
    pub standard_error: f64,
}

pub fn collisions(seeds: u64) -> Vec<Collisions> {
    const PAIRS: usize = 50;
    let mut records = Vec::new();
    for (family, metric, dimensions, tolerance) in FAMILIES {
        let (space, mut sampler) = (space(metric, tolerance), Sampler::new(metric, dimensions, 0));
        let distances = [1, 2, 3, 4, 6, 8, 12, 16, 20, 26, 32, 40].map(|fortieths| f64::from(fortieths) / 40.0);
        let beyond = metric.from_embedded(space.radius()).round().max(tolerance);
        let pairs: Vec<Twins> = distances.iter().flat_map(|x| pairs(&mut sampler, PAIRS, x * beyond - 1e-12)).collect();
        let mut moments = distances.map(|_| (0.0, 0.0));
        for seed in 0..seeds {
            let ids = cell_ids(space, Cells::new(space, VISIBLE_MISS, seed), &pairs);
            for ((mean, square), ids) in moments.iter_mut().zip(ids.chunks(PAIRS)) {
                let rate = ids.iter().filter(|(a, b)| a == b).count() as f64 / PAIRS as f64;
                (*mean, *square) = (*mean + rate / seeds as f64, *square + rate * rate / seeds as f64);
            }
        }
        records.extend(distances.into_iter().zip(moments).map(|(distance, (rate, square))| {
            let standard_error = ((square - rate * rate).max(0.0) / seeds as f64).sqrt();
            Collisions { family, dimensions, miss: VISIBLE_MISS, distance, rate, standard_error }
        }));
    }
    records
}

#[derive(Serialize)]
pub struct Splits {
    metric: Metric,
    one_sided: bool,
    dimensions: usize,
    /// Of the code that reconciles the two sides' cells.
    bytes: usize,
}

/// The general hash against the one-sided grid, on 2,000 rows whose drift is a 500th of the tolerance.
pub fn splits(seeds: u64) -> Vec<Splits> {
    let mut records = Vec::new();
    for (metric, dimensions) in [Metric::L2, Metric::L1].into_iter().flat_map(|m| (1..=8).map(move |i| (m, 1 << i))) {
        let (space, pairs) = (space(metric, 1e-5), pairs(&mut Sampler::new(metric, dimensions, 0), 2000, 2e-8));
        for (one_sided, seed) in (0..seeds).flat_map(|seed| [(true, seed), (false, seed)]) {
            let cells = Cells::with_one_sided_limit(space, 1e-7, seed, if one_sided { usize::MAX } else { 0 });
            let (a, b): (Vec<u64>, Vec<u64>) = cell_ids(space, cells, &pairs).into_iter().unzip();
            records.push(Splits { metric, one_sided, dimensions, bytes: reconcile(&a, &b).1 });
        }
    }
    records
}

#[derive(Serialize)]
pub struct Misses {
    pub metric: Metric,
    pub dimensions: usize,
    pub trials: u64,
    /// Pairs that shared a cell.
    pub by_cell: u64,
    /// Other pairs whose lanes passed as near.
    pub by_lanes: u64,
}

/// Pairs just beyond the tolerance, put to the two tests by which a keyless live run settles rows unseen.
pub fn misses(seeds: u64) -> Vec<Misses> {
    const PAIRS: usize = 4000;
    let measure = |&(_, metric, dimensions, tolerance): &(&str, Metric, usize, f64)| {
        let (dimensions, tolerance) = if metric == Metric::Hamming { (64, 10.0) } else { (dimensions, tolerance) };
        let pairs = pairs(&mut Sampler::new(metric, dimensions, 0), PAIRS, 1.0001 * tolerance);
        let pairs: Vec<_> = pairs.into_iter().map(|(a, b)| [bare(a), bare(b)]).collect();
        let mut misses = Misses { metric, dimensions, trials: seeds * PAIRS as u64, by_cell: 0, by_lanes: 0 };
        for seed in 0..seeds {
            let mut locator = Locator::new(Layout::default(), space(metric, tolerance), seed);
            for [a, b] in &pairs {
                let (a, b) = (locator.locate(a, true), locator.locate(b, true));
                if a.id == b.id {
                    misses.by_cell += 1;
                } else if f64::from(separation(&a.low, &b.low)) <= ROW_QUANTILE * STEPS * STEPS {
                    misses.by_lanes += 1;
                }
            }
        }
        misses
    };
    FAMILIES[..3].iter().map(measure).collect()
}
