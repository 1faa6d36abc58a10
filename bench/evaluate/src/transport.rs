//! Earth mover's distances of tables: exact, and bounded for tables too long to solve thousands of times.

use recon_core::assignment::earth_movers_distance;
use recon_core::metric::Metric;
use serde::Serialize;

use crate::data::{Sampler, Source, Values, distance};
use crate::tables::{Edits, Tables, points};

pub fn exact<'a>(
    metric: Metric,
    a: impl IntoIterator<Item = &'a Values>,
    b: impl IntoIterator<Item = &'a Values>,
    k: usize,
) -> f64 {
    let (a, b): (Vec<Values>, Vec<Values>) = (a.into_iter().cloned().collect(), b.into_iter().cloned().collect());
    earth_movers_distance(metric, &a, &b, k).expect("a repair keeps the number of rows")
}

/// No less than the distance after a repair: twins that it left alone stay paired, and the rest are paired optimally.
pub fn at_most(tables: &Tables, repair: &Edits) -> f64 {
    let kept = repair.kept(tables);
    let is_paired = |index: usize| index < tables.common && kept[index];
    let paired: f64 = tables.drifts().zip(&kept).filter(|pair| *pair.1).map(|pair| pair.0).sum();
    let remote = points(&tables.remote).enumerate().filter(|row| !is_paired(row.0)).map(|row| row.1);
    let local = points(&tables.local).enumerate().filter(|row| !is_paired(row.0) && kept[row.0]).map(|row| row.1);
    paired + exact(tables.metric, remote, local.chain(&repair.inserted), 0)
}

/// No more than `EMD_k`, where `k` rows have no twin: all but `k` remote rows go at least to their nearest local one.
pub fn at_least(tables: &Tables) -> f64 {
    let drifts: Vec<f64> = tables.drifts().collect();
    let widest = drifts.iter().copied().fold(0.0, f64::max);
    // No two points are nearer than their heads: the first coordinate, or the number of ones.
    let head = |point: &Values| match tables.metric {
        Metric::Hamming => point.numbers().iter().sum(),
        _ => point.numbers()[0],
    };
    let mut local: Vec<(f64, &Values)> = points(&tables.local).map(|point| (head(point), point)).collect();
    local.sort_by(|a, b| a.0.total_cmp(&b.0));
    let nearest = points(&tables.remote).enumerate().map(|(index, point)| {
        let (head, reach) = (head(point), drifts.get(index).copied().unwrap_or(widest));
        let window = local[local.partition_point(|other| other.0 <= head - reach)..].iter();
        let window = window.take_while(|other| other.0 < head + reach);
        window.map(|other| distance(tables.metric, point, other.1)).fold(reach, f64::min)
    });
    let mut nearest: Vec<f64> = nearest.collect();
    nearest.sort_by(f64::total_cmp);
    nearest[..tables.common].iter().sum()
}

/// A problem and the core's answers to it, for another solver to check.
#[derive(Serialize)]
pub struct Sample {
    metric: &'static str,
    a: Vec<Vec<f64>>,
    b: Vec<Vec<f64>>,
    /// `k` and `EMD_k`.
    answers: Vec<(usize, f64)>,
}

pub fn samples() -> Vec<Sample> {
    let spaces = [(Metric::L2, 2, 0.1), (Metric::L2, 64, 1e-3), (Metric::L1, 16, 0.3), (Metric::Cosine, 16, 0.1)];
    let spaces = spaces.into_iter().chain([(Metric::Hamming, 64, 6.0)]);
    let sample = |((metric, dimensions, drift), seed)| {
        let twins = Sampler::new(metric, dimensions, seed).twins(Source::Clustered { drift }, 400);
        let tables = Tables::split(metric, twins, 100, 100);
        let (a, b) = (points(&tables.remote), points(&tables.local));
        let answers = [0, 1, 30, 100, 250].map(|k| (k, exact(metric, a.clone(), b.clone(), k))).to_vec();
        let [a, b] = [a, b].map(|side| side.map(|point| point.numbers().into_owned()).collect());
        Sample { metric: Metric::name(metric), a, b, answers }
    };
    spaces.zip(0..).map(sample).collect()
}
