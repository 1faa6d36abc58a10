//! A whole row as one `bytea`: the binary form of a record, with an item for each column.

use recon_core::canonical::BINARY;
use recon_core::row::{Class, Row, put_field};
use recon_core::{Error, Result};

use super::sql::{column, fill, printed, utf8};
use super::vectors::{self, Words};
use crate::table::{Description, Relation};
use crate::types::field::{Form, jsonb};
use crate::types::frame::Framing;
use crate::types::numbers::Number;
use crate::types::packing::{Packing, sent_field, swap_bytes};
use crate::types::storage::Storage;
use crate::types::{self, Type, oid};

pub struct RowFormat {
    sql: String,
    compared: Vec<Reading>,
    copied: Vec<Reading>,
    parts: Vec<(Storage, Option<Framing>)>,
}

/// How an item becomes a field.
#[derive(Clone, Copy)]
enum Reading {
    AsItIs,
    Integer,
    AsJsonb,
    Packed(Packing),
}

impl RowFormat {
    pub fn new(description: &Description) -> RowFormat {
        let (mut items, mut attributes) = (Vec::new(), description.attributes());
        let classes = description.layout().columns().map(|column| Some(&column.class));
        let classes = classes.chain(description.copied.iter().map(|_| None));
        let mut compared = Vec::new();
        for (class, own) in classes.zip(&mut attributes) {
            let (item, reading) = field(&column(description, &own.name), own.base_type(), class, description);
            items.push(item);
            compared.push(reading);
        }
        for part in description.parts() {
            let columns = part.columns.iter().zip(&part.storage.types);
            let item = |(name, of): (&String, _)| {
                vectors::item(&column(description, name), of, part.storage.kind, &description.relation)
            };
            items.extend(columns.map(item));
        }
        RowFormat {
            sql: fill("@record_send(ROW(#))", &items.join(",")),
            copied: compared.split_off(description.layout().columns().count()),
            compared,
            parts: description.parts().map(|part| (part.storage.clone(), part.framing)).collect(),
        }
    }

    /// The expression, which names the relation by the description's alias.
    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// The row that a native scan gives, of bytes from anywhere.
    pub fn read(&self, bytes: &[u8]) -> Result<Row<'static>> {
        let items = items(bytes).ok_or_else(malformed)?;
        let mut rest = &items[..];
        let mut take = |count: usize| rest.split_off(..count).ok_or_else(malformed);
        let [record, ignored] = [&self.compared, &self.copied].map(|readings| record(readings, take(readings.len())?));
        let vectors =
            self.parts.iter().map(|(storage, framing)| vectors::read(storage, *framing, take(storage.types.len())?));
        let mut more = vectors.collect::<Result<Vec<_>>>()?;
        if !rest.is_empty() {
            return Err(malformed());
        }
        Ok(Row { record: record?.into(), ignored: ignored?.into(), vector: more.remove(0), more })
    }
}

pub fn malformed() -> Error {
    Error::protocol("a row is malformed")
}

/// The item of a column that is compared as one of `class`, if at all.
fn field(value: &str, of: &Type, class: Option<&Class>, description: &Description) -> (String, Reading) {
    let relation = &description.relation;
    match (of.form(), of.packing().filter(|_| description.binary)) {
        (Form::Integer(_), _) => (value.into(), Reading::Integer),
        (Form::Word(_) | Form::Uuid | Form::Bytea, _) => (value.into(), Reading::AsItIs),
        (Form::Text { .. }, _) => (utf8(&fill("#::@text", value), relation), Reading::AsItIs),
        (_, Some(packing @ Packing::Floats(number))) => (floats(value, of, number, relation), Reading::Packed(packing)),
        (_, Some(packing)) => (value.into(), Reading::Packed(packing)),
        _ => {
            let as_jsonb = of.oid == oid::JSON && class == Some(&jsonb());
            (utf8(&printed(value, of), relation), if as_jsonb { Reading::AsJsonb } else { Reading::AsItIs })
        }
    }
}

/// A list of floats from index 1 without NULLs is [`BINARY`] and its numbers, and any other array its text. An array's
/// own binary form would have a length before each number.
pub fn floats(value: &str, of: &Type, number: Number, relation: &Relation) -> String {
    let send = if number == Number::Float4 { "float4send" } else { "float8send" };
    let list = format!(
        "(SELECT CASE WHEN @array_dims(#)='[1:'||@count(_x)::@text||']' THEN @decode('{BINARY:02x}','hex')||@string_agg(@{send}(_x),'') END \
         FROM @unnest(#) AS _recon(_x))"
    );
    format!("coalesce({},{})", fill(&list, value), utf8(&printed(value, of), relation))
}

/// A record is a count, and then for each item its type, its length and its bytes.
fn items(bytes: &[u8]) -> Option<Vec<Option<&[u8]>>> {
    let mut words = Words(bytes);
    let items = (0..words.word()?).map(|_| words.word().and_then(|_| words.item())).collect::<Option<_>>()?;
    words.0.is_empty().then_some(items)
}

fn record(readings: &[Reading], items: &[Option<&[u8]>]) -> Result<Vec<u8>> {
    let mut record = Vec::new();
    for (reading, &item) in readings.iter().zip(items) {
        let field = match (*reading, item) {
            (Reading::Integer, Some(bytes)) => integer(bytes).ok_or_else(malformed)?.to_string().into_bytes(),
            (Reading::AsJsonb, Some(json)) => types::jsonb::field(json),
            (Reading::Packed(Packing::Sent { is_array }), Some(sent)) => sent_field(sent, is_array),
            (Reading::Packed(Packing::Floats(number)), Some(list @ [BINARY, ..])) => {
                let mut field = list.to_vec();
                swap_bytes(&mut field, number);
                field
            }
            _ => {
                put_field(&mut record, item);
                continue;
            }
        };
        put_field(&mut record, Some(&field));
    }
    Ok(record)
}

fn integer(bytes: &[u8]) -> Option<i64> {
    match bytes.len() {
        2 => bytes.try_into().ok().map(i16::from_be_bytes).map(i64::from),
        4 => bytes.try_into().ok().map(i32::from_be_bytes).map(i64::from),
        _ => bytes.try_into().ok().map(i64::from_be_bytes),
    }
}
