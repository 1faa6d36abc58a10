//! The least-squares fit of the unknowns to the sums.

use super::noise::Noise;
use super::{Attempt, Recovery, Setback};
use crate::least_squares::{Leverage, solve};
use crate::riblt::Sums;

pub struct Fit {
    /// For each unknown, its sum in steps.
    pub values: Vec<Vec<i64>>,
    pub leverage: Leverage,
    pub noise: Noise,
    pub residual: Sums,
}

impl Recovery<'_, '_, '_> {
    pub(super) fn fit(&self) -> Attempt<Fit> {
        let footprints = self.footprints();
        let leverage = Leverage::new(&footprints, self.plan.sum_buckets)?.ok_or(Setback::Overloaded)?;
        let mut residual = self.carried.values.clone();
        let values = solve(&mut residual, &footprints)?;
        let noise = Noise::of(&residual, footprints.len(), self.plan.space.metric);
        Ok(Fit { values, leverage, noise, residual })
    }
}
