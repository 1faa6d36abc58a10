//! From fitted values to rows with errors.

use super::fit::Fit;
use super::noise::{Noise, count_bound};
use super::{Accuracy, Attempt, Estimate, Recovered, Recovery, SAMPLE, Setback};
use crate::difference::Found;
use crate::least_squares::solve;
use crate::metric::Metric;
use crate::riblt::{Footprint, add_scaled};
use crate::row::Row;
use crate::sketch::Stored;
use crate::vector::{Coords, Vector};

/// Under cosine a vector gets its length back if the logarithm of it is known this well, and has unit length if not.
const LENGTH_ACCURACY: f64 = 0.002;

/// With 44 equal moves in 54 sums, the search has settled on as few as 21 rows, some of which had not moved.
const SUMS_A_MOVE: usize = 4;

/// Any `k` moves are the only `k` that explain `2k` sums, and no fewer sums promise that.
const FEWEST_SUMS_A_MOVE: usize = 2;

/// The least share of the radius at which moves, wrongly explained, can add up to a row that seems beyond it.
const NOTABLE: f64 = 0.25;

/// Rounding to the step moves a vector by under 2% of the radius, so a suspect that seems this far may be beyond it.
const MAY_BE_FAR: f64 = 0.97;

/// Rounding to the nearest step errs evenly over one: by a quarter on average, and with a variance of a twelfth.
const STEPS_A_MEAN_ERROR: f64 = 4.0;
const STEPS_A_VARIANCE: f64 = 12.0;

/// A unit vector may have passed through `f32`. That errs by half of its epsilon at worst, and by half of that on average.
const NARROWING: f64 = f32::EPSILON as f64 / 2.0 / WORST_OVER_MEAN;
const WORST_OVER_MEAN: f64 = 2.0;

/// A unit vector passes through `f32` only where that errs by about the radius over this, or less.
const RADIUS_OVER_NARROWING: f64 = 1000.0;

/// For each part, the logarithm of its length in steps, if that is known.
#[derive(Clone, Default)]
pub(super) struct Lengths(Vec<Option<i64>>);

impl Lengths {
    pub(super) fn mean_of(&self, rows: i64) -> Lengths {
        Lengths(self.0.iter().map(|sum| sum.map(|sum| sum / rows)).collect())
    }

    pub(super) fn plus(&self, others: &[i64]) -> Lengths {
        Lengths(self.0.iter().zip(others).map(|(own, &other)| Some((*own)?.wrapping_add(other))).collect())
    }
}

impl Estimate {
    pub(super) fn exact(found: Found, cell: u64) -> Estimate {
        Estimate { found, accuracy: Accuracy::default(), cell }
    }
}

impl Recovery<'_, '_, '_> {
    pub(super) fn rows(&mut self, fit: &Fit) -> Attempt<Recovered> {
        let worst = self.worst_error(fit);
        if worst > 1.0 {
            return Err(Setback::Noisy(worst));
        }
        let lengths = self.lengths(fit)?;
        let mut recovered = Recovered { blur: self.blur, ..Recovered::default() };
        if !self.context.strict {
            recovered.sample = self.twins.values().take(SAMPLE).map(|found| found.row.vector.clone()).collect();
        }
        for (index, length) in lengths.iter().enumerate() {
            let (count, is_placed) = (self.unknowns[index].count, self.unknowns[index].dimensions > 0);
            if count < 0 && self.context.table.is_some() {
                self.choose(index, fit)?;
            } else if count != 0 {
                let estimate = match is_placed && !self.context.layout.is_keyed() {
                    true => self.confine(index, fit, length)?,
                    false => self.estimate(index, fit, length),
                };
                let side = if count > 0 { &mut recovered.remote } else { &mut recovered.local };
                side.extend(std::iter::repeat_n(estimate, count.unsigned_abs() as usize));
            }
        }
        if self.context.layout.is_keyed() {
            self.moved_rows(fit, &lengths, &mut recovered)?;
        }
        for found in std::mem::take(&mut self.surplus) {
            let cell = self.encoder.name(&found.row);
            recovered.local.push(Estimate::exact(found, cell));
        }
        for estimate in recovered.remote.iter_mut().chain(&mut recovered.local) {
            self.context.complete(&mut estimate.found.row);
        }
        Ok(recovered)
    }

    /// The largest error of a row that would be reported, over what is allowed.
    pub(super) fn worst_error(&self, fit: &Fit) -> f64 {
        let space = self.plan.space;
        let reported = (0..self.unknowns.len()).filter(|&index| self.unknowns[index].dimensions > 0);
        let errors = reported
            .map(|index| self.accuracy(index, self.unknowns[index].dimensions, self.unknowns[index].count, fit));
        let worst =
            errors.map(|error| if self.context.strict { error.bound } else { error.expected }).fold(0.0, f64::max);
        if worst == 0.0 {
            0.0
        } else {
            space.metric.to_embedded(worst) / space.metric.to_embedded(space.tolerance.get())
        }
    }

    /// The lengths of each unknown, where the common rows' lengths agree well enough to tell.
    fn lengths(&mut self, fit: &Fit) -> Attempt<Vec<Lengths>> {
        let footprints = self.footprints();
        let sums = solve(&mut self.carried.lengths, &footprints)?;
        let noise = Noise::of(&self.carried.lengths, footprints.len(), Metric::L2);
        let lengths = sums.iter().zip(&fit.leverage.gains).map(|(sum, &gain)| {
            let known = |&part: &usize| noise.expected_in(part, gain) * self.plan.step < LENGTH_ACCURACY;
            let length = |part| Some(part).filter(known).map(|part| sum.get(part).copied().unwrap_or(0));
            Lengths((0..self.plan.folds.unwrap_or(1)).map(length).collect())
        });
        Ok(lengths.collect())
    }

    /// The mean of the rows of an unknown that is no suspect.
    pub(super) fn estimate(&self, index: usize, fit: &Fit, length: &Lengths) -> Estimate {
        let unknown = &self.unknowns[index];
        let found = Found { row: unknown.row.clone(), address: 0 };
        match unknown.dimensions {
            0 => Estimate::exact(found, unknown.id),
            dimensions => self.restore(found.row, &fit.values[index], dimensions, length, index, unknown.count, fit),
        }
    }

    /// The mean of `rows` rows whose sum is `steps`, with the noise of the unknown at `index`.
    #[expect(clippy::too_many_arguments)]
    pub(super) fn restore(
        &self,
        mut row: Row<'static>,
        steps: &[i64],
        dimensions: usize,
        length: &Lengths,
        index: usize,
        rows: i64,
        fit: &Fit,
    ) -> Estimate {
        let unit = self.plan.step / rows as f64;
        let position = (0..dimensions).map(|i| steps.get(i).map_or(0.0, |&x| x as f64 * unit)).collect();
        let lengths: Vec<f64> =
            length.0.iter().map(|length| length.map_or(0.0, |length| length as f64 * unit)).collect();
        let coords = self.plan.space.restore(position, lengths.first().copied().unwrap_or(0.0));
        if self.plan.folds.is_some() {
            row.more = vec![Coords::F64(lengths.into()).into()];
        }
        row.vector = Vector { frame: row.vector.frame, ..coords.into() };
        Stored { integers: self.context.integers, sparse: false }.round(&mut row.vector.coords, self.plan.space);
        let accuracy = self.accuracy(index, dimensions, rows, fit);
        Estimate { found: Found { row, address: 0 }, accuracy, cell: self.unknowns[index].id }
    }

    /// That of the mean of `rows` rows whose sum is the unknown at `index`.
    pub(super) fn accuracy(&self, index: usize, dimensions: usize, rows: i64, fit: &Fit) -> Accuracy {
        let (space, step, noise) = (self.plan.space, self.plan.step, &fit.noise);
        let gain = fit.leverage.gains[index] / (rows as f64).powi(2).max(1.0);
        let loud = gain * noise.loudness(&Footprint::new(self.unknowns[index].id, self.plan.sum_buckets));
        // The noise of loud buckets has been seen, so it needs no allowance for chance. That of the rest comes on top.
        let (cautious, seen) = (gain * fit.leverage.slack, if loud > gain { noise.expected(loud + gain) } else { 0.0 });
        let (noisiest, noisiest_along) =
            (noise.bound(cautious).max(seen), noise.bound_along(cautious).max(noise.most_along(seen)));
        if space.metric == Metric::Hamming {
            // A bit rounds the wrong way only under an error of a half, so an error of length e turns (2e)² at most.
            let bound = (2.0 * noisiest * step).powi(2).floor();
            let expected = noise.wrong_bits(loud, step.recip()).min(bound);
            // That bound holds however the bits' errors are related, and is too loose to repair by with no proof due.
            let bound = if self.context.strict { bound } else { bound.min(count_bound(expected)) };
            return Accuracy { expected, bound, margin: bound, spread: 0.0 };
        }
        let dimensions = dimensions as f64;
        let (mut expected, mut rounding) = match space.metric {
            Metric::L1 => (noise.expected(loud).hypot(dimensions / STEPS_A_MEAN_ERROR), dimensions),
            _ => (noise.expected(loud).hypot((dimensions / STEPS_A_VARIANCE).sqrt()), dimensions.sqrt()),
        };
        if space.metric == Metric::Cosine {
            let narrowing = NARROWING.min(space.radius() / RADIUS_OVER_NARROWING) / step;
            (expected, rounding) = (expected.hypot(narrowing), rounding + WORST_OVER_MEAN * narrowing);
        }
        let (mut bound, mut along) = (noisiest + rounding, noisiest_along);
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
            spread: 0.0,
        }
    }

    /// Past the capacity, with few sums for each row that moved, other rows can explain those sums as well. Moves
    /// within the tolerance count where they stand out from the drift, and may be more while no row seems beyond it.
    fn is_ambiguous(&self, fit: &Fit) -> bool {
        let (radius, mut moves, mut any_far) = (self.radius(), 0, false);
        for index in (0..self.unknowns.len()).filter(|&index| self.unknowns[index].count == 0) {
            let moved = fit.noise.norm(fit.values[index].iter().map(|&x| x as f64));
            moves += usize::from(moved > fit.noise.bound(fit.leverage.gains[index]).clamp(NOTABLE * radius, radius));
            any_far |= moved > radius;
        }
        let needed = moves * if any_far { SUMS_A_MOVE } else { FEWEST_SUMS_A_MOVE };
        moves > self.plan.capacity && needed > self.plan.sum_buckets
    }

    /// With a key, a suspect that may be beyond the tolerance is its local row, and that row plus the move.
    fn moved_rows(&mut self, fit: &Fit, lengths: &[Lengths], recovered: &mut Recovered) -> Attempt<()> {
        let radius = self.radius();
        let may_be_far = |&index: &usize| {
            let moved = fit.noise.norm(fit.values[index].iter().map(|&x| x as f64));
            let margin = fit.noise.bound_along(fit.leverage.gains[index] * fit.leverage.slack);
            self.unknowns[index].count == 0 && moved + margin >= MAY_BE_FAR * radius
        };
        let moved: Vec<usize> = (0..self.unknowns.len()).filter(may_be_far).collect();
        if self.is_ambiguous(fit) {
            return Err(Setback::Overloaded);
        }
        let ids: Vec<u64> = moved.iter().map(|&index| self.unknowns[index].id).collect();
        let mut rows = self.local_rows(&ids)?;
        for (index, id) in moved.into_iter().zip(ids) {
            let local = self.twins.remove(&id).or_else(|| rows.remove(&id)?.pop()).ok_or(Setback::Unnamed)?;
            self.encoder.load(&local.row);
            let mut steps = self.encoder.steps();
            let dimensions = steps.len();
            if dimensions == 0 {
                continue;
            }
            add_scaled(&mut steps, &fit.values[index], 1)?;
            let length = lengths[index].plus(&self.encoder.values.log_lengths);
            let estimate = self.restore(local.row.clone(), &steps, dimensions, &length, index, 1, fit);
            let (metric, tolerance) = (self.plan.space.metric, self.plan.space.tolerance.get());
            if estimate.accuracy.bound > tolerance {
                return Err(Setback::Noisy(
                    metric.to_embedded(estimate.accuracy.bound) / metric.to_embedded(tolerance),
                ));
            }
            recovered.remote.push(estimate);
            recovered.local.push(Estimate::exact(local, id));
        }
        Ok(())
    }
}
