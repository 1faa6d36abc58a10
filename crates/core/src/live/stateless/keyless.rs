//! Keyless: both sides list every row's lanes, and rows whose lanes are close are settled.
//!
//! A remote row that is left is fetched, and looked for in all of the local table. A local row that is left may still
//! be near a remote one that was settled, so every remote row that its lanes leave possible is fetched too.

use ahash::AHashSet;

use super::question::most_ranges;
use super::{Form, Item, PLACE_SLOT_LANES, PLACE_WIDE_LANES, Question, Run, Side, Slots, unsteady};
use crate::difference::Difference;
use crate::live::bands::match_lanes;
use crate::live::decide::report_extra;
use crate::live::keyless::Keyless;
use crate::live::nearby::Search;
use crate::live::reach::{ANY_NEAR, Reach};
use crate::live::roster::{Entry, Roster, Slotted};
use crate::live::{Settings, Sink, Totals};
use crate::metric::Metric;
use crate::random::mix;
use crate::row::Address;
use crate::summary::checksum::offsets;
use crate::summary::lanes::{Lanes, WIDE_LANES};
use crate::table::Table;
use crate::{Result, interrupt};

const SLOT_BITS: u32 = 48;

/// What is kept of a listed row.
struct Place {
    fine: u64,
    loose: u64,
    /// Offset by the fine hash, so that rows which differ in that are simply far apart.
    lanes: Lanes,
    high: [u8; PLACE_WIDE_LANES],
    is_wild: bool,
}

impl Place {
    fn new(item: &Item) -> Place {
        let offsets: Lanes = offsets(item.fine);
        let lanes = std::array::from_fn(|i| (item.lanes[i] as u8).wrapping_add(offsets[i]));
        let high = std::array::from_fn(|i| (item.lanes[i] >> 8) as u8);
        Place { fine: item.fine, loose: item.loose, lanes, high, is_wild: item.is_wild }
    }

    fn low<const N: usize>(&self) -> [u8; N] {
        let offsets: Lanes = offsets(self.fine);
        std::array::from_fn(|i| self.lanes[i].wrapping_sub(offsets[i]))
    }

    /// As an index takes them. Twins share the loose hash, so it stands in for the bytes that were not sent.
    fn wide(&self) -> [u8; WIDE_LANES] {
        let loose = mix(self.loose).to_le_bytes();
        std::array::from_fn(|i| self.high.get(i).copied().unwrap_or(loose[i]))
    }
}

impl Slotted for Place {
    /// Both sides' places are held at once, beside a roster of the local table.
    const BUDGET: usize = 384;

    fn slot(&self) -> u64 {
        let [first, a, b, c, d] = self.low::<PLACE_SLOT_LANES>();
        let slab = u16::from_le_bytes([first, self.high[0]]).wrapping_add((self.fine >> 32) as u16);
        u64::from(slab) << 32 | u64::from(u32::from_be_bytes([a, b, c, d]) ^ self.fine as u32)
    }
}

pub(super) fn compare(run: &Run<'_>, table: &mut dyn Table, sink: &mut Sink<'_>) -> Result<Totals> {
    let mut comparison = Comparison { run, table, everything: None, totals: Totals::default() };
    let mut first = 0;
    while first < 1 << SLOT_BITS {
        first = comparison.slice(first, sink)?.saturating_add(1);
    }
    Ok(comparison.totals)
}

struct Comparison<'a, 't> {
    run: &'a Run<'a>,
    table: &'t mut dyn Table,
    /// The local rows as a search takes them, once one is needed, or as many as fit.
    everything: Option<Roster<Keyless>>,
    totals: Totals,
}

impl Comparison<'_, '_> {
    fn question(&self, tight: bool, within: Slots) -> Question {
        Question { form: Form::Places { tight }, precision: self.run.scales.places(), within }
    }

    fn list(&self, side: &dyn Side, question: &Question, first: u64) -> Result<Roster<Place>> {
        let mut roster = Roster::starting_at(first);
        side.answer(question, &mut |item| roster.admit(Place::new(item), self.run.settings)).map(|()| roster)
    }

    /// Lists both sides from slot `first` on, as far as both fit. They work at once if all is likely to.
    fn list_both(&self, first: u64) -> Result<[Roster<Place>; 2]> {
        let Run { local, remote, rows, settings, .. } = *self.run;
        let question = |last: u64| match (first, last) {
            (0, u64::MAX) => self.question(true, Slots::all(rows)),
            _ => self.question(true, Slots::new([first..last.saturating_add(1).min(1 << SLOT_BITS)], rows)),
        };
        let (all, is_short) = (question(u64::MAX), first == 0 && rows < Roster::<Place>::capacity(settings));
        if is_short {
            remote.ask(&all)?;
        }
        local.ask(&all)?;
        let mut ours = self.list(local, &all, first)?;
        let asked = if is_short { all } else { question(ours.last) };
        if !is_short {
            remote.ask(&asked)?;
        }
        let mut theirs = self.list(remote, &asked, first)?;
        theirs.narrow(ours.last);
        ours.narrow(theirs.last);
        Ok([ours, theirs])
    }

    /// Compares the slice that begins at `first`, and returns its last slot.
    fn slice(&mut self, first: u64, sink: &mut Sink<'_>) -> Result<u64> {
        let (settings, [local, remote]) = (self.run.settings, self.list_both(first)?);
        self.totals.slices += 1;
        self.totals.local_rows += local.entries.len() as u64;
        self.totals.remote_rows += remote.entries.len() as u64;
        let matches = match_lanes(
            (remote.entries.len(), |index| &remote.entries[index].lanes),
            (local.entries.len(), |index| &local.entries[index].lanes),
            settings.seed,
        );
        let (local_open, remote_open) = (open(&local, &matches.local), open(&remote, &matches.remote));

        // These are the rows in the open slots, so a few may have been settled. They are judged like the rest.
        let mut doubted = Vec::new();
        for slots in batches(&local_open, true, settings) {
            self.run.local.within(&slots, &mut |rows| {
                let roster = Roster::<Keyless>::scan(rows, settings, 0)?;
                if roster.entries.len() < slots.rows {
                    return Err(unsteady("local", roster.entries.len(), slots.rows));
                }
                doubted.extend(roster.entries);
                Ok(())
            })?;
        }
        self.fetch(batches(&remote_open, true, settings), &mut doubted, Some(sink))?;
        let is_all_fetched = remote.is_whole() && !matches.remote.contains(&true);
        if !doubted.is_empty() && !is_all_fetched {
            let tight = settings.spaces().all(|space| space.metric != Metric::L1 || space.tolerance.is_exact());
            let mut candidates = self.candidates(&local, &local_open, &remote, tight)?;
            candidates.retain(|slot| !tight || remote_open.binary_search(slot).is_err());
            self.fetch(batches(&candidates, tight, settings), &mut doubted, None)?;
        }
        report_extra(self.table, doubted.iter().map(Entry::address), sink).map(|()| local.last)
    }

    /// Fetches remote rows, clears the doubt of the local rows that they are near, and with `sink` reports those that
    /// are near no local row at all.
    fn fetch(
        &mut self,
        wanted: impl Iterator<Item = Slots>,
        doubted: &mut Vec<Keyless>,
        mut sink: Option<&mut Sink<'_>>,
    ) -> Result<()> {
        let settings = self.run.settings;
        for slots in wanted {
            self.run.remote.ask_rows(&slots)?;
            if sink.is_some() && self.everything.is_none() {
                let share = Settings { memory: settings.memory / 2, ..settings.clone() };
                self.everything = Some(Roster::scan(self.table, &share, 0)?);
            }
            let everything = self.everything.as_ref().filter(|roster| roster.is_whole());
            self.totals.fetched += self.run.batches(slots.rows, |rows| {
                let (mut search, mut near) = (Search::new(settings, &rows), AHashSet::<Address>::new());
                search.run(self.table, Some(doubted), ANY_NEAR, Some(&mut |address| near.extend([address])))?;
                doubted.retain(|entry| !near.contains(&entry.address()));
                let Some(sink) = &mut sink else { return Ok(()) };
                search.run(self.table, everything.map(|roster| &roster.entries[..]), ANY_NEAR, None)?;
                let found = search.found;
                let mut missing = rows.into_iter().zip(found).filter(|(_, found)| !found);
                missing.try_for_each(|(remote, _)| sink(Difference::Missing { remote, error: 0.0 }))
            })?;
        }
        Ok(())
    }

    /// The sorted slots of the remote rows that may be near a local row in the `open` slots. Unless the lists are
    /// `tight` and whole, the sides list again.
    fn candidates(&self, local: &Roster<Place>, open: &[u64], remote: &Roster<Place>, tight: bool) -> Result<Vec<u64>> {
        let Run { settings, rows, .. } = *self.run;
        let mut doubts = Doubts::new(settings);
        if tight {
            local
                .entries
                .iter()
                .filter(|place| open.binary_search(&place.slot()).is_ok())
                .for_each(|place| doubts.insert(place));
        } else {
            for slots in batches(open, true, settings) {
                self.relist(self.run.local, &self.question(false, slots), |place| doubts.insert(place))?;
            }
        }
        let mut slots = Vec::new();
        let mut note = |place: &Place| slots.extend(doubts.may_be_near(place).then(|| place.slot()));
        match tight && remote.is_whole() {
            true => remote.entries.iter().for_each(note),
            false => self.relist(self.run.remote, &self.question(tight, Slots::all(rows)), &mut note)?,
        }
        slots.sort_unstable();
        Ok(slots)
    }

    fn relist(&self, side: &dyn Side, question: &Question, mut visit: impl FnMut(&Place)) -> Result<()> {
        side.ask(question)?;
        side.answer(question, &mut |item| {
            visit(&Place::new(item));
            Ok(())
        })
    }
}

/// The sorted slots of the rows that were not matched, one for each row.
fn open(roster: &Roster<Place>, matched: &[bool]) -> Vec<u64> {
    let rows = roster.entries.iter().zip(matched);
    let mut slots: Vec<u64> = rows.filter(|(_, matched)| !**matched).map(|(place, _)| place.slot()).collect();
    slots.sort_unstable();
    slots
}

/// Sorted slots, as few questions as hold them. No slot is in two.
fn batches(mut rest: &[u64], tight: bool, settings: &Settings) -> impl Iterator<Item = Slots> {
    let most = most_ranges(settings);
    std::iter::from_fn(move || {
        let last = *rest.get(most).or(rest.last())?;
        let batch = rest.split_off(..rest.partition_point(|&slot| slot <= last))?;
        Some(Slots { tight, ..Slots::new(batch.iter().map(|&slot| slot..slot + 1), batch.len()) })
    })
}

/// Local rows without a twin so far.
struct Doubts {
    reach: Reach,
    /// The loose hash of each row in the index, the set of them, and the set of those of wild rows.
    loose: Vec<u64>,
    all: AHashSet<u64>,
    wild: AHashSet<u64>,
    hits: Vec<usize>,
}

impl Doubts {
    fn new(settings: &Settings) -> Doubts {
        let (all, wild) = (AHashSet::new(), AHashSet::new());
        Doubts { reach: Reach::new(settings, ANY_NEAR), loose: Vec::new(), all, wild, hits: Vec::new() }
    }

    fn insert(&mut self, place: &Place) {
        self.reach.insert(self.loose.len(), &place.low(), &place.wide());
        self.loose.push(place.loose);
        self.all.insert(place.loose);
        self.wild.extend(place.is_wild.then_some(place.loose));
    }

    /// The lanes of a wild row say nothing.
    fn may_be_near(&mut self, place: &Place) -> bool {
        interrupt::check();
        if !self.all.contains(&place.loose) {
            return false;
        }
        if place.is_wild || self.wild.contains(&place.loose) {
            return true;
        }
        self.reach.find(&place.low(), &place.wide(), &mut self.hits);
        self.hits.iter().any(|&hit| self.loose[hit] == place.loose)
    }
}
