//! Lanes that measure ℓ1 itself, which the paper's Corollary 4.4 takes from a 1-stable family.
//!
//! Gaussian lanes see ℓ2, and prove that ℓ1 is small only after a loss of √dimensions. With Cauchy weights a lane differs
//! by a Cauchy value whose scale is the ℓ1 distance, in however few coordinates that lies. Such values have heavy tails,
//! so it takes more lanes, and a test by their likelihood.

use std::f64::consts::{PI, TAU};
use std::sync::LazyLock;

use super::MOST_STRETCH;
use super::checksum::offsets;
use crate::metric::Metric;
use crate::random::Stream;
use crate::row::{Layout, Row};
use crate::simd::{round, vectorised};
use crate::space::Space;
use crate::vector::{Coords, MAX_DIMENSIONS};

/// With these, 97 pairs in 100 pass at a quarter of the tolerance.
const STABLE_LANES: usize = 112;

/// Four bits a lane: quarters of the tolerance, modulo 4 tolerances.
pub type Stable = [u8; STABLE_LANES / 2];
const STEPS: f64 = 4.0;
const VALUES: usize = 16;

/// The distance, in tolerances, that the test is best at passing.
const NEAR: f64 = 0.25;

/// The chance that a pair beyond the tolerance passes. By Markov's inequality, that is how often the likelihood ratio of
/// such a pair can reach its reciprocal.
const MISS: f64 = 1e-8;

/// A vector's length in tolerances may be at most this, so that even a weight of a million rounds away no step.
const RANGE: f64 = (1 << 30) as f64;

pub struct Stabiliser {
    layout: Layout,
    space: Space,
    seed: u64,
    stream: Stream,
    /// Steps in a unit of each lane, [stretched](super::Stretch).
    scales: [f64; STABLE_LANES],
    /// Drawn in order, as far as the longest point so far needs.
    weights: Vec<[f32; STABLE_LANES]>,
    scratch: Vec<u8>,
}

impl Stabiliser {
    /// `None` unless rows have one part, under ℓ1 and with a tolerance.
    pub fn new(layout: &Layout, space: Space, seed: u64) -> Option<Stabiliser> {
        (layout.more.is_empty() && space.metric == Metric::L1 && !space.tolerance.is_exact()).then(|| {
            let (mut stream, layout) = (Stream::new(seed, "stable"), layout.clone());
            let scales =
                std::array::from_fn(|_| (1.0 + (MOST_STRETCH - 1.0) * stream.uniform()) * STEPS / space.radius());
            Stabiliser { layout, space, seed, stream, scales, weights: Vec::new(), scratch: Vec::new() }
        })
    }

    /// Those of a vector that is sparse, too long or too large are a hash of it.
    pub fn lanes(&mut self, row: &Row<'_>) -> Stable {
        let coords = &row.vector.coords;
        let is_dense = matches!(coords, Coords::F32(_) | Coords::F64(_)) && coords.len() <= MAX_DIMENSIONS;
        let length = Metric::L1.magnitude(coords).map(|largest| largest * coords.len() as f64 / self.space.radius());
        if !(is_dense && length.is_some_and(|length| length <= RANGE) && (1e-250..1e250).contains(&self.space.radius()))
        {
            return offsets(row.fingerprint(&self.layout, self.seed, &mut self.scratch));
        }
        while self.weights.len() < coords.len() {
            self.weights.push(std::array::from_fn(|_| libm::tan(PI * (self.stream.uniform() - 0.5)) as f32));
        }
        let exact = row.vector.exact_part(self.layout.hashes(&row.record, self.seed).1, coords.len());
        let (sums, shifts): (_, [u8; STABLE_LANES]) = (project(&coords.numbers(), &self.weights), offsets(exact));
        // A shift's low bits move the boundaries between steps, and its high bits the steps.
        let step = |i: usize| shifts[i].wrapping_add(round(sums[i] * self.scales[i] * 16.0) as u8) >> 4;
        std::array::from_fn(|i| step(2 * i) | step(2 * i + 1) << 4)
    }
}

vectorised! {
    fn project(xs: &[f64], weights: &[[f32; STABLE_LANES]]) -> [f64; STABLE_LANES] {
        let mut sums = [0.0; STABLE_LANES];
        for (x, weights) in xs.iter().zip(weights) {
            sums.iter_mut().zip(weights).for_each(|(sum, &weight)| *sum += x * f64::from(weight));
        }
        sums
    }
}

/// Whether two rows' lanes prove that they are within the tolerance.
pub fn are_near(a: &Stable, b: &Stable) -> bool {
    static EVIDENCE: LazyLock<[f64; VALUES]> = LazyLock::new(|| std::array::from_fn(evidence));
    let of = |a: u8, b: u8| EVIDENCE[usize::from(a.wrapping_sub(b)) % VALUES];
    a.iter().zip(b).map(|(&a, &b)| of(a, b) + of(a >> 4, b >> 4)).sum::<f64>() >= -libm::log(MISS)
}

/// The logarithm of the likelihood ratio of a lane that differs by so many steps.
fn evidence(steps: usize) -> f64 {
    libm::log(chance(steps, NEAR) / chance(steps, 1.0))
}

/// That of a lane's differing by so many steps at this distance in tolerances: the Fourier series of a Cauchy value that
/// is wrapped, and rounded at a random boundary.
fn chance(steps: usize, distance: f64) -> f64 {
    let harmonic = |k: u32| {
        let angle = TAU * f64::from(k) / VALUES as f64;
        let rounding = (libm::sin(angle / 2.0) / (angle / 2.0)).powi(2);
        2.0 * libm::exp(-angle * STEPS * distance) * rounding * libm::cos(angle * steps as f64)
    };
    (1.0 + (1..=128).map(harmonic).sum::<f64>()) / VALUES as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Markov's inequality needs the ratio's mean to be at most 1, at the tolerance and at any larger distance.
    #[test]
    fn the_mean_likelihood_ratio_of_far_pairs_is_at_most_1() {
        let space = Space { metric: Metric::L1, tolerance: 0.5.try_into().unwrap() };
        for distance in [0.5, 0.55, 1.0, 2.0, 65_536.0] {
            let (mut sum, seeds) = (0.0, 4000);
            for seed in 0..seeds {
                let mut stabiliser = Stabiliser::new(&Layout::default(), space, seed).unwrap();
                let [a, b] = [[3.0, 1.0], [3.0 + 0.75 * distance, 1.0 - 0.25 * distance]].map(|xs| {
                    stabiliser.lanes(&Row { vector: Coords::F64((&xs[..]).into()).into(), ..Row::default() })
                });
                assert!(!are_near(&a, &b));
                let ratios: [f64; VALUES] = std::array::from_fn(|steps| evidence(steps).exp());
                sum += a.iter().zip(b).map(|(a, b)| ratios[usize::from(a.wrapping_sub(b)) % VALUES]).sum::<f64>();
            }
            // The mean of so many ratios errs by 0.002.
            assert!(sum / (seeds as usize * size_of::<Stable>()) as f64 <= 1.004, "at {distance}");
        }
    }
}
