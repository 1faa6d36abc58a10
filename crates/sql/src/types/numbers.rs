//! The numeric types, as coordinates.

use recon_core::row::{Class, put_field};
use recon_core::wire::put_varint;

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

/// Coordinates read one at a time, and what a float cannot hold of them.
#[derive(Default)]
pub struct Coordinates {
    pub numbers: Vec<f64>,
    /// The index and the digits of each element that is NULL or is no float's shortest form.
    pub residue: Vec<u8>,
    /// Whether printing the floats would not give the values back as they were written.
    pub respelt: bool,
}

impl Coordinates {
    #[inline]
    pub fn clear(&mut self) {
        self.numbers.clear();
        self.residue.clear();
        self.respelt = false;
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
