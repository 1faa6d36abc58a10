//! A table that Citus has, or a view over one. Its rows are read by ordinary queries, which Citus runs on the workers.
//!
//! Citus begins a worker's transaction at the isolation level of its own, and keeps a shard to the connection that first
//! read it. So under REPEATABLE READ each shard has one snapshot, from its first query on.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::LazyLock;

use recon_core::Result;
use serde::Deserialize;

use super::{Description, REACH, Relation};
use crate::connection::is_interruption;
use crate::stock::row::SETTINGS;
use crate::{Connection, Failure, Parameter, Statement, literal};

static DISTRIBUTION: LazyLock<String> =
    LazyLock::new(|| include_str!("distribution.sql").replace("{reach}", &REACH.replace("$1", "ARRAY[$1]")));

/// The settings that a worker needs to read a row or a filter as its coordinator would, or as quickly. Citus qualifies
/// every name, so `search_path` is not among them.
const PASSED_ON: [&str; 10] = [
    "TimeZone",
    "DateStyle",
    "IntervalStyle",
    "standard_conforming_strings",
    "extra_float_digits",
    "bytea_output",
    "array_nulls",
    "xmloption",
    "lc_monetary",
    "jit",
];

#[derive(Clone, Deserialize)]
pub struct Distribution {
    /// The column that decides a row's shard. A view has none, nor has a table of one shard.
    pub column: Option<String>,
    /// Whether a shard has copies, in each of which a row has another place.
    pub is_replicated: bool,
    /// The rows that pass the filter, once the shards have begun. The coordinator has no estimate.
    #[serde(skip)]
    counted: Rc<OnceCell<u64>>,
}

impl Distribution {
    /// For a database that has Citus.
    pub(super) fn read(connection: &dyn Connection, relation: u32) -> Result<Option<Distribution>> {
        connection.json(&Statement::catalog(&DISTRIBUTION).with([Parameter::Oid(relation)]).under([("jit", "off")]))
    }

    pub(super) fn rows(&self) -> u64 {
        self.counted.get().copied().unwrap_or(0)
    }
}

impl Description {
    /// Has the shards of a distributed table take their snapshots, unless they have, and counts its rows. `meaning` has
    /// the settings of its filter. A shard whose transaction keeps no snapshot is read all the same.
    ///
    /// Citus adds connections while a query lasts, so after a long count the shards of a worker go on working at once.
    pub fn begin_shards(&self, connection: &dyn Connection, meaning: &[(&'static str, String)]) -> Result<()> {
        let Some(Distribution { counted, .. }) = &self.relation.distribution else { return Ok(()) };
        if counted.get().is_some() {
            return Ok(());
        }
        self.pass_on(connection, meaning)?;
        let (table, alias, condition) = (self.relation.sql(), &self.alias, self.condition());
        let count = format!("SELECT pg_catalog.to_json(pg_catalog.count(*)) FROM {table} AS {alias} WHERE {condition}");
        let count = Statement::read(count).under(meaning.to_vec());
        let rows = by_connections(connection, &count, |count| connection.one(count))?;
        let rows = rows.map_err(|failure| connection.fail(failure))?;
        counted.get_or_init(|| rows);
        // The filter may have ruled some shards out, which a repair reads too.
        self.relation.hold_shards(connection).map(drop)
    }

    /// Gives the workers of a distributed table these settings, from when their transactions begin until they end.
    pub(crate) fn pass_on(&self, connection: &dyn Connection, settings: &[(&'static str, String)]) -> Result<()> {
        if !self.relation.is_distributed() {
            return Ok(());
        }
        let own = SETTINGS.into_iter().chain([("jit", "off")]).map(|(name, value)| (name, value.to_string()));
        let settings: Vec<_> = own.chain(settings.to_vec()).filter(|(name, _)| PASSED_ON.contains(name)).collect();
        let commands = settings.iter().map(|(name, value)| format!("SET LOCAL {name} = {};", literal(value)));
        // Citus passes on only a SET LOCAL that is in a block, and sends the whole message that it came in.
        let block = format!("DO {}", literal(&format!("BEGIN {} END", commands.collect::<String>())));
        connection.run(&Statement::write(block).under(settings).under([("citus.propagate_set_commands", "local")]))?;
        Ok(())
    }
}

impl Relation {
    pub fn is_distributed(&self) -> bool {
        self.distribution.is_some()
    }

    /// Reads no row from each shard, and says whether all of them keep the snapshot that they then have.
    pub(crate) fn hold_shards(&self, connection: &dyn Connection) -> Result<bool> {
        // Each worker computes this once. It is false there, or under READ COMMITTED a division by zero.
        let keeps = "pg_catalog.current_setting('transaction_isolation') OPERATOR(pg_catalog.!~) 'committed'";
        let never = format!("pg_catalog.int4div(1, ({keeps})::pg_catalog.int4) OPERATOR(pg_catalog.=) 0");
        let probe = Statement::read(format!("SELECT '' FROM {} WHERE {never}", self.sql()));
        Ok(by_connections(connection, &probe, |probe| connection.run(probe))?.is_ok())
    }
}

/// Reads a shard on the coordinator through a connection too, as the coordinator's own transaction may keep no
/// snapshot. Citus refuses that once the transaction has read such a shard itself.
fn by_connections<T>(
    connection: &dyn Connection,
    query: &Statement,
    read: impl Fn(&Statement) -> Result<T>,
) -> Result<std::result::Result<T, Failure>> {
    // In a subtransaction a query makes Citus begin the workers' transactions, which all later ones then use.
    let query = query.clone().under([("citus.select_opens_transaction_block", "on")]);
    let attempt = |query: &Statement| match connection.attempt(|| read(query))? {
        Err(failure) if is_interruption(&failure) => Err(connection.fail(failure)),
        outcome => Ok(outcome),
    };
    let outcome = attempt(&query.clone().under([("citus.enable_local_execution", "off")]))?;
    if outcome.is_ok() { Ok(outcome) } else { attempt(&query) }
}
