//! The rows of one shard that a [survey](super::survey) could choose, so that no others need leave it.
//!
//! A survey keeps each sampled vector's nearest row, asks whether a second row has that value, and keeps the distance
//! to the next value. It also keeps the nearest namesake, and asks whether there is a second. Whatever is first or
//! second in a whole table is so in its own shard, so a survey of the shards' lists finds what one of the table does.
//!
//! The survey also takes the last rows that it is given for arbitrary ones. Those must not have been chosen for being
//! near, so each list has its shard's first rows too, and they are given last.

use std::rc::Rc;

use ahash::AHashSet;

use super::survey::{Gap, Probe};
use super::{Drawn, rows_of};
use crate::Result;
use crate::row::{Layout, Row};
use crate::space::Space;
use crate::wire::{Reader, put_bytes, put_varint};

/// A row as it is sent, and how far it is from a sampled one.
type Place = Option<(Gap, Rc<[u8]>)>;

/// The rows that are kept for one part of one sampled row.
#[derive(Clone, Default)]
struct Places {
    nearest: Place,
    /// Another row with the value of the nearest.
    copy: Place,
    /// The nearest with another value.
    next: Place,
    /// Nearest first.
    namesakes: [Place; 2],
}

fn distance(place: &Place) -> f64 {
    place.as_ref().map_or(f64::INFINITY, |((distance, _), _)| *distance)
}

impl Places {
    fn offer(&mut self, gap: Gap, row: &mut impl FnMut() -> Rc<[u8]>) {
        if gap.0 < distance(&self.nearest) {
            (self.next, self.copy) = (self.nearest.replace((gap, row())), None);
        } else if self.nearest.as_ref().is_some_and(|(nearest, _)| nearest.1 == gap.1) {
            self.copy.get_or_insert_with(|| (gap, row()));
        } else if gap.0 < distance(&self.next) {
            self.next = Some((gap, row()));
        }
    }

    fn offer_namesake(&mut self, gap: Gap, row: &mut impl FnMut() -> Rc<[u8]>) {
        let [first, second] = &mut self.namesakes;
        if first.is_none() || gap.0 < distance(first) {
            *second = first.replace((gap, row()));
        } else {
            second.get_or_insert_with(|| (gap, row()));
        }
    }

    fn rows(&self) -> impl Iterator<Item = &Rc<[u8]>> {
        [&self.nearest, &self.copy, &self.next].into_iter().chain(&self.namesakes).flatten().map(|(_, row)| row)
    }
}

/// Is given every row of a shard, and keeps the few that matter to [`Sample::measure_shortlists`](super::Sample).
pub struct Shortlist {
    probe: Probe<'static>,
    /// For each part, and each sampled row.
    places: Vec<Vec<Places>>,
    /// The first rows, as many as were sampled.
    strangers: Vec<Rc<[u8]>>,
    rows: u64,
}

impl Shortlist {
    /// `sample` is [`Sample::bytes`](super::Sample::bytes), and `space` that of the first part.
    pub fn new(sample: &[u8], layout: &Layout, space: Space) -> Result<Shortlist> {
        let sampled: Vec<Row<'static>> = Drawn::read(sample, layout)?.rows.into_iter().map(Row::into_owned).collect();
        let places = layout.spaces(space).map(|_| vec![Places::default(); sampled.len()]).collect();
        Ok(Shortlist { probe: Probe::new(&sampled, layout, space), places, strangers: Vec::new(), rows: 0 })
    }

    /// The row must have the layout that the list was made with.
    pub fn add(&mut self, row: &Row<'_>) {
        self.rows += 1;
        let (seen, mut written) = (self.probe.look_at(row), None);
        let mut write = || {
            let mut bytes = Vec::new();
            row.write(&mut bytes);
            Rc::<[u8]>::from(bytes)
        };
        let mut keep = || written.get_or_insert_with(&mut write).clone();
        if self.strangers.len() < self.places[0].len() {
            self.strangers.push(keep());
        }
        for ((places, distances), &hash) in self.places.iter_mut().zip(seen.distances).zip(&seen.hashes) {
            places.iter_mut().zip(distances).for_each(|(places, &distance)| places.offer((distance, hash), &mut keep));
            seen.namesakes.iter().for_each(|&index| places[index].offer_namesake((distances[index], hash), &mut keep));
        }
    }

    /// How many rows it was given, its strangers, and the others that it kept. Lists may be written end to end.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (mut listed, mut out) = (AHashSet::new(), Vec::new());
        put_varint(&mut out, self.rows);
        for rows in
            [self.strangers.iter().collect::<Vec<_>>(), self.places.iter().flatten().flat_map(Places::rows).collect()]
        {
            let new: Vec<&[u8]> =
                rows.into_iter().filter(|row| listed.insert(row.as_ptr())).map(|row| &**row).collect();
            put_bytes(&mut out, &new.concat());
        }
        out
    }
}

/// Visits the rows of some lists, and returns how many their shards have.
pub fn read_lists(lists: &[u8], layout: &Layout, visit: &mut dyn FnMut(&Row<'_>)) -> Result<u64> {
    let (mut reader, mut total, mut strangers, mut near) = (Reader::new(lists), 0u64, Vec::new(), Vec::new());
    while !reader.rest().is_empty() {
        total = total.saturating_add(reader.varint()?);
        strangers.push(reader.bytes()?);
        near.push(reader.bytes()?);
    }
    for rows in near.into_iter().chain(strangers) {
        rows_of(rows, layout).try_for_each(|row| row.map(|row| visit(&row)))?;
    }
    Ok(total)
}
