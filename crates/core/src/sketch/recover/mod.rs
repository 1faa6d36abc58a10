//! Recovers the rows of one layer of a difference of sketches, and proves that no other row moved.
//!
//! 1. [`names`]: peeling lists the ids that did not cancel. Local rows with those ids are known exactly, and are taken
//!    out of the sums. One at the edge of its cell, with a remote id just across, is half of a pair that drift split.
//! 2. [`fit`]: least squares gives the values of the remaining ids.
//! 3. [`proof`]: a row can also move inside its cell, so suspects are scored against the residual and join the
//!    unknowns, until none can have moved as far as the tolerance.
//! 4. [`rows`]: the values become rows, each with its error.

mod fit;
mod names;
mod noise;
mod proof;
mod rows;

use std::collections::BTreeMap;

use ahash::AHashSet;

use super::layer::{Carried, Layer};
use super::{Encoder, Local, Plan};
use crate::Error;
use crate::difference::Found;
use crate::riblt::Footprint;
use crate::row::{Layout, Row};

pub enum Failure {
    /// More rows were named than the layer has room for.
    Overloaded,
    /// Errors are this many times too large for the answer to be sure.
    Noisy(f64),
    /// A row moved inside its cell, and without the table nothing says which.
    Unnamed,
    Error(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Error(error)
    }
}

pub type Attempt<T> = Result<T, Failure>;

/// How far a recovered vector is from the true one, in the metric's units.
#[derive(Clone, Copy, Default)]
pub struct Accuracy {
    pub expected: f64,
    pub bound: f64,
    /// A bound on how much the error can change a distance near the tolerance.
    pub margin: f64,
}

/// A row that only one side has, as far as ids tell.
#[derive(Clone)]
pub struct Estimate {
    pub found: Found,
    pub accuracy: Accuracy,
}

#[derive(Default)]
pub struct Recovered {
    pub remote: Vec<Estimate>,
    pub local: Vec<Estimate>,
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
    /// The local rows with this id, when some or all of them have a remote row in the same cell.
    cellmates: Vec<Found>,
}

/// What is known of the local side.
pub struct Context<'a, 'b> {
    pub layout: &'a Layout,
    pub table: Option<&'a mut (dyn Local + 'b)>,
    /// The least and greatest coordinate, if the local vectors hold integers.
    pub integers: Option<(f64, f64)>,
    /// Whether the resolution is a tolerance, which the answer must be proved against.
    pub strict: bool,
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
}

pub fn recover(layer: Layer, index: usize, plan: Plan, context: &mut Context<'_, '_>) -> Attempt<Recovered> {
    let names = layer.names.peel().ok_or(Failure::Overloaded)?;
    let mut recovery = Recovery {
        context,
        plan,
        layer: index,
        encoder: Encoder::new(plan),
        carried: layer.carried,
        named: names.iter().map(|name| name.id).collect(),
        unknowns: Vec::new(),
        surplus: Vec::new(),
        twins: BTreeMap::new(),
    };
    recovery.settle(&names)?;
    recovery.read_records()?;
    let mut fit = recovery.fit()?;
    if recovery.reunite(&fit)? {
        fit = recovery.fit()?;
    }
    if recovery.context.strict {
        fit = recovery.prove(fit, layer.fine_names)?;
    }
    recovery.rows(&fit)
}

impl Recovery<'_, '_, '_> {
    /// The radius, in steps.
    fn radius(&self) -> f64 {
        self.plan.space.radius() / self.plan.step
    }

    fn footprints(&self) -> Vec<Footprint> {
        self.unknowns.iter().map(|unknown| Footprint::new(unknown.id, self.plan.sum_cells)).collect()
    }
}
