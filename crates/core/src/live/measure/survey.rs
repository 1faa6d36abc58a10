//! One scan of the local table, which notes what lies near each sampled row in each part.

use std::rc::Rc;

use ahash::{AHashMap, RandomState};

use super::Sighting;
use super::columns::{Digest, Digester};
use super::targets::Targets;
use crate::live::Settings;
use crate::metric::{EARTH_RADIUS, Metric};
use crate::row::Row;
use crate::table::Table;
use crate::vector::{Coords, Vector};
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
pub struct Surroundings {
    /// The nearest row with its key or, keyless, its other columns.
    pub namesake: Option<Candidate>,
    pub neighbour: Option<Candidate>,
    /// Whether several rows have the neighbour's vector.
    pub is_shared: bool,
    nearest: [Gap; 2],
    /// The distance to an arbitrary row.
    stranger: f64,
    size: f64,
    is_repeated: bool,
}

impl Surroundings {
    /// What is known of each sampled vector before any local row is read.
    fn blank(metric: Metric, vectors: &[&Vector<'_>], hasher: &RandomState) -> Vec<Surroundings> {
        let hashes: Vec<u64> = vectors.iter().map(|vector| hasher.hash_one(vector.canonical())).collect();
        let blank = |(vector, hash): (&&Vector<'_>, &u64)| Surroundings {
            namesake: None,
            neighbour: None,
            is_shared: false,
            nearest: [NO_GAP; 2],
            stranger: NO_GAP.0,
            size: size(metric, &vector.coords),
            is_repeated: hashes.iter().filter(|&other| other == hash).count() > 1,
        };
        vectors.iter().zip(&hashes).map(blank).collect()
    }
}

/// About how far a vector is from one that has nothing in common with it, as a length or in bits.
fn size(metric: Metric, coords: &Coords<'_>) -> f64 {
    let size = |largest: f64| match metric {
        Metric::L2 | Metric::L1 => largest,
        Metric::Cosine => 1.0,
        Metric::Hamming => coords.len() as f64 / 2.0,
        Metric::Sphere => EARTH_RADIUS,
    };
    metric.magnitude(coords).map_or(0.0, size)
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
    let hasher = RandomState::with_seeds(0, 0, 0, 0);
    let (mut parts, mut targets) = (Vec::new(), Vec::new());
    for (part, space) in settings.spaces().enumerate() {
        let vectors: Vec<_> = sampled.iter().filter_map(|row| row.vectors().nth(part)).collect();
        let dimensions = vectors.iter().map(|vector| vector.coords.len()).max().unwrap_or(0);
        let rows = Surroundings::blank(space.metric, &vectors, &hasher);
        parts.push(SurveyedPart { metric: space.metric, dimensions, rows });
        targets.push(Targets::new(space.metric, vectors));
    }
    let (mut namesakes, mut local_rows) = (vec![0; sampled.len()], 0);
    let mut distances = vec![Vec::new(); parts.len()];
    // In the table's own order, a row's stranger would be the next row, which is often like it.
    let mut turns: Vec<usize> = (0..sampled.len()).collect();
    turns.sort_by_cached_key(|&index| hasher.hash_one(index));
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
        // The first row stands in for those that a short table lacks.
        let strangers = match (local_rows as usize).checked_rem(turns.len()) {
            Some(turn) if local_rows > 1 => &turns[turn..=turn],
            _ => &turns[..],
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
            for &index in strangers.iter().filter(|&&index| distances[index].is_finite()) {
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
        let Surroundings { nearest, stranger, size, is_repeated, .. } = &self.rows[index];
        let length = |distance: f64| {
            if self.in_bits() || distance.is_infinite() { distance } else { self.metric.to_embedded(distance) }
        };
        Sighting {
            is_named,
            twin: length(twin.0),
            other: length(nearest[usize::from(nearest[0] == twin)].0),
            stranger: if *stranger == twin.0 { f64::INFINITY } else { length(*stranger) },
            size: *size,
            is_repeated: *is_repeated,
        }
    }

    /// A sighting's length in the metric's units.
    pub fn distance(&self, length: f64) -> f64 {
        if self.in_bits() { length } else { self.metric.from_embedded(length) }
    }
}
