//! What a keyless run keeps of a row: the id of its cell, and its lanes, from which distances can be bounded.
//!
//! Lanes are offset by a hash of the row's other columns, so rows that differ in those are simply far apart.

use ahash::AHashMap;

use super::checksum::offsets;
use super::parts::Parts;
use super::roster::{Entry, Roster, fetch, put_width};
use super::{Settings, Stretch};
use crate::gauge::Gauge;
use crate::lsh::{Cells, Projection};
use crate::random::{derive, mix};
use crate::row::{Layout, Row};
use crate::simd::{LANES, round, vectorised};
use crate::space::{Embedder, Space};
use crate::table::{Address, Recipe, Table};
use crate::wire::Reader;
use crate::{Result, metric::Metric};

/// Lanes are in 16ths of the radius. Each keeps its low byte, which wraps every 16 radii.
pub const STEPS: f64 = 16.0;
pub type Lanes = [u8; LANES];

/// This many lanes keep their next byte too, which is what an index can prune by.
pub const WIDE_LANES: usize = 8;

/// Up to this many grids are drawn. Each takes two rows beyond the tolerance for equal with a chance of [`MISS`], and
/// comparing lanes adds 4.3e-7.
pub const MOST_GRIDS: u8 = 4;
const MISS: f64 = 1.4e-7;

#[derive(Clone, Copy)]
pub struct Keyless {
    pub id: u64,
    address: Address,
    pub low: Lanes,
    pub high: [u8; WIDE_LANES],
}

pub struct Locator {
    layout: Layout,
    space: Space,
    seed: u64,
    scale: f64,
    embedder: Embedder,
    cells: Cells,
    projection: Projection,
    stretch: Stretch,
    parts: Option<Parts>,
    scratch: Vec<u8>,
}

impl Locator {
    pub fn new(layout: Layout, space: Space, seed: u64) -> Locator {
        let (embedder, cells, projection) =
            (Embedder::new(space), Cells::new(space, MISS, seed), Projection::new(seed));
        let (scale, stretch) = (STEPS / space.radius(), Stretch::new(layout.edition, seed));
        let parts = Parts::new(&layout, space, Some(MISS), seed);
        Locator { layout, space, seed, scale, embedder, cells, projection, stretch, parts, scratch: Vec::new() }
    }

    /// Lanes that are far apart prove that rows are. With `tight`, lanes that are close prove that rows are, which is
    /// the same thing except under ℓ1.
    #[inline]
    pub fn locate(&mut self, row: &Row<'_>, tight: bool) -> Keyless {
        let all;
        let (hash, cell, lanes, scale) = match &mut self.parts {
            Some(parts) => {
                all = parts.gather(row, self.layout.hashes(&row.record, self.seed).1, tight);
                (all.exact, all.cell, &all.lanes, STEPS)
            }
            None if let Some(point) = self.embedder.place(&row.vector.coords) => {
                let cell = self.cells.finest(&point);
                let lanes = self.cells.lanes().unwrap_or_else(|| self.projection.lanes(&point));
                let hash = row.vector.exact_part(self.layout.hashes(&row.record, self.seed).1, point.dimensions());
                let slack = if tight { self.space.slack(point.dimensions()) } else { 1.0 };
                (hash, cell, lanes, self.scale * slack)
            }
            None => (row.fingerprint(&self.layout, self.seed, &mut self.scratch), 0, &[0.0; LANES], 0.0),
        };
        let (low, high) = quantise(lanes, &self.stretch, scale, hash);
        Keyless { id: mix(hash ^ mix(cell)), address: 0, low, high }
    }

    /// Whether the row, or one near it, may be too large to be placed, so that lanes say nothing of their distance.
    pub fn is_outsized(&self, row: &Row<'_>) -> bool {
        self.parts
            .as_ref()
            .map_or_else(|| self.embedder.is_outsized(&row.vector.coords), |parts| parts.is_outsized(row))
    }

    #[inline]
    pub fn summarise(&mut self, row: &Row<'_>, out: &mut Vec<u8>) {
        let entry = self.locate(row, false);
        out.extend_from_slice(&entry.id.to_le_bytes());
        out.extend_from_slice(&entry.low);
        out.extend_from_slice(&entry.high);
        put_width(row, out);
    }
}

vectorised! {
    fn quantise(lanes: &[f64; LANES], stretch: &Stretch, scale: f64, hash: u64) -> (Lanes, [u8; WIDE_LANES]) {
        let lanes = stretch.apply(lanes);
        let offsets: [u8; LANES + WIDE_LANES] = offsets(hash);
        let steps: [i64; LANES] = std::array::from_fn(|i| round(lanes[i] * scale) + i64::from(offsets[i]));
        (steps.map(|steps| steps as u8), std::array::from_fn(|i| offsets[LANES + i].wrapping_add((steps[i] >> 8) as u8)))
    }
}

/// The squared distance between lanes, in squared steps, the short way round.
#[inline(always)]
pub fn separation(a: &Lanes, b: &Lanes) -> i32 {
    a.iter().zip(b).map(|(a, b)| i32::from(i16::from(a.wrapping_sub(*b) as i8).pow(2))).sum()
}

impl Entry for Keyless {
    const BUDGET: usize = 128;

    fn recipe(settings: &Settings) -> Recipe {
        Recipe::Lanes { space: settings.space, seed: settings.seed }
    }

    #[inline]
    fn read(summary: &mut Reader<'_>, address: Address) -> Result<Keyless> {
        Ok(Keyless { id: summary.word()?, address, low: summary.array()?, high: summary.array()? })
    }

    fn address(&self) -> Address {
        self.address
    }

    /// Slices are slabs along the first lane, so that most twins fall in one. Those that do not cost more, no worse.
    fn slot(&self) -> u64 {
        u64::from(u16::from_le_bytes([self.low[0], self.high[0]])) << 48 | self.id >> 32 << 16 | mix(self.address) >> 48
    }
}

/// The rows that are not yet known to have a twin: the first `rows` of a roster.
pub struct Open {
    pub rows: usize,
    /// Their ids, sorted, each once.
    pub ids: Vec<u64>,
}

impl Open {
    pub fn all(roster: &Roster<Keyless>) -> Open {
        Open::first(roster, roster.entries.len())
    }

    fn first(roster: &Roster<Keyless>, rows: usize) -> Open {
        let mut ids: Vec<u64> = roster.entries[..rows].iter().map(|entry| entry.id).collect();
        ids.sort_unstable();
        ids.dedup();
        Open { rows, ids }
    }

    pub fn gauge(&self) -> Gauge {
        let mut gauge = Gauge::default();
        self.ids.iter().for_each(|&id| gauge.insert(id));
        gauge
    }

    /// Settles the rows that `stays` refuses, given each one's index and entry.
    pub fn keep(&mut self, roster: &mut Roster<Keyless>, stays: impl Fn(usize, &Keyless) -> bool) {
        let mut kept = 0;
        for index in 0..self.rows {
            if stays(index, &roster.entries[index]) {
                roster.entries.swap(kept, index);
                kept += 1;
            }
        }
        *self = Open { rows: kept, ids: Vec::new() };
    }

    /// Gives the open rows ids from a fresh grid: one of the paper's bands, drawn only for the rows that need it.
    pub fn regrid(
        &mut self,
        roster: &mut Roster<Keyless>,
        table: &mut dyn Table,
        settings: &Settings,
        round: u8,
    ) -> Result<()> {
        let open = &mut roster.entries[..self.rows];
        let mut locator = Locator::new(settings.layout.clone(), settings.space, derive(settings.seed, round.into()));
        let ids = recompute(table, open, |row| locator.locate(row, false).id)?;
        open.iter_mut().zip(ids).for_each(|(entry, id)| entry.id = id);
        *self = Open::first(roster, self.rows);
        Ok(())
    }
}

/// The lanes of some entries, such that closeness proves that rows are near.
pub enum TightLanes<'a> {
    Stored(&'a [Keyless]),
    /// Under ℓ1 the stored ones do not.
    Recomputed(Vec<Lanes>),
}

impl TightLanes<'_> {
    pub fn rows(&self) -> usize {
        match self {
            TightLanes::Stored(entries) => entries.len(),
            TightLanes::Recomputed(lanes) => lanes.len(),
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> &Lanes {
        match self {
            TightLanes::Stored(entries) => &entries[index].low,
            TightLanes::Recomputed(lanes) => &lanes[index],
        }
    }
}

pub fn tight_lanes<'a>(table: &mut dyn Table, entries: &'a [Keyless], settings: &Settings) -> Result<TightLanes<'a>> {
    if settings.spaces().all(|space| space.metric != Metric::L1) {
        return Ok(TightLanes::Stored(entries));
    }
    let mut locator = Locator::new(settings.layout.clone(), settings.space, settings.seed);
    recompute(table, entries, |row| locator.locate(row, true).low).map(TightLanes::Recomputed)
}

/// Reads the entries' rows again, for a value from each.
fn recompute<T: Copy + Default>(
    table: &mut dyn Table,
    entries: &[Keyless],
    mut of: impl FnMut(&Row<'_>) -> T,
) -> Result<Vec<T>> {
    let mut values = Vec::with_capacity(entries.len());
    for entries in entries.chunks(1 << 16) {
        let mut found = AHashMap::new();
        fetch(table, entries.iter().map(Entry::address), |row, address| {
            found.insert(address, of(&row));
            Ok(())
        })?;
        values.extend(entries.iter().map(|entry| found.get(&entry.address).copied().unwrap_or_default()));
    }
    Ok(values)
}
