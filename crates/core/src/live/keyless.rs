//! What a keyless run keeps of a row, and which rows of a roster are still without a twin.

use ahash::AHashMap;

use super::Settings;
use super::bands::{Matches, match_lanes};
use super::roster::{Entry, Roster, Slotted, fetch};
use crate::Result;
use crate::gauge::Gauge;
use crate::metric::Metric;
use crate::random::{derive, mix};
use crate::row::{Address, Row};
use crate::summary::Recipe;
use crate::summary::lanes::{Lanes, Locator, WIDE_LANES};
use crate::table::Table;
use crate::wire::Reader;

#[derive(Clone, Copy)]
pub struct Keyless {
    pub id: u64,
    address: Address,
    pub low: Lanes,
    pub high: [u8; WIDE_LANES],
}

impl Slotted for Keyless {
    const BUDGET: usize = 128;

    /// Slices are slabs along the first lane, so that most twins fall in one. Those that do not cost more, no worse.
    fn slot(&self) -> u64 {
        u64::from(u16::from_le_bytes([self.low[0], self.high[0]])) << 48 | self.id >> 32 << 16 | mix(self.address) >> 48
    }
}

impl Entry for Keyless {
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
        gauge.insert_all(&self.ids);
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
    /// These are the local rows.
    pub fn match_with(&self, remote: &[Lanes], seed: u64) -> Matches {
        let rows = match self {
            TightLanes::Stored(entries) => entries.len(),
            TightLanes::Recomputed(lanes) => lanes.len(),
        };
        match_lanes((remote.len(), |index| &remote[index]), (rows, |index| self.get(index)), seed)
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
