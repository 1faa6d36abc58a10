//! The text by which an exactly compared column is hashed. A server's own hashes of values confuse unequal ones.

use recon_core::row::Class;

use super::sql::{
    ONCE, bytewise, column, fill, printed, replace_all, sent_in_hex, utf8, without_negative_zeros,
    without_trailing_zeros,
};
use crate::literal;
use crate::table::{Description, Relation};
use crate::types::field::{Form, jsonb};
use crate::types::{Type, oid};

/// Which way a text may err. For most types it errs in neither.
#[derive(Clone, Copy, PartialEq)]
pub enum Grade {
    /// Unequal values have unequal text. So may equal ones that are spelt differently, such as -0 and 0 in a vector.
    Fine,
    /// Equal values have equal text, on any server and in any type of the class. So may, rarely, unequal ones.
    Loose,
}

/// One for each column of the layout.
pub fn field_texts(description: &Description, grade: Grade) -> Vec<String> {
    let columns = description.layout().columns().zip(description.attributes());
    let texts = columns.map(|(compared, own)| {
        field_text(&column(description, &own.name), own.base_type(), &compared.class, &description.relation, grade)
    });
    texts.collect()
}

/// The text of a value of the relation's database that is compared as one of `class`, or NULL.
pub fn field_text(value: &str, of: &Type, class: &Class, relation: &Relation, grade: Grade) -> String {
    bytewise(&match (of.oid, of.form()) {
        (oid::NUMERIC, _) => fill("@trim_scale(#)::@text", value),
        // Adding zero drops the sign of -0.
        (oid::FLOAT4, _) => fill("(#::@float4+'0'::@float4)::@text", value),
        (oid::FLOAT8, _) => fill("(#::@float8+'0'::@float8)::@text", value),
        (oid::BOOL, _) | (_, Form::Integer(_) | Form::Text { .. } | Form::Uuid) => fill("#::@text", value),
        (_, Form::Bytea) => fill("@encode(#,'hex')", value),
        (oid::INTERVAL, _) | (_, Form::Word(_)) => sent_in_hex(value, false),
        (_, Form::Printed { .. }) => of_printed(value, of, class, relation, grade),
    })
}

/// The classes are those that [`recon_core::canonical`] respells.
fn of_printed(value: &str, of: &Type, class: &Class, relation: &Relation, grade: Grade) -> String {
    let text = match printed(value, of) {
        text if of.oid == oid::JSON && *class == jsonb() => as_jsonb(&text, relation, grade),
        text => text,
    };
    let has_floats =
        matches!(class.name().trim_end_matches("[]"), "float4" | "float8" | "point" | "vector" | "halfvec");
    match (class.name(), grade) {
        ("number[]", _) if of.is_integer_array() => text,
        ("number[]" | "numrange" | "numrange[]" | "nummultirange", _) => without_trailing_zeros(&text),
        ("jsonb" | "jsonb[]", Grade::Loose) => in_any_order(&without_trailing_zeros(&text), relation),
        ("hstore" | "tsvector", Grade::Loose) => in_any_order(&text, relation),
        (_, Grade::Loose) if has_floats => without_negative_zeros(&text),
        // Printing these would need settings, and so a serial plan.
        ("daterange" | "tsrange" | "tstzrange", _) if of.oid < oid::FIRST_UNFIXED => sent_in_hex(value, false),
        _ if of.packing().is_some() => sent_in_hex(value, of.is_array),
        _ => text,
    }
}

/// A document that `jsonb` cannot hold stays as it was written, since the cast would fail.
fn as_jsonb(text: &str, relation: &Relation, grade: Grade) -> String {
    let matches = |text: &str, pattern: &str| format!("{text}~*{}", literal(pattern));
    // An escape may also stand for a character that the database's encoding lacks.
    let escape = match (relation.encoding.as_str(), grade) {
        ("UTF8", _) | (_, Grade::Loose) => r"\\u(0000|d[89a-f])",
        _ => r"\\u(0000|(?!00[0-7]))",
    };
    let exponent = "[0-9]e[-+]?0*[1-9][0-9]{4}";
    let unpaired = replace_all(text, r"\\\\|\\u[dD][89abAB]..\\u[dD][c-fC-F]..", "");
    let unquoted = replace_all(text, r#""([^"\\]|\\.)*""#, "");
    format!(
        "CASE WHEN {} AND ({} OR {}) THEN {text} ELSE {} END",
        matches(text, &format!("{escape}|{exponent}")),
        matches(if relation.encoding == "UTF8" || grade == Grade::Loose { &unpaired } else { text }, escape),
        matches(&unquoted, exponent),
        bytewise(&fill("#::@jsonb::@text", text)),
    )
}

/// A server orders a value's members by the bytes of its own encoding, so unless they are ASCII its words are sorted.
fn in_any_order(text: &str, relation: &Relation) -> String {
    format!(
        "CASE WHEN {text}~{} THEN (SELECT pg_catalog.string_agg(_word,' ' ORDER BY {}) \
         FROM (SELECT pg_catalog.regexp_split_to_table({text},'[][{{}}, ]') FROM {ONCE}) AS _recon(_word)) ELSE {text} END",
        literal(r"[^\x01-\x7f]"),
        utf8("_word", relation),
    )
}
