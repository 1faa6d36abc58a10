//! A row as the algorithms see it: a record of exactly compared fields, and a vector.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::edition::Edition;
use crate::part::Part;
use crate::random::{hash, mix};
use crate::space::Space;
use crate::vector::{Coords, Vector};
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{Error, Result, canonical};

/// Finds a row again within one snapshot. Only rows with equal contents may share an address.
pub type Address = u64;

/// Types that correspond share a class, and encode equal values alike up to [`Class::canonical`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Class {
    /// Integers and `numeric`, as decimal text.
    Number,
    /// The text types, as UTF-8.
    Text,
    Float4,
    Float8,
    /// Any other type, by name. Its bytes are compared as they are, but for the types that [`canonical`] knows.
    Other(String),
}

impl Class {
    /// One spelling for each value: no trailing zeros, no negative zero, one NaN.
    #[inline]
    pub fn canonical<'a>(&self, field: &'a [u8]) -> &'a [u8] {
        let float = match self {
            Class::Number => return canonical::decimal(field),
            Class::Float4 => field.try_into().map(|bytes| f64::from(f32::from_be_bytes(bytes))),
            Class::Float8 => field.try_into().map(f64::from_be_bytes),
            _ => return field,
        };
        match float {
            Ok(0.0) => b"0",
            Ok(x) if x.is_nan() => b"NaN",
            _ => field,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Class::Number => "number",
            Class::Text => "text",
            Class::Float4 => "float4",
            Class::Float8 => "float8",
            Class::Other(name) => name,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub class: Class,
}

/// The fields of a record: the key's columns, then the others, each part sorted by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub key: Vec<Column>,
    pub others: Vec<Column>,
    /// This and the rest are not serialised: whatever carries a layout has a version of its own, and adds them.
    #[serde(skip)]
    pub edition: Edition,
    #[serde(skip)]
    pub more: Vec<Part>,
}

/// A field of a record; `None` is NULL.
pub type Field<'a> = Option<&'a [u8]>;

#[inline]
pub fn put_field(record: &mut Vec<u8>, field: Field<'_>) {
    put_varint(record, field.map_or(0, |bytes| bytes.len() as u64 + 1));
    record.extend_from_slice(field.unwrap_or_default());
}

/// The fields of a record. It stops at the first malformed one; [`Layout::check`] is what refuses those.
pub fn fields(record: &[u8]) -> impl Iterator<Item = Field<'_>> {
    let mut reader = Reader::new(record);
    std::iter::from_fn(move || read_field(&mut reader))
}

#[inline(always)]
fn read_field<'a>(reader: &mut Reader<'a>) -> Option<Field<'a>> {
    if reader.rest().is_empty() {
        return None;
    }
    match reader.varint().ok()? {
        0 => Some(None),
        len => reader.take(usize::try_from(len - 1).ok()?).ok().map(Some),
    }
}

impl Layout {
    pub const fn new(key: Vec<Column>, others: Vec<Column>) -> Layout {
        Layout { key, others, edition: Edition::Second, more: Vec::new() }
    }

    /// The space of each part.
    pub fn spaces(&self, first: Space) -> impl Iterator<Item = Space> {
        [first].into_iter().chain(self.more.iter().map(|part| part.space))
    }

    /// Whether two rows count as equal.
    pub fn near(&self, first: Space, a: &Row<'_>, b: &Row<'_>) -> bool {
        self.spaces(first).zip(a.vectors().zip(b.vectors())).all(|(space, (a, b))| space.near(a, b))
            && self.differing(&a.record, &b.record).is_empty()
    }

    pub fn is_keyed(&self) -> bool {
        !self.key.is_empty()
    }

    /// The key's and then the others, in the order of a record's fields.
    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        self.key.iter().chain(&self.others)
    }

    /// Refuses a record from outside that does not have one field a column.
    pub fn check(&self, record: &[u8]) -> Result<()> {
        match (fields(record).count(), self.key.len() + self.others.len()) {
            (found, expected) if found == expected => Ok(()),
            (found, expected) => Err(Error::damaged(format_args!("a row has {found} columns, not {expected}"))),
        }
    }

    fn canonical_fields<'a>(&'a self, record: &'a [u8]) -> impl Iterator<Item = Option<Cow<'a, [u8]>>> {
        self.columns().zip(fields(record)).map(|(column, field)| {
            field.map(|bytes| match (&column.class, self.edition) {
                (Class::Other(name), Edition::Second) => canonical::of(name, bytes),
                (class, _) => class.canonical(bytes).into(),
            })
        })
    }

    /// Hashes of the key and of the whole record. Equal values hash alike however they are spelt.
    #[inline]
    pub fn hashes(&self, record: &[u8], seed: u64) -> (u64, u64) {
        let (mut key, mut all) = (seed, seed);
        for (index, field) in self.canonical_fields(record).enumerate() {
            all = field.map_or_else(|| mix(!all), |bytes| hash(&bytes, all));
            if index < self.key.len() {
                key = all;
            }
        }
        (key, all)
    }

    /// The start of a record that holds its key.
    pub fn key_of<'a>(&self, record: &'a [u8]) -> &'a [u8] {
        let mut reader = Reader::new(record);
        for _ in &self.key {
            read_field(&mut reader);
        }
        &record[..record.len() - reader.rest().len()]
    }

    /// What two rows must share to be the same row: the key, or without one the whole record, in canonical form.
    pub fn identity(&self, record: &[u8]) -> Vec<u8> {
        let count = if self.is_keyed() { self.key.len() } else { self.others.len() };
        let mut identity = Vec::new();
        self.canonical_fields(record).take(count).for_each(|field| put_field(&mut identity, field.as_deref()));
        identity
    }

    /// The indexes in `others` of the columns whose values differ.
    pub fn differing(&self, a: &[u8], b: &[u8]) -> Vec<usize> {
        let pairs = self.canonical_fields(a).zip(self.canonical_fields(b)).skip(self.key.len());
        pairs.enumerate().filter(|(_, (a, b))| a != b).map(|(index, _)| index).collect()
    }

    /// The key for an error message. Only numbers and text can be shown without the host's help.
    pub fn show_key(&self, record: &[u8]) -> String {
        let shown = self.key.iter().zip(fields(record)).map(|(column, field)| match (&column.class, field) {
            (_, None) => format!("{} = NULL", column.name),
            (Class::Number | Class::Text, Some(text)) => format!("{} = {}", column.name, String::from_utf8_lossy(text)),
            _ => column.name.clone(),
        });
        format!("({})", shown.collect::<Vec<_>>().join(", "))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Row<'a> {
    /// The fields of the [`Layout`].
    pub record: Cow<'a, [u8]>,
    /// Fields that a live insert copies and nothing compares.
    pub ignored: Cow<'a, [u8]>,
    pub vector: Vector<'a>,
    /// One for each of [`Layout::more`].
    pub more: Vec<Vector<'a>>,
}

impl<'a> Row<'a> {
    /// The vector of each part.
    #[inline]
    pub fn vectors(&self) -> impl Iterator<Item = &Vector<'a>> {
        [&self.vector].into_iter().chain(&self.more)
    }

    pub fn vectors_mut(&mut self) -> impl Iterator<Item = &mut Vector<'a>> {
        [&mut self.vector].into_iter().chain(&mut self.more)
    }

    /// About how many bytes it takes in a message, without its copied fields.
    #[inline]
    pub fn width(&self) -> usize {
        let bytes = |vector: &Vector<'_>| match &vector.coords {
            Coords::Null => 0,
            Coords::F32(xs) => 4 * xs.len(),
            Coords::F64(xs) => 8 * xs.len(),
            Coords::Sparse(sparse) => 6 * sparse.values.len(),
            Coords::Bits { bytes, .. } => bytes.len(),
        };
        self.record.len() + bytes(&self.vector) + self.more.iter().map(bytes).sum::<usize>() + 4
    }

    pub fn into_owned(self) -> Row<'static> {
        Row {
            record: self.record.into_owned().into(),
            ignored: self.ignored.into_owned().into(),
            vector: self.vector.into_owned(),
            more: self.more.into_iter().map(Vector::into_owned).collect(),
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        put_bytes(out, &self.record);
        put_bytes(out, &self.ignored);
        self.vectors().for_each(|vector| vector.write(out));
    }

    /// The same for a message, in as few bytes as its edition allows.
    pub fn send(&self, edition: Edition, out: &mut Vec<u8>) {
        if edition == Edition::First {
            return self.write(out);
        }
        put_bytes(out, &self.record);
        put_bytes(out, &self.ignored);
        self.vectors().for_each(|vector| vector.write_packed(out));
    }

    /// The bytes need not be trusted.
    pub fn read(reader: &mut Reader<'a>, layout: &Layout) -> Result<Row<'a>> {
        let record = reader.bytes()?;
        layout.check(record)?;
        let (ignored, vector) = (reader.bytes()?.into(), Vector::read(reader)?);
        let more = layout.more.iter().map(|_| Vector::read(reader)).collect::<Result<_>>()?;
        Ok(Row { record: record.into(), ignored, vector, more })
    }

    /// A quick test that two rows are equal at any tolerance. Equal ones may fail it.
    pub fn is_copy_of(&self, other: &Row<'_>) -> bool {
        self.record == other.record
            && self.more.len() == other.more.len()
            && self.vectors().zip(other.vectors()).all(|(a, b)| a.is_copy_of(b))
    }

    /// A hash of everything that is compared, equal for rows that are equal by value.
    pub fn fingerprint(&self, layout: &Layout, seed: u64, scratch: &mut Vec<u8>) -> u64 {
        scratch.clear();
        self.vectors().for_each(|vector| vector.write_canonical(scratch));
        hash(scratch, layout.hashes(&self.record, seed).1)
    }
}
