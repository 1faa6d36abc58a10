//! Reads vectors from datums. Floats are used where they lie, and nothing is allocated for a row.

use half::slice::{HalfBitsSliceExt, HalfFloatSliceExt};
use pgrx::pg_sys::{self, Datum};
use recon_core::sparse::Sparse;
use recon_core::vector::{Coords, MAX_DIMENSIONS, Vector, check_length};
use recon_core::{Error, Result};
use recon_sql::types::tokens::put_frame;

use super::array::{Elements, plain_list};
use super::frame::Framing;
use super::numbers::{Coordinates, Number, push};
use super::portable::pinned;
use super::storage::{Kind, Storage};
use super::{Printer, tokens};
use crate::pg::datum;

pub struct VectorReader {
    kind: Kind,
    framing: Option<Framing>,
    /// For each column its kind of number, if it has one, and its output function or for PostGIS its send function.
    columns: Vec<(Option<Number>, Printer)>,
    coordinates: Coordinates,
    singles: Vec<f32>,
    halves: Vec<u16>,
    indexes: Vec<u32>,
    /// The bits of a `bigint`.
    word: [u8; 8],
}

impl VectorReader {
    /// It must not outlive the current memory context.
    pub fn new(storage: &Storage, framing: Option<Framing>) -> VectorReader {
        let binary = storage.has_srids();
        VectorReader {
            kind: storage.kind,
            framing,
            columns: storage.types.iter().map(|of| (Number::of(of), Printer::new(of, binary))).collect(),
            coordinates: Coordinates::default(),
            singles: Vec::new(),
            halves: Vec::new(),
            indexes: Vec::new(),
            word: [0; 8],
        }
    }

    /// # Safety
    /// `values` must be of the storage's types, and they and the current memory context must outlive the result.
    #[inline(always)]
    pub unsafe fn read<'a>(&'a mut self, values: &[Option<Datum>]) -> Result<Vector<'a>> {
        let mut vector = Vector::default();
        // SAFETY: by the caller's promise.
        unsafe { self.read_into(values, &mut vector) }.map(|()| vector)
    }

    /// Fills in a vector that is still the default. Moving a whole one would cost a scan a fiftieth of its time.
    ///
    /// # Safety
    /// As [`VectorReader::read`].
    #[inline(always)]
    pub unsafe fn read_into<'a>(&'a mut self, values: &[Option<Datum>], vector: &mut Vector<'a>) -> Result<()> {
        let framing = self.framing;
        // SAFETY: by the caller's promise.
        unsafe { self.read_unframed(values, vector) }?;
        if let Some(framing) = framing {
            framing.apply(vector);
        }
        Ok(())
    }

    /// # Safety
    /// As [`VectorReader::read`].
    #[inline(always)]
    unsafe fn read_unframed<'a>(&'a mut self, values: &[Option<Datum>], vector: &mut Vector<'a>) -> Result<()> {
        let mut put = |read: Result<Vector<'a>>| read.map(|read| *vector = read);
        self.coordinates.clear();
        let value = match (self.kind, values) {
            // SAFETY: by the caller's promise.
            (Kind::Scalars, _) => return put(Ok(unsafe { self.scalars(values) })),
            (_, &[Some(value)]) => value,
            _ => return Ok(()),
        };
        // SAFETY: the kind was chosen by the type, so the datum is stored as each arm reads it.
        let coords = unsafe {
            match self.kind {
                Kind::Array(number) => return put(self.array(number, value)),
                Kind::Geometry | Kind::Geography => return put(Ok(self.geometry(value))),
                Kind::Absent | Kind::Scalars => Coords::Null,
                Kind::Point => Coords::F64((*value.cast_mut_ptr::<[f64; 2]>()).as_slice().into()),
                Kind::BitString => {
                    let (len, bytes) = split::<4>(datum::bytes(value))?;
                    Coords::Bits { bytes: bytes.into(), len: u32::from_ne_bytes(len) as usize }
                }
                Kind::Bytea => {
                    let bytes = datum::bytes(value);
                    Coords::Bits { bytes: bytes.into(), len: 8 * bytes.len() }
                }
                Kind::Bigint => {
                    self.word = (value.value() as u64).to_be_bytes();
                    Coords::Bits { bytes: self.word.as_slice().into(), len: 64 }
                }
                // pgvector begins a dense vector with two 16-bit words: its length, and zero.
                Kind::Vector => Coords::F32(
                    floats(split::<4>(datum::bytes(value))?.1, &mut self.singles, f32::from_ne_bytes).into(),
                ),
                Kind::Halfvec => {
                    let halves = floats(split::<4>(datum::bytes(value))?.1, &mut self.halves, u16::from_ne_bytes);
                    self.singles.resize(halves.len(), 0.0);
                    halves.reinterpret_cast::<half::f16>().convert_to_f32_slice(&mut self.singles);
                    Coords::F32(self.singles.as_slice().into())
                }
                Kind::Sparsevec => return put(self.sparse(datum::bytes(value)).map(Vector::from)),
                Kind::Tokens { half } => return put(self.tokens(half, value)),
            }
        };
        check_length(coords.len(), coords.is_bits())?;
        vector.coords = coords;
        Ok(())
    }

    /// # Safety
    /// As [`VectorReader::read`].
    #[inline]
    unsafe fn scalars(&mut self, values: &[Option<Datum>]) -> Vector<'_> {
        for ((number, _), &value) in self.columns.iter().zip(values) {
            // SAFETY: by the caller's promise.
            unsafe { push(&mut self.coordinates, number.expect("scalar columns are numbers"), value) };
        }
        let texts = self.columns.iter_mut().zip(values).map(|((_, printer), value)| {
            // SAFETY: by the caller's promise.
            value.map(|value| pinned(|| unsafe { printer.text(value) }))
        });
        self.coordinates.spell_scalars(texts);
        self.coordinates.vector()
    }

    /// # Safety
    /// As [`VectorReader::read`].
    #[inline]
    unsafe fn array<'a>(&'a mut self, number: Number, value: Datum) -> Result<Vector<'a>> {
        // SAFETY: by the caller's promise.
        let bytes = unsafe { datum::bytes(value) };
        if let Some((elements, len)) = plain_list(bytes)
            && matches!(number, Number::Float4 | Number::Float8)
        {
            check_length(len, false)?;
            return Ok(Vector::from(match number {
                Number::Float4 => Coords::F32(floats(elements, &mut self.singles, f32::from_ne_bytes).into()),
                _ => Coords::F64(floats(elements, &mut self.coordinates.numbers, f64::from_ne_bytes).into()),
            }));
        }
        // SAFETY: by the caller's promise.
        unsafe {
            let array = Elements::of(value);
            check_length(array.values.len(), false)?;
            array.values.into_iter().for_each(|element| push(&mut self.coordinates, number, element));
            let is_plain = matches!(array.bounds[..], [] | [1]);
            self.coordinates.spell_array(is_plain, || pinned(|| self.columns[0].1.text(value)));
        }
        Ok(self.coordinates.vector())
    }

    /// # Safety
    /// As [`VectorReader::read`].
    unsafe fn tokens(&mut self, half: bool, value: Datum) -> Result<Vector<'_>> {
        self.singles.clear();
        // SAFETY: by the caller's promise.
        let frame = unsafe { tokens::read(value, half, &mut self.singles) }?;
        let mut vector = Vector::from(Coords::F32(self.singles.as_slice().into()));
        if let Some(framing) = self.framing {
            put_frame(frame, framing, &mut vector);
        }
        Ok(vector)
    }

    /// A `sparsevec` is three words (dimensions, count, zero), then the indexes, then the values. Format 1 and
    /// protocol 1 have it dense.
    fn sparse(&mut self, bytes: &[u8]) -> Result<Coords<'_>> {
        let [len, _, _, words @ ..] = bytes.as_chunks::<4>().0 else { return Err(malformed()) };
        let (len, (indexes, values)) = (u32::from_ne_bytes(*len) as usize, words.split_at(words.len() / 2));
        self.indexes.clear();
        self.indexes.extend(indexes.iter().map(|&index| u32::from_ne_bytes(index)));
        if !Sparse::are_indexes(&self.indexes, len) {
            return Err(malformed());
        }
        let values = values.iter().map(|&value| f32::from_ne_bytes(value));
        if self.framing.is_none() && len <= MAX_DIMENSIONS {
            self.singles.clear();
            self.singles.resize(len, 0.0);
            self.indexes.iter().zip(values).for_each(|(&index, value)| self.singles[index as usize] = value);
            return Ok(Coords::F32(self.singles.as_slice().into()));
        }
        self.coordinates.numbers.extend(values.map(f64::from));
        Ok(Coords::Sparse(Sparse { len, indexes: (&self.indexes).into(), values: (&self.coordinates.numbers).into() }))
    }

    /// # Safety
    /// As [`VectorReader::read`].
    unsafe fn geometry(&mut self, value: Datum) -> Vector<'_> {
        // SAFETY: by the caller's promise.
        let bytes = unsafe { self.columns[0].1.binary(value) };
        self.coordinates.push_shape(bytes, self.kind);
        self.coordinates.vector()
    }
}

fn split<const N: usize>(bytes: &[u8]) -> Result<([u8; N], &[u8])> {
    let (header, rest) = bytes.split_first_chunk().ok_or_else(malformed)?;
    Ok((*header, rest))
}

fn malformed() -> Error {
    recon_core::error::Cause::TypeMismatch
        .error("a vector is not stored as its type's name says", "Name another column as vector.")
}

/// The numbers in `bytes`: in place if they are aligned, which a short value in a row may not be.
#[inline]
fn floats<'a, T: Plain, const N: usize>(
    bytes: &'a [u8],
    buffer: &'a mut Vec<T>,
    from: impl Fn([u8; N]) -> T,
) -> &'a [T] {
    prefetch_next_row(bytes);
    // SAFETY: every bit pattern is a value of a `Plain` type.
    if let ([], aligned, []) = unsafe { bytes.align_to() } {
        return aligned;
    }
    buffer.clear();
    buffer.extend(bytes.as_chunks().0.iter().map(|&bytes| from(bytes)));
    buffer
}

/// Lets the next row of a scan load while this value is hashed. A wrong guess costs only the loads.
///
/// A page is filled from its end, so the next row lies just before this one, or else ends the next page. That is usually
/// in the next buffer, since a scan takes buffers in order.
#[inline]
fn prefetch_next_row(value: &[u8]) {
    const PAGE: usize = pg_sys::BLCKSZ as usize;
    /// For a row's header and its small columns.
    const REST: usize = 128;
    // SAFETY: it is set before any backend starts.
    let offset = value.as_ptr().addr().wrapping_sub(unsafe { pg_sys::BufferBlocks }.addr()) % PAGE;
    let ahead = if offset < value.len() { 2 * PAGE - offset } else { 0 };
    recon_core::simd::prefetch_before(value.as_ptr().wrapping_add(ahead), value.len() + REST);
}

trait Plain: Copy {}
impl Plain for u16 {}
impl Plain for f32 {}
impl Plain for f64 {}
