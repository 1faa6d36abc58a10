//! `recon.track`, `recon.refresh` and `recon.untrack`, and the functions behind `recon.tracked` and the triggers.

use pgrx::pg_sys::{self, Datum};
use recon_core::Result;
use serde_json::json;

use super::null_argument;
use crate::pg::call::{Call, export};
use crate::pg::datum::Value;
use crate::pg::error::OrRaise;
use crate::progress::Stopwatch;
use crate::table::Given;
use crate::tracking::{self, Listed};

export!(track, refresh, untrack, tracked, note, sweep);

/// What a function returns for `void`, and a trigger for no row.
const NOTHING: Option<Datum> = Some(Datum::null());

fn flag(call: Call, name: &str) -> Result<bool> {
    call.get(name).ok_or_else(|| null_argument(name, "Give true or false, or leave it out."))
}

fn track(call: Call) -> Option<Datum> {
    let (_stopwatch, given) = (Stopwatch::start(), Given::read(call, call.get("tolerance")));
    tracking::track(call.get("rel"), given, call.get("seed").unwrap_or(0), flag(call, "build").or_raise()).or_raise();
    NOTHING
}

fn refresh(call: Call) -> Option<Datum> {
    let (_stopwatch, rebuild) = (Stopwatch::start(), flag(call, "rebuild").or_raise());
    let rows = match call.get("rel") {
        Some(table) => tracking::refresh(table, rebuild).or_raise(),
        None => tracking::refresh_all(rebuild),
    };
    Some((rows as i64).into())
}

fn untrack(call: Call) -> Option<Datum> {
    tracking::untrack(call.get("rel")).or_raise();
    NOTHING
}

fn tracked(call: Call) -> Option<Datum> {
    let mut result = call.result_set();
    for Listed { table, definition, rows, refreshed, pending, bytes, reason } in tracking::list() {
        let count = |count: Option<u64>| Value::of(count.map(|count| count as i64));
        result.push(&[
            Value { type_oid: pg_sys::REGCLASSOID, datum: Some(table.into()) },
            Value::of(definition.as_ref().map(|definition| definition.first_tolerance)),
            count(rows),
            count(pending),
            count(bytes),
            Value { type_oid: pg_sys::TIMESTAMPTZOID, datum: refreshed.map(Datum::from) },
            Value::of(reason.is_none()),
            reason.map_or(Value::null(pg_sys::TEXTOID), |reason| Value::text(&reason)),
            Value::jsonb(&definition.map_or_else(|| json!({}), |it| details(it.given, it.seed)).to_string()),
        ]);
    }
    None
}

/// The arguments of `recon.track`.
fn details(given: Given, seed: i64) -> serde_json::Value {
    let mut details = json!(given);
    details["seed"] = seed.into();
    details
}

fn note(call: Call) -> Option<Datum> {
    tracking::note_row(call).or_raise();
    NOTHING
}

fn sweep(_: Call) -> Option<Datum> {
    if !crate::pg::scope::is_read_only() {
        tracking::sweep();
    }
    NOTHING
}
