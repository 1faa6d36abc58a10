//! The gap protocol: a keyless live run, beside the paper's four rounds.

use recon_core::metric::Metric;
use serde::Serialize;

use crate::baselines::four_rounds;
use crate::data::{Real, Sampler, Source, Values, distance};
use crate::tables::{Edits, Tables, copy_bytes, points};

#[derive(Clone, Copy, Serialize)]
pub struct Case<'a> {
    pub sweep: &'static str,
    pub data: &'static str,
    /// Gives the remote rows. Their twins are made by moving them.
    #[serde(skip)]
    pub source: Source<'a>,
    pub metric: Metric,
    pub dimensions: usize,
    pub drift: f64,
    /// How many coordinates drift.
    pub coordinates: usize,
    /// The tolerance over the drift.
    pub gap: f64,
    pub rows: usize,
    /// Rows a side with no row near: half of them unrelated, and half just beyond the tolerance from their twins.
    pub differences: usize,
}

#[derive(Serialize)]
pub struct Outcome {
    pub bytes: usize,
    pub round_trips: usize,
    /// Remote rows farther than the tolerance from the repaired table.
    pub uncovered: usize,
}

#[derive(Serialize)]
pub struct Trial<'a> {
    #[serde(flatten)]
    pub case: Case<'a>,
    pub live: Outcome,
    /// Those of a live run on the same rows with a key.
    pub keyed_bytes: usize,
    pub paper: Outcome,
    pub copy_bytes: usize,
}

impl<'a> Case<'a> {
    /// The paper's first corollary: long bit strings.
    pub fn hamming() -> Case<'a> {
        Case {
            sweep: "",
            data: "2,048 bits",
            source: Source::Clustered { drift: 0.0 },
            metric: Metric::Hamming,
            dimensions: 2048,
            drift: 1.0,
            coordinates: 1,
            gap: 256.0,
            rows: 2000,
            differences: 10,
        }
    }

    /// Its second: ℓ1, here with drift in few coordinates.
    pub fn l1() -> Case<'a> {
        let data = "128 dimensions, 2 drift";
        Case { data, metric: Metric::L1, dimensions: 128, drift: 1e-5, coordinates: 2, ..Case::hamming() }
    }

    pub fn run(self, seed: u64) -> Trial<'a> {
        let (tolerance, moved) = (self.gap * self.drift, self.differences / 2);
        let unrelated = self.differences - moved;
        let mut sampler = Sampler::new(self.metric, self.dimensions, seed);
        let mut twins = sampler.twins(self.source, self.rows + unrelated);
        for (index, (remote, local)) in twins.iter_mut().enumerate() {
            *local = match index < moved {
                true => sampler.moved(remote, 1.002 * tolerance),
                false => sampler.moved_in(self.coordinates, remote, self.drift),
            };
        }
        let tables = Tables::split(self.metric, twins, unrelated, unrelated);
        let outcome = |repair: Edits, round_trips| Outcome {
            bytes: repair.bytes,
            round_trips,
            uncovered: uncovered(&tables, &repair, tolerance),
        };
        let run = tables.live(tolerance, seed);
        let live = outcome(Edits::of(run.differences, run.bytes), run.round_trips);
        let paper = outcome(four_rounds::repair(&tables, tolerance, seed), four_rounds::ROUND_TRIPS);
        let copy_bytes = copy_bytes(&tables.remote);
        Trial { case: self, live, keyed_bytes: tables.keyed().live(tolerance, seed).bytes, paper, copy_bytes }
    }
}

/// By brute force, but trying a row's twin first.
fn uncovered(tables: &Tables, repair: &Edits, tolerance: f64) -> usize {
    let (kept, repaired) = (repair.kept(tables), repair.rows(tables));
    let is_near = |a: &Values, b: &Values| distance(tables.metric, a, b) <= tolerance;
    let far = points(&tables.remote).zip(points(&tables.local)).zip(kept).filter(|&((row, twin), kept)| {
        !(kept && is_near(row, twin) || repaired.iter().rev().any(|other| is_near(row, other)))
    });
    far.count()
}

pub fn sweeps(real: &Real, seeds: u64) -> Vec<Trial<'_>> {
    let embeddings = Case {
        data: "embeddings",
        source: Source::Real(&real.rerun),
        metric: Metric::L2,
        dimensions: 384,
        coordinates: 384,
        ..Case::l1()
    };
    let mut cases = Vec::new();
    for base in [embeddings, Case::hamming(), Case::l1()] {
        let widest = if base.metric == Metric::Hamming { 256.0 } else { 4096.0 };
        let gaps = [4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0].into_iter().filter(|&gap| gap <= widest);
        cases.extend(gaps.map(|gap| Case { sweep: "gap", gap, ..base }));
        cases.extend([250, 1000, 4000, 16_000].map(|rows| Case { sweep: "rows", rows, ..base }));
        cases.extend([1, 10, 100, 500].map(|differences| Case { sweep: "differences", differences, ..base }));
    }
    cases.iter().flat_map(|case| (0..seeds).map(|seed| case.run(seed))).collect()
}
