//! With a key: descend a tree of tolerant checksums, by key hash, into the groups that differ.
//!
//! Groups of up to about `(0.3 × tolerance / drift)²` rows pass unopened, so the cost slides from a few bytes a table
//! to 17 bytes a row as drift nears the tolerance, with no mode to choose.

use std::ops::Range;

use ahash::AHashMap;

use super::keyed::{Keyed, tag};
use super::message::{Request, Runs, Split};
use super::roster::{Entry, Roster, fetch};
use super::session::Session;
use super::{Settings, Sink};
use crate::difference::{Change, Difference, Found};
use crate::row::Row;
use crate::summary::checksum::{Coarse, GROUP_QUANTILE, ROW_QUANTILE, agree};
use crate::table::Table;
use crate::wire::Reader;
use crate::{Error, Result, interrupt};

/// What a child or a listed row costs: a count or a tag, and a checksum.
const ITEM_BYTES: usize = 17;

/// A group this small is listed row by row. When nearly every group differs, further splits would settle nothing.
const LIST_ROWS: usize = 8;
const SATURATED_LIST_ROWS: usize = 64;

/// How many listed rows tell whether listing pays.
const SAMPLE_ROWS: usize = 256;

/// A node whose checksums disagree.
struct Group {
    node: u64,
    remote: Range<usize>,
    local: Range<usize>,
}

struct Descent<'a> {
    local: &'a Roster<Keyed>,
    width: usize,
    open: Vec<Group>,
    /// Whether nearly all children differed in the last split.
    saturated: bool,
    /// How many remote rows were listed, and how many of those were settled by it.
    listed: usize,
    settled: usize,
    /// Remote rows to fetch, and local rows that are extra unless a fetched row has their key.
    wanted: Vec<Range<usize>>,
    suspect: Vec<bool>,
}

/// Compares the slice that begins at `first`, and returns its last slot.
pub fn compare_slice(session: &mut Session<'_>, first: u64, sink: &mut Sink<'_>) -> Result<u64> {
    let (local, (), remote) = session.scan(first, Roster::<Keyed>::sort)?;
    let root = Group { node: 1, remote: 0..remote.rows, local: 0..local.entries.len() };
    let mut descent = Descent {
        local: &local,
        width: remote.width,
        open: Vec::new(),
        saturated: true,
        listed: 0,
        settled: 0,
        wanted: Vec::new(),
        suspect: vec![false; local.entries.len()],
    };
    descent.test(root, &mut Reader::new(&remote.summary))?;
    while !descent.open.is_empty() {
        descent.round(session)?;
    }

    let Descent { mut wanted, mut suspect, .. } = descent;
    wanted.sort_unstable_by_key(|range| range.start);
    let settings = session.settings;
    session.fetch(Runs::new(wanted), |table, rows| decide(table, settings, rows, &local, &mut suspect, sink))?;
    let extra = local.entries.iter().zip(suspect).filter_map(|(entry, suspect)| suspect.then_some(entry.address()));
    fetch(session.table, extra, |row, address| {
        sink(Difference::Extra { local: Found { row: row.into_owned(), address }, error: 0.0 })
    })?;
    Ok(local.last)
}

impl Descent<'_> {
    /// Reads a group's remote checksum, which an empty group has none of. Returns whether the group differs.
    fn test(&mut self, group: Group, reply: &mut Reader<'_>) -> Result<bool> {
        let remote: Option<Coarse> = (!group.remote.is_empty()).then(|| reply.array()).transpose()?;
        let Some(remote) = remote.filter(|_| !group.local.is_empty()) else {
            self.copy(group);
            return Ok(true);
        };
        let differs = group.remote.len() != group.local.len()
            || !agree(&self.local.sum(group.local.clone()), &remote, GROUP_QUANTILE);
        if differs {
            self.open.push(group);
        }
        Ok(differs)
    }

    fn copy(&mut self, group: Group) {
        self.suspect[group.local].fill(true);
        self.wanted.extend(Some(group.remote).filter(|remote| !remote.is_empty()));
    }

    /// Splits, lists or copies as many open groups as one message holds.
    fn round(&mut self, session: &mut Session<'_>) -> Result<()> {
        let sampled = self.listed >= SAMPLE_ROWS;
        let listing_pays =
            self.width * if sampled { self.settled } else { 1 } > ITEM_BYTES * if sampled { self.listed } else { 1 };
        let mut list_budget = if self.saturated && !sampled { 4 * SAMPLE_ROWS } else { usize::MAX };
        let mut budget = session.settings.message_bytes() / ITEM_BYTES;
        let (mut splits, mut lists) = (Vec::new(), Vec::new());
        self.open.sort_unstable_by_key(|group| group.remote.start);
        for group in std::mem::take(&mut self.open) {
            let rows = group.remote.len();
            let small = rows <= if self.saturated { SATURATED_LIST_ROWS } else { LIST_ROWS };
            if group.node >> 56 != 0 || (small && !listing_pays) {
                self.copy(group);
            } else if budget == 0 || (small && list_budget == 0) {
                self.open.push(group);
            } else if small {
                (budget, list_budget) = (budget.saturating_sub(rows), list_budget.saturating_sub(rows));
                lists.push(group);
            } else {
                let bits = if self.saturated { (rows / (SATURATED_LIST_ROWS / 2)).ilog2().min(4) } else { 2 };
                budget = budget.saturating_sub(1 << bits);
                splits.push((Split { node: group.node, bits: bits as u8 }, group));
            }
        }
        if splits.is_empty() && lists.is_empty() {
            return Ok(());
        }
        let reply = session.ask(&Request::Open {
            splits: splits.iter().map(|&(split, _)| split).collect(),
            lists: Runs::new(lists.iter().map(|group| group.remote.clone())),
        })?;
        let mut reply = Reader::new(&reply);
        let (mut children, mut differing) = (0, 0);
        for (split, group) in splits {
            interrupt::check();
            let mut start = group.remote.start;
            for (local, node) in self.local.children(split)?.zip(split.node << split.bits..) {
                let remote = start..start + reply.size(group.remote.end - start)?;
                start = remote.end;
                if !(remote.is_empty() && local.is_empty()) {
                    children += 1;
                    differing += usize::from(self.test(Group { node, remote, local }, &mut reply)?);
                }
            }
            if start != group.remote.end {
                return Err(Error::protocol("the children of a group do not add up to it"));
            }
        }
        if children > 0 {
            self.saturated = differing * 10 > children * 9;
        }
        lists.into_iter().try_for_each(|group| self.read_list(group, &mut reply))?;
        reply.finish()
    }

    fn read_list(&mut self, group: Group, reply: &mut Reader<'_>) -> Result<()> {
        interrupt::check();
        self.suspect[group.local.clone()].fill(true);
        for index in group.remote {
            let (remote_tag, checksum) = (reply.byte()?, reply.array()?);
            // Checksums of different keys have unrelated offsets, so agreement also shows that the key is the same.
            let twin = group.local.clone().find(|&at| {
                tag(self.local.entries[at].key) == remote_tag
                    && agree(&self.local.sum(at..at + 1), &checksum, ROW_QUANTILE)
            });
            self.listed += 1;
            match twin {
                Some(at) => (self.suspect[at], self.settled) = (false, self.settled + 1),
                None => self.wanted.push(index..index + 1),
            }
        }
        Ok(())
    }
}

/// Compares fetched rows with the local rows of their keys.
fn decide(
    table: &mut dyn Table,
    settings: &Settings,
    rows: Vec<Row<'_>>,
    local: &Roster<Keyed>,
    suspect: &mut [bool],
    sink: &mut Sink<'_>,
) -> Result<()> {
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
    awaited.into_values().try_for_each(|(row, _)| sink(Difference::Missing { remote: row.into_owned(), error: 0.0 }))
}
