//! The log of repairs behind `recon.runs`.
//!
//! It is `recon.run_log`, and an unlogged twin that is written instead while a publication would carry that: a
//! subscriber may lack our tables. Both are used as their owner, so no role can forge an entry or read another's.

mod trim;

use pgrx::pg_sys::{self, Datum};
use serde::Deserialize;

use crate::pg::datum::{self, Value};
use crate::pg::error::warning;
use crate::pg::scope::as_role;
use crate::pg::spi::{Query, lookup};

/// How many runs the two tables keep between them.
const KEPT_RUNS: usize = 10_000;

const LOG: &str = "recon.run_log";
const TWIN: &str = "recon.run_log_unlogged";

#[derive(Deserialize)]
struct LogTables {
    log: u32,
    /// `None` until the extension is updated from 0.1.0.
    twin: Option<u32>,
    owner: u32,
    is_published: bool,
    /// The current role's name.
    role: String,
}

impl LogTables {
    /// Reads the catalogue as it is now, which is what replication goes by, however old the caller's snapshot is.
    fn find() -> LogTables {
        // SAFETY: the snapshot is popped below, or by the abort that follows an error.
        unsafe { pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot()) };
        let tables = lookup(include_str!("tables.sql"), &[Value::text(LOG), Value::text(TWIN)]);
        // SAFETY: it was pushed above.
        unsafe { pg_sys::PopActiveSnapshot() };
        tables.expect("the extension has its log")
    }
}

/// Adds a repair of `table`, given the columns of its report.
pub fn add(report: Vec<Value>, table: &str, peer: Option<&str>) {
    let tables = LogTables::find();
    if tables.is_published && tables.twin.is_none() {
        return warning(
            &format!("this repair is not logged in recon.runs, because a publication would carry {LOG}"),
            "Run ALTER EXTENSION robust_recon UPDATE, which adds a log that stays out of publications.",
        );
    }
    let peer = peer.map_or(Value::null(pg_sys::TEXTOID), Value::text);
    let values = [report, vec![Value::text(table), peer, Value::text(&tables.role)]].concat();
    let parameters: Vec<String> = (1..=values.len()).map(|number| format!("${number}")).collect();
    let target = if tables.is_published { TWIN } else { LOG };
    let sql = format!("INSERT INTO {target} VALUES ({}, clock_timestamp())", parameters.join(", "));
    as_role(tables.owner.into(), || without_triggers(|| Query::write(&sql, &values).run()));

    // What a publication would carry is not even deleted from.
    let all: Vec<u32> = [tables.log].into_iter().chain(tables.twin).collect();
    trim::keep_newest(KEPT_RUNS, &all, |table| table != tables.log || !tables.is_published);
}

/// The current role's runs, oldest first, as an array of the log's rows. `None` if there are none.
pub fn runs() -> Option<Datum> {
    let tables = LogTables::find();
    // SAFETY: it only reads shared state.
    let in_recovery = unsafe { pg_sys::RecoveryInProgress() };
    // A standby has no copy of an unlogged table.
    let twin = if in_recovery || tables.twin.is_none() { String::new() } else { format!("UNION ALL TABLE {TWIN}") };
    // The limit hides the runs that could not be trimmed yet.
    let sql = format!(
        "SELECT array_agg(ROW(run.*)::{LOG} ORDER BY finished)
         FROM (TABLE {LOG} {twin} ORDER BY finished DESC LIMIT {KEPT_RUNS}) AS run WHERE role = $1"
    );
    let mut array = None;
    as_role(tables.owner.into(), || {
        Query::read(&sql, &[Value::text(&tables.role)]).each(&mut |bytes| array = Some(datum::from_bytes(bytes)))
    });
    array
}

/// Any role with the privilege can add a trigger, which would run as the owner. On a replica it does not fire, and only
/// the owner can change that.
fn without_triggers<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the level that is opened is closed below, or by the abort that follows an error.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        let (name, value) = (c"session_replication_role".as_ptr(), c"replica".as_ptr());
        let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_SESSION);
        pg_sys::set_config_option(name, value, context, source, pg_sys::GucAction::GUC_ACTION_SAVE, true, 0, false);
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}
