//! `recon.report`: what a call found, did and cost.

use std::cell::RefCell;

use recon_core::difference::Difference;
use recon_core::row::Layout;
use recon_core::space::Space;
use recon_sql::connection::Traffic;
use recon_sql::repair::{Compared, Outcome};
use recon_sql::report::parts;
use serde_json::json;

use crate::pg::datum::Value;

thread_local! {
    static LAST: RefCell<Option<Report>> = const { RefCell::new(None) };
}

#[derive(Clone, Default)]
pub struct Report {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    pub skipped: u64,
    pub missing: u64,
    pub extra: u64,
    pub changed: u64,
    pub local_rows: Option<i64>,
    pub remote_rows: Option<i64>,
    pub traffic: Traffic,
    pub method: &'static str,
    pub resolution: f64,
    pub seconds: f64,
    pub details: serde_json::Map<String, serde_json::Value>,
    /// The peer, without any password.
    pub peer: Option<String>,
    /// Why most rows differ, for the hint of a guard.
    pub advice: Option<String>,
}

impl Report {
    /// Begins a call's report. If the call fails, `recon.last_run()` has none.
    pub fn begin(method: &'static str) -> Report {
        LAST.set(None);
        Report { method, ..Report::default() }
    }

    pub fn last() -> Option<Report> {
        LAST.with_borrow(Clone::clone)
    }

    pub fn remember(self) {
        LAST.set(Some(self));
    }

    pub fn count(&mut self, difference: &Difference) {
        *match difference {
            Difference::Missing { .. } => &mut self.missing,
            Difference::Extra { .. } => &mut self.extra,
            Difference::Changed { .. } => &mut self.changed,
        } += 1;
    }

    pub fn detail(&mut self, name: &str, value: impl serde::Serialize) {
        self.details.insert(name.into(), json!(value));
    }

    /// Says in the details what each part was compared by.
    pub fn parts(&mut self, first: &[String], space: Space, layout: &Layout) {
        self.details.extend(parts(first, space, layout).map(|parts| ("parts".into(), parts)));
    }

    pub fn values(&self) -> Vec<Value> {
        let counts = |counts: &[u64]| counts.iter().map(|&count| Value::of(count as i64)).collect::<Vec<_>>();
        [
            counts(&[self.inserted, self.updated, self.deleted, self.skipped, self.missing, self.extra, self.changed]),
            vec![Value::of(self.local_rows), Value::of(self.remote_rows)],
            counts(&[self.traffic.sent, self.traffic.received, self.traffic.round_trips]),
            vec![Value::text(self.method), Value::of(self.resolution), Value::of(self.seconds)],
            vec![Value::jsonb(&json!(self.details).to_string())],
        ]
        .concat()
    }

    /// What a repair's guards go by.
    pub fn compared(&self) -> Compared<'_> {
        Compared { rows: self.local_rows.unwrap_or(0) as u64, advice: self.advice.as_deref() }
    }

    /// Has it speak of the remote table as if that were the local one.
    pub fn reverse(&mut self) {
        std::mem::swap(&mut self.missing, &mut self.extra);
        std::mem::swap(&mut self.local_rows, &mut self.remote_rows);
    }

    pub fn conclude_repair(&mut self, Outcome { done, skipped }: Outcome, dry_run: bool) {
        (self.inserted, self.updated, self.deleted, self.skipped) =
            (done.inserted, done.updated, done.deleted, skipped);
        self.seconds = crate::progress::seconds();
        self.detail("dry_run", dry_run);
    }

    /// Adds a repair to the log behind `recon.runs`.
    pub fn log(&self, table: &str) {
        crate::log::add(self.values(), table, self.peer.as_deref());
    }
}
