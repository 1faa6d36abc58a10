//! Asks, for a batch of rows, whether a table has any row within the tolerance of each.
//!
//! The batch is indexed and the table is run past it. Where lanes rule most rows out, only the others are read. Where
//! they say nothing or little, [`Pigeonholes`] take their place. Every pair that is left is decided by its true distance.

mod crowd;
mod pigeonholes;

use ahash::{AHashMap, AHashSet};

use super::Settings;
use super::keyless::Keyless;
use super::reach::Reach;
use super::roster::{Entry, fetch};
use crate::row::{Address, Row};
use crate::summary::lanes::{Location, Locator};
use crate::table::Table;
use crate::{Result, interrupt};
use crowd::Crowd;
use pigeonholes::Pigeonholes;

/// So many entries tell whether lanes rule most of them out.
const SAMPLE: usize = 64;

pub struct Search<'a> {
    settings: &'a Settings,
    locator: Locator,
    queries: &'a [Row<'a>],
    /// Whether a row near each query has been seen.
    pub found: Vec<bool>,
}

/// The unanswered queries in crowds, each of which the lanes or some pigeonholes find by its number.
struct Index {
    crowds: Vec<Crowd>,
    lanes: Option<Reach>,
    pigeonholes: Vec<Pigeonholes>,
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
        if entries.is_some_and(<[_]>::is_empty) || !self.found.contains(&false) {
            return Ok(());
        }
        let (Index { mut crowds, lanes, mut pigeonholes }, mut hits) = (self.index(reach, entries), Vec::new());
        let candidates: Option<Vec<Address>> = entries.map(|entries| {
            let possible = |entry: &&Keyless| {
                interrupt::check();
                let Some(lanes) = lanes.as_ref().filter(|_| pigeonholes.is_empty()) else { return true };
                lanes.find(&entry.low, &entry.high, &mut hits);
                !hits.is_empty()
            };
            entries.iter().filter(possible).map(Entry::address).collect()
        });
        let (mut visited, mut last_met) = (0usize, vec![0; crowds.len()]);
        let mut visit = |row: Row<'_>, address: Address| {
            visited += 1;
            hits.clear();
            if let Some(lanes) = &lanes {
                let Location { low, high, .. } = self.locator.locate(&row, false);
                lanes.find(&low, &high, &mut hits);
            }
            pigeonholes.iter_mut().for_each(|pigeonholes| pigeonholes.find(self.settings, &row, &mut hits));
            // A row matters to `near` until it is shown to be near a query, even one that is already answered.
            let mut untold = near.as_mut();
            for &crowd in hits.iter().filter(|&&crowd| std::mem::replace(&mut last_met[crowd], visited) != visited) {
                if crowds[crowd].meet(self.settings, self.queries, &row, untold.is_some()) {
                    untold.take().into_iter().for_each(|near| near(address));
                }
            }
            Ok(())
        };
        match candidates {
            Some(candidates) => fetch(table, candidates, visit),
            None => table.fetch(None, &mut visit),
        }?;
        crowds.iter().flat_map(Crowd::answered).for_each(|&query| self.found[query] = true);
        Ok(())
    }

    fn index(&mut self, reach: i32, entries: Option<&[Keyless]>) -> Index {
        let (settings, queries) = (self.settings, self.queries);
        let (mut crowds, mut by_cell) = (Vec::new(), AHashMap::new());
        let (mut lanes, mut indexed) = (Reach::new(settings, reach), AHashSet::new());
        // The lanes of an outsized row say nothing, or those of its twin may not.
        let (mut ordinary, mut outsized) = (Vec::new(), Vec::new());
        for (query, row) in queries.iter().enumerate().filter(|&(query, _)| !self.found[query]) {
            let Location { id, low, high } = self.locator.locate(row, false);
            let crowd = *by_cell.entry(id).or_insert(crowds.len());
            match crowds.get_mut(crowd) {
                Some(crowd) => Crowd::add(crowd, settings, queries, query),
                None => crowds.push(Crowd::of(query)),
            }
            if self.locator.is_outsized(row) {
                outsized.push((crowd, row));
                continue;
            }
            ordinary.push((crowd, row));
            if indexed.insert((crowd, low, high)) {
                lanes.insert(crowd, &low, &high);
            }
        }
        let by_bits = passes_many(&lanes, entries).then(|| Pigeonholes::by_bits(settings, &ordinary)).flatten();
        let by_coordinates = (!outsized.is_empty()).then(|| Pigeonholes::by_coordinates(settings, &outsized));
        let lanes = Some(lanes).filter(|lanes| by_bits.is_none() && !lanes.is_empty());
        Index { crowds, lanes, pigeonholes: by_bits.into_iter().chain(by_coordinates).collect() }
    }
}

/// Whether about every other row would be read anyway.
fn passes_many(lanes: &Reach, entries: Option<&[Keyless]>) -> bool {
    let Some(entries) = entries else { return true };
    let (sample, mut hits) = (entries.iter().step_by(entries.len().div_ceil(SAMPLE)), Vec::new());
    let count = sample.len();
    let passes = |entry: &&Keyless| {
        lanes.find(&entry.low, &entry.high, &mut hits);
        !hits.is_empty()
    };
    2 * sample.filter(passes).count() >= count
}
