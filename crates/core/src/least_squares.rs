//! Recovers the values of named rows from [`Sums`] by least squares, which spreads the noise of drift over all cells
//! where peeling would pile it up. The solver is conjugate gradients on the sparse system, so it is near linear.

use crate::error::zeroed;
use crate::random::{Stream, derive};
use crate::riblt::{Footprint, Sums, add_scaled, check_growth};
use crate::simd::vectorised;
use crate::{Result, interrupt};

/// Coordinates are independent systems with one matrix, and are solved this many at a time.
const BLOCK: usize = 16;
type Block = [f64; BLOCK];

/// Enough for a table that is 92% full; an ordinary one takes a few dozen.
const MOST_ITERATIONS: usize = 2000;

/// Up to this many cells, [`Leverage`] is exact. Beyond, it is estimated from random probes.
const EXACT_CELLS: usize = 512;
const PROBES: usize = 64;
/// A mean of [`PROBES`] squares is within this factor of its expectation, but for about one time in 100,000.
const PROBE_SLACK: f64 = 2.3;

vectorised! {
    /// Minimises `‖A x − residual‖` until no gradient is longer than `accuracy`, and leaves what is left in `residual`.
    fn minimise(columns: &[Footprint], residual: &mut [Block], accuracy: f64) -> Vec<Block> {
        let mut solution = vec![[0.0; BLOCK]; columns.len()];
        let mut gradient = solution.clone();
        let mut direction = solution.clone();
        let mut image = vec![[0.0; BLOCK]; residual.len()];
        let mut previous = [f64::INFINITY; BLOCK];
        let mut goal = [accuracy * accuracy; BLOCK];
        for iteration in 0..MOST_ITERATIONS {
            interrupt::check();
            for (gradient, column) in gradient.iter_mut().zip(columns) {
                *gradient = [0.0; BLOCK];
                column.iter().for_each(|(place, sign)| add(gradient, &residual[place], &[sign as f64; BLOCK]));
            }
            let slope = squares(&gradient);
            if iteration == 0 {
                // Floats cannot go further; the caller starts again from the exact residual.
                goal = std::array::from_fn(|i| goal[i].max(slope[i] * 1e-26));
            }
            if (0..BLOCK).all(|i| slope[i] <= goal[i]) {
                break;
            }
            let keep = std::array::from_fn(|i| if slope[i] > goal[i] { slope[i] / previous[i] } else { 0.0 });
            image.fill([0.0; BLOCK]);
            for ((direction, gradient), column) in direction.iter_mut().zip(&gradient).zip(columns) {
                let last = std::mem::replace(direction, *gradient);
                add(direction, &last, &keep);
                column.iter().for_each(|(place, sign)| add(&mut image[place], direction, &[sign as f64; BLOCK]));
            }
            let curvature = squares(&image);
            let step: Block = std::array::from_fn(|i| if slope[i] > goal[i] { slope[i] / curvature[i] } else { 0.0 });
            solution.iter_mut().zip(&direction).for_each(|(x, direction)| add(x, direction, &step));
            residual.iter_mut().zip(&image).for_each(|(r, image)| add(r, image, &step.map(|step| -step)));
            previous = slope;
        }
        solution
    }
}

#[inline(always)]
fn add(sum: &mut Block, term: &Block, factor: &Block) {
    (0..BLOCK).for_each(|i| sum[i] += term[i] * factor[i]);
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

/// How noise in the cells reaches the values, which depends on the matrix `A` of the unknowns alone.
pub struct Leverage {
    /// For each unknown, its variance over that of a cell: the diagonal of `(AᵀA)⁻¹`.
    pub gains: Vec<f64>,
    /// A gain or a visibility may be off by this factor.
    pub slack: f64,
    /// `P⊥ Z`, a block of columns at a time, where `P⊥` projects off `A`, and `Z` is the identity or the probes.
    residuals: Vec<Vec<Block>>,
}

impl Leverage {
    /// `None` if the unknowns cannot be told apart, because their footprints are linearly dependent.
    pub fn new(unknowns: &[Footprint], cells: usize) -> Result<Option<Leverage>> {
        if !is_regular(unknowns, cells)? {
            return Ok(None);
        }
        let exact = cells <= EXACT_CELLS;
        let (width, slack) = if exact { (cells, 1.0) } else { (PROBES, PROBE_SLACK) };
        let mut leverage = Leverage { gains: vec![0.0; unknowns.len()], slack, residuals: Vec::new() };
        for start in (0..width).step_by(BLOCK) {
            let mut block: Vec<Block> = zeroed(cells)?;
            for (place, block) in block.iter_mut().enumerate() {
                let signs = derive(0, place as u64) >> (start % 64);
                *block = std::array::from_fn(|i| match exact {
                    true => f64::from(start + i == place),
                    false => (1.0 - 2.0 * (signs >> i & 1) as f64) / (PROBES as f64).sqrt(),
                });
            }
            for (gain, found) in leverage.gains.iter_mut().zip(minimise(unknowns, &mut block, 1e-3)) {
                *gain += found.iter().map(|x| x * x).sum::<f64>();
            }
            leverage.residuals.push(block);
        }
        Ok(Some(leverage))
    }

    /// `‖P⊥ a‖²`: how much of a change in a row that is no unknown shows in the residual.
    pub fn visibility(&self, a: &Footprint) -> f64 {
        if self.slack == 1.0 {
            let entry = |i: usize, j: usize| self.residuals[j / BLOCK][i][j % BLOCK];
            return a.iter().map(|(i, s)| a.iter().map(|(j, t)| (s * t) as f64 * entry(i, j)).sum::<f64>()).sum();
        }
        let along = self.residuals.iter().map(|residual| {
            let mut sum = [0.0; BLOCK];
            a.iter().for_each(|(place, sign)| add(&mut sum, &residual[place], &[sign as f64; BLOCK]));
            sum.iter().map(|x| x * x).sum::<f64>()
        });
        along.sum()
    }
}

/// Whether random values come back from their own sums.
fn is_regular(unknowns: &[Footprint], cells: usize) -> Result<bool> {
    let mut stream = Stream::new(0, "regularity");
    let values: Vec<Block> = unknowns.iter().map(|_| std::array::from_fn(|_| stream.uniform() - 0.5)).collect();
    let mut sums: Vec<Block> = zeroed(cells)?;
    for (value, footprint) in values.iter().zip(unknowns) {
        footprint.iter().for_each(|(place, sign)| add(&mut sums[place], value, &[sign as f64; BLOCK]));
    }
    let found = minimise(unknowns, &mut sums, 1e-6);
    Ok(found.as_flattened().iter().zip(values.as_flattened()).all(|(found, value)| (found - value).abs() < 1e-3))
}
