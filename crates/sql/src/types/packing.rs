//! Vectors that are compared exactly, or only copied, as fields in binary. Their text is two to three times as long.

use std::ops::Range;

use recon_core::canonical::BINARY;

use super::Type;
use super::numbers::Number;
use super::storage::Kind;

/// Where the binary form of an array has its elements' type, whose OID differs from one database to another.
pub const ELEMENT_TYPE: Range<usize> = 8..12;

/// Where it says whether it is stored with a bitmap of NULLs, which an array keeps once it has held one.
const NULL_FLAG: Range<usize> = 4..8;

/// What follows [`BINARY`] in a field.
#[derive(Clone, Copy)]
pub enum Packing {
    /// A list of floats is its numbers, little-endian. Any other array of them stays text.
    Floats(Number),
    /// The form of binary COPY.
    Sent { is_array: bool },
}

impl Type {
    pub fn packing(&self) -> Option<Packing> {
        match self.vector_kind()? {
            Kind::Array(number @ (Number::Float4 | Number::Float8)) => Some(Packing::Floats(number)),
            Kind::Array(_) | Kind::Absent | Kind::Scalars | Kind::Point | Kind::Bytea | Kind::Bigint => None,
            kind => Some(Packing::Sent { is_array: matches!(kind, Kind::Tokens { .. }) }),
        }
    }
}

/// The field of what a type's send function gave.
pub fn sent_field(sent: &[u8], is_array: bool) -> Vec<u8> {
    let mut field = [&[BINARY], sent].concat();
    if let Some(local) = field[1..].get_mut(NULL_FLAG.start..ELEMENT_TYPE.end).filter(|_| is_array) {
        local.fill(0);
    }
    field
}

/// Turns a field of floats from one byte order to the other.
pub fn swap_bytes(field: &mut [u8], number: Number) {
    field[1..].chunks_mut(if number == Number::Float4 { 4 } else { 8 }).for_each(<[u8]>::reverse);
}
