//! What the residual of a fit says of its errors. Lengths here are in steps, in the norm of the embedding.

use crate::metric::Metric;
use crate::riblt::{Footprint, Sums};

/// Bounds fail with probability about `exp(-SURPRISE)`, or 1e-7, so a hundred of them fail once in 100,000.
const SURPRISE: f64 = 16.0;

/// The same confidence for one normal value, in standard deviations.
const DEVIATIONS: f64 = 5.2;

/// Even noise makes a row's own buckets seem louder than the rest for at most `exp(-LOUD)`, or 2%, of rows.
const LOUD: f64 = 4.0;

/// A length that is estimated from `n` squares has a relative deviation of `1 / √(2n)`. This over `√n` is 4.2 of those.
const ESTIMATE_SLACK: f64 = 3.0;

/// Each bucket is multiplied with this many others. All pairs would take quadratic time.
const PARTNERS: usize = 4;

/// A number that a count of independent events with this mean stays below, by Bernstein's inequality.
pub fn count_bound(mean: f64) -> f64 {
    (mean + (2.0 * SURPRISE * mean).sqrt() + SURPRISE / 3.0).ceil()
}

/// The drift of the common rows, as it appears in one bucket.
pub struct Noise {
    /// Of each coordinate.
    variances: Vec<f64>,
    /// The expected length of the noise.
    length: f64,
    /// How many independent coordinates the noise acts like. With few, its length varies much from bucket to bucket.
    pub freedom: f64,
    /// Allows for the estimate's own error.
    caution: f64,
    is_l1: bool,
    /// The sum of the residual's squares.
    pub energy: f64,
    /// The same for each bucket.
    energies: Vec<f64>,
}

impl Noise {
    /// The residual must have more buckets than there are unknowns.
    pub fn of(residual: &Sums, unknowns: usize, metric: Metric) -> Noise {
        let buckets = residual.buckets();
        let spare = (buckets.len() - unknowns) as f64;
        let mut variances = vec![0.0; residual.width()];
        let mut energies = vec![0.0; buckets.len()];
        for (bucket, energy) in buckets.iter().zip(&mut energies) {
            for (variance, square) in variances.iter_mut().zip(bucket.iter().map(|&sum| (sum as f64).powi(2))) {
                *variance += square / spare;
                *energy += square;
            }
        }
        let variance: f64 = variances.iter().sum();
        let energy = variance * spare;
        // Products of different buckets estimate the trace of the squared covariance.
        let dot = |(a, b): (&Vec<i64>, &Vec<i64>)| a.iter().zip(b).map(|(&x, &y)| x as f64 * y as f64).sum::<f64>();
        let pairs = (1..=PARTNERS).flat_map(|offset| buckets.iter().zip(buckets.iter().cycle().skip(offset)));
        let overlap = pairs.map(|pair| dot(pair).powi(2)).sum::<f64>() / (PARTNERS * buckets.len()) as f64;
        let independent = variance.powi(2) / variances.iter().map(|variance| variance.powi(2)).sum::<f64>();
        let freedom = ((energy / buckets.len() as f64).powi(2) / overlap).min(independent).max(1.0);
        let is_l1 = metric == Metric::L1;
        let mean_absolute = (2.0 / std::f64::consts::PI).sqrt();
        let length = if is_l1 { variances.iter().map(|v| v.sqrt() * mean_absolute).sum() } else { variance.sqrt() };
        Noise {
            variances,
            length,
            freedom,
            caution: 1.0 + ESTIMATE_SLACK / (spare * freedom).sqrt(),
            is_l1,
            energy,
            energies,
        }
    }

    /// How many times the usual variance an unknown has, by the residual in its own buckets. It is 1 unless they stand
    /// out, as they do where a few common rows hold most of the drift and one of those shares a bucket.
    ///
    /// A drift `δ` in one of `k` buckets puts `δ / k` into the estimate, and leaves `δ² (k - 1) / k` in their residual.
    pub fn loudness(&self, footprint: &Footprint) -> f64 {
        let spare = (footprint.iter().len() - 1) as f64;
        let own: f64 = footprint.iter().map(|(place, _)| self.energies[place]).sum();
        let usual = spare * self.energy / self.energies.len() as f64;
        if own > usual * (1.0 + self.excess(LOUD / spare)) { own / usual } else { 1.0 }
    }

    pub fn norm(&self, xs: impl Iterator<Item = f64>) -> f64 {
        if self.is_l1 { xs.map(f64::abs).sum() } else { xs.map(|x| x * x).sum::<f64>().sqrt() }
    }

    /// The expected error of an estimate whose variance is `gain` times a bucket's.
    pub fn expected(&self, gain: f64) -> f64 {
        self.length * gain.sqrt()
    }

    /// The same for one coordinate.
    pub fn expected_in(&self, coordinate: usize, gain: f64) -> f64 {
        self.variances.get(coordinate).map_or(0.0, |variance| (variance * gain).sqrt())
    }

    /// By what share a squared error exceeds its mean with probability `exp(-surprise)` at most: the χ² tail of
    /// Laurent and Massart.
    pub fn excess(&self, surprise: f64) -> f64 {
        let ratio = surprise / self.freedom;
        2.0 * ratio.sqrt() + 2.0 * ratio
    }

    /// A length that such an error stays below.
    pub fn bound(&self, gain: f64) -> f64 {
        // An ℓ1 length is expected at √(2/π) of the sum of its deviations, and its tail is bounded from that sum.
        let widening = if self.is_l1 { (std::f64::consts::PI / 2.0).sqrt() } else { 1.0 };
        self.expected(gain) * (1.0 + self.excess(SURPRISE)).sqrt() * self.caution * widening
    }

    /// A bound on how much such an error can shorten a distance. In ℓ2 only its part along that distance counts.
    pub fn bound_along(&self, gain: f64) -> f64 {
        let along = self.expected(gain) * DEVIATIONS / self.freedom.sqrt() * self.caution;
        if self.is_l1 { self.bound(gain) } else { along.min(self.bound(gain)) }
    }

    /// The same for an error whose length is known.
    pub fn most_along(&self, length: f64) -> f64 {
        if self.is_l1 { length } else { length * (DEVIATIONS / self.freedom.sqrt()).min(1.0) }
    }

    /// How many bits such an error is expected to round the wrong way, when a bit is `one` steps.
    pub fn wrong_bits(&self, gain: f64, one: f64) -> f64 {
        self.variances.iter().map(|variance| libm::erfc(one / 2.0 / (2.0 * variance * gain).sqrt()) / 2.0).sum()
    }
}
