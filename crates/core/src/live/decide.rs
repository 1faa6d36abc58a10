//! With a key: judges the suspects by their true distance.

use ahash::AHashMap;

use super::keyed::Keyed;
use super::roster::{Entry, Roster, fetch};
use super::{Settings, Sink};
use crate::Result;
use crate::difference::{Change, Difference, Found};
use crate::row::{Address, Row};
use crate::table::Table;

pub struct Verdicts<'a> {
    pub settings: &'a Settings,
    /// Sorted, and with the twin of every remote row that is judged.
    pub local: &'a Roster<Keyed>,
    /// The local rows that are extra unless a remote row has their key.
    pub suspect: Vec<bool>,
}

impl Verdicts<'_> {
    /// Compares remote rows with the local rows of their keys.
    pub fn judge(&mut self, table: &mut dyn Table, rows: Vec<Row<'_>>, sink: &mut Sink<'_>) -> Result<()> {
        let Verdicts { settings, local, suspect } = self;
        let layout = &settings.layout;
        let (mut awaited, mut twins) = (AHashMap::new(), Vec::new());
        for row in rows {
            let key = layout.hashes(&row.record, settings.seed).0;
            let start = local.entries.partition_point(|entry| entry.key < key);
            let same = start..start + local.entries[start..].iter().take_while(|entry| entry.key == key).count();
            if same.is_empty() {
                sink(Difference::Missing { remote: row.into_owned(), error: 0.0 })?;
            } else {
                twins.extend(same.clone());
                awaited.insert(layout.identity(&row.record), (row, same));
            }
        }
        twins.sort_unstable();
        twins.dedup();
        fetch(table, twins.iter().map(|&at| local.entries[at].address()), |row, address| {
            // Another key may have the same hash; its row stays as suspect as it was.
            let Some((remote, same)) = awaited.remove(&layout.identity(&row.record)) else { return Ok(()) };
            same.filter(|&at| local.entries[at].address() == address).for_each(|at| suspect[at] = false);
            Change::between(&remote, &row, layout, settings.space).map_or(Ok(()), |change| {
                let local = Found { row: row.into_owned(), address };
                sink(Difference::Changed { remote: remote.into_owned(), local, change, error: 0.0 })
            })
        })?;
        awaited
            .into_values()
            .try_for_each(|(row, _)| sink(Difference::Missing { remote: row.into_owned(), error: 0.0 }))
    }

    /// Reports the local suspects that no remote row has claimed.
    pub fn conclude(self, table: &mut dyn Table, sink: &mut Sink<'_>) -> Result<()> {
        let entries = self.local.entries.iter().zip(self.suspect);
        report_extra(table, entries.filter_map(|(entry, suspect)| suspect.then_some(entry.address())), sink)
    }
}

pub fn report_extra(
    table: &mut dyn Table,
    addresses: impl Iterator<Item = Address>,
    sink: &mut Sink<'_>,
) -> Result<()> {
    fetch(table, addresses, |row, address| {
        sink(Difference::Extra { local: Found { row: row.into_owned(), address }, error: 0.0 })
    })
}
