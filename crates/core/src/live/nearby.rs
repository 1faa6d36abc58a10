//! Asks, for a batch of rows, whether a table has any row within the tolerance of each.
//!
//! The batch is indexed by its wide lanes and the table is run past it. Only rows whose lanes leave it possible are
//! read, and those are decided by their true distance. Where the tolerance is so large that lanes rule out little, the
//! cost is the product of the two sizes.

use super::Settings;
use super::keyless::Keyless;
use super::reach::Reach;
use super::roster::{Entry, fetch};
use crate::row::{Address, Row};
use crate::summary::lanes::{Location, Locator};
use crate::table::Table;
use crate::{Result, interrupt};

pub struct Search<'a> {
    settings: &'a Settings,
    locator: Locator,
    queries: &'a [Row<'a>],
    /// Whether a row near each query has been seen.
    pub found: Vec<bool>,
}

impl<'a> Search<'a> {
    pub fn new(settings: &'a Settings, queries: &'a [Row<'a>]) -> Self {
        let locator = Locator::new(settings.layout.clone(), settings.space, settings.seed);
        let found = vec![false; queries.len()];
        Search { settings, locator, queries, found }
    }

    /// Looks for the unanswered queries among `entries`, or with `None` in the whole table, as far as `reach`.
    /// `near` gets the address of each row that is near one.
    pub fn run(
        &mut self,
        table: &mut dyn Table,
        entries: Option<&[Keyless]>,
        reach: i32,
        mut near: Option<&mut dyn FnMut(Address)>,
    ) -> Result<()> {
        let (index, outsized) = self.index(reach);
        if index.is_empty() {
            return Ok(());
        }
        let mut hits = Vec::new();
        let candidates: Option<Vec<Address>> = entries.map(|entries| {
            let possible = |entry: &&Keyless| {
                interrupt::check();
                index.find(&entry.low, &entry.high, &mut hits);
                !(hits.is_empty() && outsized.is_empty())
            };
            entries.iter().filter(possible).map(Entry::address).collect()
        });
        let mut visit = |row: Row<'_>, address: Address| {
            let Location { low, high, .. } = self.locator.locate(&row, false);
            index.find(&low, &high, &mut hits);
            // A row matters to `near` until it is shown to be near a query, even one that is already answered.
            let mut untold = near.as_mut();
            for &query in hits.iter().chain(&outsized) {
                let other = &self.queries[query];
                if (untold.is_some() || !self.found[query])
                    && self.settings.layout.near(self.settings.space, other, &row)
                {
                    self.found[query] = true;
                    untold.take().into_iter().for_each(|near| near(address));
                }
            }
            Ok(())
        };
        match candidates {
            Some(candidates) => fetch(table, candidates, visit),
            None => table.fetch(None, &mut visit),
        }
    }

    /// The unanswered queries, and those of them whose lanes say nothing, or whose twins' may not.
    fn index(&mut self, reach: i32) -> (Reach, Vec<usize>) {
        let (mut index, mut outsized) = (Reach::new(self.settings, reach), Vec::new());
        for (query, row) in self.queries.iter().enumerate().filter(|&(query, _)| !self.found[query]) {
            let Location { low, high, .. } = self.locator.locate(row, false);
            index.insert(query, &low, &high);
            if self.locator.is_outsized(row) {
                outsized.push(query);
            }
        }
        (index, outsized)
    }
}
