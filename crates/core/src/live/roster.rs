//! What one scan keeps of a table: a few dozen bytes a row, for as many rows as memory allows.

use std::ops::Range;

use ahash::AHashMap;

use super::Settings;
use crate::error::{Cause, reserve};
use crate::row::{Address, Row};
use crate::summary::Recipe;
use crate::table::Table;
use crate::terms::Term::MaxMemory;
use crate::wire::Reader;
use crate::{Error, Result};

pub trait Slotted {
    /// The memory to allow for each row, with all that later rounds build from it.
    const BUDGET: usize;

    /// Slices are ranges of slots.
    fn slot(&self) -> u64;
}

/// What is kept of a row that a [`Table`] summarised.
pub trait Entry: Slotted + Sized {
    fn recipe(settings: &Settings) -> Recipe;
    fn read(summary: &mut Reader<'_>, address: Address) -> Result<Self>;
    fn address(&self) -> Address;
}

/// The entries of the rows whose slots are from `first` to `last`.
pub struct Roster<E> {
    pub entries: Vec<E>,
    pub first: u64,
    pub last: u64,
    /// About how many bytes a row of the table takes in a message, on average.
    pub width: usize,
}

impl<E: Entry> Roster<E> {
    /// Keeps as many rows as fit from slot `first` on.
    pub fn scan(table: &mut dyn Table, settings: &Settings, first: u64) -> Result<Self> {
        let mut roster = Roster::starting_at(first);
        let (mut rows, mut bytes) = (0, 0);
        table.summarise(&E::recipe(settings), &mut |summary, address| {
            let mut reader = Reader::new(summary);
            let entry = E::read(&mut reader, address)?;
            (rows, bytes) = (rows + 1, bytes + u32::from_le_bytes(reader.array()?) as usize);
            roster.admit(entry, settings)
        })?;
        roster.width = bytes / rows.max(1);
        Ok(roster)
    }

    pub fn addresses(&self, ranges: &[Range<usize>]) -> Vec<Address> {
        ranges.iter().flat_map(|range| &self.entries[range.clone()]).map(E::address).collect()
    }
}

impl<E: Slotted> Roster<E> {
    pub fn starting_at(first: u64) -> Self {
        Roster { entries: Vec::new(), first, last: u64::MAX, width: 0 }
    }

    /// How many rows fit in memory.
    #[inline]
    pub fn capacity(settings: &Settings) -> usize {
        (settings.memory / E::BUDGET).clamp(1024, i32::MAX as usize)
    }

    /// Keeps an entry if it is in the slice, and draws the end of the slice in whenever they outgrow the memory.
    #[inline(always)]
    pub fn admit(&mut self, entry: E, settings: &Settings) -> Result<()> {
        if self.entries.len() == Self::capacity(settings) {
            self.shrink(settings)?;
        }
        if (self.first..=self.last).contains(&entry.slot()) {
            reserve(&mut self.entries, 1)?;
            self.entries.push(entry);
        }
        Ok(())
    }

    /// Draws the end of the slice in, so that an eighth of the rows go.
    pub fn shrink(&mut self, settings: &Settings) -> Result<()> {
        let kept = self.entries.len() * 7 / 8;
        let slot = self.entries.select_nth_unstable_by_key(kept, E::slot).1.slot();
        if slot > self.first {
            self.narrow(slot - 1);
            return Ok(());
        }
        let message = format!("more than {kept} rows are alike in all that tells rows apart, and do not fit in memory");
        Err(match settings.layout.is_keyed() {
            true => Error::duplicate_key("scanned", format_args!("one value, with over {kept} rows,")),
            false => Cause::Limit.error(message, format!("Raise {MaxMemory}.")),
        })
    }

    /// Drops the rows past a slot.
    pub fn narrow(&mut self, last: u64) {
        self.last = self.last.min(last);
        self.entries.retain(|entry| entry.slot() <= last);
    }

    /// Whether this is all of the table.
    pub fn is_whole(&self) -> bool {
        (self.first, self.last) == (0, u64::MAX)
    }
}

/// Rows that one scan saw were not found by the next.
pub fn unsteady() -> Error {
    Cause::Serialization.error(
        "two scans of the table in one snapshot gave different rows",
        "A view or a filter must give the same rows each time. One that calls random() or clock_timestamp() does not, and nor may one that sums floats in parallel: compare a materialized view of it. On shards, a row may just have been written: run it again.",
    )
}

/// Visits one row each time that an address is given, though more rows may share it.
pub fn fetch(
    table: &mut dyn Table,
    addresses: impl IntoIterator<Item = Address>,
    mut visit: impl FnMut(Row<'_>, Address) -> Result<()>,
) -> Result<()> {
    /// Bounds the memory that the addresses take, here and in the host.
    const BATCH: usize = 1 << 16;
    let mut rest = addresses.into_iter().peekable();
    while rest.peek().is_some() {
        let mut wanted = AHashMap::<Address, usize>::new();
        rest.by_ref().take(BATCH).for_each(|address| *wanted.entry(address).or_default() += 1);
        let addresses: Vec<Address> = wanted.keys().copied().collect();
        table.fetch(Some(&addresses), &mut |row, address| match wanted.get_mut(&address) {
            Some(copies @ 1..) => {
                *copies -= 1;
                visit(row, address)
            }
            _ => Ok(()),
        })?;
        if wanted.values().any(|&copies| copies > 0) {
            return Err(unsteady());
        }
    }
    Ok(())
}
