//! One scan of the local table, which notes what lies near each sampled row in each part.

use std::rc::Rc;

use ahash::{AHashMap, RandomState};
use half::f16;

use super::columns::{Digest, Digester};
use super::targets::Targets;
use super::{CROWDED, Sighting};
use crate::live::Settings;
use crate::metric::{EARTH_RADIUS, Metric};
use crate::row::{Layout, Row};
use crate::space::Space;
use crate::vector::{Coords, Vector};
use crate::{Result, interrupt};

/// A distance, and a hash of the vector at it, by which exact duplicates are one.
pub type Gap = (f64, u64);

pub const NO_GAP: Gap = (f64::INFINITY, 0);

/// The most that neighbouring `f16`s are apart, as a share of their size.
const HALF_STEP: f64 = f16::EPSILON.to_f64_const();

const HASHER: RandomState = RandomState::with_seeds(0, 0, 0, 0);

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
    grain: f64,
    is_repeated: bool,
}

impl Surroundings {
    /// What is known of each sampled vector before any local row is read.
    fn blank(metric: Metric, vectors: &[&Vector<'_>]) -> Vec<Surroundings> {
        let hashes: Vec<u64> = vectors.iter().map(|vector| hash(vector)).collect();
        let blank = |(vector, hash): (&&Vector<'_>, &u64)| Surroundings {
            namesake: None,
            neighbour: None,
            is_shared: false,
            nearest: [NO_GAP; 2],
            stranger: NO_GAP.0,
            size: size(metric, &vector.coords),
            grain: if is_of_halves(&vector.coords) { HALF_STEP * size(metric, &vector.coords) } else { 0.0 },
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

/// Whether it seems to have been rounded to `f16`, as a `halfvec` is. Whole numbers, or a few, may fit that by chance.
fn is_of_halves(coords: &Coords<'_>) -> bool {
    let Coords::F32(xs) = coords else { return false };
    xs.len() > CROWDED && xs.iter().all(|&x| f16::from_f32(x).to_f32() == x) && xs.iter().any(|x| x.fract() != 0.0)
}

pub struct SurveyedPart {
    pub metric: Metric,
    /// The most that a sampled vector has.
    pub dimensions: usize,
    pub rows: Vec<Surroundings>,
}

pub struct Survey {
    pub parts: Vec<SurveyedPart>,
    /// For each sampled row, how many local ones have its key or, keyless, its other columns. Past 2 it may be short.
    pub namesakes: Vec<u64>,
    pub digests: Vec<Digest>,
    pub local_rows: u64,
}

/// Sets rows against all the sampled ones.
pub struct Probe<'a> {
    layout: Layout,
    by_name: AHashMap<Vec<u8>, Vec<usize>>,
    /// One for each part, as `distances` has.
    targets: Vec<Targets<'a>>,
    distances: Vec<Vec<f64>>,
}

/// How one row stands to the sample.
pub struct Seen<'p> {
    /// For each part, to each sampled row.
    pub distances: &'p [Vec<f64>],
    /// Of each part's value.
    pub hashes: Vec<u64>,
    /// The sampled rows that have its key or, keyless, its other columns.
    pub namesakes: &'p [usize],
}

impl<'a> Probe<'a> {
    /// `first` is the space of the first part.
    pub fn new(sampled: &[Row<'a>], layout: &Layout, first: Space) -> Probe<'a> {
        let mut by_name = AHashMap::<Vec<u8>, Vec<usize>>::new();
        for (index, row) in sampled.iter().enumerate() {
            by_name.entry(layout.identity(&row.record)).or_default().push(index);
        }
        let of_part = |(part, space): (usize, Space)| {
            Targets::new(space.metric, sampled.iter().filter_map(|row| row.vectors().nth(part)).cloned().collect())
        };
        let targets: Vec<_> = layout.spaces(first).enumerate().map(of_part).collect();
        Probe { layout: layout.clone(), by_name, distances: vec![Vec::new(); targets.len()], targets }
    }

    pub fn look_at(&mut self, row: &Row<'_>) -> Seen<'_> {
        interrupt::check();
        for ((targets, vector), distances) in self.targets.iter().zip(row.vectors()).zip(&mut self.distances) {
            targets.distances(vector, distances);
        }
        Seen {
            distances: &self.distances,
            hashes: row.vectors().map(hash).collect(),
            namesakes: self.by_name.get(&self.layout.identity(&row.record)).map_or(&[], Vec::as_slice),
        }
    }
}

fn hash(vector: &Vector<'_>) -> u64 {
    HASHER.hash_one(vector.canonical())
}

/// Visits local rows, among them all that a survey could choose, and returns how many the table has.
pub type Scan<'s> = dyn FnMut(&mut dyn FnMut(&Row<'_>)) -> Result<u64> + 's;

pub fn survey(scan: &mut Scan<'_>, sampled: &[Row<'_>], settings: &Settings) -> Result<Survey> {
    let (mut probe, digester) =
        (Probe::new(sampled, &settings.layout, settings.space), Digester::new(&settings.layout));
    let mut parts = Vec::new();
    for (part, space) in settings.spaces().enumerate() {
        let vectors: Vec<_> = sampled.iter().filter_map(|row| row.vectors().nth(part)).collect();
        let dimensions = vectors.iter().map(|vector| vector.coords.len()).max().unwrap_or(0);
        parts.push(SurveyedPart {
            metric: space.metric,
            dimensions,
            rows: Surroundings::blank(space.metric, &vectors),
        });
    }
    let (mut namesakes, mut visited) = (vec![0; sampled.len()], 0usize);
    // In the table's own order, a row's stranger would be the next row, which is often like it.
    let mut turns: Vec<usize> = (0..sampled.len()).collect();
    turns.sort_by_cached_key(|&index| HASHER.hash_one(index));
    let local_rows = scan(&mut |row| {
        visited += 1;
        let Seen { distances, hashes, namesakes: named } = probe.look_at(row);
        let mut digest = None;
        let mut choose = |slot: &mut Option<Candidate>, index: usize| {
            let mut gaps = slot.take().map(|candidate| candidate.gaps).unwrap_or_default();
            gaps.clear();
            gaps.extend(distances.iter().zip(&hashes).map(|(distances, &hash)| (distances[index], hash)));
            let digest = digest.get_or_insert_with(|| Rc::new(digester.digest(&row.record))).clone();
            *slot = Some(Candidate { gaps, digest });
        };
        // The first row stands in for those that a short table lacks.
        let strangers = match visited.checked_rem(turns.len()) {
            Some(turn) if visited > 1 => &turns[turn..=turn],
            _ => &turns[..],
        };
        named.iter().for_each(|&index| namesakes[index] += 1);
        for (part, ((SurveyedPart { rows, .. }, distances), &hash)) in
            parts.iter_mut().zip(distances).zip(&hashes).enumerate()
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
    })?;
    let digests = sampled.iter().map(|row| digester.digest(&row.record)).collect();
    Ok(Survey { parts, namesakes, digests, local_rows })
}

impl SurveyedPart {
    pub fn in_bits(&self) -> bool {
        self.metric == Metric::Hamming
    }

    pub fn sighting(&self, index: usize, twin: Gap, is_named: bool) -> Sighting {
        let Surroundings { nearest, stranger, size, grain, is_repeated, .. } = &self.rows[index];
        let length = |distance: f64| {
            if self.in_bits() || distance.is_infinite() { distance } else { self.metric.to_embedded(distance) }
        };
        Sighting {
            is_named,
            twin: length(twin.0),
            other: length(nearest[usize::from(nearest[0] == twin)].0),
            stranger: if *stranger == twin.0 { f64::INFINITY } else { length(*stranger) },
            size: *size,
            grain: *grain,
            is_repeated: *is_repeated,
        }
    }

    /// A sighting's length in the metric's units.
    pub fn distance(&self, length: f64) -> f64 {
        if self.in_bits() { length } else { self.metric.from_embedded(length) }
    }
}
