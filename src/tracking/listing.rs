//! The rows of `recon.tracked`.

use pgrx::pg_sys::{self, Oid};

use super::notes::{Backlog, UNKNOWN_WRITE};
use super::state::State;
use super::storage::Storage;
use super::trigger::Trigger;
use super::upkeep::owns;
use super::{Definition, is_row_secured};
use crate::pg::scope::with_latest_snapshot;

pub struct Listed {
    pub table: Oid,
    pub definition: Option<Definition>,
    /// As of the last refresh.
    pub rows: Option<u64>,
    pub refreshed: Option<i64>,
    pub pending: Option<u64>,
    pub bytes: Option<u64>,
    /// Why runs cannot use it.
    pub reason: Option<String>,
}

/// The tracked tables that the current role owns or may read all of, as they are now. It waits for no table's lock.
pub fn list() -> Vec<Listed> {
    with_latest_snapshot(|| Trigger::tables().into_iter().filter_map(listed).collect())
}

fn listed(table: Oid) -> Option<Listed> {
    let (storage, trigger, is_secured) = (Storage::of(table)?, Trigger::of(table)?, is_row_secured(table));
    if !owns(table) && (is_secured || !may_read(table)) {
        return None;
    }
    let (state, backlog) = (State::read(&storage), Backlog::of(&storage));
    // Row security can bind an owner too, who is then told nothing of the rows.
    let told = |count: Option<u64>| count.filter(|_| !is_secured);
    Some(Listed {
        table,
        definition: trigger.definition().ok(),
        rows: told(state.as_ref().map(|state| state.rows)),
        refreshed: state.as_ref().map(|state| state.refreshed),
        pending: told(Some(backlog.keys)),
        bytes: told(Some(state.map_or(0, |state| state.size) + backlog.bytes)),
        reason: State::sound(&storage, &trigger).err().or(backlog.has_unknown.then(|| UNKNOWN_WRITE.into())),
    })
}

fn may_read(table: Oid) -> bool {
    let mut is_gone = false;
    // SAFETY: a catalogue lookup that takes any OID.
    unsafe {
        let verdict = pg_sys::pg_class_aclcheck_ext(table, pg_sys::GetUserId(), pg_sys::ACL_SELECT as _, &mut is_gone);
        verdict == pg_sys::AclResult::ACLCHECK_OK
    }
}
