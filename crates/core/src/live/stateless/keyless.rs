//! Keyless: both sides list every row's lanes, and rows whose lanes are close are settled.
//!
//! A remote row that is left is fetched, and looked for in all of the local table. A local row that is left may still
//! be near a remote one that was settled, so every remote row that its lanes leave possible is fetched too.

use ahash::AHashSet;

use super::places::{Doubts, Place, merge_copies};
use super::question::most_ranges;
use super::{Form, Question, Run, Side, Slots, unsteady};
use crate::Result;
use crate::difference::Difference;
use crate::error::reserve;
use crate::live::bands::match_lanes;
use crate::live::decide::report_extra;
use crate::live::keyless::Keyless;
use crate::live::nearby::Search;
use crate::live::reach::ANY_NEAR;
use crate::live::roster::{Entry, Roster, Slotted};
use crate::live::{Settings, Sink, Totals};
use crate::metric::Metric;
use crate::row::Address;
use crate::table::Table;

const SLOT_BITS: u32 = 48;

/// An index takes some 300 bytes a row, so it may have one in this many of the rows that a slice may.
const DOUBTS_SHARE: usize = 4;

pub(super) fn compare(run: &Run<'_>, table: &mut dyn Table, sink: &mut Sink<'_>) -> Result<Totals> {
    let (doubted, places, totals) = (Vec::new(), Vec::new(), Totals::default());
    let mut comparison = Comparison { run, table, everything: None, doubted, places, totals };
    let mut first = 0;
    while first < 1 << SLOT_BITS {
        first = comparison.slice(first, sink)?.saturating_add(1);
    }
    comparison.conclude(None, sink).map(|()| comparison.totals)
}

struct Comparison<'a, 't> {
    run: &'a Run<'a>,
    table: &'t mut dyn Table,
    /// Once a search has needed them: all local rows, if they fit. Of a side that is not at hand, those that may be near
    /// an open remote row of the slice.
    everything: Option<Option<Vec<Keyless>>>,
    /// Local rows that are near no remote row so far, and the places of those and of some that have since been cleared.
    /// They wait for the end if they can, since judging them takes a list of all remote rows.
    doubted: Vec<Keyless>,
    places: Vec<Place>,
    totals: Totals,
}

/// A list of all of a side's rows, and the sorted slots of those that have been fetched.
type Listed<'a> = (&'a [Place], &'a [u64]);

impl Comparison<'_, '_> {
    fn question(&self, tight: bool, within: Slots) -> Question {
        Question { form: Form::Places { tight }, precision: self.run.scales.places(), within }
    }

    fn list(&self, side: &dyn Side, question: &Question, first: u64) -> Result<Roster<Place>> {
        let mut roster = Roster::starting_at(first);
        let (settings, most) = (self.run.settings, Roster::<Place>::capacity(self.run.settings));
        side.answer(question, &mut |item| {
            // Copies of a row have one slot, so no slice could part a crowd of them.
            if roster.entries.len() == most {
                merge_copies(&mut roster.entries);
                if roster.entries.len() > most * 7 / 8 {
                    roster.shrink(settings)?;
                }
            }
            roster.admit(Place::new(item), settings)
        })?;
        Ok(roster)
    }

    /// Lists both sides from slot `first` on, as far as both fit. They work at once if all is likely to.
    fn list_both(&self, first: u64) -> Result<[Roster<Place>; 2]> {
        let Run { local, remote, rows, settings, .. } = *self.run;
        let question = |last: u64| match (first, last) {
            (0, u64::MAX) => self.question(true, Slots::all(rows)),
            _ => self.question(true, Slots::new(Some(first..last.saturating_add(1).min(1 << SLOT_BITS)), rows)),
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
        let (settings, [mut local, remote]) = (self.run.settings, self.list_both(first)?);
        self.totals.slices += 1;
        self.totals.local_rows += local.entries.iter().map(|place| u64::from(place.rows)).sum::<u64>();
        self.totals.remote_rows += remote.entries.iter().map(|place| u64::from(place.rows)).sum::<u64>();
        let matches = match_lanes(
            (remote.entries.len(), |index| &remote.entries[index].lanes),
            (local.entries.len(), |index| &local.entries[index].lanes),
            settings.seed,
        );
        let (local_open, remote_open) = (open(&local, &matches.local), open(&remote, &matches.remote));

        if !self.run.local.is_at_hand() {
            self.everything = Some(self.possible_twins(&remote, &remote_open, &local)?);
        }

        // A few settled rows may share a slot with an open one. They are judged like the rest.
        local.entries.retain(|place| local_open.binary_search(&place.slot()).is_ok());
        self.places.extend(local.entries);
        for slots in batches(&local_open, true, settings) {
            self.run.local.within(&slots, &mut |rows| {
                // Only a crowd of copies takes more than one scan. It is the answer, so it has to be held.
                let (before, mut first) = (self.doubted.len(), Some(0));
                while let Some(slot) = first {
                    let roster = Roster::<Keyless>::scan(rows, settings, slot)?;
                    first = roster.last.checked_add(1);
                    reserve(&mut self.doubted, roster.entries.len())?;
                    self.doubted.extend(roster.entries);
                }
                if self.doubted.len() - before < slots.rows { Err(unsteady()) } else { Ok(()) }
            })?;
        }
        self.fetch(batches(&remote_open, true, settings), Some(sink))?;
        if remote.is_whole() {
            self.conclude(Some((&remote.entries, &remote_open)), sink)?;
        } else if self.doubted.is_empty() || self.places.len() > self.most_doubts() {
            drop(remote);
            self.conclude(None, sink)?;
        }
        Ok(local.last)
    }

    fn most_doubts(&self) -> usize {
        Roster::<Place>::capacity(self.run.settings) / DOUBTS_SHARE
    }

    /// Reports the doubted rows that no remote row at all is near.
    fn conclude(&mut self, listed: Option<Listed<'_>>, sink: &mut Sink<'_>) -> Result<()> {
        let settings = self.run.settings;
        let is_all_fetched = listed.is_some_and(|(all, fetched)| all.len() == fetched.len());
        let tight = self.is_tight();
        for places in std::mem::take(&mut self.places).chunks(self.most_doubts()) {
            if !self.doubted.is_empty() && !is_all_fetched {
                let candidates = self.candidates([self.run.local, self.run.remote], places, listed)?;
                self.fetch(batches(&candidates, tight, settings), None)?;
            }
        }
        report_extra(self.table, std::mem::take(&mut self.doubted).iter().map(Entry::address), sink)
    }

    /// Fetches remote rows, clears the doubt of the local rows that they are near, and with `sink` reports those that
    /// are near no local row at all.
    fn fetch(&mut self, wanted: impl Iterator<Item = Slots>, mut sink: Option<&mut Sink<'_>>) -> Result<()> {
        let settings = self.run.settings;
        for slots in wanted {
            self.run.remote.ask_rows(&slots)?;
            if sink.is_some() && self.everything.is_none() {
                let share = Settings { memory: settings.memory / 2, ..settings.clone() };
                let may_fit = self.run.rows <= Roster::<Keyless>::capacity(&share);
                let roster = may_fit.then(|| Roster::scan(self.table, &share, 0)).transpose()?;
                self.everything = Some(roster.filter(Roster::is_whole).map(|roster| roster.entries));
            }
            let everything = self.everything.as_ref().and_then(Option::as_deref);
            self.totals.fetched += self.run.batches(slots.rows, |rows| {
                let (mut search, mut near) = (Search::new(settings, &rows), AHashSet::<Address>::new());
                search.run(self.table, Some(&self.doubted), ANY_NEAR, Some(&mut |address| near.extend([address])))?;
                self.doubted.retain(|entry| !near.contains(&entry.address()));
                let Some(sink) = &mut sink else { return Ok(()) };
                search.run(self.table, everything, ANY_NEAR, None)?;
                let found = search.found;
                let mut missing = rows.into_iter().zip(found).filter(|(_, found)| !found);
                missing.try_for_each(|(remote, _)| sink(Difference::Missing { remote, error: 0.0 }))
            })?;
        }
        Ok(())
    }

    /// Whether the lanes that settle rows can also rule them out.
    fn is_tight(&self) -> bool {
        self.run.settings.spaces().all(|space| space.metric != Metric::L1 || space.tolerance.is_exact())
    }

    /// Reads the local rows that may be near a remote row in an `open` slot, if they fit.
    fn possible_twins(
        &self,
        remote: &Roster<Place>,
        open: &[u64],
        local: &Roster<Place>,
    ) -> Result<Option<Vec<Keyless>>> {
        let Run { settings, .. } = *self.run;
        let places: Vec<Place> =
            remote.entries.iter().filter(|place| open.binary_search(&place.slot()).is_ok()).copied().collect();
        let listed = local.is_whole().then_some((&local.entries[..], &[][..]));
        let share = Settings { memory: settings.memory / 2, ..settings.clone() };
        let (mut twins, mut fits) = (Vec::new(), true);
        for places in places.chunks(self.most_doubts()) {
            let candidates = self.candidates([self.run.remote, self.run.local], places, listed)?;
            for slots in batches(&candidates, self.is_tight(), settings) {
                self.run.local.within(&slots, &mut |rows| {
                    let roster = Roster::<Keyless>::scan(rows, &share, 0)?;
                    fits =
                        roster.is_whole() && twins.len() + roster.entries.len() <= Roster::<Keyless>::capacity(&share);
                    if fits && roster.entries.len() < slots.rows {
                        return Err(unsteady());
                    }
                    twins.extend(roster.entries);
                    Ok(())
                })?;
                if !fits {
                    return Ok(None);
                }
            }
        }
        Ok(Some(twins))
    }

    /// The sorted slots of the `other` side's rows that may be near one of some rows of its `own`. Only lanes that are not `tight`
    /// rule a row out under ℓ1, so there both sides list again.
    fn candidates(
        &self,
        [own, other]: [&dyn Side; 2],
        places: &[Place],
        listed: Option<Listed<'_>>,
    ) -> Result<Vec<u64>> {
        let (&Run { settings, rows, .. }, tight) = (self.run, self.is_tight());
        let listed = listed.filter(|_| tight);
        let mut doubts = Doubts::new(settings);
        if tight {
            places.iter().for_each(|place| doubts.insert(place));
        } else {
            for slots in batches(&sorted(places.iter().map(Place::slot)), true, settings) {
                self.relist(own, &self.question(false, slots), |place| doubts.insert(place))?;
            }
        }
        let mut slots = Vec::new();
        let note = |place: &Place| slots.extend(doubts.may_be_near(place).then(|| place.slot()));
        match listed {
            Some((all, _)) => all.iter().for_each(note),
            None => self.relist(other, &self.question(tight, Slots::all(rows)), note)?,
        }
        let is_new = |slot: &u64| listed.is_none_or(|(_, fetched)| fetched.binary_search(slot).is_err());
        Ok(sorted(slots.into_iter().filter(is_new)))
    }

    fn relist(&self, side: &dyn Side, question: &Question, mut visit: impl FnMut(&Place)) -> Result<()> {
        side.ask(question)?;
        side.answer(question, &mut |item| {
            visit(&Place::new(item));
            Ok(())
        })
    }
}

/// The sorted slots of the rows that were not matched, one for each place.
fn open(roster: &Roster<Place>, matched: &[bool]) -> Vec<u64> {
    let rows = roster.entries.iter().zip(matched);
    sorted(rows.filter(|(_, matched)| !**matched).map(|(place, _)| place.slot()))
}

fn sorted(slots: impl Iterator<Item = u64>) -> Vec<u64> {
    let mut slots: Vec<u64> = slots.collect();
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
