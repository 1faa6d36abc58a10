//! Picks a tolerance above the drift, below what really differs, and where a run is cheap.

use super::drift::{Division, GAP};

/// A run costs little more than the differences once the tolerance is this many times the drift.
const AMPLE: f64 = 1e4;

/// Checksums settle a row whose lanes' squares, a χ² of 32 degrees, stay under 6.6 squared tolerances: nearly all rows
/// at a third of the tolerance, and hardly any at two thirds. Each pair is a quantile of the drift, and how many times
/// that the tolerance must be for a run to fetch few rows.
const CHEAP: [(f64, f64); 2] = [(0.5, 3.25), (0.9, 2.75)];

/// No saving is worth a tolerance past this share of the usual spacing.
const MOST_OF_SPACING: f64 = 2.0 / 3.0;

/// The room that is left for what a sample did not show.
const MARGIN: f64 = 1.25;

/// With nothing known of what differs, the tolerance is this many times the largest drift.
const WITHOUT_CEILING: f64 = 100.0;

/// It stays this many times below the least difference where the drift allows, and with no drift that many times.
const BELOW_CEILING: f64 = 10.0;
const WITHOUT_DRIFT: f64 = 1e3;

pub struct Suggestion {
    pub tolerance: f64,
    /// The least distance that should count as a difference, if the tolerance reaches it.
    pub hides: Option<f64>,
    /// One that hides nothing, if it was passed over for its cost.
    pub strict: Option<f64>,
}

/// `is_wide` says that fetching a row costs much more than its checksum.
pub fn suggest(split: &Division, in_bits: bool, is_wide: bool, parts: usize) -> Option<Suggestion> {
    let (p99, largest) = (split.drifts.quantile(0.99)?, split.drifts.quantile(1.0)?);
    let Some(ceiling) =
        [split.nearest.quantile(0.01), split.changes.quantile(0.0)].into_iter().flatten().reduce(f64::min)
    else {
        return Some(Suggestion { tolerance: WITHOUT_CEILING * largest, hides: None, strict: None });
    };
    // Checksums see the square root of a count of bits, and the squares of all parts add up in them.
    let needed = |(share, times): (f64, f64)| {
        let times = times * (parts as f64).sqrt();
        Some(split.drifts.quantile(share)? * if in_bits { times * times } else { times })
    };
    let cheap = CHEAP.into_iter().filter_map(needed).fold(0.0, f64::max);
    let is_worth_it = is_wide && split.nearest.quantile(0.5).is_none_or(|spacing| cheap <= MOST_OF_SPACING * spacing);

    // A stray row that drifted nearly as far as the ceiling is better reported than a real difference hidden.
    let drift = if GAP * largest < ceiling { largest } else { p99 };
    let strict = (drift < ceiling).then(|| {
        if drift == 0.0 {
            return ceiling / WITHOUT_DRIFT;
        }
        let between = drift.sqrt() * ceiling.sqrt();
        between.max((ceiling / BELOW_CEILING).min(AMPLE * drift)).max(cheap.min(ceiling / MARGIN))
    });
    let tolerance = strict.unwrap_or(MARGIN * p99).max(if is_worth_it { cheap } else { 0.0 });
    let hides = (tolerance >= ceiling).then_some(ceiling);
    Some(Suggestion { tolerance, hides, strict: strict.filter(|_| hides.is_some()) })
}
