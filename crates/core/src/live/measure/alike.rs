//! Sets aside the rows that only hold a sampled row's own value.
//!
//! Where many rows have one value, a row's neighbours and most strangers are copies of it too. The distances to them
//! are drift, and would pass for the spacing of distinct rows.

use super::{Distances, MOST_ROWS, OTHER_KIND, Sighting};

/// Up to this share of a value is rounding: about 100 steps of an `f32`.
const ROUNDING: f64 = 1e-5;

/// With this share of the rows at one value, the median distance to a stranger is in doubt.
const MANY: f64 = 0.25;

/// On a line, 1 twin in 100 is of another kind than a stranger by chance. Ten times that is no chance.
const TOLD_APART: f64 = 0.1;

pub struct Distinct {
    /// With no distance to a row that has the same value.
    pub sightings: Vec<Sighting>,
    /// A distance that is no more than rounding: that of coarse numbers, or of many rows with one value, which have no
    /// spacing to go by.
    pub rounding: f64,
}

pub fn set_aside(sightings: &[Sighting], in_bits: bool) -> Distinct {
    // Bits are squares of lengths.
    let times = if in_bits { OTHER_KIND.sqrt() } else { OTHER_KIND };
    let farthest = Distances::of(sightings.iter().map(|row| row.stranger)).quantile(1.0).unwrap_or(0.0);
    let rounding = |row: &Sighting| ROUNDING * row.size.max(farthest);
    // A value that repeats exactly on the remote side is known to be one. Else its own size shows only rounding.
    let near = |row: &Sighting| (farthest.max(if row.is_repeated { row.size } else { 0.0 }) / times).max(rounding(row));

    let named = || sightings.iter().filter(|row| row.is_named && row.twin.is_finite());
    let are_many = |count: usize| count > 0 && count as f64 >= MANY * named().count() as f64;
    // A stranger has no distance of its own when it is exactly as far as the twin.
    let stranger = |row: &Sighting| if row.stranger.is_finite() { row.stranger } else { row.twin };
    let crowd = || named().filter(|row| stranger(row) <= near(row));
    // Rows that merely lie close together are still far nearer their twins than each other.
    let told = crowd().filter(|row| !row.is_repeated && times * row.twin < stranger(row)).count();
    let is_one_value = are_many(crowd().count()) && (told as f64) < TOLD_APART * crowd().count() as f64;

    // A twin that is only the nearest row is known as a copy by its neighbours, which must therefore stay.
    let is_shared = |row: &Sighting| (row.is_named || row.twin.is_infinite()) && (row.is_repeated || is_one_value);
    let drifts = Distances::of(named().filter(|row| is_shared(row)).map(|row| row.twin));
    let [median, quartile] = [0.5, MOST_ROWS].map(|share| drifts.quantile(share).unwrap_or(0.0));
    let is_same = |row: &Sighting, distance: f64| {
        is_shared(row) && median <= near(row) && distance <= (times * quartile).clamp(rounding(row), near(row))
    };
    let distinct = |row: &Sighting| {
        let kept = |distance: f64| if is_same(row, distance) { f64::INFINITY } else { distance };
        Sighting { other: kept(row.other), stranger: kept(row.stranger), ..*row }
    };
    let same = Distances::of(named().filter(|row| is_same(row, stranger(row))).map(rounding));
    let of_one_value = same.quantile(0.5).filter(|_| is_one_value && are_many(same.len())).unwrap_or(0.0);
    // A step that is not far below the distance to another row may be a change.
    let grain =
        Distances::of(sightings.iter().map(|row| row.grain.min(row.other / times))).quantile(0.5).unwrap_or(0.0);
    Distinct { sightings: sightings.iter().map(distinct).collect(), rounding: of_one_value.max(grain) }
}
