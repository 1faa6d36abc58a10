//! Has a scan do without the I/O workers of PostgreSQL 18 where they can only slow it.
//!
//! They hide a disk's latency, or copy pages on cores that are idle. If the kernel has the table cached and the scan's own
//! processes take every core, they do neither, and waking one for each read costs a fifth of the scan's time.

use std::fs::File;
use std::io::IoSliceMut;
use std::path::PathBuf;

use pgrx::pg_sys::{self, Oid};
use rustix::io::{ReadWriteFlags, preadv2};

use super::Leaf;
use crate::pg::scope::setting;

/// Below this the choice costs about what it saves. It is also the size from which a scan gets a worker by default.
const LEAST_BYTES: u64 = 8 << 20;
const MOST_LEAVES: usize = 256;

/// A table of which a tenth is on disk passes this many probes once in 30.
const PROBES: usize = 32;

/// The setting for a scan of these leaves, if it is to make its own reads.
pub fn setting_for(leaves: &[Leaf]) -> Option<(&'static str, &'static str)> {
    if pg_sys::PG_VERSION_NUM < 180_000 || leaves.len() > MOST_LEAVES {
        return None;
    }
    let has_workers = setting("io_method") == "worker" && setting("debug_io_direct").is_empty();
    let heaps = leaves.iter().filter(|leaf| has_workers && leaf.is_heap);
    let files: Vec<(PathBuf, u64)> = heaps.flat_map(|leaf| segments(leaf.oid.into())).collect();
    let bytes: u64 = files.iter().map(|(_, size)| size).sum();
    let is_faster = bytes >= LEAST_BYTES
        && takes_every_core(bytes)
        && (0..PROBES).all(|_| is_cached(&files, rand::random_range(0..bytes)));
    is_faster.then_some(("effective_io_concurrency", "0"))
}

/// The planner adds a worker each time that a table triples.
fn takes_every_core(bytes: u64) -> bool {
    // SAFETY: a backend has one thread.
    let workers = unsafe { pg_sys::max_parallel_workers_per_gather as u32 }.min(1 + (bytes / LEAST_BYTES).ilog(3));
    std::thread::available_parallelism().is_ok_and(|cores| cores.get() <= workers as usize + 1)
}

/// The files of a table's rows, each with its size.
fn segments(table: Oid) -> impl Iterator<Item = (PathBuf, u64)> {
    // SAFETY: the function takes any OID, and returns text or NULL.
    let first: Option<String> =
        unsafe { pgrx::direct_function_call(pg_sys::pg_relation_filepath, &[Some(table.into())]) };
    (0..).map_while(move |number| {
        let path = PathBuf::from(if number == 0 { first.clone()? } else { format!("{}.{number}", first.as_ref()?) });
        path.metadata().ok().map(|file| (path, file.len()))
    })
}

/// Whether a byte, counted through all of the files, can be read without waiting.
fn is_cached(files: &[(PathBuf, u64)], mut offset: u64) -> bool {
    for (path, size) in files {
        if offset < *size {
            let read = |file| preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT);
            return File::open(path).is_ok_and(|file| read(file) == Ok(1));
        }
        offset -= size;
    }
    false
}
