//! From fitted values to rows with errors.

use super::fit::Fit;
use super::noise::{Noise, count_bound};
use super::{Accuracy, Attempt, Estimate, Failure, Recovered, Recovery};
use crate::difference::Found;
use crate::least_squares::solve;
use crate::metric::Metric;
use crate::riblt::add_scaled;
use crate::row::Row;
use crate::vector::Vector;

/// Under cosine a vector gets its length back if the logarithm of it is known this well, and has unit length if not.
const LENGTH_ACCURACY: f64 = 0.002;

/// An error below this share of the radius is within every grid's margin, so it leads no farther than a neighbour.
const NEIGHBOURLY_ERROR: f64 = 1.0 / 160.0;

impl Estimate {
    pub(super) fn exact(found: Found) -> Estimate {
        Estimate { found, accuracy: Accuracy::default() }
    }
}

impl Recovery<'_, '_, '_> {
    pub(super) fn rows(mut self, fit: &Fit) -> Attempt<Recovered> {
        let worst = self.worst_error(fit);
        if worst > 1.0 {
            return Err(Failure::Noisy(worst));
        }
        let lengths = self.lengths(fit)?;
        let mut recovered = Recovered::default();
        for (index, &length) in lengths.iter().enumerate() {
            let count = self.unknowns[index].count;
            if count < 0 && !self.unknowns[index].cellmates.is_empty() {
                self.choose(index, fit)?;
            } else if count != 0 {
                let mut estimate = self.estimate(index, fit, length);
                if self.context.strict && !self.context.layout.is_keyed() && self.unknowns[index].dimensions > 0 {
                    estimate = self.confine(index, estimate)?;
                }
                let side = if count > 0 { &mut recovered.remote } else { &mut recovered.local };
                side.extend(std::iter::repeat_n(estimate, count.unsigned_abs() as usize));
            }
        }
        if self.context.layout.is_keyed() {
            self.moved_rows(fit, &lengths, &mut recovered)?;
        }
        recovered.local.extend(self.surplus.into_iter().map(Estimate::exact));
        Ok(recovered)
    }

    /// Keyless rows in one cell are one unknown, so the drift of the common ones adds to its value and leaves no
    /// residual. A value that is still in the cell is within the tolerance of them all, and so is a local row there.
    fn confine(&mut self, index: usize, estimate: Estimate) -> Attempt<Estimate> {
        let (unknown, space) = (&self.unknowns[index], self.plan.space);
        let is_sharp = space.metric.to_embedded(estimate.accuracy.bound) < NEIGHBOURLY_ERROR * space.radius();
        let cellmates = unknown.cellmates.iter().chain(self.twins.get(&unknown.id));
        let is_checkable = if self.context.table.is_some() { cellmates.clone().next().is_some() } else { is_sharp };
        if !is_checkable || self.encoder.name(&estimate.found.row) == unknown.id {
            return Ok(estimate);
        }
        let gap = |found: &Found| space.metric.distance(&found.row.vector.coords, &estimate.found.row.vector.coords);
        let gaps = cellmates.filter_map(|found| Some((gap(found)?, found)));
        match gaps.min_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((gap, nearest)) => {
                let row = Row { vector: nearest.row.vector.clone(), ..unknown.row.clone() };
                let expected = gap.max(estimate.accuracy.expected).min(space.tolerance.get());
                let accuracy = Accuracy { expected, bound: space.tolerance.get(), ..estimate.accuracy };
                Ok(Estimate { found: Found { row, address: 0 }, accuracy })
            }
            None if self.encoder.neighbours().contains(&unknown.id) => Ok(estimate),
            None => Err(Failure::Unnamed),
        }
    }

    /// The largest error of a row that would be reported, over what is allowed.
    pub(super) fn worst_error(&self, fit: &Fit) -> f64 {
        let space = self.plan.space;
        let reported = (0..self.unknowns.len()).filter(|&index| self.unknowns[index].dimensions > 0);
        let errors = reported.map(|index| self.accuracy(index, self.unknowns[index].dimensions, fit));
        let worst =
            errors.map(|error| if self.context.strict { error.bound } else { error.expected }).fold(0.0, f64::max);
        if worst == 0.0 {
            0.0
        } else {
            space.metric.to_embedded(worst) / space.metric.to_embedded(space.tolerance.get())
        }
    }

    /// The logarithm of each unknown's length, in steps, where the common rows' lengths agree well enough to tell.
    fn lengths(&mut self, fit: &Fit) -> Attempt<Vec<Option<i64>>> {
        let footprints = self.footprints();
        let sums = solve(&mut self.carried.lengths, &footprints)?;
        let noise = Noise::of(&self.carried.lengths, footprints.len(), Metric::L2);
        let known = |gain: f64| noise.expected(gain) * self.plan.step < LENGTH_ACCURACY;
        let lengths = sums.iter().zip(&fit.leverage.gains);
        Ok(lengths.map(|(sum, &gain)| known(gain).then(|| sum.first().copied().unwrap_or(0))).collect())
    }

    /// The mean of the rows of an unknown that is no suspect.
    pub(super) fn estimate(&self, index: usize, fit: &Fit, length: Option<i64>) -> Estimate {
        let unknown = &self.unknowns[index];
        let found = Found { row: unknown.row.clone(), address: 0 };
        match unknown.dimensions {
            0 => Estimate::exact(found),
            dimensions => self.restore(found.row, &fit.values[index], dimensions, length, index, fit),
        }
    }

    fn restore(
        &self,
        mut row: Row<'static>,
        steps: &[i64],
        dimensions: usize,
        length: Option<i64>,
        index: usize,
        fit: &Fit,
    ) -> Estimate {
        let unit = self.plan.step / if self.unknowns[index].count == 0 { 1 } else { self.unknowns[index].count } as f64;
        let position = (0..dimensions).map(|i| steps.get(i).map_or(0.0, |&x| x as f64 * unit)).collect();
        let coords = self.plan.space.restore(position, length.map_or(0.0, |length| length as f64 * unit));
        row.vector = Vector { frame: row.vector.frame, ..coords.into() };
        if let Some((least, greatest)) = self.context.integers {
            let numbers = row.vector.coords.numbers();
            let rounded = numbers.iter().map(|x| x.round().clamp(least, greatest) + 0.0).collect();
            row.vector.coords = crate::vector::Coords::F64(rounded);
        }
        Estimate { found: Found { row, address: 0 }, accuracy: self.accuracy(index, dimensions, fit) }
    }

    fn accuracy(&self, index: usize, dimensions: usize, fit: &Fit) -> Accuracy {
        let (space, step, noise) = (self.plan.space, self.plan.step, &fit.noise);
        let gain = fit.leverage.gains[index] / (self.unknowns[index].count as f64).powi(2).max(1.0);
        let cautious = gain * fit.leverage.slack;
        if space.metric == Metric::Hamming {
            // A bit rounds the wrong way only under an error of a half.
            let bound = (2.0 * noise.bound(cautious) * step).powi(2).floor();
            let expected = noise.wrong_bits(gain, step.recip()).min(bound);
            // That bound holds however the bits' errors are related, and is too loose to repair by with no proof due.
            let bound = if self.context.strict { bound } else { bound.min(count_bound(expected)) };
            return Accuracy { expected, bound, margin: bound };
        }
        let dimensions = dimensions as f64;
        let (mut expected, rounding) = match space.metric {
            Metric::L1 => (noise.expected(gain).hypot(dimensions / 4.0), dimensions),
            _ => (noise.expected(gain).hypot((dimensions / 12.0).sqrt()), dimensions.sqrt()),
        };
        let (mut bound, mut along) = (noise.bound(cautious) + rounding, noise.bound_along(cautious));
        if self.context.integers.is_some() && space.metric != Metric::Cosine {
            // Rounding to integers removes an error below a half, and at worst doubles a larger one.
            let factor = if bound * step < 0.5 { 0.0 } else { 2.0 };
            (expected, bound, along) = (expected * f64::min(factor, 1.0), bound * factor, along * factor);
        }
        let distance = |steps: f64| space.metric.from_embedded(steps * step);
        let radius = self.radius();
        Accuracy {
            expected: distance(expected),
            bound: distance(bound),
            margin: distance(radius + along) - distance(radius),
        }
    }

    /// Picks the surplus rows of a cell: one by one, the nearest to the mean of what is still to be explained.
    fn choose(&mut self, index: usize, fit: &Fit) -> Attempt<()> {
        let mut choices = Vec::new();
        for found in std::mem::take(&mut self.unknowns[index].cellmates) {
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
        Ok(())
    }

    /// With a key, a suspect that may be beyond the tolerance is its local row, and that row plus the move.
    fn moved_rows(&mut self, fit: &Fit, lengths: &[Option<i64>], recovered: &mut Recovered) -> Attempt<()> {
        let radius = self.radius();
        let may_be_far = |&index: &usize| {
            let moved = fit.noise.norm(fit.values[index].iter().map(|&x| x as f64));
            let margin = fit.noise.bound_along(fit.leverage.gains[index] * fit.leverage.slack);
            self.unknowns[index].count == 0 && moved + margin >= 0.97 * radius
        };
        let moved: Vec<usize> = (0..self.unknowns.len()).filter(may_be_far).collect();
        let ids: Vec<u64> = moved.iter().map(|&index| self.unknowns[index].id).collect();
        let mut rows = self.local_rows(&ids)?;
        for (index, id) in moved.into_iter().zip(ids) {
            let local = self.twins.remove(&id).or_else(|| rows.remove(&id)?.pop()).ok_or(Failure::Unnamed)?;
            self.encoder.load(&local.row);
            let mut steps = self.encoder.steps();
            let dimensions = steps.len();
            if dimensions == 0 {
                continue;
            }
            add_scaled(&mut steps, &fit.values[index], 1)?;
            let length = lengths[index].zip(self.encoder.values.log_length).map(|(moved, own)| own.wrapping_add(moved));
            let estimate = self.restore(local.row.clone(), &steps, dimensions, length, index, fit);
            let (metric, tolerance) = (self.plan.space.metric, self.plan.space.tolerance.get());
            if estimate.accuracy.bound > tolerance {
                return Err(Failure::Noisy(
                    metric.to_embedded(estimate.accuracy.bound) / metric.to_embedded(tolerance),
                ));
            }
            recovered.remote.push(estimate);
            recovered.local.push(Estimate::exact(local));
        }
        Ok(())
    }
}
