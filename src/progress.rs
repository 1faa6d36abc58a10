//! Progress by NOTICE, since extensions have no `pg_stat_progress` view. A short run says nothing.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::pg::error::notice;

const FIRST: Duration = Duration::from_secs(5);
const INTERVAL: Duration = Duration::from_secs(10);

thread_local! {
    /// When the running call began, and when its next notice is due.
    static CLOCK: Cell<Option<(Instant, Instant)>> = const { Cell::new(None) };
}

/// Times one call, and lets it report progress while it lives.
pub struct Stopwatch;

impl Stopwatch {
    pub fn start() -> Stopwatch {
        let now = Instant::now();
        CLOCK.set(Some((now, now + FIRST)));
        Stopwatch
    }
}

/// How long the running call has taken.
pub fn seconds() -> f64 {
    CLOCK.get().map_or(0.0, |(start, _)| start.elapsed().as_secs_f64())
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        CLOCK.set(None);
    }
}

/// Says what is being done, if a notice is due.
pub fn tick(doing: impl FnOnce() -> String) {
    let now = Instant::now();
    if let Some((start, _)) = CLOCK.get().filter(|&(_, due)| now >= due) {
        CLOCK.set(Some((start, now + INTERVAL)));
        notice(&format!("robust_recon, after {} s: {}", (now - start).as_secs(), doing()), "");
    }
}

/// A tick for a repair that is about to write so many rows.
pub fn writing(table: &str) -> impl Fn(u64) {
    move |rows| tick(|| format!("writing {rows} rows to {table}"))
}
