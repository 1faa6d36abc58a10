//! Whether a layer of a sketch with no tolerance tells rows apart. One that is too coarse decodes whatever the
//! difference, and says nothing.

use super::recover::{Recovered, SAMPLE};
use super::ruler::Ruler;
use super::{Layer, Local, Plan, Sketch};
use crate::Result;
use crate::metric::Metric;
use crate::riblt::Footprint;
use crate::space::Space;
use crate::vector::Vector;

/// A recovered vector must be this many times nearer its own row than rows are to one another. In many dimensions its
/// length is then right to about 6%.
const CLEARANCE: f64 = 4.0;

/// Four different rows are the fewest to judge a table by.
const LEAST_PAIRS: usize = 6;

/// An estimate of a length from one sketch's sums is seldom this many times too small.
const LENGTH_SLACK: f64 = 2.0;

/// What sums and gauges show of the size of the vectors, at no cost.
#[derive(Default)]
pub struct Scale {
    /// The length, in the embedding's norm, of a typical vector.
    length: Option<f64>,
    /// Whether the local rows may all lie within the finest resolution.
    is_tiny: bool,
    /// The typical length between local rows, once the table has been asked.
    sampled: Option<Option<f64>>,
}

/// Rows that decoding a layer met, each with the length by which it may be off, and the largest error of noise.
pub struct Specimens {
    rows: Vec<(Vector<'static>, f64)>,
    error: f64,
    ruler: Ruler,
}

impl Specimens {
    pub fn of(recovered: &Recovered, space: Space) -> Specimens {
        let ruler = Ruler(space);
        let estimates = recovered.local.iter().take(SAMPLE / 2).chain(recovered.remote.iter().take(SAMPLE / 2));
        let rows = estimates.map(|x| (x.found.row.vector.clone(), ruler.length(x.accuracy.expected)));
        let errors = recovered.remote.iter().map(|x| ruler.length(x.accuracy.expected));
        Specimens {
            rows: recovered.sample.iter().map(|vector| (vector.clone(), 0.0)).chain(rows).take(SAMPLE).collect(),
            error: errors.fold(0.0, f64::max),
            ruler,
        }
    }
}

impl Scale {
    /// From the sketch of the local rows.
    pub fn of(own: &Sketch) -> Result<Scale> {
        let Some(finest) = own.layers.first().filter(|_| own.shape.tolerance.is_none() && own.dimensions > 0) else {
            return Ok(Scale::default());
        };
        let plan = own.shape.plan(0)?;
        // A gauge of one keyless table counts the pairs of rows that share a cell.
        let is_one_cell = finest.gauges[0].estimate() > (own.rows as f64).powi(2) / 16.0;
        let is_narrow = typical_width(finest, &plan) < CLEARANCE * plan.space.radius();
        Ok(Scale { is_tiny: is_one_cell || is_narrow, ..Scale::default() })
    }

    /// Takes in the next layer of the difference.
    pub fn observe(&mut self, layer: &Layer, plan: &Plan) {
        self.length = self.length.or_else(|| typical_length(layer, plan));
    }

    /// Whether no two rows can be as far apart as a layer's resolution, so that it is not worth a try.
    pub fn is_surely_below(&self, plan: &Plan, dimensions: usize) -> bool {
        match plan.space.metric {
            Metric::Hamming => plan.space.tolerance.get() >= dimensions as f64,
            _ => self.length.is_some_and(|length| plan.space.radius() > 2.0 * LENGTH_SLACK * length),
        }
    }

    /// The typical distance between rows, if an answer with this `resolution` is too coarse to tell them apart.
    pub fn blurred(
        &mut self,
        specimens: Specimens,
        resolution: f64,
        layer: usize,
        table: Option<&mut (dyn Local + '_)>,
    ) -> Result<Option<f64>> {
        let Specimens { rows, error, ruler } = specimens;
        let needed = ruler.length(resolution).max(CLEARANCE * error);
        let seen = typical_gap(&rows, ruler);
        // Looking at the table takes two scans, so it waits for a reason.
        if seen.map_or(layer == 0 && !self.is_tiny, |gap| gap > needed) {
            return Ok(None);
        }
        if let (Some(table), None) = (table, self.sampled) {
            let mut ids = table.ids(0)?;
            ids.sort_unstable();
            ids.dedup();
            ids.truncate(SAMPLE);
            let mut rows = table.rows(0, &ids)?;
            rows.sort_by_key(|found| found.address);
            let stride = rows.len().div_ceil(SAMPLE).max(1);
            let rows: Vec<_> = rows.into_iter().step_by(stride).map(|found| (found.row.vector, 0.0)).collect();
            self.sampled = Some(typical_gap(&rows, ruler));
        }
        // Unrelated vectors are about √2 times their length apart.
        let unrelated = self.length.filter(|_| ruler.0.metric != Metric::Hamming && layer > 0);
        let gap = self.sampled.flatten().or(seen).or(unrelated.map(|length| length * std::f64::consts::SQRT_2));
        Ok(gap.filter(|&gap| gap <= needed).map(|gap| ruler.distance(gap)))
    }
}

/// The upper quartile of the lengths between rows that differ, which copies and a few outliers leave alone.
fn typical_gap(rows: &[(Vector<'static>, f64)], ruler: Ruler) -> Option<f64> {
    let mut gaps = Vec::new();
    for (index, (a, a_error)) in rows.iter().enumerate() {
        for (b, b_error) in &rows[..index] {
            let gap = ruler.0.metric.distance(&a.coords, &b.coords).filter(|&gap| gap > 0.0);
            gaps.extend(gap.map(|gap| (ruler.length(gap) - a_error.hypot(*b_error)).max(0.0)));
        }
    }
    gaps.sort_by(f64::total_cmp);
    (gaps.len() >= LEAST_PAIRS).then(|| gaps[gaps.len() * 3 / 4])
}

/// The length, in the embedding's norm, of the vectors that did not cancel in a layer.
fn typical_length(layer: &Layer, plan: &Plan) -> Option<f64> {
    let energy: f64 = layer.carried.values.buckets().iter().flatten().map(|&sum| (sum as f64).powi(2)).sum();
    (energy > 0.0).then(|| length_of_one(energy, layer, plan))
}

/// How far the vectors of a layer lie from one line through the origin. If they are all near one point, wherever that
/// is, each sum is near a multiple of it.
fn typical_width(layer: &Layer, plan: &Plan) -> f64 {
    let dot = |a: &[i64], b: &[i64]| a.iter().zip(b).map(|(&x, &y)| x as f64 * y as f64).sum::<f64>();
    let buckets = layer.carried.values.buckets();
    let longest = buckets.iter().map(|bucket| (dot(bucket, bucket), bucket)).max_by(|a, b| a.0.total_cmp(&b.0));
    let Some((square, line)) = longest.filter(|longest| longest.0 > 0.0) else { return 0.0 };
    let across = |bucket: &Vec<i64>| {
        let along = dot(bucket, line) / square;
        bucket.iter().zip(line).map(|(&x, &y)| (x as f64 - along * y as f64).powi(2)).sum::<f64>()
    };
    length_of_one(buckets.iter().map(across).sum(), layer, plan)
}

/// The length of each vector, if the squares of a layer's sums add up to `energy`.
fn length_of_one(energy: f64, layer: &Layer, plan: &Plan) -> f64 {
    let places = Footprint::new(0, plan.sum_buckets).iter().len() as f64;
    let length = (energy / places / layer.gauges[0].estimate().max(1.0)).sqrt() * plan.step;
    length * plan.space.slack(layer.carried.values.width())
}
