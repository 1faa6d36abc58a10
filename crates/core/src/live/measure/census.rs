//! When most rows of a live run differ, finds the columns and the parts that they differ in.

use super::columns::{Digest, Digester, LEAST_ROWS, Moves, Pairs, Unlike};
use crate::difference::Difference;
use crate::live::{Settings, Totals};
use crate::random::Stream;
use crate::row::Row;
use crate::table::Table;
use crate::wire::Reader;
use crate::{Result, interrupt};

/// With this many rows, a share of nine tenths passes for less than half about once in 10^11 runs.
const KEPT: usize = 48;

pub struct Census<'a> {
    settings: &'a Settings,
    digester: Digester,
    /// With a key: how many changed rows differ in each other column and in each part, and the first of those rows.
    columns: Vec<u64>,
    parts: Vec<u64>,
    changed: Vec<(Digest, Digest)>,
    /// Among the rows that differ as another row would: in every part, or with none in several columns.
    moves: Moves,
    /// Keyless: a reservoir of missing rows, in at most about a message's bytes.
    reservoir: Vec<Vec<u8>>,
    stream: Stream,
    missing: u64,
    extra: u64,
}

/// What differs in most rows, each with the number of rows. Keyless, that is an estimate.
#[derive(Default)]
pub struct Widespread {
    pub columns: Vec<(Unlike, u64)>,
    pub parts: Vec<(usize, u64)>,
    /// With a key, the columns that would name rows better if each side chose its own keys, as indexes into the layout's
    /// columns: each whose values have moved between rows, or all if most keys are on one side alone.
    pub other_keys: Vec<usize>,
}

impl<'a> Census<'a> {
    pub fn new(settings: &'a Settings) -> Census<'a> {
        Census {
            settings,
            digester: Digester::new(&settings.layout),
            columns: vec![0; settings.layout.others.len()],
            parts: vec![0; settings.spaces().count()],
            changed: Vec::new(),
            moves: Moves::default(),
            reservoir: Vec::new(),
            stream: Stream::new(settings.seed, "census"),
            missing: 0,
            extra: 0,
        }
    }

    /// Must be given every difference of the run.
    pub fn count(&mut self, difference: &Difference) {
        match difference {
            Difference::Changed { remote, local, change, .. } => {
                change.columns.iter().for_each(|&index| self.columns[index] += 1);
                self.parts.iter_mut().enumerate().for_each(|(part, rows)| *rows += u64::from(change.has_part(part)));
                let has_moved = (0..self.parts.len()).all(|part| change.has_part(part));
                if has_moved || !has_vector(remote) && change.columns.len() > 1 {
                    self.moves.note(&self.digester, &remote.record, &local.row.record);
                }
                if self.changed.len() < KEPT && !change.columns.is_empty() {
                    self.changed.push((self.digester.digest(&remote.record), self.digester.digest(&local.row.record)));
                }
            }
            Difference::Missing { .. } if self.settings.layout.is_keyed() => self.missing += 1,
            Difference::Missing { remote, .. } => self.keep(remote),
            Difference::Extra { .. } => self.extra += 1,
        }
    }

    fn keep(&mut self, row: &Row<'_>) {
        self.missing += 1;
        let slot = if self.reservoir.len() < KEPT { KEPT } else { self.stream.below(self.missing as usize) };
        if slot < KEPT {
            self.reservoir.swap_remove(slot);
        }
        if self.reservoir.len() < KEPT
            && self.reservoir.iter().map(Vec::len).sum::<usize>() < self.settings.message_bytes()
        {
            let mut bytes = Vec::new();
            row.write(&mut bytes);
            self.reservoir.push(bytes);
        }
    }

    /// Keyless, this scans `table` once more if most rows are both missing and extra.
    pub fn conclude(mut self, table: &mut dyn Table, totals: &Totals) -> Result<Widespread> {
        let is_most = |rows: u64| rows >= LEAST_ROWS as u64 && 2 * rows > totals.local_rows.min(totals.remote_rows);
        let (is_keyed, are_unpaired) = (self.settings.layout.is_keyed(), is_most(self.missing.min(self.extra)));
        if are_unpaired && !is_keyed {
            self.estimate(table)?;
        }
        let most = |counts: Vec<u64>| counts.into_iter().enumerate().filter(move |&(_, rows)| is_most(rows));
        let pairs = Pairs(self.changed.iter().map(|(remote, local)| (remote, local)).collect());
        let keys = self.settings.layout.key.len();
        let all = keys..self.settings.layout.columns().count();
        Ok(Widespread {
            other_keys: if is_keyed && are_unpaired { all.collect() } else { self.moves.columns() },
            columns: most(self.columns).map(|(index, rows)| (pairs.unlike(keys + index), rows)).collect(),
            parts: most(self.parts).collect(),
        })
    }

    /// Takes for each kept row's twin the local row that differs from it in the fewest parts, and then columns.
    fn estimate(&mut self, table: &mut dyn Table) -> Result<()> {
        let Census { settings, digester, .. } = &*self;
        let read = |bytes| Row::read(&mut Reader::new(bytes), &settings.layout);
        let kept: Vec<Row<'_>> = self.reservoir.iter().map(|bytes| read(bytes)).collect::<Result<_>>()?;
        let mut twins: Vec<Twin> = kept.iter().map(|row| Twin::new(digester.digest(&row.record))).collect();
        let mut moved = Vec::new();
        table.fetch(None, &mut |local, _| {
            interrupt::check();
            let digest = digester.digest(&local.record);
            for (remote, twin) in kept.iter().zip(&mut twins) {
                let columns = digest.differing(&twin.remote).count();
                if twin.unlikeness <= (0, columns) {
                    continue;
                }
                let parts = settings.spaces().zip(remote.vectors().zip(local.vectors())).enumerate();
                moved.clear();
                moved.extend(parts.filter(|(_, (space, (a, b)))| !space.near(a, b)).map(|(part, _)| part));
                if (moved.len(), columns) < twin.unlikeness {
                    (twin.unlikeness, twin.local) = ((moved.len(), columns), Some(digester.digest(&local.record)));
                    twin.moved.clone_from(&moved);
                }
            }
            Ok(())
        })?;
        // Missing rows beyond the number of extra ones have no twin, and neither has a row that shares nothing.
        let paired = self.missing.min(self.extra);
        twins.sort_by_key(|twin| twin.unlikeness);
        twins.truncate((twins.len() as u64 * paired).div_ceil(self.missing) as usize);
        let rows_each = paired as f64 / twins.len() as f64;
        let has_vector = kept.iter().any(has_vector);
        twins.retain(|twin| has_vector || twin.unlikeness.1 < self.columns.len());
        for (part, rows) in self.parts.iter_mut().enumerate() {
            *rows = (twins.iter().filter(|twin| twin.moved.contains(&part)).count() as f64 * rows_each).round() as u64;
        }
        self.changed = twins.into_iter().filter_map(|twin| Some((twin.remote, twin.local?))).collect();
        let pairs = Pairs(self.changed.iter().map(|(remote, local)| (remote, local)).collect());
        for (index, rows) in self.columns.iter_mut().enumerate() {
            *rows = (pairs.count_differing(index) as f64 * rows_each).round() as u64;
        }
        Ok(())
    }
}

fn has_vector(row: &Row<'_>) -> bool {
    row.vectors().any(|vector| !vector.coords.is_empty())
}

struct Twin {
    remote: Digest,
    local: Option<Digest>,
    /// How many parts differ, and how many columns.
    unlikeness: (usize, usize),
    moved: Vec<usize>,
}

impl Twin {
    fn new(remote: Digest) -> Twin {
        Twin { remote, local: None, unlikeness: (usize::MAX, 0), moved: Vec::new() }
    }
}
