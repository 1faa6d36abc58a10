//! `recon.report`: what a call found, did and cost.

use std::cell::RefCell;

use pgrx::pg_sys;
use recon_core::difference::Difference;
use serde_json::json;

use crate::pg::datum::Value;
use crate::pg::error::attempt;
use crate::pg::scope::as_role;
use crate::pg::spi::{Query, lookup};

/// How many runs the log keeps.
const KEPT_RUNS: i64 = 10_000;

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
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
    pub round_trips: u64,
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

    /// Adds a repair to the log behind `recon.runs`. It is written as the log's owner, so no role can forge an entry.
    pub fn log(&self, table: &str) {
        let owner =
            "SELECT json_build_array(relowner::int8, current_user) FROM pg_class WHERE oid = 'recon.run_log'::regclass";
        let (owner, role): (u32, String) = lookup(owner, &[]).expect("the extension has its log");
        let peer = self.peer.as_deref().map_or(Value::null(pg_sys::TEXTOID), Value::text);
        let values = [self.values(), vec![Value::text(table), peer, Value::text(&role)]].concat();
        let parameters: Vec<String> = (1..=values.len()).map(|number| format!("${number}")).collect();
        as_role(owner.into(), || {
            let sql = format!("INSERT INTO recon.run_log VALUES ({}, clock_timestamp())", parameters.join(", "));
            Query::write(&sql, &values).run();
            let trim = "DELETE FROM recon.run_log WHERE ctid = ANY (ARRAY(
                            SELECT ctid FROM recon.run_log
                            WHERE ctid = ANY (ARRAY(SELECT ctid FROM recon.run_log ORDER BY finished DESC OFFSET $1))
                            FOR UPDATE SKIP LOCKED))";
            // Under REPEATABLE READ another repair may have trimmed the same rows, which is no reason to fail this one.
            match attempt(|| Query::write(trim, &[Value::of(KEPT_RUNS)]).run()) {
                Err(thrown) if thrown.sqlstate() != "40001" => thrown.rethrow(),
                _ => {}
            }
        });
    }
}
