//! Brings a table's stored checksums up to date. It runs as the table's owner, who has claimed its storage.
//!
//! One rule makes it right beside any writer: a note is deleted only if its row is read afterwards, as the latest commits
//! have left it. A write that is not read then has a note that stays, whatever the caller's own snapshot is.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use recon_core::table::Table;
use recon_core::tracking::{self, Key, is_scan_cheaper, key_budget};

use super::definition::{scheme, signature};
use super::footing::{Footing, Watched};
use super::notes::{self, Backlog};
use super::state::State;
use super::storage::{NOTES, Pager, Storage};
use super::trigger::Trigger;
use super::{Definition, transaction};
use crate::pg::scope::{can_renew_snapshot, is_snapshot_latest, next_command, with_latest_snapshot, with_snapshot};
use crate::settings::max_memory;
use crate::table::{Description, Scanner, with_table_now};

pub struct Refresh<'a> {
    pub storage: Storage,
    pub definition: &'a Definition,
    pub arming: &'a Cell<Arming>,
}

/// What to do if the trigger has to be put right, which blocks the table's writers until the transaction ends.
#[derive(Clone, Copy)]
pub enum Arming {
    Wait,
    /// Once it blocks the writers of one table, to wait for those of another could deadlock them.
    FailIfBusy,
    Skip,
}

enum Plan {
    /// So many keys were taken in.
    Done(u64),
    /// `Some` with the number of noted keys, if it is only because they are many.
    Build(Option<u64>),
}

impl Refresh<'_> {
    /// Returns how many rows it took in.
    pub fn run(&self, rebuild: bool) -> Result<u64> {
        match self.with_table(|description, trigger| self.begin(description, trigger, rebuild))? {
            Plan::Done(keys) => Ok(keys),
            Plan::Build(keys) => self.build().map(|rows| keys.unwrap_or(rows)),
        }
    }

    fn with_table<T>(&self, work: impl FnOnce(&Description, &Trigger) -> Result<T>) -> Result<T> {
        let (table, describe) = (self.storage.table, |relation| self.definition.describe(relation));
        with_table_now(table, describe, |description| {
            work(&description, &Trigger::of(table).expect("the lock on the table keeps its trigger"))
        })
    }

    fn filter(&self) -> Option<String> {
        self.definition.given.filter.clone()
    }

    /// Takes the notes in if that is enough, and else makes the trigger fit for a build.
    fn begin(&self, description: &Description, trigger: &Trigger, rebuild: bool) -> Result<Plan> {
        let state = State::sound(&self.storage, trigger).ok();
        if let Some(state) = state.filter(|state| !rebuild && state.describes(description, self.filter())) {
            return match Backlog::of(&self.storage) {
                Backlog { has_unknown: true, .. } => Ok(Plan::Build(None)),
                Backlog { keys, .. } if is_scan_cheaper(keys, state.rows) => Ok(Plan::Build(Some(keys))),
                _ => self.take_in(description, state).map(Plan::Done),
            };
        }
        if !notes_all(trigger, description) {
            match self.arming.get() {
                Arming::Skip => return Ok(Plan::Done(0)),
                Arming::FailIfBusy if !can_block_writers(description) => {
                    return Err(Cause::Serialization.error(
                        "its trigger must be enabled again, and it is being written",
                        "The next refresh does that.",
                    ));
                }
                _ => self.arming.set(Arming::FailIfBusy),
            }
            Trigger::install(description, self.definition);
        }
        Ok(Plan::Build(None))
    }

    fn take_in(&self, description: &Description, mut state: State) -> Result<u64> {
        let scheme = scheme(description, state.basis.clone());
        let (mut pager, mut scanner) = (Pager { storage: self.storage, size: state.size }, scanner(description));
        let mut take = |keys: Vec<Key>| {
            let (taken, rows) = with_latest_snapshot(|| tracking::take_in(&mut scanner, &mut pager, &scheme, keys))?;
            state.rows = rows;
            Ok(taken)
        };
        let (mut keys, mut held, mut taken) = (Vec::new(), 0, Ok(0));
        self.storage.each(NOTES, |row| {
            // An empty note has come since the backlog was read, and stays for the next refresh.
            if !row.data().is_empty() {
                for key in notes::keys(row.data()) {
                    held += key_budget(key);
                    keys.push(key.into());
                }
                row.delete();
            }
            if held > max_memory() {
                held = 0;
                taken = taken.clone().and_then(|before| Ok(before + take(std::mem::take(&mut keys))?));
            }
            taken.is_ok()
        });
        let taken = taken? + if keys.is_empty() { 0 } else { take(keys)? };
        self.finish(State { size: pager.size, ..state });
        Ok(taken)
    }

    /// Returns how many rows the table has.
    pub fn build(&self) -> Result<u64> {
        with_snapshot(|| self.storage.clear());
        self.with_table(|description, trigger| {
            if !notes_all(trigger, description) {
                return Err(Cause::Serialization.error(
                    format!(
                        "the trigger or the key of {} was altered during its refresh",
                        description.relation.display()
                    ),
                    "Run it again.",
                ));
            }
            let (basis, watched) = (self.definition.basis(description)?, Watched::of(description)?);
            let footing = Footing::read(trigger, &watched);
            let (mut pager, scheme) = (Pager { storage: self.storage, size: 0 }, scheme(description, basis.clone()));
            let rows = tracking::build(&mut scanner(description), &mut pager, &scheme, max_memory())?;
            let leaves = description.relation.leaves.iter().map(|leaf| Oid::from(leaf.oid));
            transaction::watch_for_truncation(self.storage, leaves);
            let signature = signature(description, self.filter());
            self.finish(State { signature, basis, watched, footing, rows, size: pager.size, refreshed: 0 });
            Ok(rows)
        })
    }

    /// Fails if two rows share a key.
    pub fn check_key(&self) -> Result<()> {
        self.with_table(|description, _| Scanner::new(description, "tracked", false).check_key())
    }

    fn finish(&self, state: State) {
        // SAFETY: reads the clock.
        State { refreshed: unsafe { pg_sys::GetCurrentTimestamp() }, ..state }.write(&self.storage);
        next_command();
        if !can_renew_snapshot() && !with_snapshot(is_snapshot_latest) {
            transaction::mark_ahead(self.storage.table);
        }
    }
}

fn scanner(description: &Description) -> Scanner<'_> {
    Scanner::new(description, "tracked", false).without_predicate_locks()
}

/// Whether every write to the table is noted by the described key.
fn notes_all(trigger: &Trigger, description: &Description) -> bool {
    description.layout().key.iter().map(|column| &column.name).eq(trigger.key())
        && Footing::read(trigger, &Watched::default()).is_armed
}

/// Takes the lock that altering a trigger needs, unless that would wait.
fn can_block_writers(description: &Description) -> bool {
    let relation = &description.relation;
    let mut tables = [relation.oid].into_iter().chain(relation.leaves.iter().map(|leaf| leaf.oid));
    // SAFETY: any OID can be locked.
    tables.all(|oid| unsafe { pg_sys::ConditionalLockRelationOid(oid.into(), pg_sys::ShareRowExclusiveLock as i32) })
}
