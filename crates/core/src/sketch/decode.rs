//! Decoding: the finest layer that works.

use super::advice::Diagnosis;
use super::classify::classify;
use super::recover::{Context, Failure, recover};
use super::{Layer, Local, Plan, Sketch};
use crate::Result;
use crate::difference::Difference;
use crate::metric::Metric;
use crate::riblt::{Footprint, check_growth};
use crate::vector::Vector;

/// A layer whose radius is this many times the length of a typical vector has nearly all rows in one cell. It would
/// decode whatever the difference, and say nothing.
const USELESS_RADIUS: f64 = 8.0;

pub struct Decoded {
    pub differences: Vec<Difference>,
    /// Differences below this distance may have gone unseen.
    pub resolution: f64,
    /// The layer that decoded, counted from the finest.
    pub layer: usize,
}

/// What only the host knows of its vectors.
#[derive(Clone, Copy, Default)]
pub struct Host<'a> {
    /// The least and greatest coordinate, if the local vectors hold integers.
    pub integers: Option<(f64, f64)>,
    /// Gives a recovered vector the frame that format 1 leaves out, where that can be told, before rows are compared.
    pub frame: Option<&'a dyn Fn(&mut Vector<'static>)>,
}

/// Decodes a remote sketch, given the sketch of the local rows under its shape, and a way to look those rows up.
pub fn decode(mut remote: Sketch, own: Sketch, local: &mut dyn Local, host: Host<'_>) -> Result<Decoded> {
    let rows = remote.rows.saturating_add(own.rows);
    remote.subtract(&own)?;
    drop(own);
    run(remote, Some((local, rows)), host)
}

/// Decodes a remote sketch less a local one, without either table.
pub fn decode_difference(difference: Sketch, host: Host<'_>) -> Result<Decoded> {
    run(difference, None, host)
}

fn run(difference: Sketch, table: Option<(&mut dyn Local, i64)>, host: Host<'_>) -> Result<Decoded> {
    let (shape, plans) = (&difference.shape, difference.shape.plans()?);
    let Some(finest) = difference.layers.first() else {
        return Ok(Decoded { differences: Vec::new(), resolution: plans[0].space.tolerance.get(), layer: 0 });
    };
    let mut diagnosis = Diagnosis::new(&difference, finest, table.as_ref().map(|&(_, rows)| rows));
    let strict = shape.tolerance.is_some();
    let mut context =
        Context { layout: shape.layout(), table: table.map(|(local, _)| local), integers: host.integers, strict };
    let (mut failure, mut typical) = (Failure::Overloaded, None);
    for (index, (layer, plan)) in difference.layers.into_iter().zip(plans).enumerate() {
        check_growth(plan.sum_cells * layer.carried.values.width())?;
        let useless = match plan.space.metric {
            Metric::Hamming => plan.space.tolerance.get() > USELESS_RADIUS * difference.dimensions as f64,
            _ => typical.is_some_and(|length| plan.space.radius() > USELESS_RADIUS * length),
        };
        if useless && index > 0 {
            break;
        }
        typical = typical.or_else(|| typical_length(&layer, &plan));
        diagnosis.observe(&layer);
        let mut recovered = recover(layer, index, plan, &mut context);
        if let (Ok(rows), Some(frame)) = (&mut recovered, host.frame) {
            rows.remote.iter_mut().chain(&mut rows.local).for_each(|estimate| frame(&mut estimate.found.row.vector));
        }
        failure = match recovered.and_then(|rows| classify(rows, shape.layout(), plan.space, strict)) {
            // Extra rows need no sums, so far more of them may peel than the sketch was asked to hold.
            Ok(differences) if differences.len() > plan.sum_cells => Failure::Overloaded,
            Ok(differences) => {
                return Ok(Decoded { differences, resolution: plan.space.tolerance.get(), layer: index });
            }
            Err(Failure::Error(error)) => return Err(error),
            Err(failure) => failure,
        };
    }
    Err(diagnosis.explain(failure, shape))
}

/// The length, in the embedding's norm, of the vectors that did not cancel in a layer.
fn typical_length(layer: &Layer, plan: &Plan) -> Option<f64> {
    let energy: f64 = layer.carried.values.cells().iter().flatten().map(|&sum| (sum as f64).powi(2)).sum();
    let places = Footprint::new(0, plan.sum_cells).iter().len() as f64;
    let length = (energy / places / layer.gauges[0].estimate().max(1.0)).sqrt() * plan.step;
    (energy > 0.0).then(|| length * plan.space.slack(layer.carried.values.width()))
}
