//! What `recon.track` was asked to keep, and which tables it can keep that for.

use pgrx::pg_sys::{self, Oid};
use recon_core::error::Cause;
use recon_core::space::Space;
use recon_core::tracking::{Basis, Scheme};
use recon_core::wire::to_bytes;
use recon_core::{Error, Result};
use recon_sql::show;
use serde::{Deserialize, Serialize};

use super::footing::{Watched, mutable_filter};
use crate::pg::error::{OrRaise, attempt};
use crate::table::{Description, Given, Relation, equality, tree};

/// The arguments, which a rebuild reads again for the table as it then is.
#[derive(Clone, Serialize, Deserialize)]
pub struct Definition {
    /// The filter is in its [settled](tree::settled_filter) form.
    #[serde(flatten)]
    pub given: Given,
    /// The first part's, whether that is the argument or follows `WITHIN`.
    pub first_tolerance: f64,
    pub seed: i64,
}

impl Definition {
    /// Reads the filter under the caller's settings.
    pub fn new(relation: Relation, mut given: Given, seed: i64) -> Result<Definition> {
        check_relation(&relation)?;
        let arguments = given.arguments(Some(relation.oid.into()))?;
        let first_tolerance = arguments.required_tolerance("tracking")?.get();
        let description = Description::new(relation, &arguments)?;
        if let Some(filter) = &mut given.filter {
            let (meant, mut settled) = (Watched::of(&description)?, description.clone());
            settled.origin.filter = Some(tree::settled_filter(&description));
            let read = attempt(|| tree::with_settled_syntax(|| Watched::of(&settled).or_raise()));
            if !read.is_ok_and(|read| read.functions == meant.functions) {
                return Err(Cause::Argument.error(
                    format!(
                        "the filter {filter} cannot be stored, as an operator that it implies is found by search_path"
                    ),
                    "Write = or <> in place of NULLIF, IS DISTINCT FROM and the short form of CASE.",
                ));
            }
            given.filter = settled.origin.filter;
        }
        Ok(Definition { given, first_tolerance, seed })
    }

    /// Refuses a table that cannot be tracked. It must run under [`tree::with_settled_syntax`].
    pub fn describe(&self, relation: Relation) -> Result<Description> {
        check_relation(&relation)?;
        let arguments = self.given.arguments(Some(relation.oid.into()))?;
        let description = Description::new(relation, &arguments)?;
        check_columns(&description)?;
        Watched::of(&description)?;
        if description.origin.filter.is_some() && !tree::is_immutable(&description) {
            return Err(mutable_filter(&description));
        }
        Ok(description)
    }

    pub fn basis(&self, description: &Description) -> Result<Basis> {
        let space = Space { metric: description.metric, tolerance: self.first_tolerance.try_into()? };
        Ok(Basis::of(description.layout(), space, self.seed as u64))
    }
}

/// What is the same for two descriptions just when their rows have the same checksums on one basis. Whether a tolerance
/// is 0 is left out: that changes the form of a few rows, which are then suspects.
pub fn signature(description: &Description, settled_filter: Option<String>) -> Vec<u8> {
    let (layout, dialect) = (description.layout(), description.dialect());
    let first = (&description.origin.vector, description.metric, dialect.framing.map(|framing| framing.traits));
    let more: Vec<_> = layout.more.iter().map(|part| (&part.columns, part.space.metric, part.traits)).collect();
    to_bytes(&(&layout.key, &layout.others, first, more, dialect.edition, dialect.binary, settled_filter))
}

pub fn scheme(description: &Description, basis: Basis) -> Scheme {
    Scheme { layout: description.layout().clone(), metric: description.metric, basis }
}

fn untrackable(relation: &Relation, why: &str, hint: &str) -> Error {
    Cause::Unsupported.error(format!("{} cannot be tracked, because {why}", relation.display()), hint)
}

fn check_relation(relation: &Relation) -> Result<()> {
    // SAFETY: a catalogue lookup of a relation that is there.
    let is_logged =
        |oid: u32| unsafe { pg_sys::get_rel_persistence(oid.into()) } as u8 == pg_sys::RELPERSISTENCE_PERMANENT;
    let refuse = |why: &str, hint| Err(untrackable(relation, why, hint));
    if !"rp".contains(relation.kind) {
        return refuse("it is no ordinary or partitioned table", "Track a table, and name that table in the run.");
    }
    if relation.is_distributed() {
        return refuse("Citus has it, and its writes are not seen here", "Compare it without tracking.");
    }
    if relation.kind == 'r' && relation.leaves.len() > 1 {
        return refuse("other tables inherit from it", "Track and compare each table that has no children by itself.");
    }
    match relation.leaves.iter().find(|leaf| leaf.kind == 'f' || !is_logged(leaf.oid)) {
        Some(leaf) if leaf.kind == 'f' => refuse(
            &format!("its partition {} is a foreign table, whose writes are not seen here", leaf.name),
            "Track and compare the table on its own server.",
        ),
        Some(leaf) => refuse(
            &format!("{} is unlogged or temporary, and may lose its rows unseen", leaf.name),
            "Make it a logged table, or compare it without tracking.",
        ),
        None if !is_logged(relation.oid) => refuse("it is unlogged or temporary", "Compare it without tracking."),
        None => Ok(()),
    }
}

fn check_columns(description: &Description) -> Result<()> {
    let (relation, layout) = (&description.relation, description.layout());
    if !layout.is_keyed() {
        return Err(Cause::Argument.error(
            format!("{} cannot be tracked without a key", relation.display()),
            "Give it a primary key, or name its unique columns as key.",
        ));
    }
    for (index, column) in description.attributes().enumerate() {
        let (name, of, is_key) = (show(&column.name), column.base_type(), index < layout.key.len());
        // SAFETY: a catalogue lookup of a column that is there.
        let is_virtual = || unsafe { pg_sys::get_attgenerated(relation.oid.into(), column.number) } as u8 == b'v';
        let (why, hint) = match is_key {
            true if equality(Oid::from(of.oid)).is_none() => {
                ("is in the key and has no equality", "Choose another key.")
            }
            true if of.holds(&|of| of.schema == "pg_catalog" && of.name == "tsquery") => {
                ("is in the key and does not always read back from its text", "Choose another key.")
            }
            true if is_virtual() => ("is in the key and is not stored", "Choose another key."),
            _ if of.holds(&|of| of.schema == "pg_catalog" && (of.name.starts_with("reg") || of.name == "aclitem")) => {
                ("names other objects, which can be renamed unseen", "Leave it out with ignore.")
            }
            _ => continue,
        };
        return Err(untrackable(relation, &format!("its column {name}, of type {}, {why}", of.display()), hint));
    }
    Ok(())
}
