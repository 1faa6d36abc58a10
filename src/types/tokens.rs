//! Reads and writes arrays of pgvector's dense types.

use half::f16;
use pgrx::pg_sys::{self, Datum};
use recon_core::Result;
use recon_core::vector::check_length;
use recon_sql::types::tokens::frame;

use super::array::Elements;
use super::frame::Frame;
use super::{Input, Type};
use crate::pg::datum::{self, Value};

/// pgvector begins a dense vector with two 16-bit words: its length, and zero.
const HEADER: usize = 4;

/// Appends the numbers of an array, with a NaN for a member that is NULL, and returns its frame with its bounds.
///
/// # Safety
/// `value` must be an array of `halfvec` if `half`, and else of `vector`.
pub unsafe fn read(value: Datum, half: bool, numbers: &mut Vec<f32>) -> Result<Frame> {
    // SAFETY: by the caller's promise.
    let array = unsafe { Elements::of(value) };
    let mut members = Vec::with_capacity(array.values.len());
    for member in &array.values {
        let before = numbers.len();
        // SAFETY: by the caller's promise.
        match member.map(|member| unsafe { datum::bytes(member) }.get(HEADER..).unwrap_or_default()) {
            Some(bytes) if half => numbers.extend(bytes.as_chunks().0.iter().map(|&x| f16::from_ne_bytes(x).to_f32())),
            Some(bytes) => numbers.extend(bytes.as_chunks().0.iter().map(|&x| f32::from_ne_bytes(x))),
            None => numbers.push(f32::NAN),
        }
        members.push(member.map_or(0, |_| (numbers.len() - before) as u32));
        check_length(numbers.len(), false)?;
    }
    Ok(frame(&array.lengths, array.bounds, members))
}

/// The array of type `of` with these numbers; `None` if their frame gives it no members.
pub fn write(of: &Type, half: bool, numbers: &[f64], frame: &Frame) -> Option<Value> {
    let (lengths, members) = frame.of_members(numbers.len())?;
    // SAFETY: a catalog lookup.
    let element = unsafe { pg_sys::get_element_type(of.oid.into()) };
    // This is the binary form of COPY, which the types check as they read it.
    let bounds = frame.bounds.iter().map(|&bound| bound as u32).chain(std::iter::repeat(1));
    let ranges = lengths.iter().zip(bounds).flat_map(|(&len, bound)| [len, bound]);
    let header = [lengths.len() as u32, members.contains(&0).into(), element.to_u32()].into_iter().chain(ranges);
    let (mut bytes, mut rest): (Vec<u8>, _) = (header.flat_map(u32::to_be_bytes).collect(), numbers);
    for len in members {
        let member = rest.split_off(..len.max(1) as usize)?;
        if len == 0 {
            bytes.extend((-1i32).to_be_bytes());
            continue;
        }
        bytes.extend((HEADER as u32 + len * if half { 2 } else { 4 }).to_be_bytes());
        bytes.extend([u16::try_from(len).ok()?, 0].into_iter().flat_map(u16::to_be_bytes));
        match half {
            true => bytes.extend(member.iter().flat_map(|&x| f16::from_f64(x).to_be_bytes())),
            false => bytes.extend(member.iter().flat_map(|&x| (x as f32).to_be_bytes())),
        }
    }
    Some(of.receive(&bytes))
}
