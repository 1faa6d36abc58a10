//! What a measurement means for the arguments of a run.

use recon_core::Result;
use recon_core::live::{Measurement, Spread};
use recon_core::metric::Tolerance;
use recon_core::row::Column;
use serde::Serialize;
use serde_json::json;

use crate::Connection;
use crate::table::given::{Clauses, argument, list};
use crate::table::{Advice, Description};

/// The tolerance to describe a table with, for parts that have none. Any would do that is not 0, at which rows are read
/// in another way.
pub const STAND_IN: f64 = 1.0;

pub struct Findings {
    pub parts: Vec<Finding>,
    /// The arguments to pass, where there are any.
    pub vector: Option<Clauses>,
    pub ignore: Option<String>,
    pub key: Option<String>,
}

/// The row of a part.
#[derive(Serialize)]
pub struct Finding {
    pub rows_sampled: usize,
    pub drift_median: Option<f64>,
    pub drift_p99: Option<f64>,
    pub nearest_p1: Option<f64>,
    pub nearest_median: Option<f64>,
    pub suggested_tolerance: Option<f64>,
    pub details: serde_json::Value,
}

impl Findings {
    /// Warns of what is doubtful in them.
    pub fn new(
        connection: &dyn Connection,
        description: &Description,
        found: &Measurement,
        protocol: &str,
    ) -> Result<Findings> {
        let advice = Advice::new(connection, description, found.unlike.iter().copied())?;
        let key =
            found.other_keys.as_deref().map(|candidates| other_key(connection, description, candidates)).transpose()?;
        let suggested = suggested(description, &found.parts);
        let vector = found.parts.iter().any(|part| part.suggested_tolerance.is_some()).then(|| suggested.clone());
        let mut parts = Vec::new();
        for (part, clause) in found.parts.iter().zip(&suggested.0) {
            let name = list(&clause.columns);
            let of_part = if found.parts.len() > 1 { format!("in the part '{name}', ") } else { String::new() };
            warn_of_doubts(part, found.rows_sampled, |message, hint| {
                connection.warning(&format!("{of_part}{message}"), hint)
            });
            let details = json!({
                "part": name,
                "vector": vector.as_ref().map(Clauses::text),
                "ignore": advice.ignores.text(),
                "drifting": advice.drifting,
                "key": key,
                "metric": clause.metric.map(|metric| metric.name()),
                "overlap": part.overlap.is_some(),
                "strict_tolerance": part.strict_tolerance,
                "twins": part.twins,
                "changed": part.changed,
                "drift_max": part.drift_max,
                "local_rows": found.local_rows,
                "remote_rows": found.remote_rows,
                "protocol": protocol,
            });
            let &Spread { drift_median, drift_p99, nearest_p1, nearest_median, suggested_tolerance, .. } = part;
            let rows_sampled = found.rows_sampled;
            parts.push(Finding {
                rows_sampled,
                drift_median,
                drift_p99,
                nearest_p1,
                nearest_median,
                suggested_tolerance,
                details,
            });
        }
        match &key {
            Some(key) => connection.warning(
                "sampled rows have their local copies under other keys, so each side seems to choose its own",
                &format!("Pass {}. {}", argument("key", key), advice.hint()),
            ),
            None if advice.columns.is_empty() => {}
            None => connection.notice(&format!("{} in most sampled rows", advice.subject()), &advice.hint()),
        }
        Ok(Findings { parts, vector, ignore: advice.ignores.text(), key })
    }
}

/// Each part with its metric and its suggested tolerance. One that has none keeps the user's, or is compared exactly.
fn suggested(description: &Description, parts: &[Spread]) -> Clauses {
    description.clauses.amended(|index, clause| {
        let tolerance = parts[index].suggested_tolerance.or(clause.within.map(Tolerance::get)).unwrap_or(0.0);
        let more = index.checked_sub(1).map(|index| description.layout().more[index].space.metric);
        (clause.within, clause.metric) = (tolerance.try_into().ok(), more.or(Some(description.metric)));
    })
}

/// The argument `key`: the first candidate that an index keeps unique, or else none. A sample cannot show that a column
/// is unique, but one that is the only candidate is worth trying, since a run refuses a key that repeats.
fn other_key(connection: &dyn Connection, description: &Description, candidates: &[usize]) -> Result<String> {
    let columns: Vec<&Column> = description.layout().columns().collect();
    let ties = description.relation.ties(connection)?;
    let mut names = candidates.iter().map(|&index| &columns[index].name);
    let only = names.clone().next().filter(|_| candidates.len() == 1);
    let unique = names.find(|name| ties.get(*name).is_some_and(|ties| ties.unique));
    Ok(list(unique.or(only).as_slice()))
}

fn warn_of_doubts(found: &Spread, rows_sampled: usize, warning: impl Fn(&str, &str)) {
    if let (Some(drift), Some(nearest)) = (found.drift_p99, found.overlap) {
        let distances = format!("copies are up to {drift:.3e} apart, and some distinct rows only {nearest:.3e}");
        match found.strict_tolerance {
            None => warning(
                &format!("drift and the distance between distinct rows overlap: {distances}"),
                "No tolerance separates them. The suggested one is above the drift, so a smaller real change goes unseen.",
            ),
            Some(strict) => warning(
                &format!("drift and the distance between distinct rows nearly overlap: {distances}"),
                &format!(
                    "The suggested tolerance keeps a run cheap, and a smaller real change goes unseen. A tolerance of {strict:.3e} separates them, but a run may fetch most rows."
                ),
            ),
        }
    }
    if let Some(near) = found.far_nearer {
        warning(
            &format!(
                "{near} of {} sampled rows are far nearer their copies than the rest, so what is taken for drift may be real changes",
                found.twins
            ),
            "The suggested tolerance takes all of them for equal. To see the rest as changed, use one well below drift_median.",
        );
    }
    if found.twins == 0 && rows_sampled > 0 {
        warning(
            "no sampled remote row has a local twin with a position near its own, so drift cannot be measured",
            "Check that these are copies of one table.",
        );
    }
}
