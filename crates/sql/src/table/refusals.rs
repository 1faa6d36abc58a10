//! Refusals of arguments that do not fit a table. Each hint gives the whole argument that would.

use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::terms::Term::{Number, Text};
use recon_core::{Error, Result};

use super::Relation;
use super::description::storage;
use super::given::{Clauses, Ignores, list, the_columns};
use super::lists::Clause;
use crate::types::storage::Kind;

pub fn no_vector(relation: &Relation, taken: &[String]) -> Error {
    let columns = relation.columns.iter().filter(|column| !taken.contains(&column.name) && column.sources.is_empty());
    let likely = columns.filter(|column| column.base_type().is_likely_vector()).map(|column| &column.name);
    let likely = Clauses::default().with(likely);
    let example = match likely.0.len() {
        0 => format!("as in {}", Text("vector", "lon, lat")),
        1 => format!("as in {}", likely.argument()),
        _ => format!("as in {}, with commas between those that form a point", likely.argument()),
    };
    Cause::Argument.error(
        format!("{} has no column that is a vector by default", relation.display()),
        format!("Name the columns that drift, {example}, or compare exactly with {}.", Number("tolerance", 0.0)),
    )
}

/// Refuses a column that is in two of the key, the parts and `ignore`.
pub fn check_roles(key: &[String], drifting: &[String], ignores: &Ignores) -> Result<()> {
    let refuse = |names: &[&String], hint: String| {
        let role = if key.contains(names[0]) && !drifting.contains(names[0]) { "key" } else { "vector" };
        Err(Cause::Argument.error(format!("the {role} column \"{}\" is also ignored or in the key", names[0]), hint))
    };
    let keyless = format!("To compare without the primary key, pass {}.", Text("key", ""));
    let ignored: Vec<_> = key.iter().chain(drifting).filter(|name| ignores.handling(name).is_some()).collect();
    if !ignored.is_empty() {
        let hint = format!("To compare {}, pass {}.", the_columns(&ignored), ignores.without(&ignored).argument());
        let is_key = key.contains(ignored[0]);
        return refuse(&ignored, if is_key { format!("{hint} Or give other columns as key. {keyless}") } else { hint });
    }
    match &drifting.iter().filter(|name| key.contains(name)).collect::<Vec<_>>()[..] {
        [] => Ok(()),
        both => refuse(both, format!("Give each column one role. {keyless}")),
    }
}

/// Refuses those of the ignored `names` that the relation lacks.
pub fn check_present<'a>(
    relation: &Relation,
    names: impl Iterator<Item = &'a String>,
    ignores: &Ignores,
) -> Result<()> {
    let absent: Vec<_> = names.filter(|name| relation.column(name).is_none()).collect();
    if absent.is_empty() {
        return Ok(());
    }
    let columns: Vec<_> = relation.columns.iter().map(|column| &column.name).collect();
    Err(Cause::AbsentColumn.error(
        format!("ignore names {}, which {} does not have", the_columns(&absent), relation.display()),
        format!(
            "Its columns are {}. Correct the spelling, or pass {}.",
            list(&columns),
            ignores.without(&absent).argument()
        ),
    ))
}

/// Refuses parts that their types cannot form, or whose metric does not suit them.
pub fn check_parts(relation: &Relation, clauses: &Clauses) -> Result<()> {
    let form = |clause: &Clause| storage(relation, &clause.columns, clause.metric);
    let Some(error) = clauses.0.iter().find_map(|clause| form(clause).err()) else { return Ok(()) };
    let is_number = |name: &String| {
        storage(relation, std::slice::from_ref(name), None).is_ok_and(|storage| storage.kind == Kind::Scalars)
    };
    let mut mended = Vec::new();
    for clause in &clauses.0 {
        let together = clause.columns.chunk_by(|a, b| is_number(a) && is_number(b));
        mended.extend(together.map(|columns| Clause { columns: columns.into(), ..clause.clone() }));
    }
    let mended = Clauses(mended).amended(|_, clause| {
        if let (Err(_), Ok(storage)) = (form(clause), storage(relation, &clause.columns, None)) {
            clause.metric = Some(storage.default_metric());
        }
    });
    if mended.0.iter().any(|clause| form(clause).is_err()) {
        return Err(error);
    }
    Err(Error { hint: format!("{} Here that is {}.", error.hint, mended.argument()), ..error })
}

/// The metric of the embeddings would otherwise reach a score beside them, of which it sees only the sign. Under
/// `sphere` a single number has no position at all.
pub fn check_cosines(relation: &Relation, clauses: &Clauses) -> Result<()> {
    let is_signed = |Clause { columns, metric, .. }: &Clause| {
        matches!(metric, Some(Metric::Cosine | Metric::Sphere))
            && columns.len() == 1
            && storage(relation, columns, None).is_ok_and(|storage| storage.kind == Kind::Scalars)
    };
    let Some(first) = clauses.0.iter().find(|clause| clauses.0.len() > 1 && is_signed(clause)) else { return Ok(()) };
    let mended = clauses.amended(|_, clause| {
        if is_signed(clause) {
            (clause.within, clause.metric) = (clause.within.or(EXAMPLE_TOLERANCE.try_into().ok()), None);
        }
    });
    Err(Cause::Argument.error(
        format!(
            "the part \"{}\" is a single number, which {} cannot measure",
            first.columns[0],
            first.metric.map_or("", Metric::name)
        ),
        format!("Give it a tolerance of its own, as in {}.", mended.argument()),
    ))
}

/// About ten steps of a `real` near 1.
const EXAMPLE_TOLERANCE: f64 = 1e-6;
