//! How large each part's vectors are, which decides the arithmetic that can resolve the tolerance beside them.

use super::Precision;
use super::precision::{Level, levels};
use crate::metric::{EARTH_RADIUS, Metric};
use crate::simd::{LANES, dot};
use crate::space::Space;
use crate::summary::lanes::STEPS;
use crate::vector::{Coords, MAX_DIMENSIONS, Vector};

/// In `f32`, a lane is rounded at 2^-23 of the vector's length. This many steps keep that within half a step, and this
/// many radii over √dimensions keep a quarter of a radius, spread over all coordinates, from being swallowed term by term.
const SINGLE_RANGE: f64 = (1 << 21) as f64;

/// In `f64` the sum of a group is what rounds: this many steps leave it 9 bits of room, and keep it within 63.
const DOUBLE_STEPS: f64 = (1u64 << 44) as f64;
const DOUBLE_RADII: f64 = (1u64 << 40) as f64;

/// Radii for which weights, lanes and squared lengths are ordinary floats of each width.
const SINGLE_RADII: std::ops::Range<f64> = 1e-12..1e12;
const RADII: std::ops::Range<f64> = 1e-250..1e250;

/// A range reaches this many times the longest of most sampled vectors.
const HEADROOM: f64 = 2.0;

/// Copies in `f32` that were computed twice lie about this share of their length apart, as do two roundings of a lane.
const SINGLE_DRIFT: f64 = 4e-7;

/// The precision of a keyless row.
pub(super) const PLACES: Precision = Precision { lanes: LANES, step: 1.0 / STEPS };

#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub space: Space,
    /// If set, lanes are summed in `f32`, and only vectors of so many dimensions have any.
    pub singles: Option<usize>,
    /// The length, in radii and with ℓ1's slack, past which a vector has no lanes. It is 0 where none has.
    pub range: f64,
    /// How many numbers a usual vector costs.
    pub numbers: usize,
    /// That of a usual vector, as for the range, and the least drift to expect of one.
    length: f64,
    drift: f64,
}

impl Scale {
    /// From some of a part's vectors. `offers_singles` is whether both sides could sum in `f32`, which is far quicker.
    pub fn new(space: Space, sample: &[Vector<'_>], offers_singles: bool) -> Scale {
        let placed: Vec<&Coords<'_>> = sample
            .iter()
            .map(|vector| &vector.coords)
            .filter(|coords| space.metric.magnitude(coords).is_some())
            .collect();
        let mut lengths: Vec<f64> = placed.iter().map(|coords| length(space, coords)).collect();
        lengths.sort_by(f64::total_cmp);
        let length = lengths.get(lengths.len() * 9 / 10).copied().unwrap_or(0.0);
        let is_usual = |&dimensions: &usize| {
            10 * placed.iter().filter(|coords| coords.len() == dimensions).count() >= 9 * placed.len()
        };
        let singles = placed.iter().map(|coords| coords.len()).find(is_usual).filter(|&dimensions| {
            let fits = HEADROOM * length <= range(Some(dimensions), PLACES.step);
            offers_singles && dimensions <= MAX_DIMENSIONS && fits && SINGLE_RADII.contains(&space.radius())
        });
        let is_single = singles.is_some() || placed.iter().any(|coords| matches!(coords, Coords::F32(_)));
        let drift = length * if is_single { SINGLE_DRIFT } else { DOUBLE_STEPS.recip() };
        let numbers = placed.iter().map(|coords| numbers(coords)).sum::<usize>() / placed.len().max(1);
        Scale { space, singles, range: 0.0, numbers, length, drift }
    }

    /// Whether any vector can be in range. Under cosine and on the sphere all have one length.
    pub fn places_any(&self) -> bool {
        let least = match self.space.metric {
            Metric::Cosine | Metric::Sphere => length(self.space, &Coords::Null),
            _ => 0.0,
        };
        self.has_lanes() && least <= self.range
    }

    fn has_lanes(&self) -> bool {
        !self.space.tolerance.is_exact() && RADII.contains(&self.space.radius())
    }
}

fn range(singles: Option<usize>, step: f64) -> f64 {
    match singles {
        Some(dimensions) => SINGLE_RANGE * step.min((dimensions as f64).sqrt().recip()),
        None => DOUBLE_RADII.min(DOUBLE_STEPS * step),
    }
}

fn numbers(coords: &Coords<'_>) -> usize {
    if let Coords::Sparse(sparse) = coords { sparse.values.len() } else { coords.len() }
}

fn length(space: Space, coords: &Coords<'_>) -> f64 {
    let radius = space.radius();
    let in_radii = |numbers: &[f64]| {
        let scaled: Vec<f64> = numbers.iter().map(|x| x / radius).collect();
        dot(&scaled, &scaled).sqrt() * space.slack(coords.len())
    };
    match (space.metric, coords) {
        (Metric::Cosine, _) => radius.recip(),
        (Metric::Sphere, _) => EARTH_RADIUS / radius,
        (_, Coords::Sparse(sparse)) => in_radii(&sparse.values),
        _ => in_radii(&coords.numbers()),
    }
}

/// The scale of each part, in order.
pub struct Scales {
    pub parts: Vec<Scale>,
    /// Those whose steps are coarse enough for every part's range. There are none if no part has lanes.
    pub(super) levels: Vec<Level>,
    pub(super) squared_drift: f64,
}

impl Scales {
    pub fn new(mut parts: Vec<Scale>, is_keyed: bool) -> Scales {
        let drifting = || parts.iter().filter(|part| part.has_lanes());
        let suits = |level: &Level| {
            let reach = |part: &Scale| range(part.singles, level.group.step);
            drifting().all(|part| reach(part) >= (HEADROOM * part.length).min(range(part.singles, PLACES.step)))
        };
        let levels: Vec<Level> = levels().into_iter().filter(|level| drifting().count() > 0 && suits(level)).collect();
        let step = levels.first().filter(|_| is_keyed).map_or(PLACES.step, |level| level.group.step);
        let squared_drift = drifting().map(|part| part.drift.powi(2)).sum();
        parts.iter_mut().filter(|part| part.has_lanes()).for_each(|part| part.range = range(part.singles, step));
        Scales { parts, levels, squared_drift }
    }

    /// The precision of [`Form::Places`](super::Form::Places), and so of keyless slots.
    pub fn places(&self) -> Precision {
        if self.levels.is_empty() { Precision::NONE } else { PLACES }
    }
}
