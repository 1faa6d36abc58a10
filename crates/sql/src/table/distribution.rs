//! A table that Citus has, or a view over one. Its rows are read by ordinary queries, which Citus runs on the workers.
//!
//! Citus begins a worker's transaction at the isolation level of its own, and keeps a shard to the connection that first
//! read it. So under REPEATABLE READ each shard has one snapshot, from its first query on.

use std::sync::LazyLock;

use recon_core::Result;
use serde::Deserialize;

use super::{Description, REACH, Relation};
use crate::connection::is_interruption;
use crate::{Connection, Failure, Parameter, Statement};

static DISTRIBUTION: LazyLock<String> =
    LazyLock::new(|| include_str!("distribution.sql").replace("{reach}", &REACH.replace("$1", "ARRAY[$1]")));

#[derive(Clone, Deserialize)]
pub struct Distribution {
    /// The column that decides a row's shard. A view has none, nor has a table of one shard.
    pub column: Option<String>,
    /// How many shards it has. For a view, the most that one of its tables has.
    pub shards: usize,
    /// Whether a shard has copies, in each of which a row has another place.
    pub is_replicated: bool,
    /// Whether it is of reference tables and Citus's local ones alone, of which the coordinator may have every row.
    pub is_whole: bool,
    /// Whether row security applies to the current role on one of its tables. Citus expands a view, and the workers
    /// then read those tables as that role, whoever owns the view.
    pub has_policy: bool,
}

/// How the shards that lie on the coordinator itself are read.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    /// As Citus chooses, which is in the session's own snapshot.
    InSession,
    /// Through a connection, as those on workers are. They then work at once, and keep a snapshot for writes too. But
    /// for the rest of the transaction, an ordinary table that is joined to them may be read through it as well, where
    /// the session's own writes are not seen.
    ByConnections,
}

impl Distribution {
    /// For a database that has Citus.
    pub(super) fn read(connection: &dyn Connection, relation: u32) -> Result<Option<Distribution>> {
        connection.json(&Statement::catalog(&DISTRIBUTION).with([Parameter::Oid(relation)]).under([("jit", "off")]))
    }
}

impl Description {
    /// Whether a scan may read a table that Citus has: the relation itself, or one in a filter, a view or a policy.
    pub fn may_reach_citus(&self) -> bool {
        let relation = &self.relation;
        relation.is_distributed() || relation.has_citus && self.runs_code() && !relation.has_foreign_rows()
    }

    /// Has the shards of a distributed table take their snapshots, unless they have, and counts its rows. `meaning` has
    /// the settings of its filter. A shard whose transaction keeps no snapshot is read all the same.
    ///
    /// Citus adds connections while a query lasts, so after a long count the shards of a worker go on working at once.
    pub fn begin_shards(
        &self,
        connection: &dyn Connection,
        meaning: &[(&'static str, String)],
        route: Route,
    ) -> Result<()> {
        let counted = &self.relation.counted;
        if !self.may_reach_citus() || counted.get().is_some() {
            return Ok(());
        }
        self.pass_on(connection, meaning)?;
        let (table, alias, condition) = (self.relation.sql(), &self.alias, self.condition());
        let count = match self.relation.is_distributed() {
            true => Statement::read(format!(
                "SELECT pg_catalog.to_json(pg_catalog.count(*)) FROM {table} AS {alias} WHERE {condition}"
            )),
            // There is an estimate already, and a first row takes the subqueries to the shards.
            false => self.first_row(),
        };
        let count = count.under(meaning.to_vec());
        let route =
            if route == Route::ByConnections && self.may_connect(connection)? { route } else { Route::InSession };
        let rows = on_shards(connection, &count, route, |count| connection.json(count))?;
        let rows = rows.map_err(|failure| connection.fail(failure))?;
        counted.get_or_init(|| rows.unwrap_or(0));
        if !self.relation.is_distributed() {
            return Ok(());
        }
        // The filter may have ruled some shards out, which a repair reads too.
        self.relation.hold_shards(connection, route).map(drop)
    }

    /// Whether a scan through a connection to the coordinator would miss no write of this transaction's.
    fn may_connect(&self, connection: &dyn Connection) -> Result<bool> {
        let Some(distribution) = &self.relation.distribution else { return Ok(false) };
        // Beside a table of several shards, Citus reads an ordinary one in the session.
        let has_not_written = "SELECT to_json(pg_current_xact_id_if_assigned() IS NULL)";
        Ok(!(distribution.is_whole && self.runs_code()) || connection.one(&Statement::catalog(has_not_written))?)
    }

    /// Whether a repair's queries, which hold the filter, may go to Citus. The filter must have been planned.
    pub fn is_repaired_on_citus(&self, connection: &dyn Connection) -> Result<bool> {
        Ok(self.relation.is_distributed()
            || self.origin.filter.is_some() && self.may_reach_citus() && has_read_citus(connection)?)
    }

    fn runs_code(&self) -> bool {
        self.origin.filter.is_some() || self.relation.kind == 'v' || self.relation.row_security
    }

    /// A query that gives 0 for the first row that passes the filter.
    pub(super) fn first_row(&self) -> Statement {
        let (table, alias, condition) = (self.relation.sql(), &self.alias, self.condition());
        Statement::read(format!("SELECT pg_catalog.to_json(0) FROM {table} AS {alias} WHERE {condition} LIMIT 1"))
    }
}

impl Relation {
    pub fn is_distributed(&self) -> bool {
        self.distribution.is_some()
    }

    /// See [`Distribution::has_policy`].
    pub fn has_policy_on_workers(&self) -> bool {
        self.distribution.as_ref().is_some_and(|distribution| distribution.has_policy)
    }

    /// Reads no row from each shard, and says whether all of them keep the snapshot that they then have.
    pub(crate) fn hold_shards(&self, connection: &dyn Connection, route: Route) -> Result<bool> {
        // Each worker computes this once. It is false there, or under READ COMMITTED a division by zero.
        let keeps = "pg_catalog.current_setting('transaction_isolation') OPERATOR(pg_catalog.!~) 'committed'";
        let never = format!("pg_catalog.int4div(1, ({keeps})::pg_catalog.int4) OPERATOR(pg_catalog.=) 0");
        let probe = Statement::read(format!("SELECT '' FROM {} WHERE {never}", self.sql()));
        Ok(on_shards(connection, &probe, route, |probe| connection.run(probe))?.is_ok())
    }
}

/// Whether this transaction has planned a query of a table that Citus has.
pub(super) fn has_read_citus(connection: &dyn Connection) -> Result<bool> {
    connection.one(&Statement::catalog(
        "SELECT to_json(EXISTS (SELECT FROM pg_lock_status() JOIN pg_dist_partition ON logicalrelid::oid = relation
                                WHERE pid = pg_backend_pid()))",
    ))
}

/// Citus refuses a connection to the coordinator once the session has read a shard there itself, and goes on as it began.
fn on_shards<T>(
    connection: &dyn Connection,
    query: &Statement,
    route: Route,
    read: impl Fn(&Statement) -> Result<T>,
) -> Result<std::result::Result<T, Failure>> {
    // In a subtransaction a query makes Citus begin the workers' transactions, which all later ones then use.
    let query = query.clone().under([("citus.select_opens_transaction_block", "on")]);
    let attempt = |query: &Statement| match connection.attempt(|| read(query))? {
        Err(failure) if is_interruption(&failure) => Err(connection.fail(failure)),
        outcome => Ok(outcome),
    };
    if route == Route::InSession {
        return attempt(&query);
    }
    let outcome = attempt(&query.clone().under([("citus.enable_local_execution", "off")]))?;
    if outcome.is_ok() { Ok(outcome) } else { attempt(&query) }
}
