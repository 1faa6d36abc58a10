//! Decides which local row is each sampled row's twin, for all parts at once.
//!
//! A twin is the nearest namesake, in the part that tells rows apart best. Where each side has values of its own in
//! the key or, keyless, in any column, copies are no namesakes, and a twin is the nearest row of all.

use std::cmp::Reverse;

use super::columns::{LEAST_ROWS, Pairs};
use super::survey::{Candidate, NO_GAP, Survey};
use super::{Sighting, alike, drift};
use crate::row::Layout;

/// A row within this share of the distance to the next is evidently a copy. By chance 1 in 4 is on a line, 1 in 16 in
/// a plane, and hardly any in more dimensions.
const EVIDENTLY: f64 = 0.25;

/// Namesakes are doubted if one copy in so many has another name. Two sequences agree up to the first row that one side
/// lacks, so few are enough with a key. Keyless, any change to a column gives another name.
const COPIES_A_RENAMED_KEY: usize = 10;
const COPIES_A_RENAMED_ROW: usize = 2;

pub struct Pairings<'a> {
    survey: &'a Survey,
    pub by_name: bool,
    /// The part that chose them.
    lead: usize,
    /// For each sampled row, whether it only drifted in that part.
    drifted: Vec<bool>,
}

impl<'a> Pairings<'a> {
    pub fn choose(survey: &'a Survey, layout: &Layout) -> Pairings<'a> {
        let (named, nearest) = (Pairings::new(survey, true), Pairings::new(survey, false));
        let sightings = nearest.own_sightings(nearest.lead);
        let copies: Vec<usize> =
            (0..sightings.len()).filter(|&index| nearest.drifted[index] && is_evident(&sightings[index])).collect();
        let is_renamed = |&&index: &&usize| {
            let first = nearest.twin(index).and_then(|twin| twin.digest.differing(&survey.digests[index]).next());
            !named.drifted[index] && first.is_some_and(|column| column < layout.key.len() || !layout.is_keyed())
        };
        let renamed = copies.iter().filter(is_renamed).count();
        let one_in = if layout.is_keyed() { COPIES_A_RENAMED_KEY } else { COPIES_A_RENAMED_ROW };
        // A row whose key another has taken, while its one copy has a third key, is no mere duplicate, so a few are enough.
        let is_displaced = |&&index: &&usize| {
            let around = &survey.parts[nearest.lead].rows[index];
            layout.is_keyed() && around.namesake.is_some() && !around.is_shared && !sightings[index].is_repeated
        };
        let displaced = copies.iter().filter(is_renamed).filter(is_displaced).count();
        let are_many = displaced >= LEAST_ROWS || renamed >= LEAST_ROWS && renamed * one_in > copies.len();
        let placed = sightings.iter().filter(|row| row.twin.is_finite()).count().min(survey.local_rows as usize);
        if are_many && 2 * copies.len() > placed { nearest } else { named }
    }

    fn new(survey: &'a Survey, by_name: bool) -> Pairings<'a> {
        let mut twins = Pairings { survey, by_name, lead: 0, drifted: Vec::new() };
        let merit = |&part: &usize| {
            let rows = twins.own_sightings(part).into_iter().zip(&survey.parts[part].rows);
            let told = rows.filter(|(sighting, around)| is_evident(sighting) && !around.is_shared).count();
            (told, survey.parts[part].dimensions, Reverse(part))
        };
        twins.lead = (0..survey.parts.len()).max_by_key(merit).unwrap_or(0);
        let in_bits = survey.parts[twins.lead].in_bits();
        twins.drifted = drift::split(&alike::set_aside(&twins.own_sightings(twins.lead), in_bits), in_bits).drifted;
        twins
    }

    fn candidate(&self, part: usize, index: usize) -> Option<&'a Candidate> {
        let around = &self.survey.parts[part].rows[index];
        if self.by_name { around.namesake.as_ref() } else { around.neighbour.as_ref() }
    }

    fn is_named(&self, index: usize) -> bool {
        self.by_name && self.survey.namesakes[index] == 1
    }

    fn twin(&self, index: usize) -> Option<&'a Candidate> {
        self.candidate(self.lead, index).filter(|_| self.is_named(index) || self.drifted[index])
    }

    /// As a part would have them if it were the only one.
    fn own_sightings(&self, part: usize) -> Vec<Sighting> {
        let sighting = |index| {
            let gap = self.candidate(part, index).map_or(NO_GAP, |twin| twin.gaps[part]);
            self.survey.parts[part].sighting(index, gap, self.is_named(index))
        };
        (0..self.survey.digests.len()).map(sighting).collect()
    }

    pub fn sightings(&self, part: usize) -> Vec<Sighting> {
        if part == self.lead {
            return self.own_sightings(part);
        }
        let sighting = |index| Some(self.survey.parts[part].sighting(index, self.twin(index)?.gaps[part], true));
        (0..self.drifted.len()).filter_map(sighting).collect()
    }

    /// The rows whose twins only drifted.
    pub fn pairs(&self) -> Pairs<'a> {
        let pair = |index: usize| Some((&self.survey.digests[index], &*self.twin(index)?.digest));
        Pairs((0..self.drifted.len()).filter(|&index| self.drifted[index]).filter_map(pair).collect())
    }
}

fn is_evident(row: &Sighting) -> bool {
    row.twin < EVIDENTLY * row.other
}
