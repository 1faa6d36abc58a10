//! Makes datums of vectors. Nearly all go through the type's own input or receive function, which checks them.

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::row::fields;
use recon_core::simd::largest_f32;
use recon_core::vector::{Coords, MAX_DIMENSIONS, MAX_NUMBERS, Vector};

use super::field::Codec;
use super::frame::Frame;
use super::numbers::Number;
use super::portable::pinned;
use super::storage::{Kind, Storage, spelling};
use super::{Input, tokens};
use crate::pg::datum::{self, Value};

/// A value for each of the vector's columns.
pub fn values(storage: &Storage, vector: &Vector<'_>) -> Result<Vec<Value>> {
    if matches!(vector.coords, Coords::Null) || storage.kind == Kind::Absent {
        return Ok(storage.types.iter().map(|of| Value::null(of.oid.into())).collect());
    }
    let (of, len) = (&storage.types[0], vector.coords.len());
    let length = (len as u32).to_be_bytes();
    let dense_header = [length[2], length[3], 0, 0];
    let value = match (storage.kind, &vector.coords) {
        (Kind::BitString, Coords::Bits { bytes, .. }) => of.receive(&[&length, &**bytes].concat()),
        (Kind::Bytea, Coords::Bits { bytes, .. }) if len % 8 == 0 => of.receive(bytes),
        (Kind::Bigint, Coords::Bits { bytes, len: 64 }) => of.receive(bytes),
        (Kind::BitString | Kind::Bytea | Kind::Bigint, _) | (_, Coords::Bits { .. }) => {
            return Err(storage.misfit(vector));
        }
        (Kind::Geometry | Kind::Geography, _) if len == 0 && !vector.residue.is_empty() => of.receive(&vector.residue),
        (_, _) if len == 0 && !vector.residue.is_empty() => return Err(storage.misfit(vector)),
        (Kind::Sparsevec, coords) => {
            let elements = coords.sparse();
            let elements = elements.iter().map(|(index, x)| (index, x as f32)).filter(|&(_, x)| x != 0.0);
            let (indexes, values): (Vec<u32>, Vec<u32>) = elements.map(|(index, x)| (index, x.to_bits())).unzip();
            let words = [len as u32, indexes.len() as u32, 0].into_iter().chain(indexes).chain(values);
            of.receive(&words.flat_map(u32::to_be_bytes).collect::<Vec<_>>())
        }
        (Kind::Vector | Kind::Halfvec, _) if len > MAX_DIMENSIONS => return Err(storage.misfit(vector)),
        _ if len > MAX_NUMBERS => return Err(storage.misfit(vector)),
        (Kind::Tokens { half }, coords) => tokens::write(of, half, &coords.numbers(), &Frame::to_write(vector)?)
            .ok_or_else(|| storage.misfit(vector))?,
        (Kind::Scalars, _) if len == storage.types.len() => return Ok(scalars(storage, vector)),
        (Kind::Array(number), coords) => match vector.spelling.strip_prefix(&[spelling::ARRAY]) {
            // An integer type cannot read the text of a fraction.
            Some(text) if number.integer_bits().is_none() || !text.contains(&b'.') => pinned(|| of.parse(text)),
            _ => match Frame::to_write(vector)? {
                frame if frame.members.is_empty() => array(storage, number, &coords.numbers(), &frame),
                _ => return Err(storage.misfit(vector)),
            },
        },
        (Kind::Point, coords) if len == 2 => of.receive(&packed(&[], coords, f64::to_be_bytes)),
        (Kind::Vector, Coords::F32(xs)) if is_plain_vector(xs, of.modifier) => {
            // SAFETY: a float has no padding, and bytes need no alignment.
            let (_, bytes, _) = unsafe { xs.align_to::<u8>() };
            let datum = datum::from_pieces(&[&(len as u16).to_ne_bytes(), &[0; 2], bytes]);
            Value { type_oid: of.oid.into(), datum: Some(datum) }
        }
        (Kind::Vector, coords) => of.receive(&packed(&dense_header, coords, |x| (x as f32).to_be_bytes())),
        (Kind::Halfvec, coords) => of.receive(&packed(&dense_header, coords, |x| half::f16::from_f64(x).to_be_bytes())),
        (Kind::Geometry | Kind::Geography, coords) => {
            let mut point = Frame::of(vector)?.point(&coords.numbers()).ok_or_else(|| storage.misfit(vector))?;
            point.srid = spelling::srid(vector).unwrap_or(point.srid);
            of.receive(&point.write())
        }
        _ => return Err(storage.misfit(vector)),
    };
    Ok(vec![value])
}

fn scalars(storage: &Storage, vector: &Vector<'_>) -> Vec<Value> {
    let mut spelt = vector.spelling.strip_prefix(&[spelling::SCALARS]).map(fields);
    let numbers = vector.coords.numbers();
    let columns = storage.types.iter().zip(numbers.iter()).map(|(of, &x)| {
        let number = Number::of(of).expect("scalar columns are numbers");
        match spelt.as_mut().and_then(Iterator::next) {
            Some(None) => Value::null(of.oid.into()),
            Some(Some(text)) if number.integer_bits().is_some() && !text.contains(&b'e') => {
                Codec::new(of.clone()).get(Some(text))
            }
            Some(Some(text)) if number == Number::Numeric => of.parse(text),
            _ => of.parse(number.print(x).as_bytes()),
        }
    });
    columns.collect()
}

pub(super) fn array(storage: &Storage, number: Number, numbers: &[f64], frame: &Frame) -> Value {
    let of = &storage.types[0];
    // SAFETY: a catalog lookup.
    let element = unsafe { pg_sys::get_element_type(of.oid.into()) };
    let printed = || of.parse(frame.array(numbers.iter().map(|&x| number.print(x)).collect()).as_bytes());
    match element {
        _ if *frame != Frame::default() => printed(),
        pg_sys::FLOAT8OID => Value::array(element, numbers.iter().map(|&x| Value::of(x))),
        pg_sys::FLOAT4OID if numbers.iter().all(|&x| (x as f32).is_finite() == x.is_finite()) => {
            Value::array(element, numbers.iter().map(|&x| Value::of(x as f32)))
        }
        _ => printed(),
    }
}

/// Whether pgvector would take these as they are. Its receive function is a third of the cost of staging a row.
fn is_plain_vector(xs: &[f32], modifier: i32) -> bool {
    (1..=MAX_DIMENSIONS).contains(&xs.len())
        && (modifier < 0 || modifier as usize == xs.len())
        && largest_f32(xs).is_finite()
}

fn packed<const N: usize>(header: &[u8], coords: &Coords<'_>, bytes: impl Fn(f64) -> [u8; N]) -> Vec<u8> {
    let mut out = header.to_vec();
    out.extend(coords.numbers().iter().flat_map(|&x| bytes(x)));
    out
}
