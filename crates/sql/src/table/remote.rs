//! Opens a table on a server that has nothing installed, and checks at the end that its snapshot saw that table.

use std::collections::BTreeSet;

use recon_core::Result;

use super::lists::{fold_as_written, split};
use super::outlines::stale;
use super::{Description, Offer, Opened, Outlines, Relation, Route, Side, Terms, no_remote_table};
use crate::{Connection, Parameter, Statement, quote};

const READ_ONLY: &str = "25006";
const INTERNAL: &str = "XX000";

/// Locks a table against changes to its definition, and says whether it could. LOCK takes no snapshot, so one that is
/// taken afterwards is not older than the table. It refuses column privileges, materialized views and foreign tables.
///
/// On Citus it does take the workers' snapshots, before it waits. A distributed table must be opened again without it.
pub fn lock(connection: &dyn Connection, name: &str) -> Result<bool> {
    let Some(name) = quoted(name) else { return Ok(false) };
    succeeds(connection, &Statement::write(format!("LOCK {name} IN ACCESS SHARE MODE")))
}

/// Waits for any change that is under way to what a scan would read, where [`lock`] cannot: so a snapshot that is taken
/// next is seldom stale. This takes a snapshot itself. `path` is where the filter finds its names.
pub fn await_changes(connection: &dyn Connection, name: &str, offered: &Description, path: Option<&str>) -> Result<()> {
    let Some(name) = quoted(name) else { return Ok(()) };
    // What a backslash means is not yet agreed.
    let condition = Some(offered.condition()).filter(|sql| !sql.contains('\\')).unwrap_or_else(|| "true".into());
    let probe = Statement::read(format!("SELECT '' FROM {name} AS {} WHERE {condition} LIMIT 0", offered.alias));
    succeeds(connection, &probe.under(path.map(|path| ("search_path", path)))).map(drop)
}

/// After [`await_changes`], waits in the same way on the servers of the foreign tables that it has locked. Only a query
/// that wants a row goes there.
pub fn await_shards(connection: &dyn Connection) -> Result<()> {
    let sql = "SELECT to_json(ARRAY(SELECT DISTINCT format('%I.%I', nspname, relname)
               FROM pg_locks JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = relnamespace
               WHERE pid = pg_backend_pid() AND relkind = 'f'))";
    for table in connection.one::<Vec<String>>(&Statement::catalog(sql))? {
        let probe = Statement::read(format!("SELECT '' FROM {table} LIMIT 1"));
        // Any failure but a cancel or a timeout is for the scan to report, if it reads that table at all.
        if let Err(failure) = connection.attempt(|| connection.run(&probe))?
            && ["57", "55P03"].iter().any(|class| failure.sqlstate.starts_with(class))
        {
            return Err(connection.fail(failure));
        }
    }
    Ok(())
}

fn quoted(name: &str) -> Option<String> {
    let names = split(name, '.', fold_as_written).filter(|names| !names.is_empty())?;
    Some(names.iter().map(|name| quote(name)).collect::<Vec<_>>().join("."))
}

fn succeeds(connection: &dyn Connection, statement: &Statement) -> Result<bool> {
    match connection.attempt(|| connection.run(statement))? {
        Ok(_) => Ok(true),
        // If it is the name or the filter that is at fault, describing or scanning the table will say so.
        Err(failure) if ["42", "3F", "0A", "22"].iter().any(|class| failure.sqlstate.starts_with(class)) => Ok(false),
        // Citus takes a LOCK for a write, which a standby cannot send to the workers.
        Err(failure) if failure.sqlstate == READ_ONLY => Ok(false),
        // It has no better code for a worker's refusal, as of a view whose GRANT it did not pass on.
        Err(failure) if failure.sqlstate == INTERNAL => Ok(false),
        Err(failure) => Err(connection.fail(failure)),
    }
}

/// The peer's table, described as the caller has described its own.
pub struct Remote {
    pub description: Description,
    pub opened: Opened,
    pub terms: Terms,
    locked: bool,
}

impl Remote {
    /// Takes one round trip. `locked` is whether [`lock`] succeeded before the transaction took its snapshot.
    pub fn open(connection: &dyn Connection, name: &str, locked: bool, offered: &Description) -> Result<Remote> {
        let (relation, reach) = Relation::named(connection, name)?.ok_or_else(|| no_remote_table(name))?;
        let description = Offer::of(offered).accept(relation, Side::Caller)?;
        let servers: BTreeSet<_> = reach.foreign.iter().map(|table| &table.server).collect();
        let unchecked = servers.iter().map(|name| format!("the server \"{name}\" (a stock run cannot ask it)"));
        let hides_rows = reach.has_policy || description.relation.has_policy_on_workers();
        let opened = Opened::of(&description, hides_rows, unchecked.collect());
        Ok(Remote { opened, terms: Terms::of(&description), description, locked })
    }

    /// See [`Description::begin_shards`].
    pub fn begin_shards(&mut self, connection: &dyn Connection, meaning: &[(&'static str, String)]) -> Result<()> {
        self.description.begin_shards(connection, meaning, Route::ByConnections)?;
        self.opened.rows = self.description.relation.rows();
        Ok(())
    }

    /// Fails if what the transaction has read was rewritten or replaced after its snapshot. A plain table that was
    /// locked in time takes one round trip. Any other takes two, between which `renew` must end the snapshot.
    pub fn check(&self, connection: &dyn Connection, renew: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.locked && self.description.reads_nothing_else() {
            // No lock keeps a schema from being renamed, and another from taking its place.
            let relation = &self.description.relation;
            let statement = Statement::catalog("SELECT to_json(to_regclass($1)::oid IS NOT DISTINCT FROM $2)")
                .with([Parameter::Text(relation.sql()), Parameter::Oid(relation.oid)]);
            return if connection.one(&statement)? { Ok(()) } else { Err(stale(&relation.display())) };
        }
        let then = Outlines::read(connection, None)?;
        renew()?;
        then.check_against(&Outlines::read(connection, Some(&then))?)
    }
}
