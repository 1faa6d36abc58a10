//! What a type says beside its numbers: an array's shape, and a point's SRID, height and measure.
//!
//! A vector is read as format 1 and protocol 1 have it, with these in its spelling or its residue. [`Framing::apply`]
//! then puts them in its frame, where they are compared.

use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::part::{Part, Traits};
use recon_core::sketch::{Format, Shape};
use recon_core::sparse::Sparse;
use recon_core::vector::{Coords, MAX_NUMBERS, Vector};
use recon_core::wire::{from_bytes, to_bytes};
use recon_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::geometry::GeoPoint;
use super::storage::{Kind, Storage, spelling};

/// As many as PostgreSQL allows, and that of an array's vectors.
const MOST_ARRAY_DIMENSIONS: usize = 7;

/// A frame that says nothing has no bytes. docs/sketch-format.md specifies those of the others.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    /// The length of each dimension of an array that has several.
    pub shape: Vec<u32>,
    /// The lower bound of each, unless all are 1.
    pub bounds: Vec<i32>,
    /// For an array of vectors that are not all of one length, each one's, or 0 for NULL. The shape is then that of
    /// the array of them.
    pub members: Vec<u32>,
    pub srid: u32,
    pub z: Option<f64>,
    pub m: Option<f64>,
}

impl Frame {
    /// The frame of a vector from anywhere; an error if it does not fit the vector.
    pub fn of(vector: &Vector<'_>) -> Result<Frame> {
        let frame: Frame = if vector.frame.is_empty() { Frame::default() } else { from_bytes(&vector.frame)? };
        let elements = frame.shape.iter().fold(1usize, |product, &len| product.saturating_mul(len as usize));
        let fills = match frame.members.is_empty() {
            true => frame.shape.is_empty() || (elements == vector.coords.len() && elements > 0),
            false => {
                let numbers: usize = frame.members.iter().map(|&len| len.max(1) as usize).sum();
                elements == frame.members.len() && numbers == vector.coords.len()
            }
        };
        match fills && frame.shape.len() <= MOST_ARRAY_DIMENSIONS {
            true => Ok(frame),
            false => Err(Error::damaged("an array's shape does not fit its elements")),
        }
    }

    /// As [`Frame::of`], with any lower bounds that are not compared, and so are in the spelling.
    pub fn to_write(vector: &Vector<'_>) -> Result<Frame> {
        let frame = Frame::of(vector)?;
        let bounds = match vector.spelling.split_first() {
            Some((&spelling::BOUNDS, words)) => words.as_chunks().0.iter().map(|&x| i32::from_le_bytes(x)).collect(),
            Some((&spelling::ARRAY, text)) => Frame::of_array(text).bounds,
            _ => frame.bounds,
        };
        Ok(Frame { bounds, ..frame })
    }

    pub fn put_in(&self, vector: &mut Vector<'_>) {
        if *self != Frame::default() {
            vector.frame = to_bytes(self).into();
        }
    }

    /// The point with these two or three coordinates in this frame.
    pub fn point(&self, coords: &[f64]) -> Option<GeoPoint> {
        let (&[x, y], rest) = coords.split_first_chunk()?;
        (rest.len() <= 1).then(|| GeoPoint { x, y, z: rest.first().copied().or(self.z), m: self.m, srid: self.srid })
    }

    /// The elements of an array in this shape, with each list between `open` and `close`.
    pub fn nest(&self, mut items: Vec<String>, [open, close]: [char; 2]) -> String {
        let list = |items: &[String]| format!("{open}{}{close}", items.join(","));
        if !self.members.is_empty() {
            let mut rest = &items[..];
            let members =
                self.members.iter().map(|&len| (len, rest.split_off(..len.max(1) as usize).unwrap_or_default()));
            items = members.map(|(len, numbers)| if len == 0 { "null".into() } else { list(numbers) }).collect();
        }
        for &len in self.shape.iter().skip(1).rev() {
            items = items.chunks(len as usize).map(list).collect();
        }
        list(&items)
    }

    /// The text of an array of these elements, in this shape and with these bounds.
    pub fn array(&self, elements: Vec<String>) -> String {
        let lengths = self.shape.iter().map(|&len| len as usize).chain([elements.len()]);
        let ranges = self.bounds.iter().zip(lengths);
        let ranges: String = ranges.map(|(&low, len)| format!("[{low}:{}]", i64::from(low) + len as i64 - 1)).collect();
        let elements = self.nest(elements, ['{', '}']);
        if ranges.is_empty() { elements } else { format!("{ranges}={elements}") }
    }

    /// For an array of vectors with so many numbers in all: its own shape, and each member's length or 0 for NULL.
    pub fn of_members(&self, numbers: usize) -> Option<(&[u32], Vec<u32>)> {
        match (self.shape.split_last(), self.members.is_empty()) {
            (Some((&len, lengths)), true) => Some((lengths, vec![len; numbers / len as usize])),
            (Some(_), false) => Some((&self.shape, self.members.clone())),
            (None, _) => (numbers == 0).then(Default::default),
        }
    }

    /// The shape and the lower bounds in an array's text.
    fn of_array(text: &[u8]) -> Frame {
        let (ranges, body) = text.split_at(text.iter().position(|&byte| byte == b'{').unwrap_or(0));
        let lower = |range: &[u8]| str::from_utf8(range.split(|&byte| byte == b':').next()?).ok()?.parse().ok();
        let bounds = ranges.split(|&byte| byte == b'[').filter_map(lower).collect();
        let mut shape = vec![1; body.iter().take_while(|&&byte| byte == b'{').count()];
        if shape.len() < 2 {
            return Frame { bounds, ..Frame::default() };
        }
        // The commas of the first list at each depth give that dimension's length.
        let (mut depth, mut first) = (shape.len(), shape.len());
        for byte in &body[shape.len()..] {
            match byte {
                b'{' => depth += 1,
                b'}' if depth == 1 => break,
                b'}' => (depth, first) = (depth - 1, first.min(depth - 1)),
                b',' if depth == first => shape[depth - 1] += 1,
                _ => {}
            }
        }
        Frame { shape, bounds, ..Frame::default() }
    }
}

/// The form of the vectors of one part. Both sides must have the same.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Framing {
    /// Lower bounds are compared only at tolerance 0.
    pub bounds: bool,
    /// SRIDs are compared only where both sides have a type that holds one. Vectors are sparse where those of the
    /// caller or of the sketch are.
    pub traits: Traits,
    /// Whether Z is no coordinate, and is compared exactly.
    pub flat: bool,
}

impl Framing {
    /// `storage` is absent for a difference of sketches, and `exact` is whether the tolerance is 0.
    pub fn new(storage: Option<&Storage>, metric: Metric, exact: bool) -> Framing {
        let flat = metric == Metric::Sphere || storage.is_some_and(|storage| storage.kind == Kind::Geography);
        let traits = storage.map_or(Traits { referenced: true, sparse: false }, Storage::traits);
        Framing { bounds: exact, traits, flat }
    }

    pub fn of_part(part: &Part, storage: &Storage) -> Framing {
        let own = Framing::new(Some(storage), part.space.metric, part.space.tolerance.is_exact());
        Framing { traits: part.traits, ..own }
    }

    /// The framing of the first part of local rows that are compared with a sketch.
    pub fn of_sketch(shape: &Shape, storage: &Storage) -> Result<Framing> {
        let exact = shape.tolerance.is_some_and(|tolerance| tolerance.is_exact());
        let own = Framing::new(Some(storage), shape.metric.unwrap_or(storage.default_metric()), exact);
        match shape.format {
            Format::One if storage.is_new() && storage.kind != Kind::Sparsevec => Err(Cause::TypeMismatch.error(
                format!("a sketch of format 1 cannot hold or match {}", storage.types[0].display()),
                "Make the sketch with recon.sketch_table(..., vector => '<column> WITHIN <tolerance> <metric>'), which writes format 2.",
            )),
            Format::One => Ok(own),
            Format::Two(traits) => Framing { traits, ..own }.check_against_sketch(storage),
        }
    }

    pub fn check_against_sketch(self, storage: &Storage) -> Result<Framing> {
        if self.traits.referenced && !storage.has_srids() {
            return Err(Cause::TypeMismatch.error(
                "the sketch's points have SRIDs, and the local vectors are of a type that has none",
                "Sketch a view that casts the points to the local type, or use recon.diff() or recon.sync().",
            ));
        }
        Ok(self)
    }

    /// Gives a vector its frame, unless it has one, and makes it sparse or dense.
    #[inline(always)]
    pub fn apply(&self, vector: &mut Vector<'_>) {
        if !(vector.spelling.is_empty() && vector.residue.is_empty()) && vector.frame.is_empty() {
            self.take(vector).put_in(vector);
        }
        if self.traits.sparse != matches!(vector.coords, Coords::Sparse(_)) {
            self.convert(&mut vector.coords);
        }
    }

    fn convert(&self, coords: &mut Coords<'_>) {
        *coords = match &*coords {
            Coords::F32(_) | Coords::F64(_) if !coords.is_empty() => Coords::Sparse(Sparse::of(&coords.numbers())),
            Coords::Sparse(_) if coords.len() <= MAX_NUMBERS => Coords::F64(coords.numbers().into_owned().into()),
            _ => return,
        };
    }

    fn take(&self, vector: &mut Vector<'_>) -> Frame {
        if let Some(text) = vector.spelling.strip_prefix(&[spelling::ARRAY]) {
            let frame = Frame::of_array(text);
            return if self.bounds { frame } else { Frame { bounds: Vec::new(), ..frame } };
        }
        let point = match spelling::srid(vector) {
            Some(srid) => Frame { srid, ..Frame::default() }.point(&vector.coords.numbers()),
            None => GeoPoint::read(&vector.residue).filter(|_| vector.coords.is_empty()),
        };
        let Some(GeoPoint { x, y, z, m, srid }) = point else { return Frame::default() };
        let (height, z) = if self.flat { (None, z) } else { (z, None) };
        if vector.coords.len() != 2 + usize::from(height.is_some()) {
            vector.coords = Coords::F64([x, y].into_iter().chain(height).collect());
            (vector.spelling, vector.residue) = (spelling::of_srid(srid).to_vec().into(), Default::default());
        }
        // Adding zero drops the sign of -0.
        let [z, m] = [z, m].map(|number| number.map(|number| number + 0.0));
        Frame { srid: if self.traits.referenced { srid } else { 0 }, z, m, ..Frame::default() }
    }
}
