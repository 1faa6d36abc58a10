//! The robust IBLT: how full it may be, and how drift spreads into the values that it gives back.

use recon_core::iblt::{Iblt, id_from};
use recon_core::least_squares::{Leverage, solve};
use recon_core::metric::Metric;
use recon_core::random::Stream;
use recon_core::riblt::{Footprint, Sums};
use serde::Serialize;

use crate::data::{Sampler, Source};
use crate::tables::Tables;

#[derive(Serialize)]
pub struct Load {
    pub table: &'static str,
    /// Ids for each bucket, or for a whole sketch, differences over its capacity.
    pub load: f64,
    pub rate: f64,
}

pub fn load(seeds: u64) -> Vec<Load> {
    const BUCKETS: usize = 200;
    let mut records = Vec::new();
    let mut measure = |table, load, decodes: &dyn Fn(u64) -> bool| {
        records.push(Load {
            table,
            load,
            rate: (0..seeds).filter(|&seed| decodes(seed)).count() as f64 / seeds as f64,
        });
    };
    for load in (20..=40).map(|fortieths| f64::from(fortieths) / 40.0) {
        let ids = |seed, buckets: usize| {
            let mut stream = Stream::new(seed, "load");
            Vec::from_iter((0..(load * buckets as f64).round() as usize).map(|_| id_from(stream.word())))
        };
        let footprints = |seed| Vec::from_iter(ids(seed, BUCKETS).into_iter().map(|id| Footprint::new(id, BUCKETS)));
        measure("names, 2,000 buckets, peeled", load, &|seed| {
            let mut names = Iblt::new(10 * BUCKETS).expect("the table is small");
            names.insert_all(&ids(seed, 10 * BUCKETS), None);
            names.peel().is_some()
        });
        measure("sums, 200 buckets, peeled", load, &|seed| {
            let values = Sums::new(BUCKETS).and_then(|mut sums| sums.peel(&footprints(seed)));
            values.is_ok_and(|values| values.iter().all(Option::is_some))
        });
        measure("sums, 200 buckets, least squares", load, &|seed| {
            Leverage::new(&footprints(seed), BUCKETS).is_ok_and(|leverage| leverage.is_some())
        });
    }
    for missing in [50, 100, 130, 160, 180, 200, 220, 240] {
        let twins = || Sampler::new(Metric::L2, 4, 0).twins(Source::Clustered { drift: 1e-7 }, 200 + missing);
        let tables = || Tables::split(Metric::L2, twins(), missing, 0);
        for (name, tables) in [("sketch, keyless", tables()), ("sketch, with a key", tables().keyed())] {
            let decode = |seed| tables.decode(&tables.sketch(Some(1e-3), 100, seed));
            measure(name, missing as f64 / 100.0, &|seed| decode(seed).is_ok_and(|d| d.differences.len() == missing));
        }
    }
    records
}

/// The errors of 100 recovered values beside 30,000 drifted rows, in multiples of the drift.
#[derive(Serialize)]
pub struct ValueErrors {
    pub method: &'static str,
    pub buckets: usize,
    pub mean: f64,
    pub max: f64,
}

pub fn spread(seeds: u64) -> Vec<ValueErrors> {
    const DRIFT: f64 = 1e4;
    let mut records = Vec::new();
    for seed in 0..seeds {
        let mut sampler = Sampler::new(Metric::L2, 16, seed);
        let mut draw = |length: f64| {
            let steps = Vec::from_iter(sampler.fresh().numbers().iter().map(|x| (x * length).round() as i64));
            (sampler.stream.word(), steps)
        };
        let drifts: Vec<_> = (0..30_000).map(|_| draw(DRIFT)).collect();
        let rows: Vec<_> = (0..100).map(|_| draw(1e5 * DRIFT)).collect();
        for buckets in [160, 200, 250, 300, 400, 600, 1200] {
            let mut sums = Sums::new(buckets).expect("the table is small");
            for (id, steps) in drifts.iter().chain(&rows) {
                sums.add(&Footprint::new(*id, buckets), steps, 1).expect("the table is small");
            }
            let footprints: Vec<Footprint> = rows.iter().map(|row| Footprint::new(row.0, buckets)).collect();
            let peeled = sums.clone().peel(&footprints).expect("the table is small").into_iter().collect();
            for (method, values) in [("peeling", peeled), ("least squares", solve(&mut sums, &footprints).ok())] {
                let Some(values): Option<Vec<Vec<i64>>> = values else { continue };
                let errors = values.iter().zip(&rows).map(|(value, (_, steps))| {
                    value.iter().zip(steps).map(|(a, b)| ((a - b) as f64).powi(2)).sum::<f64>().sqrt() / DRIFT
                });
                let (sum, max) = errors.fold((0.0, 0.0), |(sum, max), error| (sum + error, error.max(max)));
                records.push(ValueErrors { method, buckets, mean: sum / rows.len() as f64, max });
            }
        }
    }
    records
}
