//! What a type says beside its numbers: an array's shape, and a point's SRID, height and measure.
//!
//! A vector is read as format 1 and protocol 1 have it, with these in its spelling or its residue. [`Framing::apply`]
//! then puts them in its frame, where they are compared.

use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::sketch::{Format, Shape};
use recon_core::vector::{Coords, Vector};
use recon_core::wire::{from_bytes, to_bytes};
use recon_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::geometry::Point;
use super::storage::{Kind, Storage, spelling};

/// As many as PostgreSQL allows.
const MOST_ARRAY_DIMENSIONS: usize = 6;

/// A frame that says nothing has no bytes. docs/sketch-format.md specifies those of the others.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    /// The length of each dimension of an array that has several.
    pub shape: Vec<u32>,
    /// The lower bound of each, unless all are 1.
    pub bounds: Vec<i32>,
    pub srid: u32,
    pub z: Option<f64>,
    pub m: Option<f64>,
}

impl Frame {
    /// The frame of a vector from anywhere; an error if it does not fit the vector.
    pub fn of(vector: &Vector<'_>) -> Result<Frame> {
        let frame: Frame = if vector.frame.is_empty() { Frame::default() } else { from_bytes(&vector.frame)? };
        let elements = frame.shape.iter().fold(1usize, |product, &len| product.saturating_mul(len as usize));
        let fills = frame.shape.is_empty() || (elements == vector.coords.len() && elements > 0);
        match fills && frame.shape.len() <= MOST_ARRAY_DIMENSIONS {
            true => Ok(frame),
            false => Err(Error::damaged("an array's shape does not fit its elements")),
        }
    }

    /// The point with these two or three coordinates in this frame.
    pub(super) fn point(&self, coords: &[f64]) -> Option<Point> {
        let (&[x, y], rest) = coords.split_first_chunk()?;
        (rest.len() <= 1).then(|| Point { x, y, z: rest.first().copied().or(self.z), m: self.m, srid: self.srid })
    }

    /// The elements of an array in this shape, with each list between `open` and `close`.
    pub(super) fn nest(&self, mut items: Vec<String>, [open, close]: [char; 2]) -> String {
        let list = |items: &[String]| format!("{open}{}{close}", items.join(","));
        for &len in self.shape.iter().skip(1).rev() {
            items = items.chunks(len as usize).map(list).collect();
        }
        list(&items)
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

/// What goes into the frames of a run. Both sides must have the same.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Framing {
    /// Lower bounds are compared only at tolerance 0.
    pub bounds: bool,
    /// SRIDs are compared only where both sides have a type that holds one.
    pub srids: bool,
    /// Whether Z is no coordinate, and is compared exactly.
    flat: bool,
}

impl Framing {
    /// `storage` is absent for a difference of sketches, and `exact` is whether the tolerance is 0.
    pub fn new(storage: Option<&Storage>, metric: Metric, exact: bool) -> Framing {
        let flat = metric == Metric::Sphere || storage.is_some_and(|storage| storage.kind == Kind::Geography);
        Framing { bounds: exact, srids: storage.is_none_or(Storage::has_srids), flat }
    }

    /// The framing of local rows that are compared with a sketch.
    pub fn of_sketch(shape: &Shape, storage: &Storage) -> Result<Framing> {
        let exact = shape.tolerance.is_some_and(|tolerance| tolerance.is_exact());
        let framing = Framing::new(Some(storage), shape.metric.unwrap_or(storage.default_metric()), exact);
        match shape.format {
            Format::One => Ok(framing),
            Format::Two { referenced: true } if !framing.srids => Err(Cause::TypeMismatch.error(
                "the sketch's points have SRIDs, and the local vectors are of a type that has none",
                "Sketch a view that casts the points to the local type, or use recon.diff() or recon.sync().",
            )),
            Format::Two { referenced } => Ok(Framing { srids: referenced, ..framing }),
        }
    }

    /// The format of a sketch of rows that are framed so, or not at all.
    pub fn format(framing: Option<Framing>) -> Format {
        framing.map_or(Format::One, |framing| Format::Two { referenced: framing.srids })
    }

    /// Gives a vector its frame, unless it has one.
    #[inline]
    pub fn apply(&self, vector: &mut Vector<'_>) {
        if !(vector.spelling.is_empty() && vector.residue.is_empty()) && vector.frame.is_empty() {
            let frame = self.take(vector);
            if frame != Frame::default() {
                vector.frame = to_bytes(&frame).into();
            }
        }
    }

    fn take(&self, vector: &mut Vector<'_>) -> Frame {
        if let Some(text) = vector.spelling.strip_prefix(&[spelling::ARRAY]) {
            let frame = Frame::of_array(text);
            return if self.bounds { frame } else { Frame { bounds: Vec::new(), ..frame } };
        }
        let point = match spelling::srid(vector) {
            Some(srid) => Frame { srid, ..Frame::default() }.point(&vector.coords.numbers()),
            None => Point::read(&vector.residue).filter(|_| vector.coords.is_empty()),
        };
        let Some(Point { x, y, z, m, srid }) = point else { return Frame::default() };
        let (height, z) = if self.flat { (None, z) } else { (z, None) };
        if vector.coords.len() != 2 + usize::from(height.is_some()) {
            vector.coords = Coords::F64([x, y].into_iter().chain(height).collect());
            (vector.spelling, vector.residue) = (spelling::of_srid(srid).to_vec().into(), Default::default());
        }
        // Adding zero drops the sign of -0.
        let [z, m] = [z, m].map(|number| number.map(|number| number + 0.0));
        Frame { srid: if self.srids { srid } else { 0 }, z, m, ..Frame::default() }
    }
}
