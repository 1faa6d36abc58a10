//! The earth mover's protocol: a keyless sketch with no tolerance, applied with deletes, beside its baselines.

use std::collections::BTreeMap;

use recon_core::metric::Metric;
use serde::Serialize;

use crate::baselines::algorithm_one::AlgorithmOne;
use crate::baselines::quadtree;
use crate::data::{Real, Sampler, Source};
use crate::tables::{Edits, Tables, points, sketch_bytes};
use crate::transport;

/// Tables of at most this many rows are solved exactly too, which shows how tight the bounds are.
const EXACT_ROWS: usize = 100;

/// Two tables of `rows` rows, of which `k` on each side have no twin.
#[derive(Clone, Copy, Serialize)]
pub struct Case<'a> {
    pub sweep: &'static str,
    pub data: &'static str,
    #[serde(skip)]
    pub source: Source<'a>,
    pub metric: Metric,
    pub dimensions: usize,
    pub rows: usize,
    pub k: usize,
}

#[derive(Serialize)]
pub struct Outcome {
    /// No less than the EMD after the repair over `EMD_k` before it.
    pub ratio: f64,
    pub exact: Option<f64>,
    pub bytes: usize,
}

#[derive(Serialize)]
pub struct Trial<'a> {
    #[serde(flatten)]
    pub case: Case<'a>,
    pub refused: bool,
    pub methods: BTreeMap<&'static str, Outcome>,
}

impl<'a> Case<'a> {
    pub fn clustered(metric: Metric, dimensions: usize) -> Case<'a> {
        let drift = if metric == Metric::Hamming { 1.0 } else { 1e-5 };
        Case { sweep: "", data: "clusters", source: Source::Clustered { drift }, metric, dimensions, rows: 1000, k: 10 }
    }

    pub fn run(self, seed: u64) -> Trial<'a> {
        let Case { metric, dimensions, rows, k, .. } = self;
        let tables = Tables::split(metric, Sampler::new(metric, dimensions, seed).twins(self.source, rows + k), k, k);
        // A row that is replaced counts twice against a keyless sketch's capacity.
        let sketch = tables.sketch(None, 2 * k, seed);
        let (bytes, decoded) = (sketch_bytes(&sketch), tables.decode(&sketch));
        let refused = decoded.is_err();
        let ours = Edits::of(decoded.map_or(Vec::new(), |decoded| decoded.differences), bytes);

        let bound = transport::at_least(&tables);
        let exact = (rows <= EXACT_ROWS || self.sweep == "hard")
            .then(|| transport::exact(metric, points(&tables.remote), points(&tables.local), k));
        let best = exact.unwrap_or(bound);
        let paper = AlgorithmOne { tables: &tables, k, best, seed };
        let spread = if metric == Metric::L1 { dimensions as f64 } else { (dimensions as f64).sqrt() };
        let mut repairs = vec![
            ("sketch", ours),
            ("nothing", Edits::default()),
            ("algorithm 1", paper.plain()),
            ("quadtree", quadtree::repair(&tables, best / rows as f64 / spread, bytes, seed)),
        ];
        repairs.extend((metric == Metric::L2).then(|| ("intervals", paper.with_intervals())));
        let outcome = |repair: &Edits| Outcome {
            ratio: transport::at_most(&tables, repair) / bound,
            exact: exact.map(|best| transport::exact(metric, points(&tables.remote), repair.rows(&tables), 0) / best),
            bytes: repair.bytes,
        };
        Trial { case: self, refused, methods: repairs.iter().map(|(name, repair)| (*name, outcome(repair))).collect() }
    }
}

pub fn sweeps(real: &Real, seeds: u64) -> Vec<Trial<'_>> {
    let on = |data, pool, metric, dimensions| Case {
        data,
        source: Source::Real(pool),
        ..Case::clustered(metric, dimensions)
    };
    let bases = [
        Case::clustered(Metric::L2, 64),
        Case::clustered(Metric::L1, 64),
        Case::clustered(Metric::Hamming, 256),
        on("fp16 embeddings", &real.fp16, Metric::L2, 384),
        on("fp16 embeddings", &real.fp16, Metric::L1, 384),
        on("cities", &real.cities, Metric::L2, 2),
    ];
    let mut cases = Vec::new();
    for base in bases {
        cases.extend([100, 500, 5000].map(|rows| Case { sweep: "rows", rows, ..base }));
        cases.extend([1, 5, 20, 50].map(|k| Case { sweep: "k", k, ..base }));
        let dimensions: &[usize] = match (base.metric, base.dimensions) {
            (_, 2) => &[],
            (Metric::Hamming, _) => &[64, 128, 256, 384],
            _ => &[2, 4, 16, 64, 384],
        };
        cases.extend(dimensions.iter().map(|&dimensions| Case { sweep: "dimensions", dimensions, ..base }));
    }
    cases.push(Case { sweep: "rerun", ..on("rerun embeddings", &real.rerun, Metric::L2, 384) });
    let wide = Source::Clustered { drift: 0.01 };
    let hard = [
        on("int8 embeddings", &real.int8, Metric::L2, 384),
        on("JPEG image hashes", &real.hashes, Metric::Hamming, 256),
        Case { data: "clusters, drift 0.01", source: wide, ..Case::clustered(Metric::L2, 2) },
        Case { data: "clusters, drift 0.01", source: wide, ..Case::clustered(Metric::L2, 64) },
        Case { data: "clusters, drift 0.01", source: wide, ..Case::clustered(Metric::L1, 64) },
        Case::clustered(Metric::Hamming, 16),
    ];
    cases.extend(hard.map(|case| Case { sweep: "hard", rows: 300, ..case }));
    cases.iter().flat_map(|case| (0..seeds).map(|seed| case.run(seed))).collect()
}
