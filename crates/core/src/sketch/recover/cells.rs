//! What the sums can say of keyless rows that share a cell.
//!
//! Such rows are one unknown, so only their sum is known, and the drift of the common ones adds to it without leaving
//! a residual. All that is sure of any one of them is that it lies in the cell.

use super::fit::Fit;
use super::rows::Lengths;
use super::{Attempt, Estimate, Recovery, Setback};
use crate::difference::Found;
use crate::metric::Metric;
use crate::riblt::add_scaled;
use crate::row::Row;
use crate::sketch::ruler::Ruler;
use crate::vector::Vector;

/// A coordinate is at most 2⁵⁷ steps, so fewer copies than this cannot overflow a sum.
const WRAPPING_COPIES: i64 = 64;

/// A longitude and a latitude are embedded as a point in space.
const SPHERE_DIMENSIONS: usize = 3;

impl Recovery<'_, '_, '_> {
    /// A vector that is within the tolerance of every row that an unknown may stand for, with its spread.
    pub(super) fn confine(&mut self, index: usize, fit: &Fit, length: &Lengths) -> Attempt<Estimate> {
        let (ruler, id) = (Ruler(self.plan.space), self.unknowns[index].id);
        let mut surplus = self.estimate(index, fit, length);
        if self.context.table.is_none() {
            // One row leaves the same sums as one more of many copies.
            surplus.accuracy.spread = ruler.cell();
            // With no proof due, noise may flip some bits, and no sum of copies takes a bit past 0 or 1.
            let is_checked = self.context.strict || ruler.0.metric != Metric::Hamming;
            let is_astray = is_checked && !self.touches(&surplus.found.row, id);
            return if is_astray { Err(Setback::Unnamed) } else { Ok(surplus) };
        }
        let mates = self.homes.remove(&id).unwrap_or_default();
        let estimate = match (mates.len(), self.unknowns[index].count) {
            (0, 1) => surplus,
            (0, count) if count >= WRAPPING_COPIES && !self.touches(&surplus.found.row, id) => {
                return Err(Setback::Wrapped);
            }
            (0, _) => self.mean(index, &mates, fit, length)?,
            _ => {
                let centre = match self.partial.contains(&id) {
                    true => self.beside(&mates[0], surplus.clone()),
                    false => self.mean(index, &mates, fit, length)?,
                };
                // Beside copies, a row is likely one more. Beside rows that differ, it is likely what they leave over.
                let is_copy = mates.len() > 1 && all_alike(&mates);
                match ruler.0.metric.distance(&centre.found.row.vector.coords, &surplus.found.row.vector.coords) {
                    Some(gap) if !is_copy && self.encoder.name(&surplus.found.row) == id => {
                        surplus.accuracy.spread = (centre.accuracy.spread + ruler.length(gap)).min(ruler.cell());
                        surplus
                    }
                    _ => centre,
                }
            }
        };
        self.homes.insert(id, mates);
        Ok(estimate)
    }

    /// Whether a row is in a cell or almost touches it, and so is within the tolerance of all that are in it.
    pub(super) fn touches(&mut self, row: &Row<'_>, id: u64) -> bool {
        self.encoder.name(row) == id || self.encoder.neighbours().contains(&id)
    }

    /// The mean of all remote rows of a cell, whose local rows are `mates`.
    fn mean(&mut self, index: usize, mates: &[Found], fit: &Fit, length: &Lengths) -> Attempt<Estimate> {
        let mut length = length.clone();
        let (mut sum, mut origin) = (fit.values[index].clone(), Vec::new());
        for mate in mates {
            self.encoder.load(&mate.row);
            origin = self.encoder.steps();
            add_scaled(&mut sum, &origin, 1)?;
            length = length.plus(&self.encoder.values.log_lengths);
        }
        let (unknown, ruler) = (&self.unknowns[index], Ruler(self.plan.space));
        let rows = unknown.count + mates.len() as i64;
        // The sum may have wrapped, but not its difference from as many copies of one of the mates.
        let mut steps = sum.clone();
        add_scaled(&mut steps, &origin, -rows)?;
        steps.iter_mut().for_each(|x| *x = x.saturating_add(rows / 2).div_euclid(rows));
        add_scaled(&mut steps, &origin, 1)?;
        let length = length.mean_of(rows);
        let mut mean = self.restore(unknown.row.clone(), &steps, unknown.dimensions, &length, index, 1, fit);
        mean.accuracy = self.accuracy(index, unknown.dimensions, rows, fit);
        mean.accuracy.spread = match (ruler.0.metric, self.context.integers) {
            // The rows agree in every bit that sums to none or all of them.
            (Metric::Hamming, _) => {
                let is_contested = |&&x: &&i64| (0.5..rows as f64 - 0.5).contains(&(x as f64 * self.plan.step));
                let misread = self.accuracy(index, unknown.dimensions, 1, fit).bound;
                (sum.iter().filter(is_contested).count() as f64 + misread).min(ruler.cell())
            }
            (Metric::L1 | Metric::L2, Some(_)) if ruler.cell() < 1.0 => 0.0,
            (_, Some(_)) => ruler.cell(),
            (_, None) => ruler.cell() * (rows - 1) as f64 / rows as f64,
        };
        Ok(mean)
    }

    /// An estimate with the vector of a local row in its cell.
    fn beside(&self, mate: &Found, mut estimate: Estimate) -> Estimate {
        let frame = std::mem::take(&mut estimate.found.row.vector.frame);
        estimate.found.row.vector = Vector { frame, ..mate.row.vector.clone() };
        estimate.accuracy.spread = Ruler(self.plan.space).cell();
        estimate
    }

    /// Picks the surplus rows of a cell: one by one, the nearest to the mean of what is still to be explained.
    pub(super) fn choose(&mut self, index: usize, fit: &Fit) -> Attempt<()> {
        let (id, mut choices) = (self.unknowns[index].id, Vec::new());
        for found in self.homes.remove(&id).unwrap_or_default() {
            self.encoder.load(&found.row);
            choices.push((self.encoder.steps(), found));
        }
        let mut sum = fit.values[index].clone();
        sum.resize(self.unknowns[index].dimensions, 0);
        for left in (1..=self.unknowns[index].count.unsigned_abs()).rev() {
            crate::interrupt::check();
            let gap = |steps: &[i64]| {
                fit.noise.norm(steps.iter().zip(&sum).map(|(&x, &s)| x as f64 + s as f64 / left as f64))
            };
            let nearest = (0..choices.len()).min_by(|&a, &b| gap(&choices[a].0).total_cmp(&gap(&choices[b].0)));
            let (steps, found) = choices.swap_remove(nearest.expect("a cell has more choices than surplus rows"));
            add_scaled(&mut sum, &steps, 1)?;
            self.surplus.push(found);
        }
        self.homes.insert(id, choices.into_iter().map(|(_, found)| found).collect());
        Ok(())
    }

    /// How far from the first of its local rows the remote rows of a cell may be, if they are as many.
    pub(super) fn slack(&self, id: u64, mates: &[Found], is_unknown: bool, fit: &Fit) -> f64 {
        let (ruler, is_bits) = (Ruler(self.plan.space), self.plan.space.metric == Metric::Hamming);
        // Only bits are known from their sum to be alike.
        if is_unknown || self.partial.contains(&id) || (mates.len() > 1 && !(is_bits && all_alike(mates))) {
            return ruler.cell();
        }
        let rounding =
            fit.noise.norm(std::iter::repeat_n(1.0, mates[0].row.vector.coords.len().max(SPHERE_DIMENSIONS)));
        let moved = self.farthest_move(id, fit).map_or(f64::INFINITY, |steps| (steps + rounding) * self.plan.step);
        (if is_bits { (moved * moved).floor() } else { moved }).min(ruler.cell())
    }
}

pub(super) fn all_alike(rows: &[Found]) -> bool {
    let first = rows[0].row.vector.canonical();
    rows.iter().all(|found| found.row.vector.canonical() == first)
}
