//! How many lanes a summary has, how finely they are rounded, and when two agree.
//!
//! Few lanes are cheap, but a change then has a fair chance of being small in all of them, so they must agree very
//! closely, which only a small drift allows.

use crate::simd::LANES;

/// Two summaries agree if their lanes are this many steps apart in the root mean square. Rounding then takes a 24th of
/// what drift may, and a change that is a random byte in each of six lanes passes once in 4 × 10⁹.
const STEPS_APART: u32 = 2;

/// For so many lanes, the sums of their squares, in squared radii, below which a change of one radius falls at most once
/// in 2 × 10⁷ for a group, and once in 2.5 × 10⁶ for a row. A row is in at most ten groups, so in all it is missed less
/// than once in a million. The tests below hold these figures against a simulation.
const THRESHOLDS: [(usize, f64, f64); 6] =
    [(6, 0.00085, 0.022), (8, 0.0075, 0.097), (12, 0.07, 0.48), (16, 0.24, 1.2), (24, 0.96, 3.3), (32, 2.15, 6.2)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Precision {
    pub lanes: usize,
    /// What a lane is rounded to, in radii.
    pub step: f64,
}

/// The precisions of groups and of rows that have as many lanes.
#[derive(Clone, Copy)]
pub(super) struct Level {
    pub group: Precision,
    pub row: Precision,
}

/// From the fewest lanes to the most.
pub(super) fn levels() -> [Level; THRESHOLDS.len()] {
    THRESHOLDS.map(|(lanes, group, row)| {
        let of = |threshold: f64| Precision { lanes, step: (threshold / lanes as f64).sqrt() / f64::from(STEPS_APART) };
        Level { group: of(group), row: of(row) }
    })
}

impl Precision {
    /// Where no part has a tolerance, hashes say all.
    pub(super) const NONE: Precision = Precision { lanes: 0, step: 1.0 };

    /// How many rows of this squared drift, in radii, a sum can hold and still agree 99 times in 100 or more.
    pub(super) fn bears(&self, squared_drift: f64) -> f64 {
        // The mean of k squares has a relative deviation of √(2/k), and this is four of those.
        let margin = 1.0 + 4.0 * (2.0 / self.lanes.max(1) as f64).sqrt();
        (f64::from(STEPS_APART) * self.step).powi(2) / (margin * squared_drift)
    }

    /// Lanes past the precision's own must be equal.
    pub(super) fn agree(&self, a: &[u8; LANES], b: &[u8; LANES]) -> bool {
        crate::summary::lanes::separation(a, b) as u32 <= STEPS_APART.pow(2) * self.lanes as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    const DRAWS: usize = 400_000;

    fn uniform(stream: &mut Stream) -> f64 {
        (2.0 * stream.uniform() - 1.0) * 3f64.sqrt()
    }

    /// The coarsest of a row's multipliers has 8 bits.
    fn multiplier(stream: &mut Stream) -> f64 {
        f64::from(stream.word() as i8) / 128.0 * 3f64.sqrt()
    }

    /// A lane of a move by one radius, spread evenly over so many coordinates. Over many it is normal.
    fn lane(stream: &mut Stream, coordinates: Option<usize>) -> f64 {
        match coordinates {
            Some(count) => (0..count).map(|_| uniform(stream)).sum::<f64>() / (count as f64).sqrt(),
            None => stream.normal(),
        }
    }

    /// Draws of one lane of a change, each with where between two steps the lane stood before.
    fn simulated(mut change: impl FnMut(&mut Stream) -> f64) -> Vec<(f64, f64)> {
        let mut stream = Stream::new(1, "changes");
        (0..DRAWS).map(|_| (change(&mut stream), stream.uniform() - 0.5)).collect()
    }

    /// How often a change passes. Lanes are independent, so the spread of one gives that of all exactly, far into the
    /// tail. Both sides round, from anywhere between two steps or from a step itself.
    fn chance_of_passing(precision: Precision, draws: &[(f64, f64)]) -> f64 {
        let most = STEPS_APART.pow(2) as usize * precision.lanes;
        let chance = |is_between: bool| {
            let mut one = vec![0.0; most + 2];
            for &(change, start) in draws {
                let gap = (change / precision.step + if is_between { start } else { 0.0 }).round() as i64 as i8;
                one[usize::from(gap.unsigned_abs()).pow(2).min(most + 1)] += 1.0 / DRAWS as f64;
            }
            let add = |sums: Vec<f64>, _| {
                (0..=most).map(|sum| (0..=sum).map(|last| sums[sum - last] * one[last]).sum()).collect()
            };
            (1..precision.lanes).fold(one.clone(), add).iter().sum::<f64>()
        };
        chance(true).max(chance(false))
    }

    #[test]
    fn a_change_of_one_radius_is_missed_less_than_once_in_a_million() {
        let (mut in_groups, mut in_rows) = (Vec::new(), Vec::new());
        for coordinates in [Some(1), Some(2), Some(3), None] {
            in_rows.push(simulated(|s| lane(s, coordinates)));
            in_groups.push(simulated(|s| lane(s, coordinates) * multiplier(s)));
            // Two rows that swap their vectors, or move oppositely.
            in_groups.push(simulated(|s| lane(s, coordinates) * (multiplier(s) - multiplier(s))));
        }
        for Level { group, row } in levels() {
            let [as_group, as_row] = [(group, &in_groups), (row, &in_rows)].map(|(precision, changes)| {
                changes.iter().map(|draws| chance_of_passing(precision, draws)).fold(0.0, f64::max)
            });
            assert!((5e-9..5e-8).contains(&as_group), "{} lanes pass a group with {as_group:e}", group.lanes);
            assert!((4e-8..4e-7).contains(&as_row), "{} lanes pass a row with {as_row:e}", row.lanes);
        }
    }

    #[test]
    fn sums_agree_under_the_drift_that_they_bear() {
        let mut stream = Stream::new(2, "bearing");
        for precision in levels().into_iter().flat_map(|level| [level.group, level.row]) {
            // A sum of many rows' drifts is normal, and its variance is their number times a row's.
            let deviation = precision.bears(1.0).sqrt() / precision.step;
            let mut agrees = || {
                let mut lanes = [0; LANES];
                let mut draw = || (stream.uniform() - 0.5 + deviation * stream.normal()).round() as i64 as u8;
                lanes[..precision.lanes].fill_with(&mut draw);
                precision.agree(&lanes, &[0; LANES])
            };
            let failures = (0..20_000).filter(|_| !agrees()).count();
            assert!(failures < 200, "{precision:?} fails {failures} times");
        }
    }
}
