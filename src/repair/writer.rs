//! Carries a repair out: tries the plain statement, and then the ways round what stopped it.
//!
//! Each try runs in a subtransaction, so one that fails or does harm leaves nothing behind.

use std::cell::Cell;

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::error::Cause;
use serde::de::DeserializeOwned;

use super::matching::STAGED;
use super::stage::{NUMBER, Stage};
use super::target::{Reach, reach};
use crate::pg::datum::{self, Value};
use crate::pg::error::{Thrown, attempt, raise};
use crate::pg::scope::with_snapshot;
use crate::pg::spi::Query;
use crate::table::{Attribute, Scanner, Task};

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

pub struct Writer<'a> {
    pub(super) scanner: &'a Scanner<'a>,
    pub(super) stage: &'a Stage<'a>,
    pub(super) reach: Reach,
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
    pub fn new(scanner: &'a Scanner<'a>, stage: &'a Stage<'a>) -> Self {
        let description = scanner.description;
        Writer {
            scanner,
            stage,
            reach: reach(description, &stage.facts),
            columns: description.attributes().collect(),
            table: format!("{} AS {}", description.relation.sql(), description.alias),
            taken: Vec::new(),
            locked: None,
            condemned: None,
            backwards: false,
            deletes_apart: false,
            cascaded: Cell::new(false),
            read_back: Cell::new(false),
        }
    }

    /// What would be written if no row has changed.
    pub fn plan(&mut self, dry_run: bool) -> Result<Counts> {
        let description = self.scanner.description;
        self.check_narrowed_keys()?;
        // Otherwise the unique index says when a key is taken, which is seldom.
        let may_be_taken = description.origin.filter.is_some() || self.stage.narrowed_key || self.keys_may_be_alike();
        if may_be_taken || !self.has_unique_key() {
            let indexed = self.stage.facts[..self.keys()].iter().any(|facts| facts.indexed);
            self.find_taken_keys(indexed);
            if dry_run && !indexed {
                self.foresee_collisions();
            }
        }
        Ok(self.planned())
    }

    pub(super) fn planned(&self) -> Counts {
        let Stage { inserts, updates, deletes, .. } = self.stage;
        Counts { inserted: inserts.rows - self.taken.len() as u64, updated: updates.rows, deleted: deletes.rows }
    }

    pub fn write(&mut self, is_live: bool) -> Result<Counts> {
        if !self.has_unique_key() {
            self.check_unseen_inserts()?;
        }
        let mut outcome = self.try_every_way()?;
        // Actions run when a statement ends, so a delete's would take the children of a row that has its value by then.
        let is_one_statement = !self.reach.has_rules && !self.reach.postgres_fdw;
        let acted = |thrown: &Thrown| breaks_foreign_key(thrown) || self.cascaded.get();
        if self.reach.circular && is_one_statement && self.stage.deletes.rows > 0 && outcome.as_ref().is_err_and(acted)
        {
            self.deletes_apart = true;
            match self.try_every_way()? {
                Err(thrown) if !is_interruption(&thrown) => self.deletes_apart = false,
                other => outcome = other,
            }
        }
        // A foreign table that seemed empty makes rows collide with themselves.
        if outcome.as_ref().is_err_and(|thrown| !is_interruption(thrown)) {
            self.scanner.description.watch.check()?;
        }
        Ok(outcome.unwrap_or_else(|thrown| self.explain(thrown, is_live).rethrow()))
    }

    fn try_every_way(&mut self) -> Result<std::result::Result<Counts, Thrown>> {
        self.cascaded.set(false);
        let collided = |outcome: &std::result::Result<Counts, Thrown>| {
            outcome.as_ref().is_err_and(|thrown| COLLISIONS.contains(&thrown.sqlstate().as_str()))
        };
        let mut outcome = self.try_plainly();
        if collided(&outcome) {
            self.check_unseen_inserts()?;
            let before = std::mem::take(&mut self.taken);
            self.find_taken_keys(true);
            if self.taken != before {
                outcome = self.try_plainly();
            }
        }
        // Between separate statements, a row may need its new parent first, or to leave its old one.
        let midway = |thrown: &Thrown| breaks_foreign_key(thrown) || self.cascaded.get();
        if (self.reach.has_rules || self.reach.postgres_fdw) && outcome.as_ref().is_err_and(midway) {
            self.backwards = true;
            match self.try_plainly() {
                Err(thrown) if !is_interruption(&thrown) => self.backwards = false,
                other => outcome = other,
            }
        }
        if collided(&outcome) || self.cascaded.get() {
            outcome = outcome.or_else(|thrown| self.try_with_parking(thrown));
        }
        // Parking has given its error a hint about values that moved, and the plain statement's has room for a better.
        if let Some(hint) = collided(&outcome).then(|| self.hint_at_clash(false)).flatten() {
            outcome = self.try_plainly().map_err(|thrown| thrown.or_hint(&hint));
        }
        Ok(outcome)
    }

    fn try_plainly(&self) -> std::result::Result<Counts, Thrown> {
        attempt(|| {
            let watch = self.watch_cascades();
            with_snapshot(|| {
                let mut done = self.write_once();
                self.check_cascades(watch, &mut done, 0);
                done
            })
        })
    }

    pub(super) fn write_once(&self) -> Counts {
        let mut done = if self.writes_by_remote_place() { self.write_remotely() } else { self.execute() };
        done.inserted = self.count_inserted(done.inserted);
        self.check_partitions();
        // A rule reports the count of a command of its own.
        if !self.reach.has_rules && (done.deleted > self.stage.deletes.rows || done.updated > self.stage.updates.rows) {
            raise(Cause::Unsupported.error(
                format!("the repair of {} would write rows that it cannot tell from those that differ", self.name()),
                "Give a key that is unique, or repair the table that holds the rows.",
            ));
        }
        done
    }

    /// The numbers of the staged rows in `FROM {source}`, in order.
    pub(super) fn numbers(&self, source: &str) -> Vec<i64> {
        let mut numbers = self.select(&format!("{STAGED}.{NUMBER}"), source);
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    /// An expression over the rows of `FROM {source}` as they are now, read through JSON.
    pub(super) fn select<T: DeserializeOwned>(&self, expression: &str, source: &str) -> Vec<T> {
        let (sql, mut rows) = (format!("SELECT pg_catalog.to_json({expression}) FROM {source}"), Vec::new());
        Query::write(&sql, &self.parameters()).over(&self.stage.stores()).each(&mut |json| {
            rows.push(serde_json::from_str(&datum::to_string(json)).expect("the query builds what its caller reads"));
        });
        rows
    }

    /// `$1` is the spec of the fingerprint, `$2` is `taken`, `$3` is `locked`, `$4` is the spec of the key, and `$5`
    /// is `condemned`.
    pub(super) fn parameters(&self) -> [Value; 5] {
        let array = |numbers: &[i64]| Value::array(pg_sys::INT8OID, numbers.iter().map(|&number| Value::of(number)));
        [
            self.scanner.call("_scan", Task::Address, false).1,
            array(&self.taken),
            array(self.locked.as_deref().unwrap_or_default()),
            self.scanner.call("_scan", Task::Key, false).1,
            array(self.condemned.as_deref().unwrap_or_default()),
        ]
    }

    /// How many columns the key has.
    pub(super) fn keys(&self) -> usize {
        self.scanner.description.layout().key.len()
    }

    fn has_unique_key(&self) -> bool {
        let description = self.scanner.description;
        description.relation.is_unique(&description.layout().key)
    }

    pub(super) fn name(&self) -> String {
        self.scanner.description.relation.display()
    }
}

/// Whether an error comes from outside the rows, so that no other way of writing them is to be tried: a lost connection,
/// a deadlock or a failure to serialize, a lack of resources, a cancel, or a lock that timed out.
pub(super) fn is_interruption(thrown: &Thrown) -> bool {
    ["08", "40", "53", "57", "55P03"].iter().any(|class| thrown.sqlstate().starts_with(class))
}

/// PostgreSQL 18 gives `RESTRICT` a code of its own.
pub(super) fn breaks_foreign_key(thrown: &Thrown) -> bool {
    ["23503", "23001"].contains(&thrown.sqlstate().as_str())
}
