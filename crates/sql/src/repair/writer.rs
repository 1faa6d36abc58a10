//! Carries a repair out: tries the plain statement, and then the ways round what stopped it.
//!
//! Each try runs in a subtransaction, so one that fails or does harm leaves nothing behind.

use std::cell::Cell;

use recon_core::error::Cause;
use recon_core::{Error, Result};

use super::stage::Stage;
use super::staging::Staging;
use super::statement::Commands;
use super::target::{Reach, reach};
use crate::connection::is_interruption;
use crate::table::{Attribute, Description};
use crate::{Connection, Failure};

/// A unique or an exclusion constraint was broken.
const COLLISIONS: [&str; 2] = ["23505", "23P01"];

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
}

impl Counts {
    pub fn total(&self) -> u64 {
        self.inserted + self.updated + self.deleted
    }
}

/// What a try wrote, or why it was undone.
pub(super) type Tried = std::result::Result<Counts, Failure>;

pub struct Writer<'a> {
    pub(super) connection: &'a dyn Connection,
    pub(super) staging: &'a dyn Staging,
    pub(super) description: &'a Description,
    pub(super) stage: &'a Stage<'a>,
    pub(super) reach: &'a Reach,
    pub(super) columns: Vec<&'a Attribute>,
    /// The relation with its alias.
    pub(super) table: String,
    /// The sorted numbers of the inserts whose keys the table already has.
    pub(super) taken: Vec<i64>,
    /// While rows are parked, the numbers of the updates whose rows were unchanged and are now locked.
    pub(super) locked: Option<Vec<i64>>,
    /// The same for the deletes, where parking may change their rows.
    pub(super) condemned: Option<Vec<i64>>,
    /// Whether inserts come first and deletes last.
    pub(super) backwards: bool,
    /// Whether the deletes have a statement of their own.
    pub(super) deletes_apart: bool,
    /// Whether a try was undone for what foreign keys did to the table itself.
    pub(super) cascaded: Cell<bool>,
    /// Whether the written rows are known to read back as they were staged.
    pub(super) read_back: Cell<bool>,
}

impl<'a> Writer<'a> {
    pub fn new(connection: &'a dyn Connection, stage: &'a Stage<'a>, staging: &'a dyn Staging) -> Result<Self> {
        let description = stage.description;
        let reach = match stage.reach.get() {
            Some(reach) => reach,
            None => reach(connection, description, &stage.facts).map(|reach| stage.reach.get_or_init(|| reach))?,
        };
        Ok(Writer {
            connection,
            staging,
            description,
            stage,
            reach,
            columns: description.attributes().collect(),
            table: format!("{} AS {}", description.relation.sql(), description.alias),
            taken: Vec::new(),
            locked: None,
            condemned: None,
            backwards: false,
            deletes_apart: false,
            cascaded: Cell::new(false),
            read_back: Cell::new(false),
        })
    }

    /// What would be written if no row has changed.
    pub fn plan(&mut self, dry_run: bool) -> Result<Counts> {
        let description = self.description;
        self.check_narrowed_keys()?;
        self.check_citus_takes_them()?;
        // Otherwise the unique index says when a key is taken, which is seldom.
        let may_be_taken =
            description.origin.filter.is_some() || self.staging.expected().narrowed_key || self.keys_may_be_alike();
        if may_be_taken || !self.has_unique_key() {
            let indexed = self.stage.facts[..self.keys()].iter().any(|facts| facts.indexed);
            self.find_taken_keys(indexed)?;
            if dry_run && !indexed {
                self.foresee_collisions()?;
            }
        }
        Ok(self.planned())
    }

    pub(super) fn planned(&self) -> Counts {
        let Stage { inserts, updates, deletes, .. } = self.stage;
        Counts { inserted: inserts.rows - self.taken.len() as u64, updated: updates.rows, deleted: deletes.rows }
    }

    /// Must follow [`Writer::plan`]. After an error nothing is written.
    pub fn write(&mut self) -> Result<Counts> {
        if !self.has_unique_key() {
            self.check_unseen_inserts()?;
        }
        let mut outcome = self.try_every_way()?;
        // Actions run when a statement ends, so a delete's would take the children of a row that has its value by then.
        let acted = |failure: &Failure| breaks_foreign_key(failure) || self.cascaded.get();
        if self.reach.circular
            && self.is_one_statement()
            && self.stage.deletes.rows > 0
            && outcome.as_ref().is_err_and(acted)
        {
            self.deletes_apart = true;
            match self.try_every_way()? {
                Err(failure) if !is_interruption(&failure) => self.deletes_apart = false,
                other => outcome = other,
            }
        }
        // A foreign table that seemed empty makes rows collide with themselves.
        if outcome.as_ref().is_err_and(|failure| !is_interruption(failure)) {
            self.description.watch.check()?;
        }
        outcome.or_else(|failure| Err(self.connection.fail(self.explain(failure)?)))
    }

    fn try_every_way(&mut self) -> Result<Tried> {
        self.cascaded.set(false);
        let collided =
            |outcome: &Tried| outcome.as_ref().is_err_and(|failure| COLLISIONS.contains(&failure.sqlstate.as_str()));
        let mut outcome = self.try_plainly()?;
        if collided(&outcome) {
            self.check_unseen_inserts()?;
            let before = std::mem::take(&mut self.taken);
            self.find_taken_keys(true)?;
            if self.taken != before {
                outcome = self.try_plainly()?;
            }
        }
        // Between separate statements, a row may need its new parent first, or to leave its old one.
        let midway = |failure: &Failure| breaks_foreign_key(failure) || self.cascaded.get();
        if !self.is_one_statement() && outcome.as_ref().is_err_and(midway) {
            self.backwards = true;
            match self.try_plainly()? {
                Err(failure) if !is_interruption(&failure) => self.backwards = false,
                other => outcome = other,
            }
        }
        if collided(&outcome) || self.cascaded.get() {
            outcome = match outcome {
                Err(failure) if self.is_distributed() => Err(failure.or_hint(
                    "A row that stays may hold the value. If it moved between rows, make its constraint DEFERRABLE.",
                )),
                Err(failure) => self.try_with_parking(failure)?,
                done => done,
            };
        }
        // Parking has given its error a hint about values that moved, and the plain statement's has room for a better.
        if collided(&outcome)
            && let Some(hint) = self.hint_at_clash(false)?
        {
            outcome = self.try_plainly()?.map_err(|failure| failure.or_hint(&hint));
        }
        Ok(outcome)
    }

    fn try_plainly(&self) -> Result<Tried> {
        self.connection.attempt(|| {
            self.watching_cascades(|watch| {
                let mut done = self.write_once()?;
                self.check_cascades(watch, &mut done, 0).map(|()| done)
            })
        })
    }

    pub(super) fn write_once(&self) -> Result<Counts> {
        self.check_written(match (self.is_distributed(), self.writes_by_remote_place()) {
            (true, _) => self.write_distributed(Commands::All),
            (_, true) => self.write_remotely(),
            _ => self.execute(),
        }?)
    }

    /// Returns the true counts, given those that the commands gave.
    pub(super) fn check_written(&self, mut done: Counts) -> Result<Counts> {
        done.inserted = self.count_inserted(done.inserted)?;
        self.check_partitions()?;
        // A rule reports the count of a command of its own.
        if !self.reach.has_rules && (done.deleted > self.stage.deletes.rows || done.updated > self.stage.updates.rows) {
            return Err(self.cannot_tell_rows_apart());
        }
        Ok(done)
    }

    pub(super) fn cannot_tell_rows_apart(&self) -> Error {
        Cause::Unsupported.error(
            format!("the repair of {} would write rows that it cannot tell from those that differ", self.name()),
            "Give a key that is unique, or repair the table that holds the rows.",
        )
    }

    pub(super) fn is_distributed(&self) -> bool {
        self.description.relation.is_distributed()
    }

    /// Whether each command must be a statement of its own: rules do not apply inside WITH, and Citus sends each apart.
    pub(super) fn runs_commands_apart(&self) -> bool {
        self.reach.has_rules || self.is_distributed()
    }

    /// Whether all of its commands share a statement, at whose end foreign keys are checked.
    fn is_one_statement(&self) -> bool {
        !self.runs_commands_apart() && !self.reach.postgres_fdw
    }

    /// How many columns the key has.
    pub(super) fn keys(&self) -> usize {
        self.description.layout().key.len()
    }

    pub(super) fn has_unique_key(&self) -> bool {
        let description = self.description;
        description.relation.is_unique(&description.layout().key)
    }

    pub(super) fn name(&self) -> String {
        self.description.relation.display()
    }
}

/// PostgreSQL 18 gives `RESTRICT` a code of its own.
pub(super) fn breaks_foreign_key(failure: &Failure) -> bool {
    ["23503", "23001"].contains(&failure.sqlstate.as_str())
}
