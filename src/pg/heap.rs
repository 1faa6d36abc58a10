//! Reads a catalogue, or a table of ours, through an index and without SQL. That needs no plan and no privilege, and
//! the caller chooses the snapshot.

use std::num::NonZeroUsize;

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, Relation, ScanKeyData};

/// Which versions of rows a scan sees. None takes a predicate lock, which could make another transaction fail.
#[derive(Clone, Copy, PartialEq)]
pub enum Sight {
    /// Those of the active snapshot.
    Snapshot,
    /// Those that are committed when the scan meets them, and this transaction's own.
    Committed,
}

/// A condition on an indexed column.
#[derive(Clone, Copy)]
pub enum Where {
    Oid(u32, Oid),
    OidAbove(u32, Oid),
    Int8(u32, i64),
}

/// A row, for as long as its scan rests on it.
pub struct Tuple {
    tuple: HeapTuple,
    table: Relation,
}

impl Tuple {
    /// A column by its number from 1, which the table must have.
    pub fn datum(&self, column: u32) -> Option<Datum> {
        // SAFETY: the row is of this open table.
        unsafe {
            assert!(column as i32 <= (*(*self.table).rd_att).natts, "a table lacks a column");
            pgrx::heap_getattr_raw(self.tuple, NonZeroUsize::new(column as usize)?, (*self.table).rd_att)
        }
    }

    /// A column that is passed by value, or 0 for NULL.
    pub fn word(&self, column: u32) -> u64 {
        self.datum(column).map_or(0, |datum| datum.value() as u64)
    }

    pub fn oid(&self, column: u32) -> Oid {
        Oid::from(self.word(column) as u32)
    }

    /// # Safety
    /// The column must be of variable length.
    pub unsafe fn bytes(&self, column: u32) -> &[u8] {
        // SAFETY: by the caller's promise.
        self.datum(column).map_or(&[], |datum| unsafe { super::datum::bytes(datum) })
    }

    /// # Safety
    /// The table must be the catalogue that `T` is the fixed part of.
    pub unsafe fn form<T>(&self) -> &T {
        // SAFETY: by the caller's promise.
        unsafe { &*pg_sys::heap_tuple_get_struct::<T>(self.tuple) }
    }

    /// What any update of the row changes, even one that another in its transaction takes back.
    pub fn version(&self) -> [u64; 2] {
        // SAFETY: the tuple has a header.
        let (xmin, place) = unsafe { ((*(*self.tuple).t_data).t_choice.t_heap.t_xmin, (*self.tuple).t_self) };
        let place = [place.ip_blkid.bi_hi, place.ip_blkid.bi_lo, place.ip_posid];
        [xmin.into_inner().into(), place.into_iter().fold(0, |all, part| all << 16 | u64::from(part))]
    }

    /// The table must be locked for writing, and no other transaction may delete the row.
    pub fn delete(&self) {
        // SAFETY: the row is of this open table, and has a command's number if this transaction inserted it.
        unsafe {
            let header = (*self.tuple).t_data;
            // A command cannot delete what it has inserted.
            if pg_sys::TransactionIdIsCurrentTransactionId((*header).t_choice.t_heap.t_xmin)
                && pg_sys::HeapTupleHeaderGetCmin(header) >= pg_sys::GetCurrentCommandId(false)
            {
                pg_sys::CommandCounterIncrement();
            }
            pg_sys::CatalogTupleDelete(self.table, &raw mut (*self.tuple).t_self);
        }
    }
}

/// Visits the rows that meet the conditions, in the index's order, until `visit` returns false. With no index, it reads
/// the whole table. The table's lock is kept unless it is a catalogue.
pub fn scan(table: Oid, index: Oid, conditions: &[Where], sight: Sight, mut visit: impl FnMut(&Tuple) -> bool) {
    let is_catalog = table.to_u32() < pg_sys::FirstNormalObjectId;
    // A scan in a snapshot takes predicate locks under SERIALIZABLE. One of all versions does not.
    let sifts = matches!(sight, Sight::Snapshot) && !is_catalog && super::scope::is_serializable();
    let (mut keys, lock) = (conditions.iter().map(key).collect::<Vec<_>>(), pg_sys::AccessShareLock as i32);
    // SAFETY: the table and the scan are closed below, or by the abort that follows an error.
    unsafe {
        let snapshot = match sight {
            Sight::Snapshot if sifts => &raw mut pg_sys::SnapshotAnyData,
            Sight::Snapshot => pg_sys::GetActiveSnapshot(),
            Sight::Committed => &raw mut pg_sys::SnapshotSelfData,
        };
        let (table, is_indexed) = (pg_sys::table_open(table, lock), index != Oid::INVALID);
        let scan = pg_sys::systable_beginscan(table, index, is_indexed, snapshot, keys.len() as i32, keys.as_mut_ptr());
        loop {
            let tuple = pg_sys::systable_getnext(scan);
            if tuple.is_null() || ((!sifts || is_visible(scan, tuple)) && !visit(&Tuple { tuple, table })) {
                break;
            }
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, if is_catalog { lock } else { pg_sys::NoLock as i32 });
    }
}

/// Visits the rows of a catalogue that have an OID in an indexed column, as the active snapshot sees them.
pub fn catalog(table: Oid, index: u32, (column, oid): (u32, Oid), mut visit: impl FnMut(&Tuple)) {
    scan(table, index.into(), &[Where::Oid(column, oid)], Sight::Snapshot, |row| {
        visit(row);
        true
    });
}

fn key(condition: &Where) -> ScanKeyData {
    let (column, strategy, function, value): (_, _, _, Datum) = match *condition {
        Where::Oid(column, oid) => (column, pg_sys::BTEqualStrategyNumber, pg_sys::F_OIDEQ, oid.into()),
        Where::OidAbove(column, oid) => (column, pg_sys::BTGreaterStrategyNumber, pg_sys::F_OIDGT, oid.into()),
        Where::Int8(column, number) => (column, pg_sys::BTEqualStrategyNumber, pg_sys::F_INT8EQ, number.into()),
    };
    let mut key = ScanKeyData::default();
    // SAFETY: the function is built in, and the value is passed by value.
    unsafe { pg_sys::ScanKeyInit(&mut key, column as i16, strategy as u16, function.into(), value) };
    key
}

/// Whether the active snapshot sees a row.
///
/// # Safety
/// The tuple must be the one that a scan of a heap rests on.
unsafe fn is_visible(scan: pg_sys::SysScanDesc, tuple: HeapTuple) -> bool {
    // SAFETY: such a scan's slot holds a pin on the tuple's buffer. After an error the abort releases the lock.
    unsafe {
        let (buffer, snapshot) =
            ((*(*scan).slot.cast::<pg_sys::BufferHeapTupleTableSlot>()).buffer, pg_sys::GetActiveSnapshot());
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
        let is_visible = pg_sys::HeapTupleSatisfiesVisibility(tuple, snapshot, buffer);
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
        is_visible
    }
}
