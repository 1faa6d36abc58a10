//! Deletes the oldest runs, without making one repair wait for or conflict with another.
//!
//! Under SERIALIZABLE a query would take predicate locks on the log, which every other repair writes to. A scan under
//! `SnapshotSelf` takes none, and sees what is committed now, so no row is deleted twice.

use std::num::NonZeroUsize;

use pgrx::pg_sys::{self, HeapTuple, ItemPointerData};
use pgrx::{PgRelation, heap_getattr_raw};

/// The number of the column `finished`.
const FINISHED: NonZeroUsize = NonZeroUsize::new(20).unwrap();

/// Deletes all but the newest `kept` rows of `tables` taken together, from those tables that `may_delete`.
pub fn keep_newest(kept: usize, tables: &[u32], may_delete: impl Fn(u32) -> bool) {
    // SAFETY: the tables exist, and each is locked as it is opened.
    let open = |&table: &u32| unsafe { PgRelation::with_lock(table.into(), pg_sys::RowExclusiveLock as i32) };
    let tables: Vec<PgRelation> = tables.iter().map(open).collect();
    let mut count = 0;
    tables.iter().for_each(|table| scan(table, |_| count += 1));
    if count <= kept {
        return;
    }
    let mut runs = Vec::with_capacity(count);
    for table in &tables {
        scan(table, |row| {
            // SAFETY: the row is of this table, and a timestamp is passed by value.
            let (finished, place) = unsafe { (heap_getattr_raw(row, FINISHED, table.rd_att), (*row).t_self) };
            runs.push((finished.map(|time| time.value() as i64), table, place));
        });
    }
    let excess = runs.len().saturating_sub(kept);
    if excess > 0 {
        runs.select_nth_unstable_by_key(excess - 1, |run| run.0);
    }
    for &(_, table, place) in runs[..excess].iter().filter(|run| may_delete(run.1.oid().into())) {
        delete_unless_busy(table, place);
    }
    // SAFETY: it only makes the deletions visible to the rest of the transaction.
    unsafe { pg_sys::CommandCounterIncrement() };
}

fn scan(table: &PgRelation, mut visit: impl FnMut(HeapTuple)) {
    // SAFETY: the table is open, and the scan is ended here or by the abort that follows an error.
    unsafe {
        let (snapshot, no_keys) = (&raw mut pg_sys::SnapshotSelfData, std::ptr::null_mut());
        let scan = pg_sys::systable_beginscan(table.as_ptr(), pg_sys::Oid::INVALID, false, snapshot, 0, no_keys);
        loop {
            let row = pg_sys::systable_getnext(scan);
            if row.is_null() {
                break;
            }
            visit(row);
        }
        pg_sys::systable_endscan(scan);
    }
}

/// A row that another transaction is deleting, or has deleted, is left to it.
fn delete_unless_busy(table: &PgRelation, mut place: ItemPointerData) {
    // SAFETY: the row was live after the active snapshot was taken, so no vacuum has given its place to another.
    unsafe {
        let delete = (*table.rd_tableam).tuple_delete.expect("every table access method can delete");
        let (relation, command) = (table.as_ptr(), pg_sys::GetCurrentCommandId(true));
        let (snapshot, mut failure) = (pg_sys::GetActiveSnapshot(), pg_sys::TM_FailureData::default());
        let (crosscheck, wait, moves) = (std::ptr::null_mut(), false, false);
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            delete(relation, &mut place, command, snapshot, crosscheck, wait, &mut failure, moves)
        });
    }
}
