//! Fields and vectors as JSON text, for reading. A value need not fit the local column to be shown.

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::canonical::BINARY;
use recon_core::row::{Class, Column, Field, fields};
use recon_core::vector::{Coords, MAX_DIMENSIONS, Vector, bit};
use recon_sql::types::numbers::array_elements;

use super::Type;
use super::field::Codec;
use super::frame::Frame;
use super::portable::pinned;
use super::storage::{Kind, Storage, spelling};
use crate::pg::datum::{self, Value};
use crate::pg::store::Descriptor;

pub fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Decimal text as a number; NaN and the infinities are strings, as `to_jsonb` has them.
fn number(text: &str) -> String {
    if serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() && text.ends_with(|c: char| c.is_ascii_digit()) {
        text.into()
    } else {
        string(text)
    }
}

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
            (Some(text), None) if self.column.class == Class::Number => number(&String::from_utf8_lossy(text)),
            (Some([BINARY, bytes @ ..]), None) => string(&format!("\\x{}", hex(bytes))),
            (Some(text), None) => string(&String::from_utf8_lossy(text)),
            (_, Some((codec, descriptor))) => {
                let row = descriptor.form(&[codec.get(field)]);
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

/// The vector as one value, or as one for each column if `storage` has several.
pub fn show_vector(vector: &Vector<'_>, storage: Option<&Storage>) -> Result<Vec<String>> {
    let (kind, frame) = (storage.map(|storage| storage.kind), Frame::of(vector)?);
    let single = storage.is_some_and(Storage::is_single);
    let float = |x: f64| match x {
        _ if !x.is_finite() => string(&super::numbers::Number::Float8.print(x)),
        _ if single && (x as f32).is_finite() => (x as f32).to_string(),
        _ => x.to_string(),
    };
    let shown = match (&vector.coords, kind) {
        (Coords::Null, _) => return Ok(vec!["null".into(); storage.map_or(1, |storage| storage.types.len())]),
        (Coords::Bits { bytes, .. }, Some(Kind::Bytea)) => string(&format!("\\x{}", hex(bytes))),
        (Coords::Bits { bytes, len: 64 }, Some(Kind::Bigint)) => {
            bytes.iter().fold(0, |word, &byte| word << 8 | i64::from(byte)).to_string()
        }
        (Coords::Bits { bytes, len }, _) => {
            string(&(0..*len).map(|i| char::from(b'0' + bit(bytes, i))).collect::<String>())
        }
        // Past the length that a dense vector can have, it is shown as pgvector prints it.
        (Coords::Sparse(sparse), _) if sparse.len > MAX_DIMENSIONS => {
            let elements: Vec<_> = sparse.iter().map(|(index, x)| format!("{}:{}", index + 1, float(x))).collect();
            string(&format!("{{{}}}/{}", elements.join(","), sparse.len))
        }
        (coords, _) if coords.is_empty() && !vector.residue.is_empty() => string(&hex(&vector.residue).to_uppercase()),
        (coords, _)
            if frame.z.or(frame.m).is_some()
                && let Some(point) = frame.point(&coords.numbers()) =>
        {
            string(&hex(&point.write()).to_uppercase())
        }
        (coords, _) => {
            let spelt = |field: Field<'_>| field.map_or("null".into(), |text| number(&String::from_utf8_lossy(text)));
            let elements: Vec<String> = match vector.spelling.split_first() {
                Some((&spelling::SCALARS, record)) => fields(record).map(spelt).collect(),
                Some((&spelling::ARRAY, text)) => array_elements(text).map(spelt).collect(),
                _ => coords.numbers().iter().map(|&x| float(x)).collect(),
            };
            if storage.is_some_and(|storage| storage.kind == Kind::Scalars && storage.types.len() == elements.len()) {
                return Ok(elements);
            }
            frame.nest(elements, ['[', ']'])
        }
    };
    Ok(vec![shown])
}
