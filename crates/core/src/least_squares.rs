//! Recovers the values of named rows from [`Sums`] by least squares, which spreads the noise of drift over all cells
//! where peeling would pile it up. The solver is conjugate gradients on the sparse system, so it is near linear.

mod leverage;

pub use leverage::Leverage;

use crate::error::zeroed;
use crate::riblt::{Footprint, Sums, add_scaled, check_growth};
use crate::simd::vectorised;
use crate::{Result, interrupt};

/// Coordinates are independent systems with one matrix, and are solved this many at a time.
const BLOCK: usize = 16;
type Block = [f64; BLOCK];

/// Enough for a table that is 92% full; an ordinary one takes a few dozen.
const MOST_ITERATIONS: usize = 2000;

/// With noise, iteration stops once all gradients together are this share of the noise in one cell.
const NOISE_SHARE: f64 = 0.1;

vectorised! {
    /// Minimises `‖A x − residual‖` until no gradient is longer than `accuracy` or matters beside the noise, and
    /// leaves what is left in `residual`.
    fn minimise(columns: &[Footprint], residual: &mut [Block], accuracy: f64) -> Vec<Block> {
        let mut solution = vec![[0.0; BLOCK]; columns.len()];
        let mut gradient = solution.clone();
        let mut direction = solution.clone();
        let mut image = vec![[0.0; BLOCK]; residual.len()];
        let mut previous = [f64::INFINITY; BLOCK];
        let mut floor = [accuracy * accuracy; BLOCK];
        let mut energy = squares(residual);
        let share = NOISE_SHARE * NOISE_SHARE / residual.len() as f64;
        for iteration in 0..MOST_ITERATIONS {
            interrupt::check();
            let mut slope = [0.0; BLOCK];
            for (gradient, column) in gradient.iter_mut().zip(columns) {
                let sum = gather(residual, column);
                add(&mut slope, &sum, &sum);
                *gradient = sum;
            }
            if iteration == 0 {
                // Floats cannot go further; the caller starts again from the exact residual.
                floor = std::array::from_fn(|i| floor[i].max(slope[i] * 1e-26));
            }
            let open: [bool; BLOCK] = std::array::from_fn(|i| slope[i] > floor[i].max(energy[i] * share));
            if !open.contains(&true) {
                break;
            }
            let keep = std::array::from_fn(|i| if open[i] { slope[i] / previous[i] } else { 0.0 });
            for ((direction, gradient), column) in direction.iter_mut().zip(&gradient).zip(columns) {
                let mut next = *gradient;
                add(&mut next, direction, &keep);
                *direction = next;
                column.iter().for_each(|(place, sign)| add(&mut image[place], &next, &[sign as f64; BLOCK]));
            }
            let curvature = squares(&image);
            let step: Block = std::array::from_fn(|i| if open[i] { slope[i] / curvature[i] } else { 0.0 });
            solution.iter_mut().zip(&direction).for_each(|(x, direction)| add(x, direction, &step));
            let back = step.map(|step| -step);
            energy = [0.0; BLOCK];
            for (residual, image) in residual.iter_mut().zip(&mut image) {
                add(residual, &std::mem::take(image), &back);
                add(&mut energy, residual, residual);
            }
            previous = slope;
        }
        solution
    }
}

#[inline(always)]
fn add(sum: &mut Block, term: &Block, factor: &Block) {
    (0..BLOCK).for_each(|i| sum[i] += term[i] * factor[i]);
}

/// The signed sum of the cells of a footprint.
#[inline(always)]
fn gather(cells: &[Block], footprint: &Footprint) -> Block {
    let mut sum = [0.0; BLOCK];
    for (place, sign) in footprint.iter() {
        add(&mut sum, &cells[place], &[sign as f64; BLOCK]);
    }
    sum
}

#[inline(always)]
fn squares(blocks: &[Block]) -> Block {
    let mut sum = [0.0; BLOCK];
    blocks.iter().for_each(|block| add(&mut sum, block, block));
    sum
}

/// The values of `unknowns` that best explain `sums`, which is left holding the residual. Without noise the values
/// are exact and the residual is zero.
pub fn solve(sums: &mut Sums, unknowns: &[Footprint]) -> Result<Vec<Vec<i64>>> {
    // Peeling is exact in integers, and leaves floats only the noise and the unknowns that it could not reach.
    let mut values: Vec<_> = sums.peel(unknowns)?.into_iter().map(Option::unwrap_or_default).collect();
    let mut live: Vec<usize> = (0..sums.cells().len()).collect();
    let mut block: Vec<Block> = zeroed(live.len())?;
    for start in (0..sums.width()).step_by(BLOCK) {
        live.retain(|&place| sums.cells()[place].len() > start);
        let mut parts = live.iter().map(|&place| &sums.cells()[place][start..]);
        if parts.all(|part| part.iter().take(BLOCK).all(|&sum| sum == 0)) {
            continue;
        }
        check_growth(block.len() * (start + BLOCK))?;
        // A second pass refines values too large for one pass in floats.
        for _ in 0..2 {
            for (block, cell) in block.iter_mut().zip(sums.cells()) {
                *block = std::array::from_fn(|i| cell.get(start + i).map_or(0.0, |&sum| sum as f64));
            }
            let mut largest = 0;
            for ((value, footprint), found) in values.iter_mut().zip(unknowns).zip(minimise(unknowns, &mut block, 2e-3))
            {
                let found = found.map(|x| x.round() as i64);
                let found = &found[..found.iter().rposition(|&x| x != 0).map_or(0, |last| last + 1)];
                largest = found.iter().fold(largest, |largest, x| largest.max(x.unsigned_abs()));
                add_at(value, start, found, 1)?;
                footprint.iter().try_for_each(|(place, sign)| add_at(sums.cell_mut(place), start, found, -sign))?;
            }
            if largest < 1 << 28 {
                break;
            }
        }
    }
    Ok(values)
}

fn add_at(sums: &mut Vec<i64>, start: usize, values: &[i64], sign: i64) -> Result<()> {
    if !values.is_empty() && sums.len() < start + values.len() {
        let padding: Vec<i64> = zeroed(start + values.len())?;
        add_scaled(sums, &padding, 1)?;
    }
    let pairs = sums.iter_mut().skip(start).zip(values);
    pairs.for_each(|(sum, value)| *sum = sum.wrapping_add(value.wrapping_mul(sign)));
    Ok(())
}
