//! The part of a row that is compared by distance, whatever type it came from.

use std::borrow::Cow;

use half::f16;

use crate::error::Cause;
use crate::random::{derive, hash};
use crate::sparse::{MAX_SPARSE_DIMENSIONS, Sparse};
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{Error, Result, exponents};

/// Of a vector that a sketch places, and of any dense vector in the first edition.
pub const MAX_DIMENSIONS: usize = 16_000;
/// Of any dense vector: 1,024 tokens of 256 dimensions.
pub const MAX_NUMBERS: usize = 262_144;
pub const MAX_BITS: usize = 64_000;

#[derive(Clone, Debug, Default)]
pub enum Coords<'a> {
    /// A null, or a table without a vector.
    #[default]
    Null,
    F32(Cow<'a, [f32]>),
    F64(Cow<'a, [f64]>),
    Sparse(Sparse<'a>),
    /// `len` bits, the first in the top of the first byte. The bits past `len` are zero.
    Bits {
        bytes: Cow<'a, [u8]>,
        len: usize,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Vector<'a> {
    pub coords: Coords<'a>,
    /// The host's own form of the value, where the coordinates cannot rebuild it (`1.50`). Never compared.
    pub spelling: Cow<'a, [u8]>,
    /// What the coordinates lose and an exact comparison must see (NULL elements, digits past a float's).
    pub residue: Cow<'a, [u8]>,
    /// What the type says beside the numbers, such as an array's shape or a point's reference system. Vectors in
    /// different frames have no distance, and differ at any tolerance.
    pub frame: Cow<'a, [u8]>,
}

/// Refuses a vector past the limits. `bits` says whether `len` counts bits.
#[inline]
pub fn check_length(len: usize, bits: bool) -> Result<()> {
    let (most, unit) = if bits { (MAX_BITS, "bits") } else { (MAX_NUMBERS, "dimensions") };
    if len <= most { Ok(()) } else { Err(too_long(len, most, unit)) }
}

#[cold]
fn too_long(len: usize, most: usize, unit: &str) -> Error {
    Cause::Limit.error(
        format!("a vector has {len} {unit}, and the limit is {most}"),
        "Name another column as vector, which compares this one exactly, or leave it out with ignore.",
    )
}

impl Coords<'_> {
    pub fn len(&self) -> usize {
        match self {
            Coords::Null => 0,
            Coords::F32(xs) => xs.len(),
            Coords::F64(xs) => xs.len(),
            Coords::Sparse(Sparse { len, .. }) | Coords::Bits { len, .. } => *len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn is_bits(&self) -> bool {
        matches!(self, Coords::Bits { .. })
    }

    /// The same coordinates with only their non-zero elements.
    pub fn sparse(&self) -> Cow<'_, Sparse<'_>> {
        match self {
            Coords::Sparse(sparse) => Cow::Borrowed(sparse),
            _ => Cow::Owned(Sparse::of(&self.numbers())),
        }
    }

    /// The coordinates as numbers; bits are 0 and 1. The caller bounds the length of a sparse vector.
    pub fn numbers(&self) -> Cow<'_, [f64]> {
        match self {
            Coords::Null => Cow::Borrowed(&[]),
            Coords::F32(xs) => xs.iter().map(|&x| f64::from(x)).collect(),
            Coords::F64(xs) => Cow::Borrowed(xs),
            Coords::Sparse(sparse) => {
                let mut numbers = Vec::new();
                sparse.spread(&mut numbers);
                numbers.into()
            }
            Coords::Bits { bytes, len } => (0..*len).map(|i| f64::from(bit(bytes, i))).collect(),
        }
    }

    pub fn from_bits(bits: impl ExactSizeIterator<Item = bool>) -> Coords<'static> {
        let len = bits.len();
        let mut bytes = vec![0; len.div_ceil(8)];
        for (i, set) in bits.enumerate() {
            bytes[i / 8] |= u8::from(set) << (7 - i % 8);
        }
        Coords::Bits { bytes: bytes.into(), len }
    }
}

/// A byte's bits count from its most significant.
#[inline]
pub fn bit(bytes: &[u8], index: usize) -> u8 {
    bytes[index / 8] >> (7 - index % 8) & 1
}

const NULL: u8 = 0;
const F32: u8 = 1;
const F64: u8 = 2;
const BITS: u8 = 3;
/// Set in the tag when a spelling and a residue follow the coordinates.
const ANNOTATED: u8 = 4;
/// Set in the tag when a frame comes last.
const FRAMED: u8 = 8;
/// Set in the tag of floats when indexes come before them.
const SPARSE: u8 = 16;
/// Set in the tag of dense `f32` whose [`exponents`] are packed.
const PACKED: u8 = 32;
/// Set in the tag of dense `f32` that are written as `f16`, which holds each of them exactly.
const HALVED: u8 = 64;

impl<'a> From<Coords<'a>> for Vector<'a> {
    fn from(coords: Coords<'a>) -> Self {
        Vector { coords, ..Vector::default() }
    }
}

impl Vector<'_> {
    pub fn into_owned(self) -> Vector<'static> {
        let coords = match self.coords {
            Coords::Null => Coords::Null,
            Coords::F32(xs) => Coords::F32(xs.into_owned().into()),
            Coords::F64(xs) => Coords::F64(xs.into_owned().into()),
            Coords::Sparse(sparse) => Coords::Sparse(sparse.into_owned()),
            Coords::Bits { bytes, len } => Coords::Bits { bytes: bytes.into_owned().into(), len },
        };
        let [spelling, residue, frame] = [self.spelling, self.residue, self.frame].map(|part| part.into_owned().into());
        Vector { coords, spelling, residue, frame }
    }

    /// Most frames are empty, and `memcmp` can take 100 ns over the dangling pointers of two empty slices.
    #[inline]
    pub fn has_frame_of(&self, other: &Vector<'_>) -> bool {
        self.frame.len() == other.frame.len() && (self.frame.is_empty() || self.frame == other.frame)
    }

    /// A quick test that two dense vectors are equal at any tolerance. Equal ones may fail it.
    pub fn is_copy_of(&self, other: &Vector<'_>) -> bool {
        let has_same_coords = match (&self.coords, &other.coords) {
            (Coords::Null, Coords::Null) => true,
            (Coords::F32(xs), Coords::F32(ys)) => are_same(xs, ys),
            (Coords::F64(xs), Coords::F64(ys)) => are_same(xs, ys),
            _ => false,
        };
        has_same_coords && self.residue.is_empty() && other.residue.is_empty() && self.has_frame_of(other)
    }

    /// Adds to a hash what a vector that has a position, of so many dimensions, must share exactly with its twin.
    #[inline]
    pub fn exact_part(&self, before: u64, dimensions: usize) -> u64 {
        let exact = derive(before, dimensions as u64);
        if self.frame.is_empty() { exact } else { hash(&self.frame, exact) }
    }

    /// Appends the vector without loss. The same numbers give the same bytes in either float width.
    pub fn write(&self, out: &mut Vec<u8>) {
        write_parts(&self.coords, &self.spelling, self, out);
    }

    /// The same in fewer bytes, which release 0.1.0 does not read.
    pub fn write_packed(&self, out: &mut Vec<u8>) {
        let is_plain = self.spelling.is_empty() && self.residue.is_empty() && self.frame.is_empty();
        match &self.coords {
            Coords::F32(xs) if is_plain && xs.iter().all(|&x| f16::from_f32(x).to_f32().to_bits() == x.to_bits()) => {
                out.push(HALVED | F32);
                put_varint(out, xs.len() as u64);
                xs.iter().for_each(|&x| out.extend(f16::from_f32(x).to_le_bytes()));
            }
            Coords::F32(xs) if is_plain && let Some(top) = exponents::worthwhile(xs) => {
                out.push(PACKED | F32);
                put_varint(out, xs.len() as u64);
                exponents::pack(xs, top, out);
            }
            _ => self.write(out),
        }
    }

    /// Appends bytes that are equal exactly when the vectors are equal by value, and both sparse or both not.
    pub fn write_canonical(&self, out: &mut Vec<u8>) {
        let start = out.len();
        write_parts(&self.coords, &[], self, out);
        let irregular = |x: f64| x.is_nan() || x.to_bits() == (-0.0f64).to_bits();
        let respell = match &self.coords {
            Coords::F32(xs) => xs.iter().fold(false, |any, &x| any | x.is_nan() | (x.to_bits() == (-0.0f32).to_bits())),
            Coords::F64(xs) | Coords::Sparse(Sparse { values: xs, .. }) => {
                xs.iter().fold(false, |any, &x| any | irregular(x))
            }
            _ => false,
        };
        if respell {
            out.truncate(start);
            let regular = |xs: &[f64]| xs.iter().map(|x| if x.is_nan() { f64::NAN } else { x + 0.0 }).collect();
            let coords = match &self.coords {
                Coords::Sparse(sparse) => Coords::Sparse(Sparse { values: regular(&sparse.values), ..sparse.clone() }),
                dense => Coords::F64(regular(&dense.numbers())),
            };
            write_parts(&coords, &[], self, out);
        }
    }

    /// Bytes that are equal just when two vectors are exactly equal.
    pub fn canonical(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write_canonical(&mut out);
        out
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Vector<'static>> {
        let tag = reader.byte()?;
        let coords = match tag & !(ANNOTATED | FRAMED) {
            NULL => Coords::Null,
            F32 => {
                Coords::F32(reader.size(MAX_NUMBERS).and_then(|len| floats(reader, len, f32::from_le_bytes))?.into())
            }
            F64 => {
                Coords::F64(reader.size(MAX_NUMBERS).and_then(|len| floats(reader, len, f64::from_le_bytes))?.into())
            }
            kind if kind == HALVED | F32 => {
                let widen = |bytes| f16::from_le_bytes(bytes).to_f32();
                Coords::F32(reader.size(MAX_NUMBERS).and_then(|len| floats(reader, len, widen))?.into())
            }
            kind if kind == PACKED | F32 => {
                Coords::F32(reader.size(MAX_NUMBERS).and_then(|len| exponents::unpack(reader, len))?.into())
            }
            kind if kind == SPARSE | F32 || kind == SPARSE | F64 => {
                let len = reader.size(MAX_SPARSE_DIMENSIONS)?;
                let indexes = Sparse::read_indexes(reader, len)?;
                let values = match kind & !SPARSE {
                    F32 => floats(reader, indexes.len(), |bytes| f32::from_le_bytes(bytes).into())?,
                    _ => floats(reader, indexes.len(), f64::from_le_bytes)?,
                };
                Coords::Sparse(Sparse { len, indexes: indexes.into(), values: values.into() })
            }
            BITS => {
                let len = reader.size(MAX_BITS)?;
                let bytes = reader.take(len.div_ceil(8))?;
                if (len..bytes.len() * 8).any(|i| bit(bytes, i) == 1) {
                    return Err(Error::damaged("a bit string has bits past its end"));
                }
                Coords::Bits { bytes: bytes.to_vec().into(), len }
            }
            _ => return Err(Error::damaged(format_args!("a vector has the unknown tag {tag}"))),
        };
        let mut vector = Vector::from(coords);
        if tag & ANNOTATED != 0 {
            vector.spelling = reader.bytes()?.to_vec().into();
            vector.residue = reader.bytes()?.to_vec().into();
        }
        if tag & FRAMED != 0 {
            vector.frame = reader.bytes()?.to_vec().into();
        }
        Ok(vector)
    }
}

/// Writes a vector with these coordinates and this spelling in place of its own.
fn write_parts(coords: &Coords<'_>, spelling: &[u8], Vector { residue, frame, .. }: &Vector<'_>, out: &mut Vec<u8>) {
    let annotated = !(spelling.is_empty() && residue.is_empty());
    let mut begin = |tag: u8| {
        let tag = if matches!(coords, Coords::Sparse(_)) { tag | SPARSE } else { tag };
        out.push(tag | if annotated { ANNOTATED } else { 0 } | if frame.is_empty() { 0 } else { FRAMED });
        if tag != NULL {
            put_varint(out, coords.len() as u64);
        }
        if let Coords::Sparse(sparse) = coords {
            sparse.write_indexes(out);
        }
    };
    match coords {
        Coords::Null => begin(NULL),
        Coords::F32(xs) => {
            begin(F32);
            out.extend(xs.iter().flat_map(|x| x.to_le_bytes()));
        }
        Coords::F64(xs) | Coords::Sparse(Sparse { values: xs, .. })
            if xs.iter().all(|&x| x.is_nan() || f64::from(x as f32) == x) =>
        {
            begin(F32);
            out.extend(xs.iter().flat_map(|&x| (x as f32).to_le_bytes()));
        }
        Coords::F64(xs) | Coords::Sparse(Sparse { values: xs, .. }) => {
            begin(F64);
            out.extend(xs.iter().flat_map(|x| x.to_le_bytes()));
        }
        Coords::Bits { bytes, .. } => {
            begin(BITS);
            out.extend_from_slice(bytes);
        }
    }
    if annotated {
        put_bytes(out, spelling);
        put_bytes(out, residue);
    }
    if !frame.is_empty() {
        put_bytes(out, frame);
    }
}

/// Unlike `==` on slices, this does not stop early, and so is vectorised.
fn are_same<T: PartialEq>(xs: &[T], ys: &[T]) -> bool {
    xs.len() == ys.len() && xs.iter().zip(ys).fold(true, |all, (x, y)| all & (x == y))
}

fn floats<T, const N: usize>(reader: &mut Reader<'_>, len: usize, from: impl Fn([u8; N]) -> T) -> Result<Vec<T>> {
    Ok(reader.take(len * N)?.as_chunks().0.iter().map(|&bytes| from(bytes)).collect())
}
