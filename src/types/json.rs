//! Fields as JSON text, for reading. A value need not fit the local column to be shown.

use pgrx::pg_sys;
use recon_core::row::{Class, Column, Field};
use recon_sql::report::json::show_text;

use super::Type;
use super::field::Codec;
use super::portable::pinned;
use crate::pg::datum::{self, Value};
use crate::pg::error::{attempt, can_attempt};
use crate::pg::store::Descriptor;

/// Shows the fields of one column.
pub struct Shower {
    pub column: Column,
    /// The type to read a field as, and a row of one such value; `None` shows the field's own text.
    typed: Option<(Codec, Descriptor)>,
}

impl Shower {
    /// Without a local column, a built-in type or one of pgvector is found by its name.
    pub fn new(column: &Column, local: Option<&Type>) -> Shower {
        let built_in = |name: &str| {
            let name = name.strip_suffix("[]").map_or(name.to_string(), |element| format!("_{element}"));
            let sql = "SELECT to_json(oid::int8) FROM pg_type WHERE typname::text = $1 AND typtype IN ('b', 'r', 'm')
                       AND (typnamespace = 'pg_catalog'::regnamespace OR typtype = 'b' AND typname ~ '^_?(|half|sparse)vec')";
            crate::pg::spi::lookup::<u32>(sql, &[Value::text(&name)]).map(pg_sys::Oid::from)
        };
        let oid = match &column.class {
            Class::Number | Class::Text => None,
            Class::Float4 => Some(pg_sys::FLOAT4OID),
            Class::Float8 => Some(pg_sys::FLOAT8OID),
            Class::Other(name) if name == "number[]" => Some(pg_sys::NUMERICARRAYOID),
            // It may be a `json` value that `jsonb` cannot hold.
            Class::Other(name) if name == "jsonb" => Some(pg_sys::JSONOID),
            Class::Other(name) if name == "text[]" => Some(pg_sys::TEXTARRAYOID),
            Class::Other(name) => match local {
                Some(local) if local.kind == 'e' => None,
                Some(local) if local.element().is_some_and(|element| element.kind == 'e') => Some(pg_sys::TEXTARRAYOID),
                Some(local) => Some(local.oid.into()),
                None => built_in(name),
            },
        };
        let typed = oid.map(|oid| (Codec::new(super::of(oid, -1)), Descriptor::new(&[("v".into(), oid)])));
        Shower { column: column.clone(), typed }
    }

    pub fn show(&self, field: Field<'_>) -> String {
        match (field, &self.typed) {
            (None, _) => "null".into(),
            (Some(text), None) => show_text(text, &self.column.class),
            (Some(text), Some((codec, descriptor))) => {
                let Some(value) = read(codec, text) else { return show_text(text, &self.column.class) };
                let row = descriptor.form(&[value]);
                // SAFETY: row_to_json takes a composite value, needs no function information, and returns text.
                let object = exact_floats(|| unsafe {
                    let json = pgrx::direct_function_call_as_datum(pg_sys::row_to_json, &[Some(row)]);
                    datum::to_string(datum::bytes(json.expect("row_to_json is strict")))
                });
                object["{\"v\":".len()..object.len() - 1].into()
            }
        }
    }
}

/// `None` for a composite that the local type cannot hold, as when it has a label that the local enum lacks.
fn read(codec: &Codec, field: &[u8]) -> Option<Value> {
    let is_composite = codec.of.element().unwrap_or(&codec.of).kind == 'c';
    if !(is_composite && can_attempt()) {
        return Some(codec.get(Some(field)));
    }
    attempt(|| codec.get(Some(field))).map_err(|thrown| thrown.is_cancel().then(|| thrown.rethrow())).ok()
}

/// Keeps the caller's time zone, as `to_jsonb` would, and pins the rest.
fn exact_floats<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: a backend has one thread, and `pinned` puts the variable back.
    let zone = unsafe { pg_sys::session_timezone };
    pinned(|| {
        // SAFETY: as above.
        unsafe { pg_sys::session_timezone = zone };
        work()
    })
}
