//! Where the rows of a table lie, and the SQL that reads them there.
//!
//! postgres_fdw decides what the filter means on a shard: the plan of a scan has the very query that it would send.

use std::collections::BTreeMap;

use recon_core::Result;
use serde::Deserialize;
use serde_json::Value as Json;

use crate::connection::Returns;
use crate::stock::Server;
use crate::stock::sums::from;
use crate::table::Description;
use crate::{Parameter, Statement, quote};

/// `HASH_PARTITION_SEED`, and what `hash_combine64` adds to the hash of a partition key of one column. Partitions on
/// disk depend on both, so PostgreSQL cannot change them.
const PARTITION_SEED: u64 = 0x7A5B_2236_7996_DCFD;
const PARTITION_OFFSET: u64 = 0x49A0_F4DD_15E5_A8E3;

#[derive(Deserialize)]
pub struct Family {
    /// Its schema, as SQL.
    pub dblink: Option<String>,
    is_secured: bool,
    /// Whether a key can be in only one partition, and whether a condition on the key may rule one out.
    pub is_divided_by_key: bool,
    pub prunes_by_key: bool,
    /// The function by which each table that is partitioned by the hash of one column hashes it.
    hashes: BTreeMap<u32, String>,
    pub leaves: Vec<Leaf>,
}

#[derive(Clone, Deserialize)]
pub struct Leaf {
    schema: String,
    name: String,
    is_readable: bool,
    /// What the planner takes its rows to meet, as SQL over its columns.
    pub bound: Option<String>,
    /// Its postgres_fdw server, and as SQL its name there.
    pub server: Option<String>,
    pub table: String,
    is_written: bool,
    /// Whether planning a query already takes a snapshot of its server.
    pub estimates: bool,
    pub columns: Vec<Field>,
    /// A query for its rows that pass the filter, on its own server.
    #[serde(skip)]
    pub rows: String,
}

#[derive(Clone, Deserialize)]
pub struct Field {
    name: String,
    /// Its name on the shard.
    pub there: String,
    pub of: String,
    is_virtual: bool,
}

impl Family {
    pub fn read(server: &Server<'_>, description: &Description) -> Result<Family> {
        let is_compared = |name: &String| description.copied.iter().all(|column| column.name != *name);
        let compared = description.attributes().map(|column| column.name.clone()).filter(is_compared);
        let key = description.layout().key.iter().map(|column| column.name.clone());
        let names = [compared.collect(), key.collect()].map(Parameter::Texts);
        let statement = Statement::catalog(include_str!("leaves.sql")).under([
            ("DateStyle", "ISO"),
            ("quote_all_identifiers", "off"),
            ("jit", "off"),
        ]);
        let family: Family = server
            .connection
            .one(&statement.with([&[Parameter::Oid(description.relation.oid)], &names[..]].concat()))?;
        Ok(Family { prunes_by_key: family.prunes_by_key && description.layout().is_keyed(), ..family })
    }

    /// Keeps the leaves that the filter does not rule out, and gives each its query. The inner error is the reason why
    /// those would not give the rows that a query of the table does.
    pub fn plan(&mut self, server: &Server<'_>, description: &Description) -> Result<std::result::Result<(), String>> {
        if self.is_secured {
            return Ok(Err("row security applies to it".into()));
        }
        let explain =
            format!("EXPLAIN (VERBOSE, FORMAT JSON) SELECT {} WHERE {}", from(description), description.condition());
        let explain = Statement::write(explain).returning(Returns::Text).under(server.settings.clone());
        let explained: Json = server.connection.one(&explain)?;
        let (mut pending, mut planned) = (vec![&explained[0]["Plan"]], Vec::new());
        while let Some(node) = pending.pop() {
            let below = node["Plans"].as_array().map_or(&[][..], Vec::as_slice);
            let is_leaf = |leaf: &&Leaf| node["Schema"] == leaf.schema && node["Relation Name"] == leaf.name;
            let leaf = self.leaves.iter().find(is_leaf);
            let is_plain = match leaf {
                Some(leaf) => leaf.server.is_none() || node["Filter"].is_null(),
                None => {
                    ["Append", "Gather"].iter().any(|kind| node["Node Type"] == *kind)
                        || below.is_empty() && node["Node Type"] == "Result"
                }
            };
            if !is_plain || below.iter().any(|child| child.get("Subplan Name").is_some()) {
                return Ok(Err("postgres_fdw does not send its filter to the shards".into()));
            }
            match leaf.map(|leaf| self.with_query(leaf, node, description)) {
                Some(Ok(leaf)) => planned.push(leaf),
                Some(Err(reason)) => return Ok(Err(reason)),
                None => pending.extend(below),
            }
        }
        self.leaves = planned;
        Ok(Ok(()))
    }

    fn with_query(&self, leaf: &Leaf, node: &Json, description: &Description) -> std::result::Result<Leaf, String> {
        let own = format!("{}.{}", quote(&leaf.schema), quote(&leaf.name));
        let source = match node["Remote SQL"].as_str().and_then(|sql| sql.strip_prefix("SELECT NULL ")) {
            _ if leaf.server.is_none() && leaf.is_readable => {
                format!("FROM ONLY {own} AS {} WHERE {}", description.alias, description.condition())
            }
            _ if leaf.server.is_none() => return Err(format!("this role may read {own} only through it")),
            _ if leaf.is_written => return Err("this transaction has written to a shard".into()),
            Some(source) if !leaf.columns.iter().any(|column| column.is_virtual) => source.into(),
            _ => return Err(format!("{own} is more than a plain read of its shard")),
        };
        let field = |field: &Field| {
            format!(
                "{} AS {}",
                quote(if leaf.server.is_some() { &field.there } else { &field.name }),
                quote(&field.name)
            )
        };
        let place = (!description.layout().is_keyed()).then(|| "ctid".to_string());
        let rows =
            format!("SELECT {} {source}", leaf.columns.iter().map(field).chain(place).collect::<Vec<_>>().join(","));
        Ok(Leaf { rows, bound: leaf.bound.as_deref().map(|bound| self.without_oids(bound)), ..leaf.clone() })
    }

    /// A partition constraint with its hashing spelt out, since PostgreSQL's own test takes the OID of the parent.
    fn without_oids(&self, bound: &str) -> String {
        const TEST: &str = "satisfies_hash_partition('";
        let spell = |call: &str| {
            let (parent, rest) = call.split_once("'::oid, ")?;
            let (arguments, rest) = rest.split_once(')').filter(|(arguments, _)| !arguments.contains('('))?;
            let [modulus, remainder, column] = arguments.splitn(3, ", ").collect::<Vec<_>>()[..] else { return None };
            let test = holds_remainder(self.hashes.get(&parent.parse().ok()?)?, column, modulus, remainder);
            Some(test + rest)
        };
        let mut pieces = bound.split(TEST);
        let first = pieces.next().unwrap_or_default().to_string();
        // What cannot be spelt out fails on the shard.
        pieces.fold(first, |all, call| all + &spell(call).unwrap_or_else(|| format!("unspelt_hash_partition('{call}")))
    }
}

/// SQL that any server can run for whether a value belongs in a hash partition. The arguments are SQL too.
pub fn holds_remainder(function: &str, value: &str, modulus: &str, remainder: &str) -> String {
    let range = 1u128 << 64;
    let hash = format!("({function}({value}, {PARTITION_SEED}) + {range} + {PARTITION_OFFSET}) % {range}");
    format!("(coalesce({hash}, 0) % {modulus} = {remainder})")
}
