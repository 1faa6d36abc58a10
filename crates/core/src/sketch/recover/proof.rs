//! The search for rows that moved without leaving their cell, and the proof that no other row did.

use ahash::AHashSet;

use super::fit::Fit;
use super::{Attempt, Recovery, Setback, Unknown};
use crate::iblt::Iblt;
use crate::interrupt;
use crate::riblt::{Footprint, add_scaled};
use crate::sketch::region::is_mark;

/// Steers: a round names the suspects that score this near the best, and fills at most this part of the room that is
/// left. So many rounds then fill a table.
const NEAR_BEST: f64 = 0.8;
const ROUNDS_A_ROOM: usize = 16;
/// Each round is a fit, so this bounds the time that a sketch which cannot be decoded takes to be refused.
const MOST_ROUNDS: usize = 128;

/// Steers: how many rounds without progress are borne in one dimension, and in any number of them. Moves that hide one
/// another show only once most are named.
const PATIENCE: f64 = 24.0;
const LEAST_PATIENCE: f64 = 2.0;

/// Steers: once the noise's variance has fallen by this logarithm, suspects that were set aside may stand out.
const FRESH_LOOK: f64 = 1.0;

/// Steers: names that chance alone gave pass for progress with probability `exp(-CHANCE)`, or 2%.
const CHANCE: f64 = 4.0;

/// Steers: a suspect stays an unknown if noise alone would make it seem to move so far with probability `exp(-1)`.
const KEPT_SURPRISE: f64 = 1.0;

/// The residual is kept in whole steps, so a score sums one rounding for each of a footprint's buckets, and two steps are
/// allowed for each. A footprint that the residual cannot see has a vast gain, and this keeps it from passing as unmoved.
const ROUNDING_IN_A_FOOTPRINT: f64 = 2.0 * Footprint::MOST_PLACES as f64;

/// Stands for a visibility of 0, whose gain would be infinite.
const INVISIBLE: f64 = 1e-9;

/// A move leaves its square in the residual `‖P⊥ a‖²` times, which is `places × spare share` on average, with 4 places
/// or more. With no footprint to go by, this many times the spare share is assumed. Fewer than 1 footprint in 10,000 is
/// fainter, even in the fullest table: `hardly_any_move_is_fainter` counts them.
const FAINTEST: f64 = 0.4;

/// Steers: names are worth their unknowns once they take this much off the logarithm of the noise's variance.
const LEAST_PROGRESS: f64 = 0.1;

/// Steers: of a long table, a search keeps at least this many suspects for each bucket, and at most twice as many.
const SHORTLIST: usize = 16;

/// Steers: a move below this share of the radius is drift, however clearly it shows.
const LEAST_MOVE: f64 = 1.0 / 64.0;

/// Steers: a fit that may misjudge a distance, or a row, by more than these shares of the radius is worth a search of
/// the whole table.
const ROUGH_MARGIN: f64 = 1.0 / 16.0;
const ROUGH_ERROR: f64 = 0.5;

struct Score {
    id: u64,
    /// The estimated move, in radii.
    moved: f64,
    /// That move over the error expected of its estimate.
    significance: f64,
    /// How far the row may have moved, in radii.
    reach: f64,
}

impl Recovery<'_, '_, '_> {
    /// Returns a fit under which every row that is no unknown is within the tolerance of its twin.
    pub(super) fn prove(&mut self, mut fit: Fit, fine_names: Option<Iblt>) -> Attempt<Fit> {
        let (suspects, is_everyone) = match fine_names.map(Iblt::peel) {
            // Without fine names the ids are themselves at the tolerance, and are the proof.
            None => (Vec::new(), false),
            Some(Some(names)) => {
                let links = names.iter().map(|name| name.link).collect();
                (self.suspects(links), false)
            }
            Some(None) => match self.every_suspect()? {
                Some(suspects) => (suspects, true),
                None => return self.prove_by_energy(fit),
            },
        };
        let mut reach;
        (fit, reach) = self.pursue(fit, &suspects)?;
        // Moves within the tolerance need no naming, but a few of them may be most of the noise.
        if !is_everyone
            && (reach >= 1.0 || self.is_rough(&fit))
            && let Some(everyone) = self.every_suspect()?
        {
            fit = self.pursue(fit, &everyone)?.0;
            reach = farthest(&self.score(&fit, &suspects)?);
        }
        if reach < 1.0 { Ok(fit) } else { Err(Setback::Noisy(reach)) }
    }

    fn is_rough(&self, fit: &Fit) -> bool {
        let gain = fit.leverage.gains.iter().copied().fold(0.0, f64::max);
        self.worst_error(fit) > ROUGH_ERROR || fit.noise.bound_along(gain) > ROUGH_MARGIN * self.radius()
    }

    fn suspects(&self, mut ids: Vec<u64>) -> Vec<u64> {
        ids.retain(|id| !is_mark(*id) && !self.named.contains(id));
        ids.extend(self.twins.keys());
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    fn every_suspect(&mut self) -> Attempt<Option<Vec<u64>>> {
        let ids = self.context.table.as_mut().map(|table| table.ids(self.layer)).transpose()?;
        Ok(ids.map(|ids| {
            // A keyless cell that was named may still hold rows that cancelled, and their drift.
            let mut suspects = self.suspects(ids);
            suspects.extend(self.homes.keys().filter(|id| !self.twins.contains_key(id)));
            suspects
        }))
    }

    /// Makes unknowns of the suspects that explain the noise, and says how far any other may have moved.
    ///
    /// Moves can hide one another, so the search names the likeliest even when none stands out. But the best of many
    /// suspects fits some noise by chance, and would make errors look smaller than they are. So names are kept only
    /// up to the round at which the noise had fallen most beyond what chance explains.
    fn pursue(&mut self, mut best: Fit, suspects: &[u64]) -> Attempt<(Fit, f64)> {
        let mut scores = self.score(&best, suspects)?;
        let (first, first_reach) = (self.unknowns.len(), farthest(&scores));
        let (mut kept, mut least, mut idle) = (first, self.misfit(&best, first, suspects.len()), 0);
        for _ in 0..MOST_ROUNDS {
            scores.retain(|score| score.moved > LEAST_MOVE || score.reach >= 1.0);
            let room = self.plan.most_unknowns() - self.unknowns.len();
            // The more coordinates the noise has, the less can hide in it.
            let patience = if idle == 0 && kept > first || farthest(&scores) >= 1.0 || self.is_rough(&best) {
                (PATIENCE / best.noise.freedom.sqrt()).max(LEAST_PATIENCE) as usize
            } else {
                0
            };
            if scores.is_empty() || room == 0 || idle >= patience {
                break;
            }
            scores.sort_by(|a, b| b.significance.total_cmp(&a.significance));
            let near_best = scores.partition_point(|score| score.significance >= NEAR_BEST * scores[0].significance);
            // Suspects that leave half of the room for a later round are all named at once.
            let chosen =
                if scores.len() <= room / 2 { scores.len() } else { near_best.min(room / ROUNDS_A_ROOM).max(1) };
            self.unknowns.extend(scores[..chosen].iter().map(|score| Unknown { id: score.id, ..Unknown::default() }));
            let fit = match self.fit() {
                Err(Setback::Overloaded) => break,
                fit => fit?,
            };
            let misfit = self.misfit(&fit, first, suspects.len());
            let shortlist: Vec<u64> = scores.iter().map(|score| score.id).collect();
            let improved = misfit < least - LEAST_PROGRESS;
            scores = self.score(&fit, if misfit < least - FRESH_LOOK { suspects } else { &shortlist })?;
            idle += 1;
            if improved {
                (best, kept, least, idle) = (fit, self.unknowns.len(), misfit, 0);
            }
        }
        self.unknowns.truncate(kept);
        if kept == first {
            return Ok((best, first_reach));
        }
        let fit = self.acquit(best, first)?;
        let reach = farthest(&self.score(&fit, suspects)?);
        Ok((fit, reach))
    }

    /// The logarithm of the noise's variance, plus what picking the unknowns from `first` on, out of so many
    /// suspects, could have taken off it by chance.
    fn misfit(&self, fit: &Fit, first: usize, suspects: usize) -> f64 {
        let spare = |unknowns: usize| (self.plan.sum_buckets - unknowns) as f64;
        let (picked, left) = ((self.unknowns.len() - first).max(1) as f64, spare(self.unknowns.len()));
        // There are at most (e n / k)ᵏ ways to pick k of n. Below one squared step, noise is rounding.
        let surprise = (suspects as f64 / picked).ln().max(0.0) + 1.0 + CHANCE / picked;
        (fit.noise.energy / left + 1.0).ln() + fit.noise.excess(surprise) * (spare(first) / left).ln()
    }

    /// Drops the unknowns from `first` on that turned out not to have moved, since each adds to the others' errors.
    fn acquit(&mut self, fit: Fit, first: usize) -> Attempt<Fit> {
        let before = self.unknowns.len();
        let mut verdicts = fit.values.iter().zip(&fit.leverage.gains).enumerate().map(|(index, (value, &gain))| {
            let moved = fit.noise.norm(value.iter().map(|&x| x as f64));
            index < first || moved > fit.noise.expected(gain * (1.0 + fit.noise.excess(KEPT_SURPRISE)))
        });
        self.unknowns.retain(|_| verdicts.next().unwrap_or(true));
        if self.unknowns.len() == before { Ok(fit) } else { self.fit() }
    }

    /// Scores the suspects that are no unknowns. A row that moved by `δ` leaves `P⊥ a δ` in the residual `R`, where
    /// `a` is its footprint, so `aᵀR / ‖P⊥ a‖²` estimates `δ`.
    fn score(&self, fit: &Fit, suspects: &[u64]) -> Attempt<Vec<Score>> {
        let unknown: AHashSet<u64> = self.unknowns.iter().map(|unknown| unknown.id).collect();
        let (mut scores, mut sum) = (Vec::new(), Vec::new());
        for &id in suspects.iter().filter(|id| !unknown.contains(id)) {
            interrupt::check();
            scores.push(self.score_one(id, fit, &mut sum)?);
            if scores.len() == 2 * SHORTLIST * self.plan.sum_buckets {
                halve(&mut scores);
            }
        }
        Ok(scores)
    }

    #[inline]
    fn score_one(&self, id: u64, fit: &Fit, sum: &mut Vec<i64>) -> Attempt<Score> {
        let (noise, radius, footprint) = (&fit.noise, self.radius(), Footprint::new(id, self.plan.sum_buckets));
        sum.clear();
        footprint.iter().try_for_each(|(place, sign)| add_scaled(sum, &fit.residual.buckets()[place], sign))?;
        let gain = fit.leverage.visibility(&footprint).max(INVISIBLE).recip();
        let moved = noise.norm(sum.iter().map(|&x| x as f64)) * gain;
        let reach = (moved + noise.bound_along(gain) + ROUNDING_IN_A_FOOTPRINT * gain) / radius;
        Ok(Score { id, moved: moved / radius, significance: moved / noise.expected(gain).max(1.0), reach })
    }

    /// How many steps the rows of an id that is no unknown may have moved in all.
    pub(super) fn farthest_move(&self, id: u64, fit: &Fit) -> Option<f64> {
        self.score_one(id, fit, &mut Vec::new()).ok().map(|score| score.reach * self.radius())
    }

    /// With no suspects to score, the residual must be too small to hold even one faintly visible move.
    fn prove_by_energy(&self, fit: Fit) -> Attempt<Fit> {
        let radius = self.radius() / self.plan.space.slack(fit.residual.width().max(1));
        let faint = FAINTEST * (1.0 - self.unknowns.len() as f64 / self.plan.sum_buckets as f64);
        match (fit.noise.energy / faint).sqrt() / radius {
            reach if reach < 1.0 => Ok(fit),
            reach => Err(Setback::Noisy(reach)),
        }
    }
}

/// Keeps the more significant half, and the suspect that may have moved farthest.
fn halve(scores: &mut Vec<Score>) {
    let (half, reach) = (scores.len() / 2, farthest(scores));
    let first = scores.iter().position(|score| score.reach == reach).unwrap_or(0);
    scores.swap(0, first);
    scores[1..].select_nth_unstable_by(half, |a, b| b.significance.total_cmp(&a.significance));
    scores.truncate(half);
}

fn farthest(scores: &[Score]) -> f64 {
    scores.iter().fold(0.0, |reach, score| score.reach.max(reach))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::least_squares::Leverage;
    use crate::random::Stream;

    #[test]
    fn hardly_any_move_is_fainter() {
        const TABLES: usize = 20;
        const MOVES: usize = 10_000;
        let mut stream = Stream::new(1, "faintest");
        // Each has as many unknowns as a plan allows. 200 buckets have both the fewest spare and the least share spare.
        for (buckets, unknowns) in [(34, 18), (63, 47), (64, 48), (200, 184), (400, 368)] {
            let mut draw = |count| (0..count).map(|_| Footprint::new(stream.word(), buckets)).collect::<Vec<_>>();
            let (least, mut fainter) = (FAINTEST * (1.0 - unknowns as f64 / buckets as f64), 0);
            for _ in 0..TABLES {
                let leverage = Leverage::new(&draw(unknowns), buckets).unwrap().expect("the unknowns are independent");
                fainter += draw(MOVES).iter().filter(|footprint| leverage.visibility(footprint) < least).count();
            }
            assert!(fainter * 10_000 < TABLES * MOVES, "{fainter} in {buckets} buckets");
        }
    }
}
