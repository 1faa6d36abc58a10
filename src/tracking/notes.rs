//! Reads the keys that were written since the last refresh.
//!
//! A note is some keys, each after its length. An empty one says that a row was written whose key is unknown.

use ahash::AHashSet;
use recon_core::random::hash;
use recon_core::tracking::{Key, is_scan_cheaper, key_budget};
use recon_core::wire::Reader;

use super::storage::{NOTES, Storage};
use super::transaction;

pub const UNKNOWN_WRITE: &str = "rows were written or removed whose keys could not be noted";

pub fn keys(note: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut reader = Reader::new(note);
    std::iter::from_fn(move || if reader.rest().is_empty() { None } else { reader.bytes().ok() })
}

/// Visits the stored notes and those that this transaction still holds, until `visit` returns false.
fn each(storage: &Storage, mut visit: impl FnMut(&[u8]) -> bool) {
    if transaction::held_notes(storage.table).iter().all(|note| visit(note)) {
        storage.each(NOTES, |row| {
            crate::pg::check_for_interrupts();
            visit(row.data())
        });
    }
}

/// The distinct keys, for a run over a table that had so many rows, or else why it should scan.
pub fn written(storage: &Storage, rows: u64, memory: usize) -> Result<Vec<Key>, String> {
    let (mut written, mut held, mut obstacle) = (AHashSet::<Key>::new(), 0, None);
    each(storage, |note| {
        for key in keys(note) {
            held += if written.insert(key.into()) { key_budget(key) } else { 0 };
        }
        if note.is_empty() {
            obstacle = Some(UNKNOWN_WRITE.into());
        } else if held > memory / 2 || is_scan_cheaper(written.len() as u64, rows) {
            obstacle = Some(format!("at least {} rows were written since the last refresh", written.len()));
        }
        obstacle.is_none()
    });
    obstacle.map_or_else(|| Ok(written.into_iter().collect()), Err)
}

#[derive(Default)]
pub struct Backlog {
    /// Distinct ones, as far as memory can tell.
    pub keys: u64,
    pub bytes: u64,
    pub has_unknown: bool,
}

impl Backlog {
    pub fn of(storage: &Storage) -> Backlog {
        // A set takes up to this many bytes for a hash, while it grows.
        let most = crate::settings::max_memory() / 32;
        let (mut backlog, mut seen) = (Backlog::default(), AHashSet::new());
        each(storage, |note| {
            for key in keys(note).map(|key| hash(key, 0)) {
                backlog.keys += u64::from(if seen.len() < most { seen.insert(key) } else { !seen.contains(&key) });
            }
            backlog.bytes += note.len() as u64;
            backlog.has_unknown |= note.is_empty();
            true
        });
        backlog
    }
}
