//! Datums of vectors to fields in binary, and back.

use pgrx::FromDatum;
use pgrx::pg_sys::{self, Datum};
use recon_core::canonical::BINARY;
use recon_sql::types::packing::{ELEMENT_TYPE, Packing, sent_field, swap_bytes};

use super::array::{Elements, plain_list};
use super::frame::Frame;
use super::numbers::Number;
use super::storage::{Kind, Storage};
use super::{Input, Printer, Type, vector_out};
use crate::pg::datum::{self, Value};

/// A [`Packing`], with what it needs of the server.
pub enum Packer {
    Floats(Number),
    Sent { sender: Printer, is_array: bool },
}

impl Packer {
    /// It must not outlive the current memory context.
    pub fn new(of: &Type) -> Option<Packer> {
        of.packing().map(|packing| match packing {
            Packing::Floats(number) => Packer::Floats(number),
            Packing::Sent { is_array } => Packer::Sent { sender: Printer::new(of, true), is_array },
        })
    }

    /// The field, unless this value has no binary form.
    ///
    /// # Safety
    /// The value must be of the packer's type.
    pub unsafe fn pack(&mut self, value: Datum) -> Option<Vec<u8>> {
        match self {
            Packer::Floats(number) => {
                let mut field = vec![BINARY];
                // SAFETY: by the caller's promise.
                unsafe {
                    match plain_list(datum::bytes(value)) {
                        Some((elements, _)) => field.extend_from_slice(elements),
                        None => put_list(*number, Elements::of(value), &mut field)?,
                    }
                }
                if cfg!(target_endian = "big") {
                    swap_bytes(&mut field, *number);
                }
                Some(field)
            }
            // SAFETY: by the caller's promise.
            Packer::Sent { sender, is_array } => Some(sent_field(unsafe { sender.binary(value) }, *is_array)),
        }
    }

    /// The value of bytes from anywhere, after their mark.
    pub fn unpack(&self, of: &Type, bytes: &[u8]) -> Value {
        let (number, numbers): (_, Vec<f64>) = match *self {
            Packer::Floats(number @ Number::Float4) => {
                (number, bytes.as_chunks().0.iter().map(|&x| f32::from_le_bytes(x).into()).collect())
            }
            Packer::Floats(number) => (number, bytes.as_chunks().0.iter().map(|&x| f64::from_le_bytes(x)).collect()),
            Packer::Sent { is_array, .. } => {
                let mut bytes = bytes.to_vec();
                if let Some(oid) = bytes.get_mut(ELEMENT_TYPE).filter(|_| is_array) {
                    // SAFETY: a catalog lookup.
                    oid.copy_from_slice(&unsafe { pg_sys::get_element_type(of.oid.into()) }.to_u32().to_be_bytes());
                }
                return of.receive(&bytes);
            }
        };
        // The limit on the length of a part does not apply.
        vector_out::array(
            &Storage { kind: Kind::Array(number), types: vec![of.clone()] },
            number,
            &numbers,
            &Frame::default(),
        )
    }
}

/// Appends the numbers of an array that is a plain list in all but its bitmap of NULLs.
///
/// # Safety
/// The elements must be floats of that width.
unsafe fn put_list(number: Number, array: Elements, field: &mut Vec<u8>) -> Option<()> {
    (array.bounds == [1]).then_some(())?;
    for element in array.values {
        // SAFETY: by the caller's promise.
        unsafe {
            match number {
                Number::Float4 => field.extend(f32::from_datum(element?, false)?.to_ne_bytes()),
                _ => field.extend(f64::from_datum(element?, false)?.to_ne_bytes()),
            }
        }
    }
    Some(())
}
