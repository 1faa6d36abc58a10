//! Vectors as the text of their columns. Each number has the fewest digits that read back as it.

use half::f16;
use recon_core::Result;
use recon_core::row::fields;
use recon_core::space::Space;
use recon_core::sparse::Sparse;
use recon_core::vector::{Coords, MAX_DIMENSIONS, MAX_NUMBERS, Vector, bit};
use recon_core::wire::Reader;

use crate::types::Type;
use crate::types::frame::Frame;
use crate::types::numbers::Number;
use crate::types::storage::{Kind, Storage, spelling};

/// A text for each of the vector's columns.
pub fn texts(storage: &Storage, vector: &Vector<'_>) -> Result<Vec<Option<String>>> {
    if matches!(vector.coords, Coords::Null) || storage.kind == Kind::Absent {
        return Ok(vec![None; storage.types.len()]);
    }
    let (len, misfit) = (vector.coords.len(), || storage.misfit(vector));
    let dense = |numbers: &[f64]| list(numbers.iter().map(|&x| rounded(storage, 0, x)), Number::Float4, ['[', ']']);
    let text = match (storage.kind, &vector.coords) {
        (Kind::BitString, Coords::Bits { bytes, .. }) => (0..len).map(|at| char::from(b'0' + bit(bytes, at))).collect(),
        (Kind::Bytea, Coords::Bits { bytes, .. }) if len % 8 == 0 => format!("\\x{}", hex(bytes)),
        (Kind::Bigint, Coords::Bits { bytes, len: 64 }) => {
            i64::from_be_bytes(bytes[..].try_into().map_err(|_| misfit())?).to_string()
        }
        (Kind::BitString | Kind::Bytea | Kind::Bigint, _) | (_, Coords::Bits { .. }) => return Err(misfit()),
        (Kind::Geometry | Kind::Geography, _) if len == 0 && !vector.residue.is_empty() => hex(&vector.residue),
        _ if len == 0 && !vector.residue.is_empty() => return Err(misfit()),
        (Kind::Sparsevec, coords) => sparse(coords.sparse().iter(), len),
        (Kind::Vector | Kind::Halfvec, _) if len > MAX_DIMENSIONS => return Err(misfit()),
        _ if len > MAX_NUMBERS => return Err(misfit()),
        (Kind::Vector | Kind::Halfvec, coords) => dense(&coords.numbers()),
        (Kind::Tokens { .. }, coords) => {
            tokens(&coords.numbers(), Frame::to_write(vector)?, dense).ok_or_else(misfit)?
        }
        (Kind::Scalars, _) if len == storage.types.len() => return Ok(scalars(storage, vector)),
        (Kind::Array(number), coords) => {
            match (vector.spelling.strip_prefix(&[spelling::ARRAY]), Frame::to_write(vector)?) {
                (Some(text), _) => String::from_utf8_lossy(text).into(),
                (None, frame) if frame.members.is_empty() => {
                    frame.array(coords.numbers().iter().map(|&x| print(number, x)).collect())
                }
                _ => return Err(misfit()),
            }
        }
        (Kind::Point, coords) if len == 2 => list(coords.numbers().iter().copied(), Number::Float8, ['(', ')']),
        (Kind::Geometry | Kind::Geography, coords) => {
            let mut point = Frame::of(vector)?.point(&coords.numbers()).ok_or_else(misfit)?;
            point.srid = spelling::srid(vector).unwrap_or(point.srid);
            hex(&point.write())
        }
        _ => return Err(misfit()),
    };
    Ok(vec![Some(text)])
}

/// Arithmetic makes NaNs with the sign bit set. No server prints the sign, but a float's input function reads it.
pub fn print(number: Number, x: f64) -> String {
    let is_signed = x.is_nan() && x.is_sign_negative() && matches!(number, Number::Float4 | Number::Float8);
    if is_signed { "-NaN".into() } else { number.print(x) }
}

pub fn hex(bytes: &[u8]) -> String {
    hex_simd::encode_to_string(bytes, hex_simd::AsciiCase::Lower)
}

pub fn list(numbers: impl IntoIterator<Item = f64>, number: Number, [open, close]: [char; 2]) -> String {
    format!("{open}{}{close}", numbers.into_iter().map(|x| print(number, x)).collect::<Vec<_>>().join(","))
}

pub fn sparse(elements: impl Iterator<Item = (u32, f64)>, len: usize) -> String {
    let elements = elements.filter(|&(_, x)| x as f32 != 0.0);
    let elements: Vec<_> =
        elements.map(|(at, x)| format!("{}:{}", u64::from(at) + 1, Number::Float4.print(x))).collect();
    format!("{{{}}}/{len}", elements.join(","))
}

fn tokens(mut numbers: &[f64], frame: Frame, dense: impl Fn(&[f64]) -> String) -> Option<String> {
    let (lengths, members) = frame.of_members(numbers.len())?;
    let members = members.into_iter().map(|len| {
        let member = numbers.split_off(..len.max(1) as usize)?;
        Some(if len == 0 { "NULL".into() } else { format!("\"{}\"", dense(member)) })
    });
    let bounds = frame.bounds.iter().copied().take(lengths.len()).collect();
    Some(Frame { shape: lengths.into(), bounds, ..Frame::default() }.array(members.collect::<Option<_>>()?))
}

fn scalars(storage: &Storage, vector: &Vector<'_>) -> Vec<Option<String>> {
    let mut spelt = vector.spelling.strip_prefix(&[spelling::SCALARS]).map(fields);
    let numbers = vector.coords.numbers();
    let columns = storage.types.iter().zip(numbers.iter()).map(|(of, &x)| {
        let number = Number::of(of).expect("scalar columns are numbers");
        match spelt.as_mut().and_then(Iterator::next) {
            Some(None) => None,
            Some(Some(text)) if !matches!(number, Number::Float4 | Number::Float8) => {
                Some(String::from_utf8_lossy(text).into())
            }
            _ => Some(print(number, x)),
        }
    });
    columns.collect()
}

/// Whether the vector is still within its tolerance once it is stored. Asking the server would fetch every row again.
pub fn fits(storage: &Storage, vector: &Vector<'_>, space: Space) -> bool {
    let coords = match &vector.coords {
        _ if storage.has_srids() => return true,
        Coords::Null | Coords::Bits { .. } => return true,
        Coords::Sparse(sparse) => {
            let elements = sparse.iter().map(|(at, x)| (at, rounded(storage, at as usize, x)));
            let (indexes, values): (Vec<_>, Vec<_>) = elements.filter(|&(_, x)| x != 0.0).unzip();
            Coords::Sparse(Sparse { len: sparse.len, indexes: indexes.into(), values: values.into() })
        }
        dense => Coords::F64(dense.numbers().iter().enumerate().map(|(at, &x)| rounded(storage, at, x)).collect()),
    };
    let mut stored = Vector::from(coords);
    if matches!(storage.kind, Kind::Array(_) | Kind::Tokens { .. }) {
        stored.frame = (&*vector.frame).into();
    }
    if keeps_residue(storage, &vector.residue) {
        stored.residue = (&*vector.residue).into();
    }
    space.near(vector, &stored)
}

/// The type that holds a coordinate, if it is a number of SQL's.
fn holder(storage: &Storage, index: usize) -> Option<(Number, &Type)> {
    match storage.kind {
        Kind::Array(number) => Some((number, &storage.types[0])),
        Kind::Scalars => storage.types.get(index).and_then(|of| Some((Number::of(of)?, of))),
        _ => None,
    }
}

/// The decimal places that a type rounds to, which may be fewer than none.
fn scale(number: Number, of: &Type) -> Option<i32> {
    match number {
        // The scale is the modifier's low 11 bits, with their sign.
        Number::Numeric if of.modifier >= 0 => Some((of.modifier - 4) << 21 >> 21),
        _ => number.integer_bits().map(|_| 0),
    }
}

/// The nearest number that the storage holds at an index.
fn rounded(storage: &Storage, index: usize, x: f64) -> f64 {
    match (storage.kind, holder(storage, index)) {
        (Kind::Halfvec | Kind::Tokens { half: true }, _) => f16::from_f64(x).into(),
        (Kind::Vector | Kind::Sparsevec | Kind::Tokens { .. }, _) | (_, Some((Number::Float4, _))) => (x as f32).into(),
        (_, holder) => match holder.and_then(|(number, of)| scale(number, of)) {
            Some(places @ 1..) => format!("{x:.*}", places as usize).parse().unwrap_or(x),
            Some(places) => (x / 10f64.powi(-places)).round() * 10f64.powi(-places),
            None => x,
        },
    }
}

/// Whether the storage holds the NULLs, and the digits past a float's, that a residue lists.
fn keeps_residue(storage: &Storage, residue: &[u8]) -> bool {
    let mut reader = Reader::new(residue);
    while let (Ok(index), Ok(length)) = (reader.varint(), reader.varint()) {
        let digits = reader.take(length.saturating_sub(1) as usize).unwrap_or_default();
        let places = digits.iter().rev().position(|&digit| digit == b'.').unwrap_or(0) as i32;
        let is_kept = holder(storage, index as usize).is_some_and(|(number, of)| {
            length == 0 || scale(number, of).map_or(number == Number::Numeric, |scale| places <= scale)
        });
        if !is_kept {
            return false;
        }
    }
    true
}
