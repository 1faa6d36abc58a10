//! Folds a row of several parts into a row of one, which a sketch then treats as any other.
//!
//! Each part is embedded and scaled so that its tolerance becomes at least 1, and the parts are laid end to end as one
//! vector under ℓ2 at a tolerance of 1. Rows that are within that are within every part's own tolerance, so all that
//! a sketch proves of rows that cancel holds. The rows that do not cancel are judged part by part: see [`super::parts`].

use super::Shape;
use crate::error::Cause;
use crate::metric::{Metric, normalise, on_sphere};
use crate::row::{Class, Column, Layout, Row, fields, put_field};
use crate::space::{Embedder, Space};
use crate::terms::Term::{Diff, Sync};
use crate::vector::{Coords, MAX_BITS, MAX_DIMENSIONS, Vector};
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{Error, Result, canonical, simd};

/// Of all parts together. It is the most that a bucket holds.
pub const MAX_FOLDED: usize = MAX_BITS;

/// A folded row has:
/// - in its frame, for each part the number of its coordinates and its own frame, or 0 and the part in canonical form
///   if it has no position or no tolerance;
/// - one more field, which is never compared: for each part its own form, where the rest does not give that;
/// - as its one further vector, the logarithm of each part's length, which is 0 unless it is under cosine.
pub struct Folding {
    pub spaces: Vec<Space>,
}

/// A part, as a folded frame has it.
enum Segment<'a> {
    Placed { dimensions: usize, frame: &'a [u8] },
    Whole(Vector<'static>),
}

impl Folding {
    /// `None` for a sketch of one part.
    pub fn of(shape: &Shape) -> Option<Folding> {
        let first = Space { metric: shape.metric.unwrap_or(Metric::L2), tolerance: shape.tolerance? };
        (!shape.layout().more.is_empty()).then(|| Folding { spaces: shape.layout().spaces(first).collect() })
    }

    /// The space of folded rows, whose parts may all be exact.
    pub fn space(is_exact: bool) -> Space {
        let tolerance = if is_exact { 0.0 } else { 1.0 };
        Space { metric: Metric::L2, tolerance: tolerance.try_into().expect("both are tolerances") }
    }

    pub fn layout(layout: &Layout) -> Layout {
        let spellings = Column { name: String::new(), class: Class::Other(canonical::UNCOMPARED.into()) };
        Layout::new(layout.key.clone(), layout.others.iter().cloned().chain([spellings]).collect())
    }

    /// The embedded length that becomes 1. For bits it lies between the last count that is within the tolerance and
    /// the first that is not.
    pub fn unit(space: Space) -> f64 {
        if space.metric == Metric::Hamming { (space.tolerance.get().floor() + 0.5).sqrt() } else { space.radius() }
    }

    pub fn fold(&self, row: &Row<'_>) -> Result<Row<'static>> {
        let (mut numbers, mut frame, mut spellings, mut lengths) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (&space, vector) in self.spaces.iter().zip(row.vectors()) {
            let (start, coords) = (numbers.len(), &vector.coords);
            let Some(magnitude) = space.metric.magnitude(coords).filter(|_| !space.tolerance.is_exact()) else {
                let (canonical, own) = (vector.canonical(), written(vector));
                put_varint(&mut frame, 0);
                frame.extend_from_slice(&canonical);
                spellings.push(Some(if own == canonical { Vec::new() } else { own }));
                lengths.push(0.0);
                continue;
            };
            if (coords.len() > MAX_DIMENSIONS && !coords.is_bits()) || start + coords.len() > MAX_FOLDED {
                return Err(too_long(coords.len(), start));
            }
            match (space.metric, &*coords.numbers()) {
                (Metric::Sphere, &[longitude, latitude]) => numbers.extend(on_sphere(longitude, latitude)),
                (_, xs) => numbers.extend_from_slice(xs),
            }
            let segment = &mut numbers[start..];
            lengths.push(if space.metric == Metric::Cosine { normalise(segment, magnitude) } else { 0.0 });
            let scale = space.slack(segment.len()) / Folding::unit(space);
            segment.iter_mut().for_each(|x| *x *= scale);
            if !simd::largest_f64(segment).is_finite() {
                let message = format!(
                    "a coordinate of {magnitude:e} is too large for a tolerance of {:e}",
                    space.tolerance.get()
                );
                return Err(Cause::Limit.error(message, format!("Give that part WITHIN 0, or use {Diff} or {Sync}.")));
            }
            put_varint(&mut frame, segment.len() as u64);
            put_bytes(&mut frame, &vector.frame);
            spellings.push(None);
        }
        let coords = if numbers.is_empty() { Coords::Null } else { Coords::F64(numbers.into()) };
        // A vector that is too large to place travels exactly, and so then do the parts that scaling has rounded.
        let is_outsized = is_outsized(&coords);
        let (mut record, mut field) = (row.record.to_vec(), Vec::new());
        for (spelling, vector) in spellings.into_iter().zip(row.vectors()) {
            put_bytes(&mut field, &spelling.or_else(|| is_outsized.then(|| written(vector))).unwrap_or_default());
        }
        put_field(&mut record, Some(&field));
        let (vector, more) =
            (Vector { frame: frame.into(), ..coords.into() }, vec![Coords::F64(lengths.into()).into()]);
        Ok(Row { record: record.into(), vector, more, ..Row::default() })
    }

    /// The inverse of [`Folding::fold`], for a row from anywhere. Also says which parts were placed.
    pub fn unfold(&self, folded: &Row<'_>) -> Result<(Row<'static>, Vec<bool>)> {
        let mut own: Vec<_> = fields(&folded.record).collect();
        let mut spellings = Reader::new(own.pop().flatten().unwrap_or_default());
        let lengths = folded.more.first().map(|lengths| lengths.coords.numbers()).unwrap_or_default();
        let (numbers, mut vectors, mut placed) = (dense(&folded.vector)?, Vec::new(), Vec::new());
        let mut rest = &numbers[..];
        for (index, (space, segment)) in self.segments(&folded.vector)?.into_iter().enumerate() {
            let own = spellings.bytes()?;
            placed.push(own.is_empty() && matches!(segment, Segment::Placed { .. }));
            vectors.push(match segment {
                _ if !own.is_empty() => Vector::read(&mut Reader::new(own))?,
                Segment::Whole(canonical) => canonical,
                Segment::Placed { dimensions, frame } => {
                    let scale = Folding::unit(space) / space.slack(dimensions);
                    let position = rest.split_off(..dimensions).unwrap_or_default().iter().map(|x| x * scale).collect();
                    let coords = space.restore(position, lengths.get(index).copied().unwrap_or(0.0));
                    Vector { frame: frame.to_vec().into(), ..coords.into() }
                }
            });
        }
        let mut record = Vec::new();
        own.into_iter().for_each(|field| put_field(&mut record, field));
        let more = vectors.split_off(1);
        Ok((Row { record: record.into(), vector: vectors.remove(0), more, ..Row::default() }, placed))
    }

    fn segments<'a>(&self, folded: &'a Vector<'_>) -> Result<Vec<(Space, Segment<'a>)>> {
        let (mut reader, mut left) = (Reader::new(&folded.frame), folded.coords.len());
        let segments = self.spaces.iter().map(|&space| match reader.size(left)? {
            0 => Ok((space, Segment::Whole(Vector::read(&mut reader)?))),
            dimensions => {
                left -= dimensions;
                Ok((space, Segment::Placed { dimensions, frame: reader.bytes()? }))
            }
        });
        let segments = segments.collect::<Result<_>>()?;
        reader.finish().map(|()| segments)
    }

    /// The space and the length of each part that has coordinates.
    fn placed(&self, folded: &Vector<'_>) -> Vec<(Space, usize)> {
        let segments = self.segments(folded).unwrap_or_default().into_iter();
        let length = |segment| if let Segment::Placed { dimensions, .. } = segment { Some(dimensions) } else { None };
        segments.filter_map(|(space, segment)| Some((space, length(segment)?))).collect()
    }

    /// The largest distance between the parts of two folded rows, each in its own unit. It is a metric, and is at most 1
    /// exactly when the rows are equal. Unless they are [rounded](Folding::are_rounded), it is never more than their
    /// distance under ℓ2.
    pub fn gap(&self, a: &Row<'_>, b: &Row<'_>) -> Option<f64> {
        self.largest(a, b, false)
    }

    /// The same with bits counted, in which a row that is three tolerances off is at 3 and not at √3. A folded distance
    /// above 1 does not bound it.
    pub fn counted_gap(&self, a: &Row<'_>, b: &Row<'_>) -> Option<f64> {
        self.largest(a, b, true)
    }

    /// Whether two folded rows are so large that scaling may have moved them by whole tolerances. Their coordinates then
    /// say only roughly how far apart they are, but they have their parts in their own form.
    pub fn are_rounded(a: &Row<'_>, b: &Row<'_>) -> bool {
        is_outsized(&a.vector.coords) && is_outsized(&b.vector.coords)
    }

    fn largest(&self, a: &Row<'_>, b: &Row<'_>, counts_bits: bool) -> Option<f64> {
        if !a.vector.has_frame_of(&b.vector) || a.vector.coords.len() != b.vector.coords.len() {
            None
        } else if Folding::are_rounded(a, b) {
            self.largest_unfolded(a, b, counts_bits)
        } else {
            self.largest_folded(&a.vector, &b.vector, counts_bits)
        }
    }

    fn largest_unfolded(&self, a: &Row<'_>, b: &Row<'_>, counts_bits: bool) -> Option<f64> {
        let ((x, _), (y, _)) = (self.unfold(a).ok()?, self.unfold(b).ok()?);
        let parts = self.segments(&a.vector).ok()?.into_iter().zip(x.vectors().zip(y.vectors()));
        let mut placed = parts.filter(|((_, segment), _)| matches!(segment, Segment::Placed { .. }));
        placed.try_fold(0.0, |largest, ((space, _), (x, y))| {
            let gap = space.metric.to_embedded(space.metric.between(x, y)?) / Folding::unit(space);
            Some(f64::max(largest, if counts_bits && space.metric == Metric::Hamming { gap * gap } else { gap }))
        })
    }

    fn largest_folded(&self, a: &Vector<'_>, b: &Vector<'_>, counts_bits: bool) -> Option<f64> {
        let (x, y) = (dense(a).ok()?, dense(b).ok()?);
        let mut start = 0;
        let gaps = self.placed(a).into_iter().map(|(space, len)| {
            start += len;
            let (x, y) = (&x[start - len..start], &y[start - len..start]);
            match space.metric {
                Metric::L1 => simd::absolute_distance(x, y) / space.slack(len),
                Metric::Hamming if counts_bits => simd::absolute_distance(x, y) / Folding::unit(space),
                _ => simd::squared_distance(x, y).sqrt(),
            }
        });
        Some(gaps.fold(0.0, f64::max))
    }

    /// How many times their [`Folding::gap`] two folded vectors like this one can be apart under ℓ2.
    pub fn reach(&self, folded: &Vector<'_>) -> f64 {
        self.placed(folded).into_iter().map(|(space, len)| space.slack(len).powi(2)).sum::<f64>().sqrt().max(1.0)
    }
}

fn is_outsized(folded: &Coords<'_>) -> bool {
    Embedder::uneven(Folding::space(false)).is_outsized(folded)
}

fn written(vector: &Vector<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    vector.write(&mut bytes);
    bytes
}

fn dense<'a>(folded: &'a Vector<'_>) -> Result<std::borrow::Cow<'a, [f64]>> {
    match folded.coords.len() <= MAX_FOLDED {
        true => Ok(folded.coords.numbers()),
        false => Err(Error::damaged("a row's parts are too long")),
    }
}

/// For a vector of so many dimensions, after parts of `before`.
pub fn too_long(dimensions: usize, before: usize) -> Error {
    let message = match before + dimensions {
        all if before > 0 && all > MAX_FOLDED => {
            format!("a row's parts have {all} dimensions, and the limit of a sketch is {MAX_FOLDED}")
        }
        _ => format!(
            "a vector has {dimensions} dimensions, and the limit of a sketch with a tolerance is {MAX_DIMENSIONS}"
        ),
    };
    Cause::Limit.error(message, format!("Use {Diff} or {Sync}, or sketch it exactly with a tolerance of 0."))
}
