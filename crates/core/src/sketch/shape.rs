//! A sketch's settings, and the sizes that follow from them. No size depends on the rows, so sketches merge.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::Format;
use super::folding::Folding;
use crate::error::Cause;
use crate::iblt::Iblt;
use crate::metric::{Metric, Tolerance};
use crate::part::Part;
use crate::row::Layout;
use crate::space::{Embedder, Space};
use crate::terms::Term::{Diff, Sync};
use crate::{Error, Result};

const DEFAULT_CAPACITY: i64 = 100;
pub const MAX_CAPACITY: usize = 1_000_000;
const MAX_LEVELS: i64 = 32;

/// Without a tolerance, resolutions run from 2^-14 to 2^14 (from 1 to 2^16 bits under Hamming), by default 16 times
/// apart. That is about the span between the drift that a layer can bear and the distance that it can tell apart.
const RESOLUTION_EXPONENTS: (i32, i32) = (-14, 14);
const HAMMING_EXPONENTS: (i32, i32) = (0, 16);
const DEFAULT_LAYERS: i64 = 8;

/// With a tolerance, the levels above it only tell a failed decode what went wrong.
const DEFAULT_LEVELS: i64 = 4;

/// The chance that any of `capacity` rows just beyond the tolerance stays in its cell. It is a tenth of the promised
/// rate of wrong answers.
const MISS_BUDGET: f64 = 1e-5;

/// The table that a sketch was made from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub layout: Layout,
    pub vector: Vec<String>,
    /// Columns that the table has and the sketch does not carry.
    pub uncarried: Vec<String>,
    pub filter: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    /// It is not serialised: it comes before the rest, and says how that is read.
    #[serde(skip)]
    pub format: Format,
    /// How many parts its rows were [folded](super::folding) from, if they were. No such shape is ever written.
    #[serde(skip)]
    pub(super) folds: Option<usize>,
    /// `None` until a vector's type decides it.
    pub metric: Option<Metric>,
    pub tolerance: Option<Tolerance>,
    capacity: usize,
    levels: usize,
    pub seed: u64,
    /// `None` for bare vectors.
    pub origin: Option<Origin>,
}

/// Everything that fixes one layer.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub format: Format,
    /// See [`Shape::folded`]: how many parts the rows were folded from.
    pub folds: Option<usize>,
    pub space: Space,
    pub seed: u64,
    pub capacity: usize,
    pub miss: f64,
    /// The level whose cells give rows their ids. With a key, rows are told apart anyway, so a coarser level serves,
    /// which drift splits less often.
    pub id_level: usize,
    /// How many levels have a gauge.
    pub levels: usize,
    /// How many ids the tables of names can list.
    pub room: usize,
    /// The same for the table at the tolerance, where the id level is coarser.
    pub fine_room: usize,
    pub sum_buckets: usize,
    /// The unit of the fixed-point sums, a power of two.
    pub step: f64,
}

impl Shape {
    pub fn new(
        tolerance: Option<f64>,
        capacity: Option<i64>,
        metric: Option<Metric>,
        levels: Option<i64>,
        seed: Option<i64>,
    ) -> Result<Shape> {
        let tolerance = tolerance.map(Tolerance::try_from).transpose()?;
        let capacity = capacity.unwrap_or(DEFAULT_CAPACITY);
        let levels = levels.unwrap_or(match tolerance {
            None => DEFAULT_LAYERS,
            Some(tolerance) if tolerance.is_exact() => 1,
            Some(_) => DEFAULT_LEVELS,
        });
        check_ranges(capacity, levels)?;
        let seed = seed.unwrap_or(0) as u64;
        Ok(Shape {
            format: Format::One,
            folds: None,
            metric,
            tolerance,
            capacity: capacity as usize,
            levels: levels as usize,
            seed,
            origin: None,
        })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn levels(&self) -> usize {
        self.levels
    }

    pub fn layout(&self) -> &Layout {
        static BARE: Layout = Layout::new(Vec::new(), Vec::new());
        self.origin.as_ref().map_or(&BARE, |origin| &origin.layout)
    }

    pub fn filter(&self) -> Option<&str> {
        self.origin.as_ref()?.filter.as_deref()
    }

    /// Refuses settings that came from outside and are out of range.
    pub fn check(&self) -> Result<()> {
        if self.tolerance.is_none() && !self.layout().more.is_empty() {
            return Err(Cause::Argument.error("each of several parts needs a tolerance", "Give each one with WITHIN."));
        }
        check_ranges(self.capacity.try_into().unwrap_or(i64::MAX), self.levels.try_into().unwrap_or(i64::MAX))
    }

    /// The shape that the buckets have: this one, or for several parts that of the rows that they are folded into.
    pub(super) fn folded(&self) -> Cow<'_, Shape> {
        let Some(Folding { spaces }) = Folding::of(self) else { return Cow::Borrowed(self) };
        let Space { metric, tolerance } = Folding::space(spaces.iter().all(|space| space.tolerance.is_exact()));
        Cow::Owned(Shape {
            folds: Some(spaces.len()),
            metric: Some(metric),
            tolerance: Some(tolerance),
            origin: Some(Origin { layout: Folding::layout(self.layout()), ..Origin::default() }),
            ..self.clone()
        })
    }

    /// Its tolerance for a message.
    pub(super) fn tolerances(&self) -> String {
        match self.folds {
            Some(_) => "its parts' tolerances".into(),
            None => format!("tolerance {}", self.tolerance.map_or(0.0, Tolerance::get)),
        }
    }

    /// The plan of each layer, finest first.
    pub fn plans(&self) -> Result<Vec<Plan>> {
        self.check()?;
        let layers = if self.tolerance.is_some() { 1 } else { self.levels };
        let plans: Vec<Plan> = (0..layers).map(|layer| self.plan(layer)).collect::<Result<_>>()?;
        super::format::check_bytes(plans.iter().map(Plan::name_bytes).sum(), self)?;
        Ok(plans)
    }

    /// Layer 0 is the finest.
    pub fn plan(&self, layer: usize) -> Result<Plan> {
        self.check()?;
        if let Cow::Owned(folded) = self.folded() {
            return folded.plan(layer);
        }
        if layer >= self.levels {
            return Err(Error::protocol(format_args!("a sketch of {} levels has no layer {layer}", self.levels)));
        }
        let metric = self.metric.unwrap_or(Metric::L2);
        let space = Space { metric, tolerance: self.tolerance.map_or_else(|| self.resolution(metric, layer), Ok)? };
        let (capacity, keyed) = (self.capacity, self.layout().is_keyed());
        let approximate = self.tolerance.is_some_and(|tolerance| !tolerance.is_exact());
        // Names are cheap beside sums, so there is room for the pairs that drift splits: at capacity 100, for a
        // million rows whose drift is a 20,000th of the tolerance.
        const AT_TOLERANCE: usize = 200;
        let splits = match (self.tolerance, keyed) {
            _ if space.tolerance.is_exact() => 0,
            (Some(_), false) => AT_TOLERANCE,
            _ => 100,
        };
        // Decoded without its table, a changed row is two unknowns, which a keyed sketch counts as one difference.
        let tenths = if keyed { 22 } else { 17 };
        // Rounding to the step moves a vector of 16,000 dimensions by under 2% of the radius.
        let step_bits = if metric == Metric::L1 { 18 } else { 14 };
        Ok(Plan {
            format: self.format,
            folds: self.folds,
            space,
            seed: crate::random::derive(self.seed, layer as u64),
            capacity,
            miss: MISS_BUDGET / capacity as f64,
            id_level: usize::from(keyed && approximate),
            levels: if approximate { self.levels } else { 1 },
            room: 2 * capacity + splits * capacity.isqrt(),
            fine_room: 2 * capacity + AT_TOLERANCE * capacity.isqrt(),
            sum_buckets: capacity * tenths / 10 + 32,
            step: libm::scalbn(1.0, libm::ilogb(space.radius().max(1e-280)) - step_bits),
        })
    }

    fn resolution(&self, metric: Metric, layer: usize) -> Result<Tolerance> {
        let (first, last) = if metric == Metric::Hamming { HAMMING_EXPONENTS } else { RESOLUTION_EXPONENTS };
        let spacing = f64::from(last - first) / (self.levels - 1).max(1) as f64;
        let radius = libm::exp2(f64::from(first) + spacing * layer as f64);
        Tolerance::try_from(if metric == Metric::Hamming { radius - 0.5 } else { metric.from_embedded(radius) })
    }

    /// The shape of a sum of two sketches. `blanks` says which of them are settings alone.
    pub(super) fn join(&self, other: &Shape, blanks: [bool; 2]) -> Result<Shape> {
        let (blank, format) = (blanks.contains(&true), if blanks[0] { other.format } else { self.format });
        let metric = self.metric.or(other.metric);
        let mut settings = [self, other].map(|shape| {
            let metric = shape.metric.or(metric).map_or("none", Metric::name);
            let tolerance = shape.tolerance.map_or("none".into(), |tolerance| tolerance.get().to_string());
            vec![
                ("metric", metric.to_string()),
                ("tolerance", tolerance),
                ("capacity", shape.capacity.to_string()),
                ("levels", shape.levels.to_string()),
                ("seed", (shape.seed as i64).to_string()),
            ]
        });
        if !blank {
            for (settings, shape) in settings.iter_mut().zip([self, other]) {
                let list = |columns: &[crate::row::Column]| {
                    let listed = columns.iter().map(|column| format!("{:?} {}", column.name, column.class.name()));
                    format!("({})", listed.collect::<Vec<_>>().join(", "))
                };
                settings.push(("format", shape.format.number().to_string()));
                settings.push(("key", list(&shape.layout().key)));
                settings.push(("columns", list(&shape.layout().others)));
                let parts = shape
                    .layout()
                    .more
                    .iter()
                    .map(|Part { space, .. }| format!("{} {}", space.tolerance.get(), space.metric.name()));
                settings.push(("parts after the first", format!("({})", parts.collect::<Vec<_>>().join("; "))));
                settings.push(("filter", shape.filter().map_or("none".into(), |filter| format!("{filter:?}"))));
            }
        }
        let differing = settings[0].iter().zip(&settings[1]).find(|(a, b)| a != b);
        if let Some(((setting, a), (_, b))) = differing {
            return Err(settings_differ(setting, a, b));
        }
        // Equal text means equal classes, unless a type is named after a class.
        let types =
            |shape: &Shape| (shape.format, shape.layout().more.iter().map(|part| part.traits).collect::<Vec<_>>());
        if !blank && (self.layout().columns().ne(other.layout().columns()) || types(self) != types(other)) {
            return Err(settings_differ("columns", "one set of types", "another"));
        }
        let mut origin = self.origin.clone().or_else(|| other.origin.clone());
        if let (Some(origin), Some(other)) = (&mut origin, &other.origin) {
            origin.uncarried.extend_from_slice(&other.uncarried);
            origin.uncarried.sort();
            origin.uncarried.dedup();
        }
        Ok(Shape { format, metric, origin, ..self.clone() })
    }
}

fn settings_differ(setting: &str, a: &str, b: &str) -> Error {
    Cause::Argument.error(
        format!("the sketches differ in {setting}: {a} against {b}"),
        "Make both with the same settings, by passing one as the shape of the other.",
    )
}

fn check_ranges(capacity: i64, levels: i64) -> Result<()> {
    let hint = format!("Capacity is how many rows may differ. Beyond the limit, use {Diff} or {Sync}.");
    if capacity < 1 {
        Err(Cause::Argument.error(format!("capacity must be at least 1, not {capacity}"), hint))
    } else if capacity > MAX_CAPACITY as i64 {
        Err(Cause::Limit.error(format!("capacity {capacity} is past the limit of {MAX_CAPACITY}"), hint))
    } else if !(1..=MAX_LEVELS).contains(&levels) {
        let message = format!("levels must be from 1 to {MAX_LEVELS}, not {levels}");
        Err(Cause::Argument.error(message, "Leave levels out to have it chosen."))
    } else {
        Ok(())
    }
}

impl Plan {
    pub(super) fn embedder(&self) -> Embedder {
        if self.folds.is_some() { Embedder::uneven(self.space) } else { Embedder::dense(self.space) }
    }

    pub fn name_buckets(&self) -> usize {
        Iblt::buckets_for(self.room)
    }

    pub fn fine_name_buckets(&self) -> Option<usize> {
        (self.id_level > 0).then(|| Iblt::buckets_for(self.fine_room))
    }

    /// The most unknowns that the sums are asked for. Nearer the number of buckets, noise is amplified without bound.
    pub fn most_unknowns(&self) -> usize {
        (self.sum_buckets * 92 / 100).min(self.sum_buckets - 16)
    }

    fn name_bytes(&self) -> usize {
        13 * self.name_buckets() + 21 * self.fine_name_buckets().unwrap_or(0)
    }
}
