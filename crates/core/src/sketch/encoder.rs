//! Turns a row into what a layer holds of it, and a recovered record back into a row.

use super::folding::{Folding, MAX_FOLDED};
use super::layer::Carried;
use super::region::{Axes, Detail, Site, has_marks};
use super::{Format, Plan, Shape};
use crate::iblt::id_from;
use crate::lsh::Cells;
use crate::metric::Metric;
use crate::random::{hash, mix};
use crate::riblt::Footprint;
use crate::row::{Layout, Row};
use crate::space::{Embedder, Point, Position};
use crate::vector::{MAX_BITS, MAX_DIMENSIONS, Vector, bit};
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{Error, Result, simd};

/// Closes a sealed record, so that the zeros that pad it in a sum can be told from its own.
const END: u8 = 1;

/// Holds one row at a time, and allocates only to grow.
pub struct Encoder {
    pub plan: Plan,
    embedder: Embedder,
    cells: Cells,
    /// The record, then the number of embedded coordinates, and in format 2 the frame; or 0 and the vector itself
    /// if it has no place.
    sealed: Vec<u8>,
    pub(super) sealed_hash: u64,
    placed: bool,
    /// Kept only by an encoder that makes marks, with the radius.
    axes: Option<(Axes, f64)>,
    pub(super) words: Vec<i32>,
    pub(super) values: Values,
}

/// A point in steps. Only one of the two forms is filled.
#[derive(Default)]
pub(super) struct Values {
    pub narrow: Vec<i32>,
    /// No narrow value is larger than this.
    pub bound: u32,
    pub wide: Vec<i64>,
    /// Under cosine one, and for a folded row one for each part.
    pub log_lengths: Vec<i64>,
}

impl Encoder {
    pub fn new(plan: Plan) -> Encoder {
        Encoder {
            plan,
            embedder: plan.embedder(),
            cells: Cells::new(plan.space, plan.miss, plan.seed),
            sealed: Vec::new(),
            sealed_hash: 0,
            placed: false,
            axes: None,
            words: Vec::new(),
            values: Values::default(),
        }
    }

    /// An encoder that can also say in which region a row is.
    pub(super) fn marking(plan: Plan, marks: bool) -> Encoder {
        Encoder { axes: marks.then(|| (Axes::default(), plan.space.radius())), ..Encoder::new(plan) }
    }

    /// The site of the row that was last taken, if this encoder makes marks.
    #[inline]
    pub(super) fn site(&self, row: &Row<'_>, layout: &Layout) -> Option<Site> {
        let (axes, radius) = self.axes?;
        let detail =
            if self.placed { Detail::of(&row.vector.coords, self.cells.lanes(), radius) } else { Detail::None };
        Some(Site { group: layout.hashes(&row.record, 0).1, axes, detail })
    }

    /// The row's id.
    pub fn name(&mut self, row: &Row<'_>) -> u64 {
        self.take(row, false)
    }

    /// The row's id, with what the row carries made ready too.
    #[inline]
    pub(super) fn load(&mut self, row: &Row<'_>) -> u64 {
        let id = self.take(row, true);
        self.sealed.resize(self.sealed.len().next_multiple_of(4), 0);
        self.words.clear();
        self.words.extend(self.sealed.as_chunks().0.iter().map(|&bytes| i32::from_le_bytes(bytes)));
        id
    }

    #[inline]
    fn take(&mut self, row: &Row<'_>, quantise: bool) -> u64 {
        self.sealed.clear();
        put_bytes(&mut self.sealed, &row.record);
        // A builder refuses longer ones, but a damaged sketch can hold one.
        let fits = row.vector.coords.len() <= most_dimensions(&self.plan);
        let point = if fits { self.embedder.place(&row.vector.coords) } else { None };
        put_varint(&mut self.sealed, point.map_or(0, |point| point.dimensions() as u64));
        match &point {
            Some(point) => {
                self.cells.locate(point);
                if self.plan.format != Format::One {
                    put_bytes(&mut self.sealed, &row.vector.frame);
                }
            }
            None => row.vector.write(&mut self.sealed),
        }
        if let Some((axes, radius)) = &mut self.axes {
            let of = |point| Axes::of(point, self.cells.lanes(), self.plan.space, *radius);
            *axes = point.as_ref().map(of).unwrap_or_default();
        }
        if quantise {
            self.values.set(point.as_ref(), &self.plan);
            if let (Some(lengths), Some(_)) = (row.more.first(), point) {
                let steps = |x: &f64| (x / self.plan.step).round_ties_even() as i64;
                self.values.log_lengths.extend(lengths.coords.numbers().iter().map(steps));
            }
        }
        self.placed = point.is_some();
        self.sealed.push(END);
        self.sealed_hash = hash(&self.sealed, self.plan.seed);
        self.id(self.plan.id_level)
    }

    #[inline]
    pub(super) fn id(&mut self, level: usize) -> u64 {
        let cell = self.cell(level);
        self.id_in(cell)
    }

    /// It is 0 for a vector that has no place.
    #[inline]
    pub(super) fn cell(&mut self, level: usize) -> u64 {
        if self.placed { self.cells.cell(level) } else { 0 }
    }

    #[inline]
    pub(super) fn id_in(&self, cell: u64) -> u64 {
        id_of(self.sealed_hash, cell)
    }

    /// The ids that the row would have, had drift carried it over a boundary that it almost touches.
    pub(super) fn neighbours(&self) -> Vec<u64> {
        let cells = if self.placed { self.cells.neighbours(self.plan.id_level) } else { Vec::new() };
        cells.into_iter().map(|cell| self.id_in(cell)).collect()
    }

    /// The loaded row's coordinates, in steps.
    pub(super) fn steps(&self) -> Vec<i64> {
        self.values.narrow.iter().map(|&x| i64::from(x)).chain(self.values.wide.iter().copied()).collect()
    }

    /// Adds copies of the loaded row under `id`.
    pub(super) fn carry(&self, carried: &mut Carried, id: u64, copies: i64) -> Result<()> {
        let footprint = Footprint::new(id, self.plan.sum_buckets);
        carried.values.add(&footprint, &self.values.narrow, copies)?;
        carried.records.add(&footprint, &self.words, copies)?;
        self.carry_rare(carried, &footprint, copies)
    }

    /// Adds what only some rows have: wide values, and lengths.
    #[inline]
    pub(super) fn carry_rare(&self, carried: &mut Carried, footprint: &Footprint, copies: i64) -> Result<()> {
        if !self.values.wide.is_empty() {
            carried.values.add(footprint, &self.values.wide, copies)?;
        }
        if !self.values.log_lengths.is_empty() {
            carried.lengths.add(footprint, &self.values.log_lengths, copies)?;
        }
        Ok(())
    }
}

#[inline(always)]
pub(super) fn id_of(sealed_hash: u64, cell: u64) -> u64 {
    id_from(mix(sealed_hash ^ mix(cell)))
}

/// Gives what a directory would hold of each row, for any layer.
pub struct Namer {
    encoder: Encoder,
    layout: Layout,
    folding: Option<Folding>,
}

impl Namer {
    pub fn new(shape: &Shape, layer: usize) -> Result<Namer> {
        let encoder = Encoder::marking(shape.plan(layer)?, has_marks(shape));
        Ok(Namer { encoder, layout: shape.folded().layout().clone(), folding: Folding::of(shape) })
    }

    #[inline]
    pub fn summarise(&mut self, row: &Row<'_>, out: &mut Vec<u8>) {
        // The table has been sketched, so none of its rows is past a limit.
        let folded = self.folding.as_ref().map(|folding| folding.fold(row).unwrap_or_default());
        let row = folded.as_ref().unwrap_or(row);
        out.extend(self.encoder.name(row).to_le_bytes());
        out.extend(self.encoder.site(row, &self.layout).into_iter().flat_map(|site| site.mark().to_le_bytes()));
    }
}

impl Values {
    #[inline]
    fn set(&mut self, point: Option<&Point<'_>>, plan: &Plan) {
        self.wide.clear();
        self.log_lengths.clear();
        let Some(point) = point else { return self.narrow.clear() };
        let scale = plan.step.recip();
        let steps = |x: f64| (x * scale).round_ties_even() as i64;
        if plan.space.metric == Metric::Cosine {
            self.log_lengths.push(steps(point.log_length));
        }
        let bound = point.magnitude * scale + 256.0;
        let narrow = bound < f64::from(1 << 30);
        self.bound = bound as u32;
        self.narrow.resize(if narrow { point.dimensions() } else { 0 }, 0);
        match point.position {
            Position::F32(xs) if narrow => simd::quantise(xs, scale, &mut self.narrow),
            Position::F64(xs) if narrow => simd::quantise(xs, scale, &mut self.narrow),
            Position::F32(xs) => self.wide.extend(xs.iter().map(|&x| steps(x.into()))),
            Position::F64(xs) => self.wide.extend(xs.iter().map(|&x| steps(x))),
            Position::Sparse { .. } => unreachable!("a sketch places dense vectors"),
            Position::Bits { bytes, .. } => {
                let one = steps(1.0) as i32;
                self.narrow.iter_mut().enumerate().for_each(|(i, x)| *x = one * i32::from(bit(bytes, i)));
            }
        }
    }
}

#[inline]
fn most_dimensions(plan: &Plan) -> usize {
    match (plan.folds, plan.space.metric) {
        (Some(_), _) => MAX_FOLDED,
        (None, Metric::Hamming) => MAX_BITS,
        (None, _) => MAX_DIMENSIONS,
    }
}

/// The row in `copies` summed copies of a sealed record, and how many embedded coordinates its vector still needs.
pub(super) fn unseal(sums: &[i64], copies: i64, layout: &Layout, plan: &Plan) -> Result<(Row<'static>, usize)> {
    let mut sealed = Vec::with_capacity(4 * sums.len());
    for &sum in sums {
        let word =
            sum.checked_div(copies).filter(|word| word * copies == sum).and_then(|word| i32::try_from(word).ok());
        sealed.extend(word.ok_or_else(|| Error::damaged("a row's columns do not add up"))?.to_le_bytes());
    }
    let mut reader = Reader::new(&sealed);
    let record = reader.bytes()?.to_vec();
    layout.check(&record)?;
    let dimensions = reader.size(most_dimensions(plan))?;
    let vector = match (dimensions, plan.format) {
        (0, _) => Vector::read(&mut reader)?,
        (_, Format::One) => Vector::default(),
        (_, Format::Two(_)) => Vector { frame: reader.bytes()?.to_vec().into(), ..Vector::default() },
    };
    if reader.byte()? != END || reader.rest().iter().any(|&byte| byte != 0) {
        return Err(Error::damaged("a row does not end where it should"));
    }
    Ok((Row { record: record.into(), vector, ..Row::default() }, dimensions))
}
