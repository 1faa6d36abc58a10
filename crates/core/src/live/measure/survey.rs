//! One scan of the local table, which notes what lies near each sampled row in each part.

use std::rc::Rc;

use ahash::{AHashMap, RandomState};

use super::Sighting;
use super::columns::{Digest, Digester};
use super::targets::Targets;
use crate::live::Settings;
use crate::metric::Metric;
use crate::row::Row;
use crate::table::Table;
use crate::{Result, interrupt};

/// A distance, and a hash of the vector at it, by which exact duplicates are one.
pub type Gap = (f64, u64);

pub const NO_GAP: Gap = (f64::INFINITY, 0);

/// A local row that may be a sampled row's twin.
#[derive(Clone)]
pub struct Candidate {
    /// One for each part.
    pub gaps: Vec<Gap>,
    pub digest: Rc<Digest>,
}

/// What the local table holds near one part of one sampled row.
#[derive(Clone)]
pub struct Surroundings {
    /// The nearest row with its key or, keyless, its other columns.
    pub namesake: Option<Candidate>,
    pub neighbour: Option<Candidate>,
    /// Whether several rows have the neighbour's vector.
    pub is_shared: bool,
    nearest: [Gap; 2],
    /// The distance to an arbitrary row.
    stranger: f64,
}

pub struct SurveyedPart {
    pub metric: Metric,
    /// The most that a sampled vector has.
    pub dimensions: usize,
    pub rows: Vec<Surroundings>,
}

pub struct Survey {
    pub parts: Vec<SurveyedPart>,
    /// For each sampled row, how many local ones have its key or, keyless, its other columns.
    pub namesakes: Vec<u64>,
    pub digests: Vec<Digest>,
    pub local_rows: u64,
}

pub fn survey(table: &mut dyn Table, sampled: &[Row<'_>], settings: &Settings) -> Result<Survey> {
    let (layout, digester) = (&settings.layout, Digester::new(&settings.layout));
    let mut by_name = AHashMap::<Vec<u8>, Vec<usize>>::new();
    for (index, row) in sampled.iter().enumerate() {
        by_name.entry(layout.identity(&row.record)).or_default().push(index);
    }
    let blank =
        Surroundings { namesake: None, neighbour: None, is_shared: false, nearest: [NO_GAP; 2], stranger: NO_GAP.0 };
    let (mut parts, mut targets) = (Vec::new(), Vec::new());
    for (part, space) in settings.spaces().enumerate() {
        let vectors: Vec<_> = sampled.iter().filter_map(|row| row.vectors().nth(part)).collect();
        let dimensions = vectors.iter().map(|vector| vector.coords.len()).max().unwrap_or(0);
        parts.push(SurveyedPart { metric: space.metric, dimensions, rows: vec![blank.clone(); sampled.len()] });
        targets.push(Targets::new(space.metric, vectors));
    }
    let (mut namesakes, mut local_rows) = (vec![0; sampled.len()], 0);
    let (mut distances, hasher) = (vec![Vec::new(); parts.len()], RandomState::with_seeds(0, 0, 0, 0));
    table.fetch(None, &mut |row, _| {
        interrupt::check();
        local_rows += 1;
        for ((targets, vector), distances) in targets.iter().zip(row.vectors()).zip(&mut distances) {
            targets.distances(vector, distances);
        }
        let hashes: Vec<u64> = row.vectors().map(|vector| hasher.hash_one(vector.canonical())).collect();
        let mut digest = None;
        let mut choose = |slot: &mut Option<Candidate>, index: usize| {
            let mut gaps = slot.take().map(|candidate| candidate.gaps).unwrap_or_default();
            gaps.clear();
            gaps.extend(distances.iter().zip(&hashes).map(|(distances, &hash)| (distances[index], hash)));
            let digest = digest.get_or_insert_with(|| Rc::new(digester.digest(&row.record))).clone();
            *slot = Some(Candidate { gaps, digest });
        };
        let named = by_name.get(&layout.identity(&row.record)).map_or(&[][..], Vec::as_slice);
        named.iter().for_each(|&index| namesakes[index] += 1);
        for (part, ((SurveyedPart { rows, .. }, distances), &hash)) in
            parts.iter_mut().zip(&distances).zip(&hashes).enumerate()
        {
            for (index, (around, &distance)) in rows.iter_mut().zip(distances).enumerate() {
                if distance < around.nearest[0].0 {
                    (around.nearest, around.is_shared) = ([(distance, hash), around.nearest[0]], false);
                    choose(&mut around.neighbour, index);
                } else if hash == around.nearest[0].1 {
                    around.is_shared = true;
                } else if distance < around.nearest[1].0 {
                    around.nearest[1] = (distance, hash);
                }
            }
            for &index in named {
                if rows[index].namesake.as_ref().is_none_or(|twin| distances[index] < twin.gaps[part].0) {
                    choose(&mut rows[index].namesake, index);
                }
            }
            // Any pairing will do, as the sample is random.
            if let Some(index) =
                (local_rows as usize).checked_rem(rows.len()).filter(|&index| distances[index].is_finite())
            {
                rows[index].stranger = distances[index];
            }
        }
        Ok(())
    })?;
    let digests = sampled.iter().map(|row| digester.digest(&row.record)).collect();
    Ok(Survey { parts, namesakes, digests, local_rows })
}

impl SurveyedPart {
    pub fn in_bits(&self) -> bool {
        self.metric == Metric::Hamming
    }

    pub fn sighting(&self, index: usize, twin: Gap, is_named: bool) -> Sighting {
        let Surroundings { nearest, stranger, .. } = &self.rows[index];
        let length = |distance: f64| {
            if self.in_bits() || distance.is_infinite() { distance } else { self.metric.to_embedded(distance) }
        };
        Sighting {
            is_named,
            twin: length(twin.0),
            other: length(nearest[usize::from(nearest[0] == twin)].0),
            stranger: if *stranger == twin.0 { f64::INFINITY } else { length(*stranger) },
        }
    }

    /// A sighting's length in the metric's units.
    pub fn distance(&self, length: f64) -> f64 {
        if self.in_bits() { length } else { self.metric.from_embedded(length) }
    }
}
