//! A tracked table as a run sees it: the stored pages, with the written rows laid over them in memory.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use ahash::AHashMap;

use super::changes::Changes;
use super::page::{BITS, Entry, FANOUT, Page, ROOT, Total, child, damaged, hashes, node_of, running};
use super::{Basis, Key, Pages, Scheme, is_scan_cheaper};
use crate::row::Address;
use crate::summary::checksum::Checksum;
use crate::table::Table;
use crate::{Result, interrupt};

/// The pages that are held are dropped once they have this many entries and children, which take some 8 MB. A descent
/// to a few thousand differences then reads each page once, and a listing of every row has no use for more.
const MOST_HELD: usize = 1 << 16;

/// What an entry or a child takes while it is held.
const HELD_BYTES: usize = 160;

/// Rows are in the order of their key hashes, and a row's rank is its place in that order. The pages and the table must
/// be read in the snapshot that the written keys were.
pub struct Ledger {
    scheme: Scheme,
    pages: Box<dyn Pages>,
    memory: usize,
    /// Until their rows have been read, which makes them `changes`.
    written: RefCell<Vec<Key>>,
    changes: RefCell<Changes>,
    held: RefCell<AHashMap<u64, Rc<Held>>>,
    held_items: Cell<usize>,
}

/// A page that is up to date.
struct Held {
    /// For each entry or child, the total of all before it, and at the end that of the whole.
    before: Vec<Total>,
    /// `None` for a branch.
    entries: Option<Vec<Entry>>,
}

impl Ledger {
    /// `written` are the keys that were written since the pages were stored. `memory` is what the run may use.
    pub fn new(scheme: Scheme, pages: Box<dyn Pages>, written: Vec<Key>, memory: usize) -> Ledger {
        let (changes, held, held_items) = Default::default();
        Ledger { scheme, pages, memory, written: written.into(), changes, held, held_items }
    }

    pub fn basis(&self) -> &Basis {
        &self.scheme.basis
    }

    /// Reads the rows that were written, unless it has. This comes before any question.
    pub(crate) fn catch_up(&self, table: &mut dyn Table) -> Result<()> {
        let written = self.written.take();
        if !written.is_empty() {
            self.changes.replace(Changes::read(table, &*self.pages, &self.scheme, written)?);
        }
        Ok(())
    }

    /// The total of the rows whose hashes are at most `last`.
    pub(crate) fn through(&self, last: u64) -> Result<Total> {
        let (mut node, mut total) = (ROOT, Total::default());
        loop {
            let page = self.page(node)?;
            if let Some(entries) = &page.entries {
                return Ok(total + page.before[entries.partition_point(|entry| entry.hash <= last)]);
            }
            node = node_of(last, node.ilog2() + BITS);
            let index = node as usize % FANOUT;
            if last == *hashes(node).end() {
                return Ok(total + page.before[index + 1]);
            }
            total = total + page.before[index];
        }
    }

    /// Visits the rows of some ranks, in order.
    pub(crate) fn each(&self, ranks: Range<u64>, visit: &mut dyn FnMut(&Entry)) -> Result<()> {
        self.each_under(ROOT, ranks, visit)
    }

    /// The ranks count from the node's first row.
    fn each_under(&self, node: u64, ranks: Range<u64>, visit: &mut dyn FnMut(&Entry)) -> Result<()> {
        let page = self.page(node)?;
        if page.before.last().is_none_or(|total| total.rows < ranks.end) {
            return Err(damaged());
        }
        if let Some(entries) = &page.entries {
            entries[ranks.start as usize..ranks.end as usize].iter().for_each(visit);
            return Ok(());
        }
        for index in 0..FANOUT {
            let (first, end) = (page.before[index].rows, page.before[index + 1].rows);
            let within = ranks.start.max(first)..ranks.end.min(end);
            if !within.is_empty() {
                self.each_under(child(node, index), within.start - first..within.end - first, visit)?;
            }
        }
        Ok(())
    }

    /// Finds the rows of some ranks in the table, and visits the hash, the address and the checksum of each.
    pub(crate) fn locate(
        &self,
        table: &mut dyn Table,
        ranks: impl Iterator<Item = Range<u64>> + Clone,
        visit: &mut dyn FnMut(u64, Address, Checksum) -> Result<()>,
    ) -> Result<()> {
        let count = ranks.clone().map(|range| range.end - range.start).sum();
        let scans = is_scan_cheaper(count, self.through(u64::MAX)?.rows);
        let mut wanted = Wanted::default();
        for range in ranks {
            for start in range.clone().step_by(Wanted::STEP) {
                self.each(start..range.end.min(start + Wanted::STEP as u64), &mut |entry| wanted.add(entry, scans))?;
                if wanted.key_bytes > self.memory / 8 {
                    std::mem::take(&mut wanted).find(table, &self.scheme, visit)?;
                }
            }
        }
        wanted.find(table, &self.scheme, visit)
    }

    fn page(&self, node: u64) -> Result<Rc<Held>> {
        if let Some(page) = self.held.borrow().get(&node) {
            return Ok(page.clone());
        }
        interrupt::check();
        let (changes, mut before) = (self.changes.borrow(), vec![Total::default()]);
        let entries = match Page::load(&*self.pages, &self.scheme, node)? {
            Page::Leaf(mut entries) => {
                changes.apply(node, &mut entries);
                before.reserve_exact(entries.len());
                before.extend(running(&entries));
                Some(entries)
            }
            Page::Branch(children) => {
                for (index, &stored) in children.iter().enumerate() {
                    before.push(before[index] + stored + changes.gain(child(node, index)));
                }
                None
            }
        };
        let mut held = self.held.borrow_mut();
        if self.held_items.get() > MOST_HELD.min(self.memory / 8 / HELD_BYTES) {
            held.clear();
            self.held_items.set(0);
        }
        self.held_items.set(self.held_items.get() + before.len());
        Ok(held.entry(node).or_insert(Rc::new(Held { before, entries })).clone())
    }
}

/// Rows to find in the table.
#[derive(Default)]
struct Wanted {
    /// Two hashes of each one's key, since a row that shares the first is not wanted for that.
    names: Vec<(u64, u64)>,
    /// Empty if the table is to be scanned.
    keys: Vec<Key>,
    key_bytes: usize,
}

impl Wanted {
    /// How many rows are added between two looks at the memory.
    const STEP: usize = 256;

    fn name(entry: &Entry) -> (u64, u64) {
        (entry.hash, crate::random::hash(&entry.key, entry.hash))
    }

    fn add(&mut self, entry: &Entry, scans: bool) {
        self.names.push(Wanted::name(entry));
        if !scans {
            self.key_bytes += entry.key.len() + HELD_BYTES;
            self.keys.push(entry.key.clone());
        }
    }

    fn find(
        mut self,
        table: &mut dyn Table,
        scheme: &Scheme,
        visit: &mut dyn FnMut(u64, Address, Checksum) -> Result<()>,
    ) -> Result<()> {
        self.names.sort_unstable();
        let mut found = 0;
        let mut take = |summary: &[u8], address| {
            let entry = Entry::of_summary(summary)?;
            if self.names.binary_search(&Wanted::name(&entry)).is_err() {
                return Ok(());
            }
            found += 1;
            visit(entry.hash, address, entry.checksum)
        };
        match (self.names.is_empty(), self.keys.is_empty()) {
            (true, _) => {}
            (_, true) => table.summarise(&scheme.recipe(), &mut take)?,
            (_, false) => table.summarise_keys(&scheme.recipe(), &self.keys, &mut take)?,
        }
        if found == self.names.len() { Ok(()) } else { Err(damaged()) }
    }
}
