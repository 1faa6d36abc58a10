//! The least-squares fit, and the search for rows that moved without leaving their cell.

use ahash::AHashSet;

use super::noise::Noise;
use super::{Attempt, Failure, Recovery, Unknown};
use crate::iblt::Iblt;
use crate::interrupt;
use crate::least_squares::{Leverage, solve};
use crate::riblt::{Footprint, Sums, add_scaled};

/// Each round names all suspects that score near the best, so this many are enough to fill a table.
const MOST_ROUNDS: usize = 128;

pub struct Fit {
    pub values: Vec<Vec<i64>>,
    pub leverage: Leverage,
    pub noise: Noise,
    residual: Sums,
}

struct Score {
    id: u64,
    /// The estimated move over the error expected of that estimate.
    significance: f64,
    /// How far the row may have moved, in radii.
    reach: f64,
}

impl Recovery<'_, '_, '_> {
    pub(super) fn fit(&self) -> Attempt<Fit> {
        let footprints = self.footprints();
        let leverage = Leverage::new(&footprints, self.plan.sum_cells)?.ok_or(Failure::Overloaded)?;
        let mut residual = self.carried.values.clone();
        let values = solve(&mut residual, &footprints)?;
        let noise = Noise::of(&residual, footprints.len(), self.plan.space.metric);
        Ok(Fit { values, leverage, noise, residual })
    }

    /// Returns a fit under which every row that is no unknown is within the tolerance of its twin.
    pub(super) fn prove(&mut self, mut fit: Fit, fine_names: Option<Iblt>) -> Attempt<Fit> {
        // Without fine names the ids are themselves at the tolerance, and are the proof.
        match fine_names.map(Iblt::peel) {
            None => {}
            Some(Some(names)) => {
                let suspects = self.suspects(names.iter().map(|name| name.link).collect());
                fit = self.pursue(fit, suspects, true)?;
            }
            Some(None) => {
                return match self.every_suspect()? {
                    Some(suspects) => self.pursue(fit, suspects, true),
                    None => self.prove_by_energy(fit),
                };
            }
        }
        // Moves within the tolerance need no naming, but a few of them may be most of the noise.
        if self.worst_error(&fit) > 0.5
            && let Some(suspects) = self.every_suspect()?
        {
            fit = self.pursue(fit, suspects, false)?;
        }
        Ok(fit)
    }

    fn suspects(&self, mut ids: Vec<u64>) -> Vec<u64> {
        let unknown: AHashSet<u64> = self.unknowns.iter().map(|unknown| unknown.id).collect();
        ids.retain(|id| !self.named.contains(id));
        ids.extend(self.twins.keys());
        ids.retain(|id| !unknown.contains(id));
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    fn every_suspect(&mut self) -> Attempt<Option<Vec<u64>>> {
        let ids = self.context.table.as_mut().map(|table| table.ids(self.layer)).transpose()?;
        Ok(ids.map(|ids| self.suspects(ids)))
    }

    /// Makes unknowns of the suspects that stand out, and with `proof` of those that may be beyond the tolerance.
    fn pursue(&mut self, mut fit: Fit, mut suspects: Vec<u64>, proof: bool) -> Attempt<Fit> {
        for round in 0.. {
            let mut scores = self.score(&fit, &suspects, proof)?;
            let reach = scores.iter().fold(0.0, |reach, score| score.reach.max(reach));
            let room = self.plan.most_unknowns() - self.unknowns.len();
            if scores.is_empty() || room == 0 || round == MOST_ROUNDS {
                return if proof && reach >= 1.0 { Err(Failure::Noisy(reach)) } else { Ok(fit) };
            }
            if scores.len() > room / 2 {
                scores.sort_by(|a, b| b.significance.total_cmp(&a.significance));
                let near_best = scores.partition_point(|score| score.significance >= 0.8 * scores[0].significance);
                scores.truncate(near_best.min(room / 16).max(1));
            }
            let chosen: AHashSet<u64> = scores.iter().map(|score| score.id).collect();
            suspects.retain(|id| !chosen.contains(id));
            self.unknowns.extend(scores.iter().map(|score| Unknown { id: score.id, ..Unknown::default() }));
            let before = fit.noise.expected(1.0);
            fit = self.fit()?;
            // Noise that is spread over all rows does not fall as they are named, and no further round will prove it.
            if proof && reach > 4.0 && round >= 16 && fit.noise.expected(1.0) >= before {
                return Err(Failure::Noisy(reach));
            }
        }
        unreachable!("the last round returns")
    }

    /// The suspects worth naming. A row that moved by `δ` leaves `P⊥ a δ` in the residual `R`, where `a` is its
    /// footprint, so `aᵀR / ‖P⊥ a‖²` estimates `δ`.
    fn score(&self, fit: &Fit, suspects: &[u64], proof: bool) -> Attempt<Vec<Score>> {
        let (noise, slack) = (&fit.noise, fit.leverage.slack);
        let radius = self.plan.space.radius() / self.plan.step;
        let (mut scores, mut sum) = (Vec::new(), Vec::new());
        for &id in suspects {
            interrupt::check();
            let footprint = Footprint::new(id, self.plan.sum_cells);
            sum.clear();
            footprint.iter().try_for_each(|(place, sign)| add_scaled(&mut sum, &fit.residual.cells()[place], sign))?;
            let gain = fit.leverage.visibility(&footprint).max(1e-9).recip();
            let moved = noise.norm(sum.iter().map(|&x| x as f64)) * gain;
            // The last term keeps a footprint that the residual cannot see from passing as unmoved.
            let reach = (moved * slack + noise.bound_along(gain * slack) + 16.0 * gain) / radius;
            if (proof && reach >= 1.0) || moved > noise.bound(gain).max(radius / 64.0) {
                scores.push(Score { id, significance: moved / noise.expected(gain).max(1.0), reach });
            }
        }
        Ok(scores)
    }

    /// With no suspects to score, the residual must be too small to hold even one faintly visible move.
    fn prove_by_energy(&self, fit: Fit) -> Attempt<Fit> {
        let space = self.plan.space;
        let radius = space.radius() / self.plan.step / space.slack(fit.residual.width().max(1));
        let faint = 0.4 * (1.0 - self.unknowns.len() as f64 / self.plan.sum_cells as f64);
        match (fit.noise.energy / faint).sqrt() / radius {
            reach if reach < 1.0 => Ok(fit),
            reach => Err(Failure::Noisy(reach)),
        }
    }
}
