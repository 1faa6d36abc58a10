//! One side's slice of a keyed run: its rows' checksums in the order of their key hashes, scanned or tracked.
//!
//! A row is known by its index in that order, so the other side cannot tell which it is.

use std::ops::Range;
use std::rc::Rc;

use super::Settings;
use super::descent::Split;
use super::keyed::{Keyed, children};
use super::roster::Roster;
use crate::Result;
use crate::error::reserve;
use crate::row::Address;
use crate::summary::checksum::Checksum;
use crate::table::Table;
use crate::tracking::{Ledger, Total};

pub enum Sorted {
    Scanned(Roster<Keyed>),
    Tracked(Window),
}

/// The rows of a ledger whose hashes are from `first` to `last`.
pub struct Window {
    ledger: Rc<Ledger>,
    first: u64,
    last: u64,
    /// The total of the rows before them, and that with them.
    start: Total,
    end: Total,
}

impl Sorted {
    /// Takes as many rows as fit from the hash `first` on, and refuses a key that is not unique. The table's ledger is
    /// used if it has the run's basis.
    pub fn open(table: &mut dyn Table, settings: &Settings, first: u64) -> Result<Sorted> {
        if let Some(ledger) = table.ledger().filter(|ledger| Some(ledger.basis()) == settings.basis.as_ref()) {
            return Window::open(ledger, table, settings, first).map(Sorted::Tracked);
        }
        let mut roster = Roster::scan(table, settings, first)?;
        roster.sort(table)?;
        Ok(Sorted::Scanned(roster))
    }

    /// The last hash that it covers.
    pub fn last(&self) -> u64 {
        match self {
            Sorted::Scanned(roster) => roster.last,
            Sorted::Tracked(window) => window.last,
        }
    }

    pub fn rows(&self) -> usize {
        match self {
            Sorted::Scanned(roster) => roster.entries.len(),
            Sorted::Tracked(window) => (window.end - window.start).rows as usize,
        }
    }

    /// About how many bytes a row takes in a message.
    pub fn width(&self) -> usize {
        match self {
            Sorted::Scanned(roster) => roster.width,
            Sorted::Tracked(window) => (window.end - window.start).width as usize / self.rows().max(1),
        }
    }

    pub fn checksum(&self) -> Checksum {
        match self {
            Sorted::Scanned(roster) => roster.sum(0..roster.entries.len()),
            Sorted::Tracked(window) => (window.end - window.start).checksum,
        }
    }

    /// Drops the rows past a hash.
    pub fn narrow(&mut self, last: u64) -> Result<()> {
        if last >= self.last() {
            return Ok(());
        }
        match self {
            Sorted::Scanned(roster) => roster.narrow(last),
            Sorted::Tracked(window) => (window.end, window.last) = (window.through(last)?, last),
        }
        Ok(())
    }

    /// Visits the indexes and the checksum of each child of a node, in order.
    #[inline]
    pub fn children(&self, split: Split, mut visit: impl FnMut(Range<usize>, Checksum)) -> Result<()> {
        match self {
            Sorted::Scanned(roster) => {
                roster.children(split)?.for_each(|child| visit(child.clone(), roster.sum(child)))
            }
            Sorted::Tracked(window) => {
                let mut before = None;
                for hashes in children(split)? {
                    let start = before.map_or_else(|| window.before(*hashes.start()), Ok)?;
                    let end = *before.insert(window.through(*hashes.end())?);
                    visit(window.index(start)..window.index(end), (end - start).checksum);
                }
            }
        }
        Ok(())
    }

    /// Visits the key hash and the checksum of each of some rows, in order.
    #[inline]
    pub fn each(&self, indexes: Range<usize>, mut visit: impl FnMut(u64, Checksum)) -> Result<()> {
        match self {
            Sorted::Scanned(roster) => indexes.for_each(|at| visit(roster.entries[at].key, roster.sum(at..at + 1))),
            Sorted::Tracked(window) => {
                window.ledger.each(window.ranks(&indexes), &mut |entry| visit(entry.hash, entry.checksum))?;
            }
        }
        Ok(())
    }

    /// Where some rows are, in any order.
    pub fn addresses(&self, table: &mut dyn Table, ranges: &[Range<usize>]) -> Result<Vec<Address>> {
        let mut addresses = Vec::new();
        match self {
            Sorted::Scanned(roster) => addresses = roster.addresses(ranges),
            Sorted::Tracked(window) => window.locate(table, ranges, &mut |_, address, _| {
                reserve(&mut addresses, 1).map(|()| addresses.push(address))
            })?,
        }
        Ok(addresses)
    }

    /// A sorted roster that has at least these rows, and for each of its rows whether it is one of them.
    pub fn into_roster(self, table: &mut dyn Table, ranges: &mut [Range<usize>]) -> Result<(Roster<Keyed>, Vec<bool>)> {
        match self {
            Sorted::Scanned(roster) => {
                let mut is_named = vec![false; roster.entries.len()];
                ranges.iter().for_each(|range| is_named[range.clone()].fill(true));
                Ok((roster, is_named))
            }
            Sorted::Tracked(window) => {
                ranges.sort_unstable_by_key(|range| range.start);
                let mut roster = Roster::starting_at(window.first);
                window.locate(table, ranges, &mut |key, address, checksum| {
                    reserve(&mut roster.entries, 1).map(|()| roster.entries.push(Keyed::new(key, address, checksum)))
                })?;
                roster.sort(table)?;
                let is_named = vec![true; roster.entries.len()];
                Ok((roster, is_named))
            }
        }
    }
}

impl Window {
    /// It holds next to nothing itself, but is as short as a scanned slice, since every row may become a suspect.
    fn open(ledger: Rc<Ledger>, table: &mut dyn Table, settings: &Settings, first: u64) -> Result<Window> {
        ledger.catch_up(table)?;
        let start = first.checked_sub(1).map_or(Ok(Total::default()), |before| ledger.through(before))?;
        let mut window = Window { first, last: u64::MAX, start, end: ledger.through(u64::MAX)?, ledger };
        if window.end.repeats > 0 {
            table.check_key()?;
        }
        let too_far = start.rows + Roster::<Keyed>::capacity(settings) as u64;
        if too_far < window.end.rows {
            let mut last = first;
            window.ledger.each(too_far..too_far + 1, &mut |entry| last = last.max(entry.hash.saturating_sub(1)))?;
            (window.end, window.last) = (window.through(last)?, last);
        }
        Ok(window)
    }

    /// The total of the ledger up to a hash, or up to the end of the window that is nearest to it.
    fn through(&self, hash: u64) -> Result<Total> {
        match hash {
            _ if hash < self.first => Ok(self.start),
            _ if hash >= self.last => Ok(self.end),
            _ => self.ledger.through(hash),
        }
    }

    fn before(&self, hash: u64) -> Result<Total> {
        hash.checked_sub(1).map_or(Ok(self.start), |last| self.through(last))
    }

    /// The index of the row after those of a total.
    fn index(&self, total: Total) -> usize {
        (total - self.start).rows as usize
    }

    fn ranks(&self, indexes: &Range<usize>) -> Range<u64> {
        self.start.rows + indexes.start as u64..self.start.rows + indexes.end as u64
    }

    fn locate(
        &self,
        table: &mut dyn Table,
        ranges: &[Range<usize>],
        visit: &mut dyn FnMut(u64, Address, Checksum) -> Result<()>,
    ) -> Result<()> {
        self.ledger.locate(table, ranges.iter().map(|indexes| self.ranks(indexes)), visit)
    }
}
