//! Says why a sketch did not decode, and which settings would.
//!
//! Nothing here bears on an answer. Its thresholds are judgements, which two tests hold to giving settings that work:
//! `every_hint_leads_to_a_sketch_that_decodes`, and the numbers generator, for which a hint that fails is a fault.

use super::recover::Setback;
use super::shape::MAX_CAPACITY;
use super::{Layer, Plan, Shape, Sketch};
use crate::Error;
use crate::error::Cause;
use crate::gauge::Gauge;
use crate::iblt::Name;
use crate::lsh::{LEVEL_BITS, ONE_SIDED_DIMENSIONS};
use crate::metric::Metric;
use crate::terms::Term::{DecodeAgainstTable, Diff, Measure, Number, Sync};

/// Split pairs fall to a sixteenth from one level to the next, and true differences stay. A count that keeps more than
/// this share is mostly differences: with a tolerance, and among the layers of a sketch without one.
const STAYS_LEVEL: f64 = 0.5;
const STAYS_AMONG_LAYERS: f64 = 0.6;

/// Once this share of all rows has not cancelled, drift has split most pairs at every level.
const NEARLY_ALL: f64 = 0.6;

/// A changed row is two ids, and a gauge may read half too high. So more than three times the capacity, and as many as
/// the spare sums that every sketch has, is beyond it.
const IDS_A_CAPACITY: f64 = 3.0;
const SPARE_IDS: f64 = 32.0;

/// Those spare sums are as many as this capacity would add.
const SPARE_CAPACITY: f64 = 20.0;

/// A hint aims this far past what is needed: in tolerance, and in the noise's variance.
const WIDER: f64 = 3.0;
const QUIETER: f64 = 2.0;

/// Where split pairs are left as well, the aim in variance is three times that, and at least this much capacity.
const QUIETER_WITH_SPLITS: f64 = 6.0;
const LEAST_WITH_SPLITS: f64 = 64.0;

/// A wider tolerance is sought among so many levels, the sketch's own included.
const LEVELS_TRIED: u32 = 3;

/// The shares of its unknowns and of its names that a hinted sketch is to fill, and how much too low a gauge may read.
const UNKNOWNS_FILLED: f64 = 0.9;
const NAMES_FILLED: f64 = 0.8;
const GAUGE_SLACK: f64 = 1.2;

/// Errors are to stay below a tenth of the tolerance, and each split pair is two ids.
const IDS_OF_A_QUIET_SKETCH: f64 = 5.0;

/// The least factor lies between two levels, and is taken to be no less than this share of the coarser.
const LEAST_OF_A_LEVEL: f64 = 0.125;

/// What the gauges say of a difference of sketches.
pub struct Diagnosis {
    /// About how many ids did not cancel at each level. The count of true differences stays level as cells grow,
    /// while that of split pairs falls.
    ids: Vec<f64>,
    /// How many did not cancel whatever their vectors.
    exact: f64,
    /// The rows of both sides together, if known.
    rows: Option<f64>,
    /// The difference in the number of rows.
    imbalance: f64,
    dimensions: usize,
}

impl Diagnosis {
    /// `rows` are those of both sides together, if known.
    pub fn new(difference: &Sketch, finest: &Layer, rows: Option<i64>) -> Diagnosis {
        let exact = finest.gauges.last().map_or(0.0, Gauge::rows);
        let imbalance = difference.rows.unsigned_abs() as f64;
        Diagnosis {
            ids: Vec::new(),
            exact,
            rows: rows.map(|rows| rows as f64),
            imbalance,
            dimensions: difference.dimensions,
        }
    }

    /// Takes in the gauges of the next layer, and its names if it peeled.
    pub fn observe(&mut self, gauges: &[Gauge], names: Option<&[Name]>, plan: &Plan) {
        // A gauge counts the copies of a row as their square, and only names show how much that comes to.
        let counts = names.into_iter().flatten().map(|name| name.count.unsigned_abs() as f64);
        let (rows, squares) = counts.fold((0.0, 0.0), |(rows, squares), count| (rows + count, squares + count * count));
        let count = |gauge: &Gauge| if squares > rows { gauge.estimate() * rows / squares } else { gauge.rows() };
        let most = self.rows.unwrap_or(f64::INFINITY);
        let first = self.ids.len();
        self.ids.extend(gauges[..gauges.len() - 1].iter().map(|gauge| count(gauge).min(most)));
        if squares > rows && plan.id_level == 0 {
            (self.ids[first], self.exact) = (rows, self.exact.min(rows));
        }
    }

    /// At least one layer must have been observed.
    pub fn explain(&self, failure: Setback, shape: &Shape) -> Error {
        let capacity = shape.capacity() as f64;
        match failure {
            Setback::Crowded => return too_close(shape),
            Setback::Wrapped if shape.tolerance.is_some() => {
                return Cause::Drift.error(
                    format!("a vector is too large beside {} to sum its many copies", shape.tolerances()),
                    format!("Make the sketch again with a wider tolerance, or with 0, or use {Diff} or {Sync}."),
                );
            }
            Setback::Unnamed => return unnamed(),
            _ => {}
        }
        let Some(tolerance) = shape.tolerance.filter(|tolerance| !tolerance.is_exact()) else {
            let fewest = self.ids.iter().copied().fold(f64::INFINITY, f64::min);
            // Noise falls as buckets are added, and is gone once every row is named.
            let ids = if matches!(failure, Setback::Noisy(_)) { self.ids[0] } else { self.plateau(fewest) };
            return self.over_capacity(ids, shape);
        };
        let finest = self.ids[0];
        let nearly_all = self.rows.is_some_and(|rows| finest > NEARLY_ALL * rows);
        let level = self.ids.get(1).is_none_or(|&coarser| coarser > STAYS_LEVEL * finest);
        let most_ids = IDS_A_CAPACITY * capacity + SPARE_IDS;
        let surely_over = self.exact > most_ids || self.imbalance > capacity;
        let crowded = matches!(failure, Setback::Overloaded) || finest > most_ids;
        if surely_over || (crowded && level && !nearly_all) {
            return self.over_capacity(finest, shape);
        }
        let metric = shape.metric.unwrap_or(Metric::L2);
        let widened = |factor: f64| metric.from_embedded(metric.to_embedded(tolerance.get()) * factor);
        // Errors fall as the root of the number of sums.
        let quieter = |ratio: f64| (capacity + SPARE_CAPACITY) * QUIETER * ratio * ratio;
        let (cause, wider, larger) = match failure {
            Setback::Borderline(ratio) => (
                format!("a pair is so near the tolerance that errors must be {ratio:.1} times smaller to settle it"),
                Some(widened(WIDER)),
                quieter(ratio),
            ),
            Setback::Noisy(ratio) => (
                format!("the errors that it leaves are {ratio:.1} times too large to prove the answer"),
                (!crowded || !level).then(|| widened(WIDER * ratio)),
                match finest > capacity {
                    true => {
                        enough(finest, capacity).min(capacity * QUIETER_WITH_SPLITS * ratio * ratio + LEAST_WITH_SPLITS)
                    }
                    // Every split pair is an unknown already, so only more sums can lessen the noise.
                    false => quieter(ratio),
                },
            ),
            _ => (
                format!("it moved about {} rows out of their cells", round(finest / 2.0)),
                self.workable_factor(shape).map(|factor| match metric {
                    Metric::Hamming => (tolerance.get() + 1.0) * factor,
                    _ => widened(factor),
                }),
                enough(finest, capacity),
            ),
        };
        let wider = wider.map_or(String::new(), |wider| match shape.folds {
            Some(_) => {
                format!(", or with each tolerance {} times as wide (squared, under cosine or hamming)", round(wider))
            }
            None => format!(", or with {}", Number("tolerance", round(wider))),
        });
        Cause::Drift.error(
            format!("drift is too large for a sketch with {} and capacity {capacity}: {cause}", shape.tolerances()),
            format!("{} The live {Diff} and {Sync} bear any drift.", remake(larger, &wider)),
        )
    }

    /// Without a tolerance, the count of the finest layer that has few split pairs beside the true differences.
    fn plateau(&self, fewest: f64) -> f64 {
        let falling =
            self.ids.windows(2).position(|pair| pair[1] < STAYS_AMONG_LAYERS * pair[0]).map_or(0, |index| index + 1);
        let mut rest = self.ids[falling..].windows(2).filter(|pair| pair[1] >= STAYS_AMONG_LAYERS * pair[0]);
        rest.next().map_or(self.ids[0], |pair| pair[0]).max(fewest)
    }

    /// How many times wider the tolerance must be for a sketch of this capacity to decode.
    fn workable_factor(&self, shape: &Shape) -> Option<f64> {
        let plan = shape.plan(0).ok()?;
        let mut levels = self
            .ids
            .iter()
            .zip(0..LEVELS_TRIED)
            .skip(1)
            .map(|(&ids, level)| (ids, f64::from(1 << (LEVEL_BITS * level))));
        let unknowns = UNKNOWNS_FILLED * plan.most_unknowns() as f64;
        let Some(rows) = self.rows.filter(|_| shape.metric != Some(Metric::Hamming)) else {
            return levels.find(|&(ids, _)| ids < unknowns).map(|(_, factor)| factor);
        };
        // With the table at hand split pairs cost names alone, but the drift that splits them is noise in the sums.
        // A pair is split with probability `axes × drift / tolerance`.
        let axes = self.dimensions.min(ONE_SIDED_DIMENSIONS) as f64;
        // `rows` counts both sides, so there are half as many pairs.
        let pairs = rows / 2.0;
        let quiet = axes * (pairs * (plan.sum_buckets - shape.capacity()) as f64).sqrt() / IDS_OF_A_QUIET_SKETCH;
        let most = quiet.min(NAMES_FILLED * plan.room as f64);
        // Split pairs fall in proportion as cells grow.
        let (ids, factor) = levels.find(|&(ids, _)| ids < most.max(unknowns))?;
        Some(factor * (GAUGE_SLACK * ids / most).clamp(LEAST_OF_A_LEVEL, 1.0))
    }

    fn over_capacity(&self, ids: f64, shape: &Shape) -> Error {
        let ids = ids.max(self.imbalance);
        Cause::Limit.error(
            format!(
                "more rows differ than the sketch's capacity of {}: about {}, counting a changed row twice",
                shape.capacity(),
                round(ids)
            ),
            format!(
                "{} If so many cannot differ, check that this is the sketch of the same table, and that its \
                 values are spelt alike on both sides (7.00 against 7 uses capacity, as does json against jsonb). \
                 The live {Diff} and {Sync} need no capacity.",
                remake(enough(ids, shape.capacity() as f64), "")
            ),
        )
    }
}

fn unnamed() -> Error {
    Cause::Drift.error(
        "rows moved within their cells or close by, and only their table can tell which of them differ",
        format!("Decode the remote sketch against the local table: {DecodeAgainstTable}."),
    )
}

fn too_close(shape: &Shape) -> Error {
    Cause::Drift.error(
        format!(
            "keyless rows lie so close together that a sketch with {} cannot tell how many of them pair off",
            shape.tolerances()
        ),
        format!(
            "Use the live {Diff} or {Sync}, which see each row, or make the sketch with a key. A tolerance \
         well below the distance between rows also works, if it is above their drift: {Measure} gives both."
        ),
    )
}

/// For vectors that are typically `apart`, which is less than the finest `resolution`.
pub fn too_coarse(resolution: f64, apart: f64) -> Error {
    Cause::Drift.error(
        format!(
            "the vectors are only about {:e} apart, and a sketch with no tolerance sees nothing below {:e}",
            round(apart),
            round(resolution)
        ),
        format!("Make the sketch again with a tolerance. {Measure} suggests one."),
    )
}

/// A capacity under which every id that did not cancel can be an unknown. Sums outnumber the capacity, which
/// leaves room for a gauge that read too low.
fn enough(ids: f64, capacity: f64) -> f64 {
    /// So that following hints ends after a few tries, whatever the gauge says.
    const LEAST_GROWTH: f64 = 2.0;
    ids.max(LEAST_GROWTH * capacity)
}

fn remake(capacity: f64, alternative: &str) -> String {
    match round(capacity) {
        capacity if capacity <= MAX_CAPACITY as f64 => {
            format!("Make the sketch again with {}{alternative}.", Number("capacity", capacity))
        }
        _ => format!("No capacity is enough: sketch the table in parts with filter{alternative}."),
    }
}

/// Rounds up to two significant digits.
fn round(x: f64) -> f64 {
    let exponent = x.max(f64::MIN_POSITIVE).log10().floor() as i32 - 1;
    let rounded: f64 = format!("{}e{exponent}", (x / 10f64.powi(exponent)).ceil()).parse().unwrap_or(x);
    if x >= 1.0 { rounded.ceil() } else { rounded }
}
