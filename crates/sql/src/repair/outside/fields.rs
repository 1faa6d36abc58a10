//! Fields as the text that their types read back as the same value, whatever the `DateStyle` and the time zone.

use half::f16;
use recon_core::canonical::BINARY;
use recon_core::error::Cause;
use recon_core::vector::bit;
use recon_core::{Error, Result};

use super::vectors::{hex, list, print, sparse};
use crate::table::Attribute;
use crate::types::field::Form;
use crate::types::frame::Frame;
use crate::types::numbers::Number;
use crate::types::storage::Kind;
use crate::types::{Type, oid};

const MICROSECONDS_A_DAY: i64 = 86_400_000_000;

pub fn text(column: &Attribute, field: &[u8]) -> Result<String> {
    let of = column.base_type();
    let text = match (of.form(), field) {
        (Form::Word(_), _) => word(of, field),
        (Form::Uuid, _) => Some(hex(field)),
        (Form::Bytea, _) => Some(format!("\\x{}", hex(field))),
        (Form::Printed { .. }, [BINARY, bytes @ ..]) => of.vector_kind().and_then(|kind| unpacked(kind, bytes)),
        _ => return String::from_utf8(field.into()).map_err(|_| unencoded(column)),
    };
    text.ok_or_else(|| Error::protocol(format_args!("a value of \"{}\" is no {}", column.name, of.display())))
}

fn unencoded(column: &Attribute) -> Error {
    Cause::TypeMismatch.error(
        format!("a value of \"{}\" is not UTF-8, and cannot be sent as text", column.name),
        "A SQL_ASCII database may hold any bytes. Correct them, or leave the column out with ignore and LOCAL.",
    )
}

fn word(of: &Type, field: &[u8]) -> Option<String> {
    let (short, long) = (field.try_into().ok(), field.try_into().ok());
    Some(match of.oid {
        oid::BOOL => (field != [0]).to_string(),
        oid::FLOAT4 => print(Number::Float4, f32::from_be_bytes(short?).into()),
        oid::FLOAT8 => print(Number::Float8, f64::from_be_bytes(long?)),
        oid::MONEY => {
            let cents = i64::from_be_bytes(long?);
            format!(
                "{}{}.{:02}",
                if cents < 0 { "-" } else { "" },
                cents.unsigned_abs() / 100,
                cents.unsigned_abs() % 100
            )
        }
        oid::DATE => match i32::from_be_bytes(short?) {
            i32::MIN => "-infinity".into(),
            i32::MAX => "infinity".into(),
            days => dated(days.into(), ""),
        },
        _ => match i64::from_be_bytes(long?) {
            i64::MIN => "-infinity".into(),
            i64::MAX => "infinity".into(),
            micros => {
                let (days, time) = (micros.div_euclid(MICROSECONDS_A_DAY), micros.rem_euclid(MICROSECONDS_A_DAY));
                let (seconds, fraction) = (time / 1_000_000, time % 1_000_000);
                // A type without a zone passes over it.
                dated(
                    days,
                    &format!(" {:02}:{:02}:{:02}.{fraction:06}+00", seconds / 3600, seconds / 60 % 60, seconds % 60),
                )
            }
        },
    })
}

/// The day that is so many after 2000-01-01. PostgreSQL's dates run millions of years past those of any calendar crate.
fn dated(days: i64, time: &str) -> String {
    // Counting from 2000-03-01 puts each leap day at the end of a year, of four years, and of the cycle of 400.
    let (cycles, day) = ((days - 60).div_euclid(146_097), (days - 60).rem_euclid(146_097));
    let split = |day: i64, length: i64, last: i64| ((day / length).min(last), day - (day / length).min(last) * length);
    let (centuries, day) = split(day, 36_524, 3);
    let (fours, day) = split(day, 1_461, 24);
    let (years, mut day) = split(day, 365, 3);
    let mut month = 2;
    for length in [31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31] {
        if day < length {
            break;
        }
        (day, month) = (day - length, month + 1);
    }
    let year = 2000 + 400 * cycles + 100 * centuries + 4 * fours + years + month / 12;
    let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
    format!("{year:04}-{:02}-{:02}{time}{era}", month % 12 + 1, day + 1)
}

/// Reads the big-endian words of a type's binary form.
struct Words<'a>(&'a [u8]);

impl Words<'_> {
    fn next(&mut self) -> Option<i32> {
        self.0.split_off(..4)?.try_into().ok().map(i32::from_be_bytes)
    }

    fn take(&mut self, count: i32) -> Option<Vec<i32>> {
        (0..count).map(|_| self.next()).collect()
    }
}

/// A vector that is compared exactly or copied: a list of floats, little-endian, or else the form of binary COPY.
fn unpacked(kind: Kind, bytes: &[u8]) -> Option<String> {
    let mut words = Words(bytes);
    let singles =
        |bytes: &[u8]| bytes.as_chunks().0.iter().map(|&x| f32::from_be_bytes(x).into()).collect::<Vec<f64>>();
    Some(match kind {
        Kind::Array(number @ Number::Float4) => {
            list(bytes.as_chunks().0.iter().map(|&x| f32::from_le_bytes(x).into()), number, ['{', '}'])
        }
        Kind::Array(number) => list(bytes.as_chunks().0.iter().map(|&x| f64::from_le_bytes(x)), number, ['{', '}']),
        Kind::Vector => list(singles(bytes.get(4..)?), Number::Float4, ['[', ']']),
        Kind::Halfvec => list(
            bytes.get(4..)?.as_chunks().0.iter().map(|&x| f16::from_be_bytes(x).into()),
            Number::Float4,
            ['[', ']'],
        ),
        Kind::Sparsevec => {
            let [len, count, _] = words.take(3)?[..] else { return None };
            let indexes = words.take(count)?.into_iter().map(|index| index as u32);
            sparse(indexes.zip(singles(words.0)), len as usize)
        }
        Kind::BitString => {
            let len = usize::try_from(words.next()?).ok().filter(|len| len.div_ceil(8) == words.0.len())?;
            (0..len).map(|index| char::from(b'0' + bit(words.0, index))).collect()
        }
        Kind::Geometry | Kind::Geography => hex(bytes),
        Kind::Tokens { half } => {
            let dimensions = words.take(3)?[0];
            let ranges = words.take(dimensions.checked_mul(2)?)?;
            let (shape, bounds): (Vec<u32>, _) =
                ranges.as_chunks().0.iter().map(|&[len, low]| (len as u32, low)).unzip();
            let mut members = Vec::new();
            while let Some(length) = words.next() {
                members.push(match usize::try_from(length) {
                    Ok(length) => {
                        let kind = if half { Kind::Halfvec } else { Kind::Vector };
                        format!("\"{}\"", unpacked(kind, words.0.split_off(..length)?)?)
                    }
                    Err(_) => "NULL".into(),
                });
            }
            if shape.contains(&0) {
                return None;
            }
            Frame { shape, bounds, ..Frame::default() }.array(members)
        }
        _ => return None,
    })
}
