//! The remote side: answers requests from one snapshot of its table.

use std::ops::Range;

use ahash::AHashSet;

use super::Settings;
use super::descent::Split;
use super::keyed::tag;
use super::keyless::{Keyless, Open, tight_lanes};
use super::message::{Request, Runs, Scanned, as_protocol_error, span};
use super::nearby::Search;
use super::reach::{ANY_NEAR, LIKELY_NEAR};
use super::roster::{Roster, fetch};
use super::sorted::Sorted;
use super::{measure, rateless, vouch};
use crate::error::reserve;
use crate::row::{Address, Row};
use crate::summary::checksum::coarsen;
use crate::table::Table;
use crate::wire::{Reader, from_bytes, put_varint, to_bytes};
use crate::{Error, Result, interrupt};

/// The remote side of a live run. It trusts no request.
pub struct Responder {
    settings: Settings,
    kept: Kept,
    outbox: Outbox,
}

enum Kept {
    Idle,
    Keyed(Sorted),
    Keyless(Roster<Keyless>, Open),
}

impl Responder {
    pub fn new(settings: Settings) -> Responder {
        Responder { settings, kept: Kept::Idle, outbox: Outbox::default() }
    }

    /// `table` must be in the same snapshot for every request of a run.
    pub fn answer(&mut self, table: &mut dyn Table, request: &[u8]) -> Result<Vec<u8>> {
        from_bytes(request).and_then(|request| self.dispatch(table, request)).map_err(as_protocol_error)
    }

    fn dispatch(&mut self, table: &mut dyn Table, request: Request<'_>) -> Result<Vec<u8>> {
        if let Request::ScanBy { basis, .. } = &request {
            self.settings.adopt(basis.clone())?;
        }
        let settings = &self.settings;
        let mut out = Vec::new();
        match (request, &mut self.kept) {
            (Request::Scan { first } | Request::ScanBy { first, .. }, kept) => {
                *kept = Kept::Idle;
                *kept = if settings.layout.is_keyed() {
                    Kept::Keyed(Sorted::open(table, settings, first)?)
                } else {
                    let roster = Roster::scan(table, settings, first)?;
                    let open = Open::all(&roster);
                    Kept::Keyless(roster, open)
                };
                return Ok(kept.scanned());
            }
            (Request::Narrow { last }, Kept::Keyed(sorted)) => {
                sorted.narrow(last)?;
                return Ok(self.kept.scanned());
            }
            (Request::Narrow { last }, Kept::Keyless(roster, open)) => {
                roster.narrow(last);
                *open = Open::all(roster);
                return Ok(self.kept.scanned());
            }
            (Request::Open { splits, lists }, Kept::Keyed(sorted)) => {
                return open_groups(sorted, &splits, &lists, settings);
            }
            (Request::Fetch(wanted), Kept::Keyed(sorted)) => {
                self.outbox = Outbox::new(sorted.addresses(table, &wanted.ranges(sorted.rows())?)?, sorted.width());
                return self.outbox.next_message(table, settings);
            }
            (Request::Fetch(wanted), Kept::Keyless(roster, _)) => {
                self.outbox = Outbox::new(roster.addresses(&wanted.ranges(roster.entries.len())?), roster.width);
                return self.outbox.next_message(table, settings);
            }
            (Request::Stable(rows), Kept::Keyed(sorted)) => {
                let addresses = sorted.addresses(table, &few(&rows, sorted.rows(), settings)?)?;
                return vouch::answer(table, settings, &addresses);
            }
            (Request::Stable(rows), Kept::Keyless(roster, open)) => {
                return vouch::answer(table, settings, &roster.addresses(&few(&rows, open.rows, settings)?));
            }
            (Request::LooseLanes(rows), Kept::Keyless(roster, open)) => {
                out.extend(
                    few(&rows, open.rows, settings)?.into_iter().flatten().flat_map(|at| roster.entries[at].low),
                );
            }
            (Request::More, _) => return self.outbox.next_message(table, settings),
            (Request::Symbols { first, count }, Kept::Keyless(_, open)) => {
                let symbols = rateless::encode(&open.ids, span(first, count, settings.most_symbols())?)?;
                symbols.iter().for_each(|symbol| symbol.write(&mut out));
            }
            (Request::Keep { prefixes, regrid }, Kept::Keyless(roster, open)) => {
                let sums = prefixes.iter().scan(0u32, |sum, &gap| {
                    *sum = sum.wrapping_add(gap);
                    Some(*sum)
                });
                let prefixes = AHashSet::from_iter(sums);
                open.keep(roster, |_, entry| prefixes.contains(&((entry.id >> 32) as u32)));
                put_varint(&mut out, open.rows as u64);
                if let Some(round) = regrid {
                    open.regrid(roster, table, settings, round)?;
                    open.gauge().write(&mut out);
                }
            }
            (Request::Lanes { first, count }, Kept::Keyless(roster, open)) => {
                let entries = &roster.entries[span(first, count, open.rows)?];
                let tight = tight_lanes(table, entries, settings)?;
                out.extend((0..count).flat_map(|index| *tight.get(index)));
            }
            (Request::Check(bytes), Kept::Keyless(roster, open)) => {
                let (mut reader, mut queries) = (Reader::new(bytes), Vec::new());
                while !reader.rest().is_empty() {
                    span(queries.len(), 1, settings.most_rows())?;
                    queries.push(Row::read(&mut reader, &settings.layout)?);
                }
                let mut search = Search::new(settings, &queries);
                search.run(table, Some(&roster.entries[..open.rows]), LIKELY_NEAR, None)?;
                search.run(table, roster.is_whole().then_some(&roster.entries), ANY_NEAR, None)?;
                out.extend(search.found.into_iter().map(u8::from));
            }
            (Request::Sample { rows }, _) => return measure::sample(table, settings, rows),
            _ => return Err(Error::protocol("a request came out of turn")),
        }
        Ok(out)
    }
}

impl Kept {
    fn scanned(&self) -> Vec<u8> {
        let mut summary = Vec::new();
        let (last, rows, width) = match self {
            Kept::Idle => (0, 0, 0),
            Kept::Keyed(sorted) => {
                summary.extend(coarsen(&sorted.checksum()));
                (sorted.last(), sorted.rows(), sorted.width())
            }
            Kept::Keyless(roster, open) => {
                open.gauge().write(&mut summary);
                (roster.last, roster.entries.len(), roster.width)
            }
        };
        to_bytes(&Scanned { last, rows, width, summary })
    }
}

/// The ranges, which must lie within `rows` and be no more rows than a message holds.
fn few(runs: &Runs, rows: usize, settings: &Settings) -> Result<Vec<Range<usize>>> {
    let ranges = runs.ranges(rows)?;
    span(0, runs.rows(), settings.most_rows()).map(|_| ranges)
}

fn open_groups(sorted: &Sorted, splits: &[Split], lists: &Runs, settings: &Settings) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    for &split in splits {
        interrupt::check();
        span(out.len(), 1, 4 * settings.message_bytes())?;
        sorted.children(split, |child, sum| {
            put_varint(&mut out, child.len() as u64);
            if !child.is_empty() {
                out.extend(coarsen(&sum));
            }
        })?;
    }
    for indexes in lists.ranges(sorted.rows())? {
        sorted.each(indexes, |key, sum| {
            out.push(tag(key));
            out.extend(coarsen(&sum));
        })?;
    }
    Ok(out)
}

/// The rows that are still to be sent.
#[derive(Default)]
struct Outbox {
    /// In descending order. They leave from the end, so the table is read, and later written, in its own order.
    addresses: Vec<Address>,
    /// About how many bytes a row takes.
    width: usize,
}

impl Outbox {
    fn new(mut addresses: Vec<Address>, width: usize) -> Outbox {
        addresses.sort_unstable_by(|a, b| b.cmp(a));
        Outbox { addresses, width }
    }

    fn next_message(&mut self, table: &mut dyn Table, settings: &Settings) -> Result<Vec<u8>> {
        loop {
            let count =
                (settings.message_bytes() / self.width.max(1)).clamp(1, settings.most_rows()).min(self.addresses.len());
            let (kept, mut out) = (self.addresses.len() - count, Vec::new());
            let limit = if count > 1 { 2 * settings.message_bytes() } else { usize::MAX };
            put_varint(&mut out, count as u64);
            fetch(table, self.addresses[kept..].iter().copied(), |row, _| {
                if out.len() <= limit {
                    reserve(&mut out, row.record.len() + row.ignored.len())?;
                    row.send(settings.layout.edition, &mut out);
                }
                Ok(())
            })?;
            if out.len() <= limit {
                self.width = (out.len() / count.max(1)).max(self.width / 2);
                self.addresses.truncate(kept);
                return Ok(out);
            }
            // These rows are far wider than the others.
            self.width = 4 * settings.message_bytes() / count;
        }
    }
}
