//! `recon._scan` and `recon._serve`, which the other functions call through SQL.

use pgrx::pg_sys::Datum;
use recon_core::row::{Layout, Row};
use recon_core::summary::Summariser;

use crate::pg::call::{Call, export};
use crate::pg::datum;
use crate::pg::error::OrRaise;
use crate::table::{Intake, Task};

export!(scan, serve);

struct Scan {
    reader: Intake,
    summariser: Option<Summariser>,
    /// The layout, if the task is to give keys.
    keys: Option<Layout>,
    fetches: bool,
    out: Vec<u8>,
}

fn scan(call: Call) -> Option<Datum> {
    let mut scan = call.cached(|| {
        let reader = Intake::new(call, 0).or_raise();
        let (task, layout) = (&reader.spec.task, &reader.spec.layout);
        let summariser = match task {
            Task::Summarise(recipe) | Task::SummariseIds(recipe, _) => Some(Summariser::new(recipe, layout).or_raise()),
            _ => None,
        };
        let (keys, fetches) = (matches!(task, Task::Key).then(|| layout.clone()), matches!(task, Task::Fetch(_)));
        Scan { reader, summariser, keys, fetches, out: Vec::new() }
    });
    let Scan { reader, summariser, keys, fetches, out } = &mut *scan;
    let mut row = Row::default();
    // SAFETY: the reader was made for this place in the query.
    let address = unsafe { reader.read(call, &mut row) }.or_raise()?;
    if let Some(layout) = keys {
        return Some(datum::from_bytes(&layout.identity(&row.record)));
    }
    out.clear();
    out.extend_from_slice(&address.to_le_bytes());
    match summariser {
        Some(summariser) => summariser.summarise(&row, out),
        None if *fetches => row.write(out),
        None => {}
    }
    drop(row);
    if let Task::SummariseIds(_, ids) = &reader.spec.task {
        let [_address, id, ..] = out.as_chunks().0 else { return None };
        ids.binary_search(&u64::from_le_bytes(*id)).ok()?;
    }
    Some(datum::from_bytes(out))
}

fn serve(call: Call) -> Option<Datum> {
    Some(datum::from_bytes(&crate::peer::serve(call.get("protocol")?, call.get("request")?).or_raise()))
}
