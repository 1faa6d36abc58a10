//! Recovers the rows of one layer of a difference of sketches, and proves that no other row moved.
//!
//! 1. [`names`]: peeling lists the ids that did not cancel. Local rows with those ids are known exactly, and are taken
//!    out of the sums. One at the edge of its cell, with a remote id just across, is half of a pair that drift split.
//! 2. [`fit`]: least squares gives the values of the remaining ids.
//! 3. [`proof`]: a row can also move inside its cell, so suspects are scored against the residual and join the
//!    unknowns, until none can have moved as far as the tolerance.
//! 4. [`rows`]: the values become rows, each with its error. Keyless rows that share a cell are known less well
//!    than their sum: see [`cells`].
//! 5. [`matching`]: keyless rows pair off, and [`chains`] proves that no more of them can.
//!
//! By the paper's Theorem 4.6 no short message can always succeed, so each step may end in a [`Setback`].
//!
//! Constants are of two kinds. Those that an answer's truth rests on give their derivation. Those that steer a search
//! decide only whether a sketch is answered or refused; they say "steers", and are judgements that the tests of
//! refusal rates and the evaluation's worst inputs hold in place.

mod cells;
mod chains;
mod fit;
mod graph;
mod matching;
mod names;
mod nearby;
mod noise;
mod proof;
mod rows;

use std::collections::BTreeMap;

use ahash::AHashSet;

use super::folding::Folding;
use super::layer::Carried;
use super::ruler::Ruler;
use super::{Encoder, Local, Plan};
use crate::Error;
use crate::difference::Found;
use crate::iblt::{Iblt, Name};
use crate::metric::Metric;
use crate::riblt::Footprint;
use crate::row::{Layout, Row};
use crate::vector::Vector;

/// A pair that may be on either side of the tolerance is refused, unless the doubt is below this share of it. It is
/// then reported, with an error that covers the doubt, since no capacity would settle a pair right at the tolerance.
pub const NARROW_MARGIN: f64 = 0.02;

/// How many of the local rows that were named are kept as a sample of the table.
pub const SAMPLE: usize = 32;

pub enum Setback {
    /// More rows were named than the layer has room for.
    Overloaded,
    /// Errors are this many times too large for the answer to be sure.
    Noisy(f64),
    /// A pair is so near the tolerance that errors must be this many times smaller to settle it.
    Borderline(f64),
    /// Rows moved inside their cells, or may have, and without the table nothing says which.
    Unnamed,
    /// Keyless rows lie so close that the answer turns on where in their cells they are.
    Crowded,
    /// The copies of a vector add up to more than a sum holds.
    Wrapped,
    Error(Error),
}

/// How many times smaller the `margin` of a pair must be, whose estimate is `excess` beyond the tolerance. Half of that
/// may be the estimate's own error.
pub fn shortfall(margin: f64, excess: f64, tolerance: f64) -> f64 {
    margin / (excess.abs() / 2.0).max(NARROW_MARGIN * tolerance)
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Error(error)
    }
}

pub type Attempt<T> = Result<T, Setback>;

/// How far a recovered vector is from the true one, in the metric's units.
#[derive(Clone, Copy, Default)]
pub struct Accuracy {
    pub expected: f64,
    pub bound: f64,
    /// A bound on how much the error can change a distance near the tolerance.
    pub margin: f64,
    /// Beside the errors above, which are those of noise, the length by which a row may be elsewhere in its cell.
    pub spread: f64,
}

impl Accuracy {
    /// By how much more than the expected error a distance near the tolerance may be wrong.
    pub fn doubt(&self) -> f64 {
        (self.margin - self.expected).max(0.0)
    }

    /// The error to report.
    pub fn error(&self, ruler: Ruler) -> f64 {
        ruler.widen(self.expected, self.spread).min(ruler.0.tolerance.get()).max(self.expected)
    }
}

/// A row that only one side has, as far as ids tell.
#[derive(Clone)]
pub struct Estimate {
    pub found: Found,
    pub accuracy: Accuracy,
    /// Its id.
    cell: u64,
}

#[derive(Default)]
pub struct Recovered {
    pub remote: Vec<Estimate>,
    pub local: Vec<Estimate>,
    /// With no tolerance, some local rows that drift split from their twins.
    pub sample: Vec<Vector<'static>>,
    /// The greatest length that rows may be apart that were taken for twins by their estimates.
    pub blur: f64,
}

/// An id whose sum, of remote rows less local rows, is to be solved for.
#[derive(Default)]
struct Unknown {
    id: u64,
    /// 0 for a suspect.
    count: i64,
    /// The exact part of its rows.
    row: Row<'static>,
    /// How many embedded coordinates `row` lacks.
    dimensions: usize,
}

/// What is known of the local side.
pub struct Context<'a, 'b> {
    pub layout: &'a Layout,
    pub table: Option<&'a mut (dyn Local + 'b)>,
    /// The least and greatest coordinate, if the local vectors hold integers.
    pub integers: Option<(f64, f64)>,
    /// Whether the resolution is a tolerance, which the answer must be proved against.
    pub strict: bool,
    /// That of the rows, if they have several parts.
    pub folding: Option<&'a Folding>,
    /// See [`super::Host::complete`].
    pub complete: Option<&'a dyn Fn(&mut Row<'static>)>,
}

impl Context<'_, '_> {
    /// The distance that decides whether two rows are equal.
    fn gap(&self, metric: Metric, a: &Row<'_>, b: &Row<'_>) -> Option<f64> {
        self.folding.map_or_else(|| metric.between(&a.vector, &b.vector), |folding| folding.gap(a, b))
    }

    /// Their gap, if their distance in the space of the cells is too rough to stand for it.
    fn unrounded_gap(&self, a: &Row<'_>, b: &Row<'_>) -> Option<f64> {
        self.folding.filter(|_| Folding::are_rounded(a, b)).map(|folding| folding.gap(a, b).unwrap_or(f64::INFINITY))
    }

    /// How many times their gap a row like this and another can be apart in the space of the cells.
    fn reach(&self, row: &Row<'_>) -> f64 {
        self.folding.map_or(1.0, |folding| folding.reach(&row.vector))
    }

    fn complete(&self, row: &mut Row<'static>) {
        self.complete.iter().for_each(|complete| complete(row));
    }
}

struct Recovery<'a, 'b, 'c> {
    context: &'c mut Context<'a, 'b>,
    plan: Plan,
    layer: usize,
    encoder: Encoder,
    carried: Carried,
    /// Every id that peeling listed.
    named: AHashSet<u64>,
    unknowns: Vec<Unknown>,
    /// Local rows in whose cell the remote side has no row to match.
    surplus: Vec<Found>,
    /// The local rows of split pairs, by their twins' ids.
    twins: BTreeMap<u64, Found>,
    /// Keyless, the local rows that cancelled in each named cell: those that are in it, and the twins of its rows.
    homes: BTreeMap<u64, Vec<Found>>,
    /// The cells of which only some local rows were fetched.
    partial: AHashSet<u64>,
    blur: f64,
}

/// `names` are the ids that peeling the layer listed, and `fine_names` is its table of those at the tolerance.
pub fn recover(
    names: &[Name],
    fine_names: Option<Iblt>,
    carried: Carried,
    index: usize,
    plan: Plan,
    context: &mut Context<'_, '_>,
) -> Attempt<Recovered> {
    let matches = context.strict && !context.layout.is_keyed() && !plan.space.tolerance.is_exact();
    let mut recovery = Recovery {
        context,
        plan,
        layer: index,
        encoder: Encoder::marking(plan, matches),
        carried,
        named: names.iter().map(|name| name.id).collect(),
        unknowns: Vec::new(),
        surplus: Vec::new(),
        twins: BTreeMap::new(),
        homes: BTreeMap::new(),
        partial: AHashSet::new(),
        blur: 0.0,
    };
    recovery.settle(names)?;
    recovery.read_records()?;
    let mut fit = recovery.fit()?;
    if recovery.reunite(&fit)? {
        fit = recovery.fit()?;
    }
    if recovery.context.strict {
        fit = recovery.prove(fit, fine_names)?;
    }
    let mut recovered = recovery.rows(&fit)?;
    if matches {
        recovery.pair_off(&mut recovered, &fit)?;
    }
    Ok(recovered)
}

impl Recovery<'_, '_, '_> {
    /// The radius, in steps.
    fn radius(&self) -> f64 {
        self.plan.space.radius() / self.plan.step
    }

    fn footprints(&self) -> Vec<Footprint> {
        self.unknowns.iter().map(|unknown| Footprint::new(unknown.id, self.plan.sum_buckets)).collect()
    }
}
