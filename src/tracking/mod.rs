//! Tracked tables: what notes their writes, keeps their checksums, and says whether a run may trust those.
//!
//! The [`trigger`] has the [`noter`] take the key of each written row, and the [`transaction`] hands those to the [`storage`] as it
//! commits. [`refresh`] takes them in, and [`open`] gives a run the stored checksums with the noted keys. A change that
//! fires no trigger alters the table's [`footing`], and then its [`state`] is not trusted.

mod definition;
mod footing;
mod listing;
mod noter;
mod notes;
mod refresh;
mod state;
mod storage;
mod transaction;
mod trigger;
mod upkeep;

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use recon_core::live::Settings;
use recon_core::tracking::{Basis, Ledger};
use serde::{Deserialize, Serialize};

pub use definition::Definition;
pub use listing::{Listed, list};
pub use noter::note_row;
pub use transaction::install_hooks;
pub use upkeep::{refresh, refresh_after_repair, refresh_all, sweep, track, untrack};

use crate::pg::error::notice;
use crate::pg::scope::is_serializable;
use crate::settings;
use crate::table::{Description, tree};
use state::State;
use storage::Storage;
use trigger::Trigger;

/// What a side's tracking can do for a run. It is also a message of protocol 2.
#[derive(Clone, Default, Serialize, Deserialize)]
pub enum Offer {
    /// The table is not tracked, or not as the run describes it, or not for this role.
    #[default]
    Nothing,
    /// Its tracking cannot be used until it is refreshed, for this reason.
    Unusable(String),
    Serves(Basis),
}

impl Offer {
    pub fn basis(&self) -> Option<&Basis> {
        if let Offer::Serves(basis) = self { Some(basis) } else { None }
    }

    /// Says why a side scans although it is tracked.
    pub fn tell(&self, side: &str, table: &str) {
        if let Offer::Unusable(reason) = self {
            notice(
                &format!("the {side} table {table} is scanned, and its tracking is not used: {reason}"),
                "Have its owner run recon.refresh() on it.",
            );
        }
    }
}

/// The tracking of a table in the active snapshot, for a run with these settings.
pub fn open(description: &Description, settings: &Settings) -> (Offer, Option<Rc<Ledger>>) {
    match ledger(description, settings) {
        Ok(Some(ledger)) => (Offer::Serves(ledger.basis().clone()), Some(Rc::new(ledger))),
        Ok(None) => (Offer::Nothing, None),
        Err(reason) => (Offer::Unusable(reason), None),
    }
}

fn ledger(description: &Description, settings: &Settings) -> Result<Option<Ledger>, String> {
    let (relation, table) = (&description.relation, Oid::from(description.relation.oid));
    // A scan under a filter may lock fewer rows than all, and so fail fewer serializable writers.
    let locks_too_much = is_serializable() && description.origin.filter.is_some();
    let is_wanted = settings::use_tracking() && description.layout().is_keyed() && relation.readable && !locks_too_much;
    let is_served = is_wanted && !relation.is_distributed();
    let Some(trigger) = is_served.then(|| Trigger::of(table)).flatten() else { return Ok(None) };
    let Some(storage) = Storage::of(table).filter(|_| !is_row_secured(table)) else { return Ok(None) };
    let state = State::trusted(&storage, &trigger)?;
    let filter = description.origin.filter.as_ref().map(|_| tree::settled_filter(description));
    if !state.describes(description, filter) || !state.basis.serves(&settings.layout, settings.space) {
        return Ok(None);
    }
    let leaves = || relation.leaves.iter().map(|leaf| Oid::from(leaf.oid));
    // SAFETY: it only looks through this backend's queue of triggers.
    if leaves().any(|leaf| unsafe { pg_sys::AfterTriggerPendingOnRel(leaf) }) {
        return Err("this transaction has written rows whose triggers are still to fire".into());
    }
    let written = notes::written(&storage, state.rows, settings.memory)?;
    if is_serializable() {
        leaves().for_each(lock_as_if_read);
    }
    let scheme = definition::scheme(description, state.basis);
    Ok(Some(Ledger::new(scheme, Box::new(storage), written, settings.memory)))
}

/// Whether row security applies to the current role.
fn is_row_secured(table: Oid) -> bool {
    // SAFETY: a catalogue lookup that takes any OID.
    unsafe { pg_sys::check_enable_rls(table, Oid::INVALID, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32 }
}

/// Takes the predicate lock that a scan would, since the run's answer rests on every row.
fn lock_as_if_read(leaf: Oid) {
    unsafe extern "C-unwind" {
        fn PredicateLockRelation(relation: pg_sys::Relation, snapshot: pg_sys::Snapshot);
    }
    // SAFETY: the table is open for the call. After an error the abort closes it.
    unsafe {
        let (relation, snapshot) =
            (pg_sys::table_open(leaf, pg_sys::AccessShareLock as i32), pg_sys::GetActiveSnapshot());
        pg_sys::ffi::pg_guard_ffi_boundary(|| PredicateLockRelation(relation, snapshot));
        pg_sys::table_close(relation, pg_sys::NoLock as i32);
    }
}
