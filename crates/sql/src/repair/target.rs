//! What a repair must know of the relation that it writes to.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::terms::Term::Flag;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Options;
use super::facts::Facts;
use super::foreign::UNDEFINED_COLUMN;
use super::matching::EQUALS;
use crate::table::Description;
use crate::{Connection, Parameter, Statement};

/// The bits of `pg_relation_is_updatable`.
const TAKES_UPDATES: i32 = 1 << 2;
const TAKES_INSERTS: i32 = 1 << 3;
const TAKES_DELETES: i32 = 1 << 4;

/// Refuses a repair that this kind of relation cannot take.
pub fn check(connection: &dyn Connection, description: &Description, options: &Options, by_place: bool) -> Result<()> {
    let (relation, keyed) = (&description.relation, description.layout().is_keyed());
    let refuse = |what: &str, hint: &str| Err(Cause::Unsupported.error(format!("{} {what}", relation.display()), hint));
    if relation.kind == 'm' {
        return refuse(
            "is a materialized view, which cannot be repaired",
            "Repair the tables under it, and refresh it.",
        );
    }
    if options.deletes && !keyed && !by_place {
        return match relation.kind {
            'v' => refuse(
                "is a view, through which rows without a key cannot be deleted",
                "Give a key, or repair the table under it.",
            ),
            _ => refuse("is replicated by Citus, so rows without a key cannot be deleted from it", "Give a key."),
        };
    }
    if options.deletes && !keyed && relation.has_foreign_rows() && !shows_places(connection, description)? {
        return refuse(
            "reads a remote view, which has no ctid to delete a row without a key by",
            "Give a key, or repair the table under that view on its own server.",
        );
    }
    let sql = "SELECT to_json(pg_relation_is_updatable($1, true))";
    let allowed: i32 = catalog(connection, sql, [Parameter::Oid(relation.oid)])?;
    let commands = [
        (options.inserts, TAKES_INSERTS, "inserts"),
        (options.updates && keyed, TAKES_UPDATES, "updates"),
        (options.deletes, TAKES_DELETES, "deletes"),
    ];
    match commands.into_iter().find(|&(wanted, bit, _)| wanted && allowed & bit == 0) {
        Some((.., name)) => refuse(
            &format!("does not take {name}"),
            &format!("Repair the table under it, or pass {}.", Flag(name, false)),
        ),
        None => Ok(()),
    }
}

fn shows_places(connection: &dyn Connection, description: &Description) -> Result<bool> {
    let sql = format!("SELECT '' FROM {} WHERE ctid {EQUALS} '(0,0)'", description.relation.sql());
    match connection.attempt(|| connection.run(&Statement::read(sql)))? {
        Err(failure) if failure.sqlstate == UNDEFINED_COLUMN => Ok(false),
        outcome => outcome.map(|_| true).map_err(|failure| connection.fail(failure)),
    }
}

/// Where a write to the relation goes.
#[derive(Deserialize)]
pub struct Reach {
    /// The relation, the views and tables under it, and their partitions and children.
    pub family: Vec<u32>,
    /// Whether the actions of foreign keys lead from the family back into it.
    pub circular: bool,
    /// Whether a delete may come back by them as an update.
    pub deletes_update: bool,
    pub has_rules: bool,
    /// Whether the family has ordinary tables, foreign tables, and foreign tables of postgres_fdw.
    pub local: bool,
    pub foreign: bool,
    pub postgres_fdw: bool,
    /// Whether an `INSTEAD OF` trigger does the writing.
    pub updates_instead: bool,
    pub deletes_instead: bool,
    /// For each column, the equality operator that the indexes of its type use, if it has one.
    #[serde(skip)]
    pub equals: Vec<Option<String>>,
}

pub fn reach(connection: &dyn Connection, description: &Description, facts: &[Facts]) -> Result<Reach> {
    let under = facts.iter().flat_map(|facts| &facts.path).map(|&(relation, _)| relation);
    let relations = Parameter::Oids(under.chain([description.relation.oid]).collect());
    let types = Parameter::Oids(description.attributes().map(|column| column.base_type().oid).collect());
    let equals = catalog(connection, include_str!("equals.sql"), [types])?;
    Ok(Reach { equals, ..catalog(connection, include_str!("reach.sql"), [relations])? })
}

/// Runs a query of the catalog that gives one value. The planner overrates recursive ones, and would compile them.
pub fn catalog<T: DeserializeOwned>(
    connection: &dyn Connection,
    sql: &'static str,
    parameters: impl Into<Vec<Parameter>>,
) -> Result<T> {
    connection.one(&Statement::catalog(sql).with(parameters).under([("jit", "off")]))
}
