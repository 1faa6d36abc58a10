//! The numeric types, as coordinates.

use recon_core::row::{Class, Field, put_field};
use recon_core::vector::{Coords, Vector};
use recon_core::wire::put_varint;

use super::geometry::GeoPoint;
use super::storage::{Kind, spelling};
use super::{Type, oid};

/// The type modifier of `numeric(1000, 0)`.
pub const NO_FRACTION: i32 = (1000 << 16) + 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    Float4,
    Float8,
    Int2,
    Int4,
    Int8,
    Numeric,
}

impl Number {
    pub fn of(of: &Type) -> Option<Number> {
        Some(match of.oid {
            oid::FLOAT4 => Number::Float4,
            oid::FLOAT8 => Number::Float8,
            oid::INT2 => Number::Int2,
            oid::INT4 => Number::Int4,
            oid::INT8 => Number::Int8,
            oid::NUMERIC => Number::Numeric,
            _ => return None,
        })
    }

    pub fn integer_bits(self) -> Option<i32> {
        match self {
            Number::Int2 => Some(16),
            Number::Int4 => Some(32),
            Number::Int8 => Some(64),
            _ => None,
        }
    }

    /// Text that the type's input function reads as the nearest value that it has.
    pub fn print(self, x: f64) -> String {
        match self {
            _ if x.is_infinite() => if x > 0.0 { "Infinity" } else { "-Infinity" }.into(),
            Number::Float4 if (x as f32).is_finite() => format!("{:e}", x as f32),
            Number::Float4 | Number::Float8 => format!("{x:e}"),
            Number::Numeric => x.to_string(),
            _ => (x.round() + 0.0).to_string(),
        }
    }
}

/// The elements in the text of an array of numbers.
pub fn array_elements(text: &[u8]) -> impl Iterator<Item = Field<'_>> {
    let body = text.rsplit(|&byte| byte == b'=').next().unwrap_or_default();
    let elements = body.split(|byte| b"{},".contains(byte)).filter(|text| !text.is_empty());
    elements.map(|text| Some(text).filter(|text| text != b"NULL"))
}

/// Coordinates read one at a time, and what a float cannot hold of them.
#[derive(Default)]
pub struct Coordinates {
    pub numbers: Vec<f64>,
    /// The index and the digits of each element that is NULL or is no float's shortest form.
    residue: Vec<u8>,
    /// Whether printing the floats would not give the values back as they were written.
    respelt: bool,
    spelling: Vec<u8>,
}

impl Coordinates {
    #[inline]
    pub fn clear(&mut self) {
        self.numbers.clear();
        self.residue.clear();
        self.spelling.clear();
        self.respelt = false;
    }

    /// The vector, as yet without a frame.
    #[inline]
    pub fn vector(&self) -> Vector<'_> {
        let (spelling, residue) = ((&self.spelling).into(), (&self.residue).into());
        Vector { spelling, residue, ..Coords::F64((&self.numbers).into()).into() }
    }

    /// Keeps the text of each column that was taken in, if the numbers cannot rebuild them.
    #[inline]
    pub fn spell_scalars<'a>(&mut self, texts: impl Iterator<Item = Field<'a>>) {
        if self.respelt {
            self.spelling.push(spelling::SCALARS);
            texts.for_each(|text| put_field(&mut self.spelling, text));
        }
    }

    /// The same for an array. A plain one is empty, or a list from index 1.
    #[inline]
    pub fn spell_array<'a>(&mut self, is_plain: bool, text: impl FnOnce() -> &'a [u8]) {
        if self.respelt || !is_plain {
            self.spelling.push(spelling::ARRAY);
            self.spelling.extend_from_slice(text());
        }
    }

    /// Takes in a value of PostGIS as it is sent. Without a frame, a point with more than coordinates has no position.
    pub fn push_shape(&mut self, bytes: &[u8], kind: Kind) {
        match GeoPoint::read(bytes).filter(|point| point.m.is_none() && (point.z.is_none() || kind == Kind::Geometry)) {
            Some(GeoPoint { x, y, z, srid, .. }) => {
                self.numbers.extend([x, y].into_iter().chain(z));
                self.spelling.extend(spelling::of_srid(srid));
            }
            None => self.residue.extend_from_slice(bytes),
        }
    }

    /// Takes in a number as its type prints it; `None` if that is no such text.
    pub fn push_text(&mut self, number: Number, text: Field<'_>) -> Option<()> {
        match (number, text.map(str::from_utf8).transpose().ok()?) {
            (_, None) => self.push_null(),
            (Number::Float4, Some(text)) => self.numbers.push(text.parse::<f32>().ok()?.into()),
            (Number::Float8 | Number::Int2 | Number::Int4, Some(text)) => self.numbers.push(text.parse().ok()?),
            (Number::Int8 | Number::Numeric, Some(text)) => text.parse::<f64>().ok().map(|_| self.push_digits(text))?,
        }
        Some(())
    }

    pub fn push_null(&mut self) {
        self.push_lossy(f64::NAN, None);
    }

    /// Takes in the decimal text of a `bigint` or a `numeric`.
    pub fn push_digits(&mut self, text: &str) {
        let x = text.parse().unwrap_or(f64::NAN);
        let (printed, canonical) = (Number::Numeric.print(x), Class::Number.canonical(text.as_bytes()));
        self.respelt |= printed != text;
        if printed.as_bytes() == canonical { self.numbers.push(x) } else { self.push_lossy(x, Some(canonical)) }
    }

    fn push_lossy(&mut self, x: f64, digits: Option<&[u8]>) {
        put_varint(&mut self.residue, self.numbers.len() as u64);
        put_field(&mut self.residue, digits);
        self.numbers.push(x);
        self.respelt = true;
    }
}
