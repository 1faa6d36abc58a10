//! Where each leaf of a table lies, and which of them a query reads.

use pgrx::pg_sys::{self, Oid};
use serde::Deserialize;
use serde_json::Value as Json;

use super::condition::Condition;
use crate::pg::datum::Value;
use crate::pg::spi::{Query, lookup};
use crate::table::Description;

#[derive(Deserialize)]
pub struct Placement {
    pub readable: bool,
    /// Its postgres_fdw server.
    pub server: Option<String>,
    schema: String,
    name: String,
    /// Its name on that server, as SQL.
    pub table: String,
    pub renames: bool,
    /// Whether a column is virtual, and so computed here from others.
    pub computes: bool,
    /// Whether this transaction has written through its server.
    pub written: bool,
}

impl Placement {
    /// In the order of the leaves, with `None` for a leaf that the filter rules out. A query never reads that one,
    /// whatever rows its remote table has.
    pub fn of_leaves(description: &Description, filter: &Condition) -> Vec<Option<Placement>> {
        let leaves = description.relation.leaves.iter().map(|leaf| Value::of(Oid::from(leaf.oid)));
        let names = description.attributes().map(|column| &column.name).chain(&filter.columns);
        let parameters =
            [Value::array(pg_sys::OIDOID, leaves), Value::array(pg_sys::TEXTOID, names.map(|name| Value::text(name)))];
        let all: Vec<Placement> = lookup(include_str!("placement.sql"), &parameters).unwrap_or_default();
        let planned = description.origin.filter.is_some().then(|| planned(description));
        let is_read = |leaf: &Placement| {
            planned.as_ref().is_none_or(|planned| planned.contains(&(leaf.schema.clone(), leaf.name.clone())))
        };
        all.into_iter().map(|leaf| is_read(&leaf).then_some(leaf)).collect()
    }
}

/// The schema and name of each relation in the plan of a scan.
fn planned(description: &Description) -> ahash::AHashSet<(String, String)> {
    let (table, alias, condition) = (description.relation.sql(), &description.alias, description.condition());
    let sql = format!("EXPLAIN (VERBOSE, FORMAT JSON) SELECT FROM {table} AS {alias} WHERE {condition}");
    let explained: Json = Query::write(&sql, &[]).json().expect("EXPLAIN returns one row");
    let (mut pending, mut found) = (vec![&explained[0]["Plan"]], ahash::AHashSet::new());
    while let Some(node) = pending.pop() {
        pending.extend(node["Plans"].as_array().into_iter().flatten());
        found.extend(node["Schema"].as_str().map(String::from).zip(node["Relation Name"].as_str().map(String::from)));
    }
    found
}
