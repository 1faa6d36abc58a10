//! `recon.tracking`, which holds the state, the notes and the pages of every tracked table.
//!
//! It is a materialized view that is written as a table: that is logged, so it outlasts a crash and reaches standbys, yet
//! no publication can carry it and no trigger can be put on it. Refreshing it empties all three together, which is safe.

use pgrx::pg_sys::{self, Datum, Oid};
use recon_core::Result;
use recon_core::tracking::{Pages, PagesMut};

use crate::pg::datum;
use crate::pg::heap::{self, Sight, Tuple, Where};
use crate::pg::scope::with_own_memory;

/// The numbers of its columns.
const REL: u32 = 1;
const SLOT: u32 = 2;
const DATA: u32 = 3;

/// The slots that are no page's number.
pub const STATE: i64 = 0;
pub const NOTES: i64 = -1;

/// What a row takes beside its data: its header, its line pointer, its other columns, and its entry in the index.
const ROW_OVERHEAD: u64 = 76;

/// The rows of one tracked table.
#[derive(Clone, Copy, PartialEq)]
pub struct Storage {
    heap: Oid,
    pub table: Oid,
    sight: Sight,
}

/// A row that is being visited.
pub struct Stored<'a>(&'a Tuple);

impl Stored<'_> {
    pub fn data(&self) -> &[u8] {
        // SAFETY: the column is a `bytea`.
        unsafe { self.0.bytes(DATA) }
    }

    /// About how many bytes it takes on disk.
    pub fn size(&self) -> u64 {
        ROW_OVERHEAD + self.data().len() as u64
    }

    /// Only for the holder of the table's [`Storage::claim`].
    pub fn delete(&self) {
        self.0.delete();
    }
}

/// The schema `recon`, or an invalid OID.
pub fn schema() -> Oid {
    // SAFETY: a catalogue lookup.
    unsafe { pg_sys::get_namespace_oid(c"recon".as_ptr(), true) }
}

impl Storage {
    /// For reading in the active snapshot. `None` until the extension is updated from 0.1.0, when a relation of that
    /// name is somebody else's.
    pub fn of(table: Oid) -> Option<Storage> {
        // SAFETY: catalogue lookups that take any OID.
        let is_ours = |storage: &Storage| unsafe {
            let extension = pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, storage.heap);
            extension != Oid::INVALID && extension == pg_sys::get_extension_oid(c"robust_recon".as_ptr(), true)
        };
        Some(Storage::in_schema(schema(), table)).filter(is_ours)
    }

    /// The same, for a function of the updated extension, whatever its schema is now called.
    pub fn in_schema(schema: Oid, table: Oid) -> Storage {
        // SAFETY: a catalogue lookup.
        let heap = unsafe { pg_sys::get_relname_relid(c"tracking".as_ptr(), schema) };
        Storage { heap, table, sight: Sight::Snapshot }
    }

    /// Whether neither it nor its table has been dropped.
    pub fn exists(&self) -> bool {
        // SAFETY: a catalogue lookup that takes any OID.
        [self.heap, self.table].into_iter().all(|oid| unsafe { pg_sys::get_rel_relkind(oid) } != 0)
    }

    /// Takes the right to delete this table's rows and to write its pages, until the transaction ends. It holds up
    /// nothing but another claim. `None` if that would need a wait which is not allowed.
    pub fn claim(self, waits: bool) -> Option<Storage> {
        let tag = pg_sys::LOCKTAG {
            // SAFETY: reads a global.
            locktag_field1: unsafe { pg_sys::MyDatabaseId }.to_u32(),
            locktag_field2: self.heap.to_u32(),
            locktag_field3: self.table.to_u32(),
            locktag_field4: 0,
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        };
        // SAFETY: any tag and any OID can be locked.
        unsafe {
            let outcome = pg_sys::LockAcquire(&tag, pg_sys::ExclusiveLock as i32, false, !waits);
            if outcome == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL {
                return None;
            }
            pg_sys::LockRelationOid(self.heap, pg_sys::RowExclusiveLock as i32);
            pg_sys::AcceptInvalidationMessages();
        }
        Some(Storage { sight: Sight::Committed, ..self })
    }

    /// Visits the rows of a slot until `visit` returns false.
    pub fn each(&self, slot: i64, visit: impl FnMut(Stored<'_>) -> bool) {
        self.scan(&[Where::Oid(REL, self.table), Where::Int8(SLOT, slot)], visit);
    }

    pub fn first(&self, slot: i64) -> Option<Vec<u8>> {
        let mut found = None;
        self.each(slot, |row| found.replace(row.data().to_vec()).is_some());
        found
    }

    fn scan(&self, conditions: &[Where], mut visit: impl FnMut(Stored<'_>) -> bool) {
        with_own_memory(|| {
            // REINDEX CONCURRENTLY replaces the index, and waits for this lock before it drops the old one.
            // SAFETY: any OID can be locked, and the rest are catalogue lookups.
            let index = unsafe {
                pg_sys::LockRelationOid(self.heap, pg_sys::AccessShareLock as i32);
                pg_sys::get_relname_relid(c"tracking_slots".as_ptr(), pg_sys::get_rel_namespace(self.heap))
            };
            heap::scan(self.heap, index, conditions, self.sight, |row| visit(Stored(row)));
        });
    }

    /// There must be an active snapshot.
    pub fn insert(&self, slot: i64, data: &[u8]) {
        // SAFETY: the values are of the view's columns. After an error the abort closes it.
        with_own_memory(|| unsafe {
            let heap = pg_sys::table_open(self.heap, pg_sys::RowExclusiveLock as i32);
            let (mut values, mut nulls): ([Datum; 3], _) =
                ([self.table.into(), slot.into(), datum::from_bytes(data)], [false; 3]);
            assert_eq!((*(*heap).rd_att).natts, 3, "recon.tracking has other columns than it was made with");
            pg_sys::CatalogTupleInsert(
                heap,
                pg_sys::heap_form_tuple((*heap).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr()),
            );
            pg_sys::table_close(heap, pg_sys::NoLock as i32);
        });
    }

    /// Deletes the rows of a slot, and returns their size.
    pub fn delete(&self, slot: i64) -> u64 {
        let mut size = 0;
        self.each(slot, |row| {
            size += row.size();
            row.delete();
            true
        });
        size
    }

    /// Deletes all of the table's rows.
    pub fn clear(&self) {
        self.scan(&[Where::Oid(REL, self.table)], |row| {
            crate::pg::check_for_interrupts();
            row.delete();
            true
        });
    }

    /// That of the next table that has any rows.
    pub fn next(&self) -> Option<Storage> {
        let mut next = None;
        self.scan(&[Where::OidAbove(REL, self.table)], |row| next.replace(row.0.oid(REL)).is_some());
        next.map(|table| Storage { table, ..*self })
    }
}

impl Pages for Storage {
    fn read(&self, node: u64) -> Result<Option<Vec<u8>>> {
        Ok(self.first(node as i64))
    }
}

/// The pages of a claimed storage, and their size.
pub struct Pager {
    pub storage: Storage,
    pub size: u64,
}

impl Pages for Pager {
    fn read(&self, node: u64) -> Result<Option<Vec<u8>>> {
        self.storage.read(node)
    }
}

impl PagesMut for Pager {
    fn insert(&mut self, node: u64, bytes: &[u8]) -> Result<()> {
        self.storage.insert(node as i64, bytes);
        self.size += ROW_OVERHEAD + bytes.len() as u64;
        Ok(())
    }

    fn remove(&mut self, node: u64) -> Result<()> {
        self.size = self.size.saturating_sub(self.storage.delete(node as i64));
        Ok(())
    }
}
