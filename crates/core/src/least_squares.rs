//! Recovers the values of named rows from [`Sums`] by least squares, which spreads the noise of drift over all buckets
//! where peeling would pile it up. The solver is conjugate gradients on the sparse system, so it is near linear.

mod gradients;
mod leverage;

use gradients::{BLOCK, Block, minimise, squares};
pub use leverage::Leverage;

use crate::error::{reserve, zeroed};
use crate::riblt::{Footprint, Sums, add_scaled, check_growth};
use crate::{Result, interrupt};

/// One pass in floats is right to well within this part of its largest value, even in a table that is 92% full.
const PASS_PRECISION: f64 = 1.0 / 256.0;

/// Blocks are read this many at a time, because each visit to a bucket of a large table misses the cache.
const BLOCKS_READ: usize = 8;

/// Enough passes for values of 64 bits.
const MOST_PASSES: usize = 8;

/// The values of `unknowns` that best explain `sums`, which is left holding the residual. Without noise the values
/// are exact and the residual is zero.
pub fn solve(sums: &mut Sums, unknowns: &[Footprint]) -> Result<Vec<Vec<i64>>> {
    // Peeling is exact in integers, and leaves floats only the noise and the unknowns that it could not reach.
    let mut values: Vec<_> = sums.peel(unknowns)?.into_iter().map(Option::unwrap_or_default).collect();
    let mut starts = unexplained(sums);
    for _ in 0..MOST_PASSES {
        if starts.is_empty() {
            break;
        }
        let passes = pass(sums, unknowns, &starts)?;
        let mut correction = Vec::new();
        for (index, (value, footprint)) in values.iter_mut().zip(unknowns).enumerate() {
            interrupt::check();
            correction.clear();
            for Pass { start, found, .. } in &passes {
                let found = found[index].0.map(|x| (x + 0.5f32.copysign(x)) as i64);
                if let Some(last) = found.iter().rposition(|&x| x != 0) {
                    reserve(&mut correction, start + BLOCK)?;
                    correction.resize(*start, 0);
                    correction.extend(&found[..=last]);
                }
            }
            add_scaled(value, &correction, 1)?;
            sums.add(footprint, &correction, -1)?;
        }
        starts = passes.iter().filter(|pass| pass.is_coarse).map(|pass| pass.start).collect();
    }
    Ok(values)
}

/// The first coordinate of each block in which some sum is not zero.
fn unexplained(sums: &Sums) -> Vec<usize> {
    let mut open = vec![false; sums.width().div_ceil(BLOCK)];
    for bucket in sums.buckets() {
        open.iter_mut()
            .zip(bucket.chunks(BLOCK))
            .for_each(|(open, sums)| *open = *open || sums.iter().any(|&x| x != 0));
    }
    (0..open.len()).filter(|&block| open[block]).map(|block| block * BLOCK).collect()
}

/// Corrections to one block of each value.
struct Pass {
    start: usize,
    found: Vec<Block>,
    /// Whether floats were too coarse to settle the block.
    is_coarse: bool,
}

fn pass(sums: &Sums, unknowns: &[Footprint], starts: &[usize]) -> Result<Vec<Pass>> {
    let (buckets, mut passes) = (sums.buckets(), Vec::new());
    let mut residuals: Vec<Block> = zeroed(buckets.len() * starts.len().min(BLOCKS_READ))?;
    for starts in starts.chunks(BLOCKS_READ) {
        check_growth(buckets.len() * (starts[starts.len() - 1] + BLOCK))?;
        for (place, bucket) in buckets.iter().enumerate() {
            for (index, &start) in starts.iter().enumerate() {
                let mut block = Block::default();
                block.0.iter_mut().zip(bucket.iter().skip(start)).for_each(|(x, &sum)| *x = sum as f32);
                residuals[index * buckets.len() + place] = block;
            }
        }
        for (&start, residual) in starts.iter().zip(residuals.chunks_mut(buckets.len())) {
            let found = minimise(unknowns, residual, 2e-3);
            let limits =
                squares(residual).map(|energy| (energy / buckets.len() as f64).sqrt().max(1.0) / PASS_PRECISION);
            let is_coarse =
                found.iter().any(|block| block.0.iter().zip(limits).any(|(x, limit)| x.abs() > limit as f32));
            passes.push(Pass { start, found, is_coarse });
        }
    }
    Ok(passes)
}
