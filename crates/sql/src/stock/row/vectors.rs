//! The items of a part in a whole row, and the vector that they make.

use half::f16;
use recon_core::Result;
use recon_core::canonical::BINARY;
use recon_core::sparse::{MAX_SPARSE_DIMENSIONS, Sparse};
use recon_core::vector::{Coords, Vector, bit, check_length};

use super::format::{floats, malformed};
use super::sql::{fill, printed, utf8};
use crate::table::Relation;
use crate::types::frame::{Frame, Framing};
use crate::types::numbers::{Coordinates, Number, array_elements};
use crate::types::storage::{Kind, Storage};
use crate::types::{Type, tokens};

/// The item of one of a part's columns. Numbers whose spelling may matter are text, and all else is as its type sends it.
pub fn item(value: &str, of: &Type, kind: Kind, relation: &Relation) -> String {
    match kind {
        Kind::Array(number @ (Number::Float4 | Number::Float8)) => floats(value, of, number, relation),
        Kind::Array(_) => utf8(&printed(value, of), relation),
        Kind::Scalars => fill("@textsend(#::@text)", value),
        _ => value.into(),
    }
}

pub fn read(storage: &Storage, framing: Option<Framing>, items: &[Option<&[u8]>]) -> Result<Vector<'static>> {
    let mut vector = match (storage.kind, items) {
        (Kind::Scalars, _) => scalars(&storage.types, items),
        (kind, &[Some(bytes)]) => whole(kind, framing, bytes),
        _ => Some(Vector::default()),
    }
    .ok_or_else(malformed)?;
    if !matches!(vector.coords, Coords::Sparse(_)) {
        check_length(vector.coords.len(), vector.coords.is_bits())?;
    }
    framing.inspect(|framing| framing.apply(&mut vector));
    Ok(vector)
}

fn scalars(types: &[Type], items: &[Option<&[u8]>]) -> Option<Vector<'static>> {
    let mut coordinates = Coordinates::default();
    types.iter().zip(items).try_for_each(|(of, &text)| coordinates.push_text(Number::of(of)?, text))?;
    coordinates.spell_scalars(items.iter().copied());
    Some(coordinates.vector().into_owned())
}

fn whole(kind: Kind, framing: Option<Framing>, bytes: &[u8]) -> Option<Vector<'static>> {
    let coords = match (kind, bytes) {
        (Kind::Array(Number::Float4), [BINARY, list @ ..]) => Coords::F32(numbers(list, f32::from_be_bytes)?.into()),
        (Kind::Array(Number::Float8), [BINARY, list @ ..]) => Coords::F64(numbers(list, f64::from_be_bytes)?.into()),
        (Kind::Array(number), text) => return array(number, text),
        (Kind::Point, _) if bytes.len() == 16 => Coords::F64(numbers(bytes, f64::from_be_bytes)?.into()),
        (Kind::BitString, _) => {
            let mut words = Words(bytes);
            let (len, bytes) = (words.word()? as usize, words.0);
            let fits = len.div_ceil(8) == bytes.len() && (len..8 * bytes.len()).all(|index| bit(bytes, index) == 0);
            fits.then(|| Coords::Bits { bytes: bytes.to_vec().into(), len })?
        }
        (Kind::Bytea, _) | (Kind::Bigint, [_, _, _, _, _, _, _, _]) => {
            Coords::Bits { bytes: bytes.to_vec().into(), len: 8 * bytes.len() }
        }
        (Kind::Vector | Kind::Halfvec, _) => Coords::F32(dense(bytes, kind == Kind::Halfvec)?.into()),
        (Kind::Sparsevec, _) => Coords::Sparse(sparse(bytes)?),
        (Kind::Tokens { half }, _) => {
            let (numbers, frame) = members(bytes, half)?;
            let mut vector = Vector::from(Coords::F32(numbers.into()));
            framing.inspect(|&framing| tokens::put_frame(frame, framing, &mut vector));
            return Some(vector);
        }
        (Kind::Geometry | Kind::Geography, _) => {
            let mut coordinates = Coordinates::default();
            coordinates.push_shape(bytes, kind);
            return Some(coordinates.vector().into_owned());
        }
        (Kind::Absent | Kind::Scalars | Kind::Point | Kind::Bigint, _) => return None,
    };
    Some(coords.into())
}

fn array(number: Number, text: &[u8]) -> Option<Vector<'static>> {
    let mut coordinates = Coordinates::default();
    array_elements(text).try_for_each(|element| coordinates.push_text(number, element))?;
    // Any other begins with its bounds or with its first row.
    let is_plain = matches!(text, [b'{', second, ..] if *second != b'{');
    coordinates.spell_array(is_plain, || text);
    Some(coordinates.vector().into_owned())
}

fn numbers<T, const N: usize>(bytes: &[u8], from: impl Fn([u8; N]) -> T) -> Option<Vec<T>> {
    let (numbers, rest) = bytes.as_chunks();
    rest.is_empty().then(|| numbers.iter().map(|&number| from(number)).collect())
}

/// pgvector begins a dense vector with two 16-bit words: its length, and zero.
fn dense(bytes: &[u8], half: bool) -> Option<Vec<f32>> {
    let (&[high, low, _, _], list) = bytes.split_first_chunk()?;
    let numbers = match half {
        true => numbers(list, |number| f16::from_be_bytes(number).to_f32()),
        false => numbers(list, f32::from_be_bytes),
    };
    numbers.filter(|numbers| numbers.len() == usize::from(u16::from_be_bytes([high, low])))
}

/// A `sparsevec` is three words (dimensions, count, zero), then the indexes, then the values.
fn sparse(bytes: &[u8]) -> Option<Sparse<'static>> {
    let words = numbers(bytes, u32::from_be_bytes)?;
    let (&[len, count, _], rest) = words.split_first_chunk()?;
    let (indexes, values) = rest.split_at_checked(count as usize)?;
    let is_valid = indexes.len() == values.len()
        && len as usize <= MAX_SPARSE_DIMENSIONS
        && Sparse::are_indexes(indexes, len as usize);
    let values = values.iter().map(|&bits| f64::from(f32::from_bits(bits)));
    is_valid.then(|| Sparse { len: len as usize, indexes: indexes.to_vec().into(), values: values.collect() })
}

/// An array is three words (dimensions, a flag, a type), each dimension's length and lower bound, and its items.
fn members(bytes: &[u8], half: bool) -> Option<(Vec<f32>, Frame)> {
    let mut words = Words(bytes);
    let (dimensions, _, _) = (words.word()?, words.word()?, words.word()?);
    let ranges = (0..dimensions).map(|_| Some((words.word()? as i32, words.word()? as i32)));
    let (lengths, bounds): (Vec<i32>, Vec<i32>) = ranges.collect::<Option<_>>()?;
    let (mut numbers, mut members) = (Vec::new(), Vec::new());
    while !words.0.is_empty() {
        let member = match words.item()? {
            Some(bytes) => Some(dense(bytes, half).filter(|member| !member.is_empty())?),
            None => None,
        };
        members.push(member.as_ref().map_or(0, |member| member.len() as u32));
        numbers.extend(member.unwrap_or_else(|| vec![f32::NAN]));
    }
    let count = lengths.iter().try_fold(usize::from(dimensions > 0), |all, &len| all.checked_mul(len.try_into().ok()?));
    (count? == members.len()).then(|| (numbers, tokens::frame(&lengths, bounds, members)))
}

/// Reads the binary form of COPY.
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Words<'a> {
    pub fn word(&mut self) -> Option<u32> {
        self.0.split_off(..4)?.try_into().ok().map(u32::from_be_bytes)
    }

    /// A length and that many bytes, or -1 for NULL.
    pub fn item(&mut self) -> Option<Option<&'a [u8]>> {
        match self.word()? {
            u32::MAX => Some(None),
            len => self.0.split_off(..len as usize).map(Some),
        }
    }
}

#[cfg(test)]
mod tests {
    use recon_core::metric::Metric;
    use recon_core::random::Stream;
    use recon_core::vector::Vector;
    use recon_core::wire::Reader;

    use super::{Framing, Kind, Number, Storage, read};

    #[test]
    fn any_bytes_are_an_error_or_a_vector_that_the_core_takes() {
        let arrays = [Number::Float4, Number::Float8, Number::Int8, Number::Numeric].map(Kind::Array);
        let others = [Kind::Point, Kind::BitString, Kind::Bigint, Kind::Vector, Kind::Halfvec, Kind::Sparsevec];
        let words: [&[u8]; 9] =
            [&[0; 4], &[0, 0, 0, 1], &[0, 1, 0, 0], &[0, 0, 0, 8], &[255; 4], b"{", b"}", b"1,", b"[0:"];
        let (mut stream, mut taken) = (Stream::new(1, "test"), 0);
        for kind in [&arrays[..], &others, &[Kind::Tokens { half: false }, Kind::Geometry]].concat() {
            let storage = Storage { kind, types: Vec::new() };
            let framing = Framing::new(Some(&storage), Metric::L2, true);
            for _ in 0..20_000 {
                let bytes: Vec<u8> =
                    (0..stream.below(9)).flat_map(|_| words[stream.below(words.len())]).copied().collect();
                if let Ok(vector) = read(&storage, Some(framing), &[Some(&bytes)]) {
                    let mut written = Vec::new();
                    vector.write(&mut written);
                    assert_eq!(Vector::read(&mut Reader::new(&written)).unwrap().canonical(), vector.canonical());
                    taken += 1;
                }
            }
        }
        assert!(taken > 20_000);
    }
}
