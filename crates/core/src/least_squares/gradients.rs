//! Conjugate gradients on the normal equations, in single floats: a large system is bound by the cache.

use crate::interrupt;
use crate::riblt::Footprint;
use crate::simd::vectorised;

/// Coordinates are independent systems with one matrix, and are solved this many at a time.
pub const BLOCK: usize = 16;

/// One cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Block(pub [f32; BLOCK]);

/// Enough for a table that is 92% full; an ordinary one takes a few dozen.
const MOST_ITERATIONS: usize = 2000;

/// Iteration stops once the mean squared gradient is this share of the noise's variance, which leaves the values
/// within a few hundredths of their own error.
const NOISE_SHARE: f64 = 1e-4;

/// Single floats cannot shrink a squared gradient by more than this.
const FLOAT_SHARE: f64 = 1e-12;

impl Block {
    #[inline(always)]
    pub fn add(&mut self, term: &Block, factor: &[f32; BLOCK]) {
        self.0 = std::array::from_fn(|i| self.0[i] + term.0[i] * factor[i]);
    }

    /// The signed sum of the buckets of a footprint.
    #[inline(always)]
    pub fn gather(buckets: &[Block], footprint: &Footprint) -> Block {
        let mut sum = Block::default();
        for (place, sign) in footprint.iter() {
            sum.add(&buckets[place], &[sign as f32; BLOCK]);
        }
        sum
    }

    /// Adds `copies` of this to the buckets of a footprint.
    #[inline(always)]
    pub fn scatter(self, buckets: &mut [Block], footprint: &Footprint, copies: i64) {
        for (place, sign) in footprint.iter() {
            buckets[place].add(&self, &[(sign * copies) as f32; BLOCK]);
        }
    }
}

#[inline(always)]
fn add_products(sums: &mut [f64; BLOCK], a: &Block, b: &Block) {
    *sums = std::array::from_fn(|i| sums[i] + f64::from(a.0[i]) * f64::from(b.0[i]));
}

#[inline(always)]
pub fn squares(blocks: &[Block]) -> [f64; BLOCK] {
    let mut sums = [0.0; BLOCK];
    for block in blocks {
        add_products(&mut sums, block, block);
    }
    sums
}

vectorised! {
    /// Minimises `‖A x − residual‖` until the gradient is shorter than `accuracy` or small beside the noise, and
    /// leaves what is left in `residual`.
    pub fn minimise(columns: &[Footprint], residual: &mut [Block], accuracy: f64) -> Vec<Block> {
        let mut gradient: Vec<Block> = columns.iter().map(|column| Block::gather(residual, column)).collect();
        let mut solution = vec![Block::default(); columns.len()];
        let (mut direction, mut bent) = (solution.clone(), solution.clone());
        let mut image = vec![Block::default(); residual.len()];
        let (mut slope, mut previous, mut energy) = (squares(&gradient), [f64::INFINITY; BLOCK], squares(residual));
        let floor = slope.map(|slope| (slope * FLOAT_SHARE).max(accuracy * accuracy));
        let share = NOISE_SHARE * columns.len() as f64 / residual.len() as f64;
        for _ in 0..MOST_ITERATIONS {
            interrupt::check();
            let open: [bool; BLOCK] = std::array::from_fn(|i| slope[i] > floor[i].max(energy[i] * share));
            if !open.contains(&true) {
                break;
            }
            let keep = std::array::from_fn(|i| if open[i] { (slope[i] / previous[i]) as f32 } else { 0.0 });
            image.fill(Block::default());
            for ((direction, gradient), column) in direction.iter_mut().zip(&gradient).zip(columns) {
                let mut next = *gradient;
                next.add(direction, &keep);
                next.scatter(&mut image, column, 1);
                *direction = next;
            }
            let mut curvature = [0.0; BLOCK];
            for ((bent, direction), column) in bent.iter_mut().zip(&direction).zip(columns) {
                *bent = Block::gather(&image, column);
                add_products(&mut curvature, bent, direction);
            }
            let moves = |i: usize| open[i] && curvature[i] > 0.0;
            let step: [f32; BLOCK] = std::array::from_fn(|i| if moves(i) { (slope[i] / curvature[i]) as f32 } else { 0.0 });
            let back = step.map(|step| -step);
            energy = std::array::from_fn(|i| energy[i] - f64::from(step[i]) * slope[i]);
            previous = std::mem::take(&mut slope);
            for ((x, gradient), (direction, bent)) in solution.iter_mut().zip(&mut gradient).zip(direction.iter().zip(&bent)) {
                x.add(direction, &step);
                gradient.add(bent, &back);
                add_products(&mut slope, gradient, gradient);
            }
        }
        solution.iter().zip(columns).for_each(|(x, column)| x.scatter(residual, column, -1));
        solution
    }
}
