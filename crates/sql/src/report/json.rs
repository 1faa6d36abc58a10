//! Fields and vectors as JSON text, for reading.

use recon_core::Result;
use recon_core::canonical::BINARY;
use recon_core::row::{Class, Field, fields};
use recon_core::vector::{Coords, MAX_DIMENSIONS, Vector, bit};

use crate::types::frame::Frame;
use crate::types::numbers::{Number, array_elements};
use crate::types::storage::{Kind, Storage, spelling};

pub fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn hex(bytes: &[u8]) -> String {
    hex_simd::encode_to_string(bytes, hex_simd::AsciiCase::Lower)
}

/// Decimal text as a number; NaN and the infinities are strings, as `to_jsonb` has them.
fn number(text: &str) -> String {
    if serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() && text.ends_with(|c: char| c.is_ascii_digit()) {
        text.into()
    } else {
        string(text)
    }
}

/// The fewest digits that read back as the float, or with `single` as its `f32`.
fn push_float(x: f64, single: bool, text: &mut String) {
    let mut buffer = zmij::Buffer::new();
    let digits = match x {
        _ if !x.is_finite() => return text.push_str(&string(&Number::Float8.print(x))),
        _ if single && (x as f32).is_finite() => buffer.format_finite(x as f32),
        _ => buffer.format_finite(x),
    };
    text.push_str(digits.strip_suffix(".0").unwrap_or(digits));
}

/// A field as its own text, without the help of its type.
pub fn show_text(field: &[u8], class: &Class) -> String {
    match field {
        text if *class == Class::Number => number(&String::from_utf8_lossy(text)),
        [BINARY, bytes @ ..] => string(&format!("\\x{}", hex(bytes))),
        text => string(&String::from_utf8_lossy(text)),
    }
}

/// The vector as one value, or as one for each column if `storage` has several.
pub fn show_vector(vector: &Vector<'_>, storage: Option<&Storage>) -> Result<Vec<String>> {
    let (kind, frame) = (storage.map(|storage| storage.kind), Frame::of(vector)?);
    let single = storage.is_some_and(Storage::is_single);
    let float = |x: f64| {
        let mut text = String::new();
        push_float(x, single, &mut text);
        text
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
        // Nearly every vector is a plain list, and a string for each of its numbers would take most of a listing's time.
        (coords, _) if kind != Some(Kind::Scalars) && vector.spelling.is_empty() && vector.frame.is_empty() => {
            let mut list = String::from('[');
            for &x in coords.numbers().iter() {
                push_float(x, single, &mut list);
                list.push(',');
            }
            list.truncate(list.trim_end_matches(',').len());
            list + "]"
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
