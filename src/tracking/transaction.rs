//! What a transaction keeps for tracking. It gathers written keys in memory, and stores them a few hundred to a row and
//! before it commits or prepares, which costs a bulk load far less than a row for each would.

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Oid, SubTransactionId};
use recon_core::wire::put_bytes;

use super::storage::{NOTES, Storage};
use crate::pg::error::entry;

/// A note is stored once it is this long, which is about the most that PostgreSQL stores without a look at its size.
const NOTE_BYTES: usize = 1900;

/// It is stored only by the subtransaction that made it, whose rollback would also take back any other that it stored.
struct Held {
    storage: Storage,
    level: SubTransactionId,
    note: Vec<u8>,
}

#[derive(Default)]
struct Transaction {
    held: Vec<Held>,
    /// Whether the last chance to store a note later has passed.
    is_ending: bool,
    /// The tables whose tracking it has brought past its own snapshot.
    ahead: Vec<Oid>,
    /// The leaves of the tables whose tracking it has built, each with its storage.
    built: Vec<(Oid, Storage)>,
}

thread_local! {
    static CURRENT: RefCell<Transaction> = RefCell::default();
}

static EARLIER_HOOK: OnceLock<pg_sys::object_access_hook_type> = OnceLock::new();

pub fn install_hooks() {
    // SAFETY: the library is being loaded, and is never unloaded.
    unsafe {
        pg_sys::RegisterXactCallback(Some(on_transaction), std::ptr::null_mut());
        pg_sys::RegisterSubXactCallback(Some(on_subtransaction), std::ptr::null_mut());
        EARLIER_HOOK.get_or_init(|| (&raw mut pg_sys::object_access_hook).replace(Some(on_access)));
    }
}

fn level() -> SubTransactionId {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetCurrentSubTransactionId() }
}

#[inline]
pub fn note(storage: Storage, key: &[u8]) {
    let level = level();
    let is_due = CURRENT.with_borrow_mut(|current| {
        let is_open = |held: &Held| (held.storage, held.level) == (storage, level) && !held.note.is_empty();
        let index = current.held.iter().rposition(is_open).unwrap_or_else(|| {
            current.held.push(Held { storage, level, note: Vec::new() });
            current.held.len() - 1
        });
        put_bytes(&mut current.held[index].note, key);
        current.is_ending || current.held[index].note.len() >= NOTE_BYTES
    });
    if is_due {
        store_notes();
    }
}

/// Notes that a table was written in a way that only a rebuild can follow.
pub fn note_unknown(storage: Storage) {
    let level = level();
    let is_due = CURRENT.with_borrow_mut(|current| {
        if !current.held.iter().any(|held| (held.storage, held.level) == (storage, level) && held.note.is_empty()) {
            current.held.push(Held { storage, level, note: Vec::new() });
        }
        current.is_ending
    });
    if is_due {
        store_notes();
    }
}

pub fn held_notes(table: Oid) -> Vec<Vec<u8>> {
    CURRENT.with_borrow(|current| {
        current.held.iter().filter(|held| held.storage.table == table).map(|held| held.note.clone()).collect()
    })
}

/// Stores the notes of the current subtransaction.
pub fn store_notes() {
    let level = level();
    store(|held| held.level == level);
}

/// If this fails, the subtransaction that wrote the rows fails with it.
fn store(is_due: impl Fn(&Held) -> bool) {
    let due: Vec<Held> = CURRENT.with_borrow_mut(|current| current.held.extract_if(.., |held| is_due(held)).collect());
    for Held { storage, note, .. } in due.into_iter().filter(|held| held.storage.exists()) {
        // SAFETY: the snapshot is popped, here or by the abort.
        unsafe {
            pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
            storage.insert(NOTES, &note);
            pg_sys::PopActiveSnapshot();
        }
    }
}

pub fn mark_ahead(table: Oid) {
    CURRENT.with_borrow_mut(|current| current.ahead.push(table));
}

pub fn is_ahead(table: Oid) -> bool {
    CURRENT.with_borrow(|current| current.ahead.contains(&table))
}

/// TRUNCATE gives a table new storage, by which it is noticed, unless its storage is of this transaction.
pub fn watch_for_truncation(storage: Storage, leaves: impl Iterator<Item = Oid>) {
    CURRENT.with_borrow_mut(|current| current.built.extend(leaves.map(|leaf| (leaf, storage))));
}

unsafe extern "C-unwind" fn on_transaction(event: pg_sys::XactEvent::Type, _: *mut c_void) {
    use pg_sys::XactEvent::{XACT_EVENT_PRE_COMMIT, XACT_EVENT_PRE_PREPARE};
    entry(|| match event {
        XACT_EVENT_PRE_COMMIT | XACT_EVENT_PRE_PREPARE => {
            CURRENT.with_borrow_mut(|current| current.is_ending = true);
            store(|_| true);
        }
        _ => CURRENT.set(Transaction::default()),
    });
}

unsafe extern "C-unwind" fn on_subtransaction(
    event: pg_sys::SubXactEvent::Type,
    level: SubTransactionId,
    _parent: SubTransactionId,
    _: *mut c_void,
) {
    use pg_sys::SubXactEvent::{SUBXACT_EVENT_ABORT_SUB, SUBXACT_EVENT_PRE_COMMIT_SUB};
    entry(|| match event {
        SUBXACT_EVENT_PRE_COMMIT_SUB => store(|held| held.level == level),
        SUBXACT_EVENT_ABORT_SUB => CURRENT.with_borrow_mut(|current| current.held.retain(|held| held.level != level)),
        _ => {}
    });
}

unsafe extern "C-unwind" fn on_access(
    access: pg_sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    if let Some(&Some(earlier)) = EARLIER_HOOK.get() {
        // SAFETY: it gets what this was given, and this frame owns nothing that an error would have to drop.
        unsafe { earlier(access, class, object, part, argument) };
    }
    if access == pg_sys::ObjectAccessType::OAT_TRUNCATE {
        entry(|| {
            let built = CURRENT.with_borrow(|current| current.built.clone());
            built.into_iter().filter(|&(leaf, _)| leaf == object).for_each(|(_, storage)| note_unknown(storage));
        });
    }
}
