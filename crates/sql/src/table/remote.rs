//! Opens a table on a server that has nothing installed, and checks at the end that its snapshot saw that table.

use std::collections::BTreeSet;

use recon_core::Result;

use super::lists::{fold_as_written, split};
use super::outlines::stale;
use super::{Description, Offer, Opened, Outlines, Relation, Side, Terms, no_remote_table};
use crate::{Connection, Parameter, Statement, quote};

/// Locks a table against changes to its definition, and says whether it could. LOCK takes no snapshot, so one that is
/// taken afterwards is not older than the table. It refuses column privileges, materialized views and foreign tables.
pub fn lock(connection: &dyn Connection, name: &str) -> Result<bool> {
    let Some(names) = split(name, '.', fold_as_written).filter(|names| !names.is_empty()) else { return Ok(false) };
    let name = names.iter().map(|name| quote(name)).collect::<Vec<_>>().join(".");
    match connection.attempt(|| connection.run(&Statement::write(format!("LOCK {name} IN ACCESS SHARE MODE"))))? {
        Ok(_) => Ok(true),
        // If it is the name that is at fault, describing the table will say so.
        Err(failure) if ["42", "3F", "0A"].iter().any(|class| failure.sqlstate.starts_with(class)) => Ok(false),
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
        let opened = Opened::of(&description, reach.has_policy, unchecked.collect());
        Ok(Remote { opened, terms: Terms::of(&description), description, locked })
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
