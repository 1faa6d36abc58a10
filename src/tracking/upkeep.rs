//! Begins, refreshes and ends the tracking of a table: who may, as which role, and under which locks.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};
use recon_core::error::Cause;
use recon_core::{Error, Result};

use super::refresh::{Arming, Refresh};
use super::storage::Storage;
use super::trigger::Trigger;
use super::{Definition, transaction};
use crate::pg::datum::{c_string, from_c_string};
use crate::pg::error::{OrRaise, attempt, notice, warning};
use crate::pg::scope::{as_owner, is_read_only, with_latest_snapshot};
use crate::table::{self, Given, KINDS_HINT, tree, with_table_now};

const REFRESH: &str = "recon.refresh()";

/// Tracks a table, in place of any tracking that it has.
pub fn track(table: Option<Oid>, given: Given, seed: i64, build: bool) -> Result<()> {
    let storage = claim(table, "recon.track()")?;
    let table = storage.table;
    let definition = with_latest_snapshot(|| Definition::new(table::open(Some(table))?, given, seed))?;
    as_owner_of(table, || {
        let describe = |relation| definition.describe(relation);
        with_table_now(table, describe, |description| {
            Trigger::install(&description, &definition);
            let relation = &description.relation;
            if !relation.is_unique(&description.layout().key) {
                notice(
                    &format!("no unique index of {} covers the key on columns that are NOT NULL", relation.display()),
                    "Runs find rows by their keys, and scan the table for that unless it has an index on them.",
                );
            }
            storage.clear();
            Ok(())
        })?;
        let refresh = Refresh { storage, definition: &definition, arming: &Cell::new(Arming::Wait) };
        if build { refresh.check_key().and_then(|()| refresh.build()).map(drop) } else { Ok(()) }
    })
}

pub fn untrack(table: Option<Oid>) -> Result<()> {
    let storage = claim(table, "recon.untrack()")?;
    with_latest_snapshot(|| {
        let relation = table::open(table)?;
        Trigger::of(storage.table).ok_or_else(|| not_tracked(storage.table))?;
        as_owner_of(storage.table, || Trigger::remove(&relation));
        storage.clear();
        Ok(())
    })
}

/// Returns how many rows were taken in.
pub fn refresh(table: Oid, rebuild: bool) -> Result<u64> {
    run(claim(Some(table), REFRESH)?, rebuild, &Cell::new(Arming::Wait))
}

/// Refreshes each table of the current role. One that fails does not keep the others stale.
pub fn refresh_all(rebuild: bool) -> u64 {
    refuse_if_read_only(REFRESH);
    sweep();
    let tables = with_latest_snapshot(Trigger::tables).into_iter().filter(|&table| owns(table));
    let arming = Cell::new(Arming::Wait);
    tables.map(|table| or_warn(table, || run(claim(Some(table), REFRESH)?, rebuild, &arming))).sum()
}

/// Refreshes a table if it is tracked, the current role may, and nothing else is refreshing it.
pub fn refresh_after_repair(table: Oid) {
    let is_ours = |_: &Storage| owns(table) && with_latest_snapshot(|| Trigger::of(table)).is_some();
    if let Some(storage) = Storage::of(table).filter(is_ours).filter(|_| !is_read_only()) {
        transaction::store_notes();
        or_warn(table, || storage.claim(false).map_or(Ok(0), |claimed| run(claimed, false, &Cell::new(Arming::Skip))));
    }
}

/// Deletes what is stored for tables that are no longer tracked.
pub fn sweep() {
    transaction::store_notes();
    let is_orphan = |storage: &Storage| with_latest_snapshot(|| Trigger::of(storage.table)).is_none();
    with_latest_snapshot(|| {
        let all = std::iter::successors(Storage::of(Oid::INVALID), Storage::next).skip(1);
        all.filter(is_orphan).filter_map(|storage| storage.claim(false)).filter(is_orphan).for_each(|it| it.clear());
    });
}

fn run(storage: Storage, rebuild: bool, arming: &Cell<Arming>) -> Result<u64> {
    let table = storage.table;
    let definition = with_latest_snapshot(|| Trigger::of(table)).ok_or_else(|| not_tracked(table))?.definition()?;
    as_owner_of(table, || Refresh { storage, definition: &definition, arming }.run(rebuild)).map_err(
        |error| match error.cause {
            Cause::Serialization | Cause::Limit => error,
            _ => Error {
                hint: format!(
                    "{} If its arguments no longer fit, run recon.track() again, or recon.untrack().",
                    error.hint
                ),
                ..error
            },
        },
    )
}

fn or_warn(table: Oid, work: impl FnOnce() -> Result<u64>) -> u64 {
    attempt(|| work().or_raise()).unwrap_or_else(|thrown| {
        if thrown.is_cancel() {
            thrown.rethrow();
        }
        warning(&format!("the tracking of {} was not refreshed: {}", name(table), thrown.message()), &thrown.hint());
        0
    })
}

/// Waits for any other refresh of a table, which the current role must own.
fn claim(table: Option<Oid>, function: &str) -> Result<Storage> {
    refuse_if_read_only(function);
    let table = table.ok_or_else(|| Cause::Argument.error("the table is NULL", KINDS_HINT))?;
    let check = || match owner(table) {
        Some(_) if owns(table) => Ok(()),
        Some(_) => Err(Cause::Privilege
            .error(format!("must be owner of table {}", name(table)), format!("Have its owner run {function}."))),
        None => Err(Cause::AbsentTable.error(format!("there is no relation with OID {}", table.to_u32()), KINDS_HINT)),
    };
    check()?;
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::LockRelationOid(table, pg_sys::AccessShareLock as i32) };
    let storage = Storage::of(table).and_then(|storage| storage.claim(true)).ok_or_else(|| {
        Cause::Prerequisite.error("the extension lacks recon.tracking", "Run ALTER EXTENSION robust_recon UPDATE.")
    })?;
    transaction::store_notes();
    check().map(|()| storage)
}

fn refuse_if_read_only(function: &str) {
    // SAFETY: both take a C string, and raise an error or do nothing.
    unsafe {
        pg_sys::PreventCommandDuringRecovery(c_string(function));
        pg_sys::PreventCommandIfReadOnly(c_string(function));
    }
}

fn as_owner_of<T>(table: Oid, work: impl FnOnce() -> T) -> T {
    as_owner(owner(table).expect("the table is locked"), || tree::with_settled_syntax(work))
}

fn owner(table: Oid) -> Option<Oid> {
    // SAFETY: the row is of `pg_class`, and is released.
    unsafe {
        let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.into());
        let owner =
            (!row.is_null()).then(|| (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row)).relowner)?;
        pg_sys::ReleaseSysCache(row);
        Some(owner)
    }
}

/// Whether the current role has the rights of the table's owner.
pub fn owns(table: Oid) -> bool {
    // SAFETY: catalogue lookups.
    owner(table).is_some_and(|owner| unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), owner) })
}

fn name(table: Oid) -> String {
    // SAFETY: `regclassout` takes any OID, and gives a C string.
    unsafe { from_c_string(pg_sys::OidOutputFunctionCall(pg_sys::F_REGCLASSOUT.into(), table.into())) }
}

fn not_tracked(table: Oid) -> Error {
    Cause::Prerequisite.error(
        format!("{} is not tracked", name(table)),
        "recon.tracked lists the tables that are. recon.track() adds one.",
    )
}
