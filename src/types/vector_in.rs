//! Reads vectors from datums. Floats are used where they lie, and nothing is allocated for a row.

use half::slice::{HalfBitsSliceExt, HalfFloatSliceExt};
use pgrx::pg_sys::{self, Datum};
use recon_core::row::put_field;
use recon_core::vector::{Coords, Vector, check_length};
use recon_core::{Error, Result};

use super::Printer;
use super::frame::Framing;
use super::geometry::Point;
use super::numbers::{Coordinates, Number};
use super::portable::pinned;
use super::storage::{Kind, Storage, spelling};
use crate::pg::datum;

pub struct VectorReader {
    kind: Kind,
    framing: Option<Framing>,
    /// For each column its kind of number, if it has one, and its output function or for PostGIS its send function.
    columns: Vec<(Option<Number>, Printer)>,
    coordinates: Coordinates,
    singles: Vec<f32>,
    halves: Vec<u16>,
    spelling: Vec<u8>,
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
            spelling: Vec::new(),
        }
    }

    /// # Safety
    /// `values` must be of the storage's types, and they and the current memory context must outlive the result.
    #[inline(always)]
    pub unsafe fn read<'a>(&'a mut self, values: &[Option<Datum>]) -> Result<Vector<'a>> {
        self.coordinates.clear();
        self.spelling.clear();
        let value = match (self.kind, values) {
            // SAFETY: by the caller's promise.
            (Kind::Scalars, _) => return Ok(unsafe { self.scalars(values) }),
            (_, &[Some(value)]) => value,
            _ => return Ok(Vector::default()),
        };
        // SAFETY: the kind was chosen by the type, so the datum is stored as each arm reads it.
        let coords = unsafe {
            match self.kind {
                Kind::Array(number) => return self.array(number, value),
                Kind::Geometry | Kind::Geography => return Ok(self.geometry(value)),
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
                    self.spelling.extend((value.value() as u64).to_be_bytes());
                    Coords::Bits { bytes: self.spelling.as_slice().into(), len: 64 }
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
                Kind::Sparsevec => Coords::F32(densify(datum::bytes(value), &mut self.singles)?.into()),
            }
        };
        check_length(coords.len(), coords.is_bits())?;
        Ok(coords.into())
    }

    fn gathered(&self) -> Vector<'_> {
        let Coordinates { numbers, residue, .. } = &self.coordinates;
        let (spelling, residue) = ((&self.spelling).into(), residue.into());
        let mut vector = Vector { spelling, residue, ..Coords::F64(numbers.into()).into() };
        self.framing.iter().for_each(|framing| framing.apply(&mut vector));
        vector
    }

    /// # Safety
    /// As [`VectorReader::read`].
    #[inline]
    unsafe fn scalars(&mut self, values: &[Option<Datum>]) -> Vector<'_> {
        for ((number, _), &value) in self.columns.iter().zip(values) {
            // SAFETY: by the caller's promise.
            unsafe { self.coordinates.push(number.expect("scalar columns are numbers"), value) };
        }
        if self.coordinates.respelt {
            self.spelling.push(spelling::SCALARS);
            for ((_, printer), value) in self.columns.iter_mut().zip(values) {
                // SAFETY: by the caller's promise.
                put_field(&mut self.spelling, value.map(|value| pinned(|| unsafe { printer.text(value) })));
            }
        }
        self.gathered()
    }

    /// # Safety
    /// As [`VectorReader::read`].
    #[inline]
    unsafe fn array<'a>(&'a mut self, number: Number, value: Datum) -> Result<Vector<'a>> {
        // SAFETY: by the caller's promise.
        let bytes = unsafe { datum::bytes(value) };
        // Nearly every array is a list from index 1 without NULLs, whose elements follow five words of header.
        if let Some((header, elements)) = bytes.split_first_chunk::<20>()
            && let [1, 0, _, len, 1] = std::array::from_fn(|i| u32::from_ne_bytes(header.as_chunks().0[i]))
            && matches!(number, Number::Float4 | Number::Float8)
        {
            check_length(len as usize, false)?;
            return Ok(Vector::from(match number {
                Number::Float4 => Coords::F32(floats(elements, &mut self.singles, f32::from_ne_bytes).into()),
                _ => Coords::F64(floats(elements, &mut self.coordinates.numbers, f64::from_ne_bytes).into()),
            }));
        }
        let (mut datums, mut nulls, mut len) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        let (mut width, mut by_value, mut align) = (0, false, 0);
        // SAFETY: the array says what its elements are, and deconstruct_array returns `len` of each.
        unsafe {
            let array = pg_sys::pg_detoast_datum(value.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let sizes = std::slice::from_raw_parts(array.add(1).cast::<i32>(), 2 * (*array).ndim as usize);
            let (lengths, lower_bounds) = sizes.split_at(sizes.len() / 2);
            check_length(lengths.iter().map(|&len| len as usize).product(), false)?;
            pg_sys::get_typlenbyvalalign((*array).elemtype, &mut width, &mut by_value, &mut align);
            pg_sys::deconstruct_array(
                array,
                (*array).elemtype,
                width.into(),
                by_value,
                align,
                &mut datums,
                &mut nulls,
                &mut len,
            );
            (0..len as usize).for_each(|i| self.coordinates.push(number, (!*nulls.add(i)).then(|| *datums.add(i))));
            if self.coordinates.respelt || !matches!(lower_bounds, [] | [1]) {
                self.spelling.push(spelling::ARRAY);
                self.spelling.extend_from_slice(pinned(|| self.columns[0].1.text(array.into())));
            }
        }
        Ok(self.gathered())
    }

    /// # Safety
    /// As [`VectorReader::read`].
    unsafe fn geometry(&mut self, value: Datum) -> Vector<'_> {
        // SAFETY: by the caller's promise.
        let bytes = unsafe { self.columns[0].1.binary(value) };
        // Without a frame, a point with more than coordinates has no position.
        match Point::read(bytes).filter(|point| point.m.is_none() && (point.z.is_none() || self.kind == Kind::Geometry))
        {
            Some(Point { x, y, z, srid, .. }) => {
                self.coordinates.numbers.extend([x, y].into_iter().chain(z));
                self.spelling.extend(spelling::of_srid(srid));
            }
            None => self.coordinates.residue.extend_from_slice(bytes),
        }
        self.gathered()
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
    // A page is filled from its end, so the next row lies just before this one, and can load while this one is hashed.
    recon_core::simd::prefetch_before(bytes);
    // SAFETY: every bit pattern is a value of a `Plain` type.
    if let ([], aligned, []) = unsafe { bytes.align_to() } {
        return aligned;
    }
    buffer.clear();
    buffer.extend(bytes.as_chunks().0.iter().map(|&bytes| from(bytes)));
    buffer
}

trait Plain: Copy {}
impl Plain for u16 {}
impl Plain for f32 {}
impl Plain for f64 {}

/// A `sparsevec` is three words (dimensions, count, zero), then the indexes, then the values.
fn densify<'a>(bytes: &[u8], dense: &'a mut Vec<f32>) -> Result<&'a [f32]> {
    let [dimensions, _, _, words @ ..] = bytes.as_chunks::<4>().0 else { return Err(malformed()) };
    check_length(u32::from_ne_bytes(*dimensions) as usize, false)?;
    dense.clear();
    dense.resize(u32::from_ne_bytes(*dimensions) as usize, 0.0);
    let (indexes, values) = words.split_at(words.len() / 2);
    for (index, value) in indexes.iter().zip(values) {
        *dense.get_mut(u32::from_ne_bytes(*index) as usize).ok_or_else(malformed)? = f32::from_ne_bytes(*value);
    }
    Ok(dense)
}
