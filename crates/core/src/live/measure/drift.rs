//! Tells the sampled rows that only drifted from those that changed or have no local copy.
//!
//! The rows that are plainly nearer their twin than any other show what drift is, however many others were replaced.
//! Drift reaches up from their median until the distances leave a gap, or become like those between distinct rows.

use super::alike::Distinct;
use super::columns::LEAST_ROWS;
use super::{Distances, MOST_ROWS, OTHER_KIND, Sighting};

/// A twin within this share of the distance to the next row is plainly a copy. Without a copy the two are about equal.
const PLAINLY: f64 = 2.0 / 3.0;

/// In two dimensions, nearly half of the rows without a copy pass that test by chance, and 1 in 10,000 this one.
const SURELY: f64 = 0.01;

/// With fewer plain copies than this share, they are taken for chance.
const LEAST_PLAIN: f64 = 0.02;

/// A distance this many times the one before it is a change. In the drift of real embeddings and coordinates, the
/// largest of 1,000 is well within that of the next.
pub const GAP: f64 = 2.0;

/// Without a gap, drift ends at this many times its upper quartile.
const TAIL: f64 = 30.0;

/// Up to this share of the usual spacing is rounding, even if most rows are identical: about 1,000 steps of an `f32`.
const NEGLIGIBLE: f64 = 1e-4;

/// A nearest row may be a copy within these shares of the usual spacing: any, and a bit string that is plainly nearest.
const OF_SPACING: f64 = 0.25;
const OF_SPACING_IN_BITS: f64 = 0.5;

/// One twin in this many is enough to show that pairs are of two kinds.
const TWINS_A_SECOND_KIND: usize = 10;

/// By chance a namesake is plainly nearer than a stranger as often as it is plainly farther. Copies are so at least
/// this many times as often.
const OFTENER_THAN_CHANCE: f64 = 1.5;

/// Namesakes are taken for copies that drift beyond the spacing only if this share of them is nearer than strangers.
const MOSTLY: f64 = 0.5;

pub struct Division {
    /// For each row, whether it only drifted.
    pub drifted: Vec<bool>,
    pub drifts: Distances,
    /// From each other row to what would be its twin.
    pub changes: Distances,
    /// From each row to the nearest one that is no copy of it.
    pub nearest: Distances,
    /// How many twins are so much nearer than the rest that the rest may have changed, if they are many.
    pub far_nearer: Option<usize>,
}

/// `in_bits` says that distances are counts, which are too few to leave gaps that mean anything.
pub fn split(Distinct { sightings, rounding }: &Distinct, in_bits: bool) -> Division {
    let twins = |which: &dyn Fn(&Sighting) -> bool| twins(sightings, which);
    let spacing = Distances::of(sightings.iter().map(|row| row.other)).quantile(0.5);
    let apart = Distances::of(sightings.iter().map(|row| row.stranger)).quantile(0.5).unwrap_or(f64::INFINITY);
    let copies = copies(sightings, apart);
    let (median, quartile) = (copies.quantile(0.5), copies.quantile(MOST_ROWS).unwrap_or(0.0));

    // A row that was replaced lies as far from its namesake as any two rows do. Without one, some row is always near.
    let may_be_copy = |row: &Sighting| {
        let share_of_spacing = if in_bits && is_plain(row) { OF_SPACING_IN_BITS } else { OF_SPACING };
        match row.is_named {
            true => row.twin <= (apart / GAP).max(GAP * quartile),
            false => row.twin <= (share_of_spacing * spacing.unwrap_or(apart)).max((apart / GAP).min(GAP * quartile)),
        }
    };
    let negligible = rounding.max(NEGLIGIBLE * spacing.unwrap_or(0.0));
    let reach = |median: f64| {
        let follows = |last: f64, next: f64| next <= (GAP * last).min(TAIL * quartile).max(negligible);
        twins(&may_be_copy)
            .iter()
            .fold(median, |last, next| if in_bits || follows(last, next) { last.max(next) } else { last })
    };
    let reach = median.map(reach);
    let drifted = |row: &Sighting| reach.is_some_and(|reach| row.twin <= reach) && may_be_copy(row);

    let drifts = twins(&drifted);
    let nearest =
        sightings.iter().map(|row| if row.is_named || drifted(row) { row.other } else { row.other.min(row.twin) });
    let far_nearer = median
        .filter(|&median| !in_bits && median > negligible)
        .map(|median| drifts.iter().filter(|drift| drift * OTHER_KIND < median).count())
        .filter(|count| count * TWINS_A_SECOND_KIND >= drifts.len());
    Division {
        drifted: sightings.iter().map(drifted).collect(),
        changes: twins(&|row| !drifted(row)),
        nearest: Distances::of(nearest.filter(|&distance| distance > 0.0)),
        drifts,
        far_nearer,
    }
}

/// The distances that show what drift is. `apart` is the usual distance between any two rows.
fn copies(sightings: &[Sighting], apart: f64) -> Distances {
    let twins = |which: &dyn Fn(&Sighting) -> bool| twins(sightings, which);
    let all = twins(&|_| true).len() as f64;
    let enough = |copies: Distances, least: f64| (copies.len() as f64 >= least * all).then_some(copies);
    let (sure, plain) = (twins(&|row| row.twin < SURELY * row.other), twins(&is_plain));
    let may_be_chance = plain.len() - sure.len() < twins(&|row| !row.is_named && !is_plain(row)).len();
    if are_strangers(sightings) {
        return enough(sure, LEAST_PLAIN).unwrap_or(Distances(Vec::new()));
    }
    enough(sure, LEAST_PLAIN)
        .filter(|_| may_be_chance)
        .or_else(|| enough(plain, LEAST_PLAIN))
        // Drift is beyond the spacing, or these are no copies.
        .or_else(|| enough(twins(&|row| row.is_named && row.twin < apart / GAP), MOSTLY))
        .unwrap_or(Distances(Vec::new()))
}

/// Whether namesakes are plainly farther than a stranger about as often as they are plainly nearer, as by chance.
fn are_strangers(sightings: &[Sighting]) -> bool {
    let named = || sightings.iter().filter(|row| row.is_named && row.twin.is_finite() && row.stranger.is_finite());
    let nearer = named().filter(|row| row.twin < PLAINLY * row.stranger).count();
    let farther = named().filter(|row| row.stranger < PLAINLY * row.twin).count();
    farther >= LEAST_ROWS && (nearer as f64) < OFTENER_THAN_CHANCE * farther as f64
}

fn is_plain(row: &Sighting) -> bool {
    row.twin < PLAINLY * row.other
}

fn twins(sightings: &[Sighting], which: &dyn Fn(&Sighting) -> bool) -> Distances {
    Distances::of(sightings.iter().filter(|row| which(row)).map(|row| row.twin))
}
