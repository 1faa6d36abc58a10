//! Keyless: the paper's gap guarantee protocol (Theorem 4.2, Corollary 4.3), with its bands drawn only as needed.
//!
//! 1. Rows whose cells agree are settled, by reconciling the sets of cell ids. A fresh grid repeats this while it pays.
//! 2. The peer sends the lanes of the rows that are left, and those that lie close to local ones are settled.
//!    Under ℓ1, [stable lanes](vouch) settle more.
//! 3. What is still open is sent whole, and checked against all of the other table by true distance.

use ahash::AHashSet;

use super::Sink;
use super::bands::partners;
use super::keyless::{Keyless, Open, tight_lanes};
use super::message::{Request, Runs};
use super::nearby::Search;
use super::rateless::{self, SYMBOL_BYTES, Symbol};
use super::reach::{ANY_NEAR, LIKELY_NEAR};
use super::roster::{Entry, Roster, fetch};
use super::session::Session;
use super::vouch::{self, PILOT_ROWS};
use crate::difference::{Difference, Found};
use crate::gauge::Gauge;
use crate::simd::LANES;
use crate::summary::lanes::{Lanes, Locator, MOST_GRIDS};
use crate::summary::stable::Stable;
use crate::wire::Reader;
use crate::{Error, Result};

/// Symbols to ask for at first, for each id that the gauges estimate: 1.35 are needed, and a gauge may read low.
const SYMBOLS_PER_ID: f64 = 1.6;

/// With fewer open rows than this, another grid saves less than its round trips cost.
const REGRID_ROWS: usize = 1024;

/// Comparing this many pairs of lanes takes a fraction of a second.
const MOST_PAIRS: usize = 1 << 26;

/// So many open rows are read to see whether lanes can place any.
const FEW_ROWS: usize = 32;

/// How the local rows are judged that are still open once the remote ones have been.
#[derive(Clone, Copy, PartialEq)]
enum LocalVerdict {
    /// Every remote row is fetched, which is less than sending these would be. What none of them is near is extra.
    EveryRemoteRow,
    /// Ids were exact, and the other side lacks theirs.
    Ids,
    /// They are sent to the peer, which looks for a row near each.
    Peer,
}

struct GapRun<'s, 'a> {
    session: &'s mut Session<'a>,
    local: Roster<Keyless>,
    open: Open,
    /// The peer's open rows are its first `remote_open`.
    remote_open: usize,
    remote_rows: usize,
    width: usize,
}

/// Compares the slice that begins at `first`, and returns its last slot.
pub fn compare_slice(session: &mut Session<'_>, first: u64, sink: &mut Sink<'_>) -> Result<u64> {
    session.begin_slice(first)?;
    let mut local = Roster::scan(session.table, session.settings, first)?;
    let mut open = Open::all(&local);
    let remote = session.agree_on_slice::<Keyless>(first..=local.last)?;
    if remote.last < local.last {
        local.narrow(remote.last);
        open = Open::all(&local);
    }
    session.totals.local_rows += local.entries.len() as u64;
    let mut gap =
        GapRun { session, local, open, remote_open: remote.rows, remote_rows: remote.rows, width: remote.width };
    let mut gauge = Gauge::read(&mut Reader::new(&remote.summary))?;
    for round in 1..=MOST_GRIDS {
        match gap.settle_by_cells(gauge, round)? {
            Some(next) => gauge = next,
            None => break,
        }
    }
    gap.open.ids = Vec::new();
    let unmatched = gap.settle_by_lanes()?;
    gap.decide(unmatched, sink)?;
    Ok(gap.local.last)
}

impl GapRun<'_, '_> {
    /// Returns the peer's next gauge, if another grid was drawn.
    fn settle_by_cells(&mut self, mut gauge: Gauge, round: u8) -> Result<Option<Gauge>> {
        gauge.merge(&self.open.gauge(), -1);
        let (differing, row_bytes) = (gauge.estimate(), self.width.min(LANES) as f64);
        // About half of the ids that differ are remote rows that stay open, at a prefix and their own bytes each.
        let cost = differing * (SYMBOLS_PER_ID * SYMBOL_BYTES as f64 + (4.0 + row_bytes) / 2.0);
        let pays = cost < self.remote_open as f64 * row_bytes;
        if !pays {
            return Ok(None);
        }
        let Some(ids) = self.reconcile(differing)? else { return Ok(None) };

        let (local_only, remote_only): (Vec<u64>, Vec<u64>) =
            ids.iter().partition(|id| self.open.ids.binary_search(id).is_ok());
        let mut prefixes: Vec<u32> = remote_only.iter().map(|id| (id >> 32) as u32).collect();
        prefixes.sort_unstable();
        (1..prefixes.len()).rev().for_each(|index| prefixes[index] -= prefixes[index - 1]);
        let splits =
            self.session.settings.drifting_parts() > 0 && local_only.len().min(remote_only.len()) >= REGRID_ROWS;
        let regrid = (splits && round < MOST_GRIDS).then_some(round);
        let asked = !prefixes.is_empty();
        if asked {
            self.session.send(&Request::Keep { prefixes, regrid })?;
        }
        let local_only = AHashSet::from_iter(local_only);
        self.open.keep(&mut self.local, |_, entry| local_only.contains(&entry.id));
        if let Some(round) = regrid {
            self.open.regrid(&mut self.local, self.session.table, self.session.settings, round)?;
        }
        if !asked {
            self.remote_open = 0;
            return Ok(None);
        }
        let reply = self.session.receive()?;
        let mut reply = Reader::new(&reply);
        self.remote_open = reply.size(self.remote_open)?;
        regrid.map(|_| Gauge::read(&mut reply)).transpose()
    }

    /// The open ids that only one side has; `None` if the symbols for that would not fit in memory.
    fn reconcile(&mut self, estimate: f64) -> Result<Option<Vec<u64>>> {
        let most = (4 * (self.remote_open + self.open.rows) + 1024).min(self.session.settings.most_symbols());
        let mut symbols: Vec<Symbol> = Vec::new();
        let mut count =
            if estimate == 0.0 { 1 } else { (estimate * SYMBOLS_PER_ID + 6.0 * estimate.sqrt()) as usize + 8 };
        while symbols.len() + count <= most {
            let first = symbols.len();
            self.session.send(&Request::Symbols { first, count })?;
            let own = rateless::encode(&self.open.ids, first..first + count)?;
            let reply = self.session.receive()?;
            let mut reply = Reader::new(&reply);
            for mut symbol in own {
                symbol.toggle(Symbol::read(&mut reply)?);
                symbols.push(symbol);
            }
            if let Some(ids) = rateless::decode(symbols.clone()) {
                return Ok(Some(ids));
            }
            count = symbols.len() / 2 + 16;
        }
        Ok(None)
    }

    /// Whether rows are so short that their lanes would save too little.
    fn is_narrow(&self) -> bool {
        self.width <= 2 * LANES
    }

    /// At tolerance 0, once ids have been reconciled, one that the other side lacks is the whole answer.
    fn ids_decide(&self) -> bool {
        self.session.settings.drifting_parts() == 0 && self.remote_open < self.remote_rows
    }

    /// Returns the peer's rows that are still open.
    fn settle_by_lanes(&mut self) -> Result<Vec<usize>> {
        let settings = self.session.settings;
        if self.is_narrow() || self.open.rows == 0 || self.ids_decide() || !self.session.trusts_lanes() {
            return Ok((0..self.remote_open).collect());
        }
        let own = tight_lanes(self.session.table, &self.local.entries[..self.open.rows], settings)?;
        let (mut remote, mut wanted) = (Vec::<Lanes>::new(), self.remote_open);
        let mut has_pilot = vouch::may_pay(settings, wanted, self.width);
        while remote.len() < wanted {
            let most = if has_pilot { PILOT_ROWS } else { settings.message_bytes() / LANES };
            let count = (wanted - remote.len()).min(most);
            let reply = self.session.ask(&Request::Lanes { first: remote.len(), count })?;
            remote.extend_from_slice(Reader::new(&reply).take(count * LANES)?.as_chunks().0);
            // These lanes cost a third of what vouching for a row does.
            if std::mem::take(&mut has_pilot) && 3 * own.match_with(&remote, settings.seed).remotes() < count {
                wanted = count;
            }
        }
        let matches = own.match_with(&remote, settings.seed);
        drop((own, remote));
        self.open.keep(&mut self.local, |index, _| !matches.local[index]);
        let unmatched: Vec<usize> = (0..self.remote_open).filter(|&at| matches.remote.get(at) != Some(&true)).collect();
        if vouch::may_pay(settings, unmatched.len(), self.width) {
            self.settle_by_vouching(unmatched)
        } else {
            Ok(unmatched)
        }
    }

    /// Under ℓ1, pairs rows by the lanes that cannot prove them near, and has stable lanes do that.
    fn settle_by_vouching(&mut self, mut unmatched: Vec<usize>) -> Result<Vec<usize>> {
        let (settings, open) = (self.session.settings, &self.local.entries[..self.open.rows]);
        let mut settled = Vec::new();
        for indexes in <[_; 2]>::from(unmatched.split_at(PILOT_ROWS)) {
            let mut remote: Vec<Lanes> = Vec::with_capacity(indexes.len());
            for indexes in indexes.chunks(settings.most_rows()) {
                let reply = self.session.ask(&Request::LooseLanes(Runs::of(indexes)))?;
                remote.extend_from_slice(Reader::new(&reply).take(indexes.len() * LANES)?.as_chunks().0);
            }
            let partners = partners((remote.len(), |at| &remote[at]), (open.len(), |at| &open[at].low), settings.seed);
            drop(remote);
            let paired = indexes.iter().zip(partners).filter_map(|(&index, partner)| Some((index, partner? as usize)));
            let (paired, partners): (Vec<usize>, Vec<usize>) = paired.unzip();
            settled.extend(vouch::vouch(self.session, (&paired, self.width), |index, _| {
                paired.binary_search(&index).ok().map(|at| (partners[at], open[partners[at]].address()))
            })?);
            if settled.len() * self.width < PILOT_ROWS * (LANES + size_of::<Stable>()) {
                break;
            }
        }
        let mut stays = vec![true; open.len()];
        settled.iter().for_each(|&(_, local)| stays[local] = false);
        self.open.keep(&mut self.local, |index, _| stays[index]);
        vouch::remove(&mut unmatched, &settled);
        Ok(unmatched)
    }

    /// Whether any of a few open rows is small enough to have lanes that say where it is.
    fn has_lanes(&mut self) -> Result<bool> {
        let (settings, mut has_lanes) = (self.session.settings, false);
        let locator = Locator::new(settings.layout.clone(), settings.space, settings.seed);
        let few = self.local.entries[..self.open.rows].iter().step_by(self.open.rows.div_ceil(FEW_ROWS));
        fetch(self.session.table, few.map(Entry::address), |row, _| {
            has_lanes |= !locator.is_outsized(&row);
            Ok(())
        })?;
        Ok(has_lanes)
    }

    /// `unmatched` are the peer's rows that are still open.
    fn decide(&mut self, unmatched: Vec<usize>, sink: &mut Sink<'_>) -> Result<()> {
        let by_lanes = self.needs_lanes_here(unmatched.len())?;
        let settled_remotely = self.remote_rows - unmatched.len();
        let (verdict, wanted) = match self.local.is_whole() {
            true if !by_lanes && self.open.rows >= settled_remotely => {
                (LocalVerdict::EveryRemoteRow, Runs::new(std::iter::once(0..self.remote_rows)))
            }
            true if self.ids_decide() => (LocalVerdict::Ids, Runs::of(&unmatched)),
            // A row's twin may also be in another slice.
            _ => (LocalVerdict::Peer, Runs::of(&unmatched)),
        };
        self.report_missing(wanted, by_lanes, verdict, sink)?;
        self.report_extra(verdict, sink)
    }

    /// Narrow rows come without lanes. If they are many, their lanes are computed here and matched in the same way.
    fn needs_lanes_here(&mut self, unmatched: usize) -> Result<bool> {
        let are_many = unmatched * self.open.rows > MOST_PAIRS;
        Ok(are_many && self.is_narrow() && !self.ids_decide() && self.session.trusts_lanes() && self.has_lanes()?)
    }

    /// Fetches remote rows, reports those that no local row is near, and settles the open rows that they are near.
    fn report_missing(
        &mut self,
        wanted: Runs,
        by_lanes: bool,
        verdict: LocalVerdict,
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        let settings = self.session.settings;
        let (open, settled) = self.local.entries.split_at(self.open.rows);
        // Open rows that get no later look need a search that misses nothing, and then need not be searched again.
        let (reach, others) = match verdict {
            LocalVerdict::EveryRemoteRow => (ANY_NEAR, settled),
            _ => (LIKELY_NEAR, &self.local.entries[..]),
        };
        // A slice has only some of the table's rows, so then all of it is scanned.
        let others = self.local.is_whole().then_some(others);
        let mut near = AHashSet::new();
        let open_lanes = by_lanes.then(|| tight_lanes(self.session.table, open, settings)).transpose()?;
        let mut locator = Locator::new(settings.layout.clone(), settings.space, settings.seed);
        self.session.fetch(wanted, |table, mut rows| {
            if let Some(open_lanes) = &open_lanes {
                let lanes: Vec<Lanes> = rows.iter().map(|row| locator.locate(row, true).low).collect();
                let matches = open_lanes.match_with(&lanes, settings.seed);
                near.extend(open.iter().zip(matches.local).filter_map(|(entry, near)| near.then_some(entry.address())));
                let mut matched = matches.remote.into_iter();
                rows.retain(|_| matched.next() == Some(false));
            }
            let mut search = Search::new(settings, &rows);
            search.run(table, Some(open), reach, Some(&mut |address| near.extend([address])))?;
            search.run(table, others, ANY_NEAR, None)?;
            let found = search.found;
            let mut missing = rows.into_iter().zip(found).filter(|(_, found)| !found);
            missing.try_for_each(|(row, _)| sink(Difference::Missing { remote: row.into_owned(), error: 0.0 }))
        })?;
        self.open.keep(&mut self.local, |_, entry| !near.contains(&entry.address()));
        Ok(())
    }

    fn report_extra(&mut self, verdict: LocalVerdict, sink: &mut Sink<'_>) -> Result<()> {
        let settings = self.session.settings;
        let batch = (settings.message_bytes() / self.local.width.max(1)).clamp(1, settings.most_rows());
        for entries in self.local.entries[..self.open.rows].chunks(batch) {
            let mut rows = Vec::new();
            fetch(self.session.table, entries.iter().map(Entry::address), |row, address| {
                rows.push(Found { row: row.into_owned(), address });
                Ok(())
            })?;
            let found = if verdict == LocalVerdict::Peer { check(self.session, &rows)? } else { vec![0; rows.len()] };
            let mut extra = rows.into_iter().zip(found).filter(|&(_, found)| found == 0);
            extra.try_for_each(|(local, _)| sink(Difference::Extra { local, error: 0.0 }))?;
        }
        Ok(())
    }
}

/// Asks the peer which of these rows it has one near.
fn check(session: &mut Session<'_>, rows: &[Found]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for Found { row, .. } in rows {
        // Only what is compared needs to leave this side.
        crate::row::Row { ignored: Default::default(), ..row.clone() }.write(&mut bytes);
    }
    match session.ask(&Request::Check(&bytes))? {
        found if found.len() == rows.len() => Ok(found),
        found => Err(Error::protocol(format_args!("{} answers came for {} rows", found.len(), rows.len()))),
    }
}
