//! How noise in the buckets reaches the values, which depends on the matrix `A` of the unknowns alone.

use super::gradients::{BLOCK, Block, minimise};
use crate::error::zeroed;
use crate::random::{Stream, derive};
use crate::riblt::{Footprint, Sums};
use crate::simd::vectorised;
use crate::{Result, interrupt};

/// Up to this many unknowns `AᵀA` is inverted, in a few milliseconds. Beyond, random probes estimate the inverse.
const EXACT_UNKNOWNS: usize = 384;
const PROBES: usize = 64;
/// A mean of [`PROBES`] squares is within this factor of its expectation, but for about one time in 100,000.
const PROBE_SLACK: f64 = 2.3;

/// A footprint whose squared distance from the span of the others is below this depends on them.
const LEAST_PIVOT: f64 = 1e-7;

pub struct Leverage {
    /// For each unknown, its variance over that of a bucket: the diagonal of `(AᵀA)⁻¹`.
    pub gains: Vec<f64>,
    /// A gain may be off by this factor.
    pub slack: f64,
    projection: Complement,
}

/// The projection `P⊥` off the columns of `A`.
enum Complement {
    /// `(AᵀA)⁻¹` row by row, and the entries of `A`.
    Exact { inverse: Vec<f64>, entries: Entries },
    /// `P⊥ Z` for the probes `Z`, a block of them at a time.
    Probed(Vec<Vec<Block>>),
}

/// Place, unknown and sign, in that order.
struct Entries(Vec<(usize, usize, i64)>);

impl Entries {
    fn of(unknowns: &[Footprint]) -> Entries {
        let mut entries = Vec::new();
        for (index, footprint) in unknowns.iter().enumerate() {
            entries.extend(footprint.iter().map(|(place, sign)| (place, index, sign)));
        }
        entries.sort_unstable();
        Entries(entries)
    }

    /// The terms of `Aᵀa`, each with its unknown.
    fn overlaps(&self, a: &Footprint) -> Vec<(usize, f64)> {
        let mut overlaps = Vec::with_capacity(32);
        for (place, sign) in a.iter() {
            let from = &self.0[self.0.partition_point(|entry| entry.0 < place)..];
            let shared = from.iter().take_while(|entry| entry.0 == place);
            overlaps.extend(shared.map(|&(_, index, other)| (index, (sign * other) as f64)));
        }
        overlaps
    }
}

impl Leverage {
    /// `None` if the unknowns cannot be told apart, because their footprints are linearly dependent.
    pub fn new(unknowns: &[Footprint], buckets: usize) -> Result<Option<Leverage>> {
        if unknowns.len() <= EXACT_UNKNOWNS {
            return Ok(Leverage::exact(unknowns));
        }
        is_regular(unknowns, buckets)?.then(|| Leverage::probed(unknowns, buckets)).transpose()
    }

    fn exact(unknowns: &[Footprint]) -> Option<Leverage> {
        let (size, entries) = (unknowns.len(), Entries::of(unknowns));
        let mut inverse = vec![0.0; size * size];
        for (row, footprint) in unknowns.iter().enumerate() {
            entries.overlaps(footprint).into_iter().for_each(|(column, term)| inverse[row * size + column] += term);
        }
        invert(&mut inverse, size).then(|| Leverage {
            gains: inverse.iter().copied().step_by(size + 1).collect(),
            slack: 1.0,
            projection: Complement::Exact { inverse, entries },
        })
    }

    fn probed(unknowns: &[Footprint], buckets: usize) -> Result<Leverage> {
        let (mut gains, mut residuals) = (vec![0.0; unknowns.len()], Vec::new());
        for block in 0..PROBES / BLOCK {
            let mut residual: Vec<Block> = zeroed(buckets)?;
            residual.iter_mut().enumerate().for_each(|(place, bucket)| *bucket = probes(place, block));
            for (gain, found) in gains.iter_mut().zip(minimise(unknowns, &mut residual, 0.0)) {
                *gain += energy(&found);
            }
            residuals.push(residual);
        }
        Ok(Leverage { gains, slack: PROBE_SLACK, projection: Complement::Probed(residuals) })
    }

    /// `‖P⊥ a‖²`, or a lower bound on it: how much of a change in a row that is no unknown shows in the residual.
    pub fn visibility(&self, a: &Footprint) -> f64 {
        let whole = a.iter().len() as f64;
        match &self.projection {
            Complement::Exact { inverse, entries } => {
                let (overlaps, size) = (entries.overlaps(a), self.gains.len());
                let row = |i: usize| overlaps.iter().map(|&(j, t)| t * inverse[i * size + j]).sum::<f64>();
                whole - overlaps.iter().map(|&(i, s)| s * row(i)).sum::<f64>()
            }
            Complement::Probed(residuals) => {
                // Probes err in proportion to what they measure, so the smaller part gives the better bound.
                let (mut seen, mut hidden) = (0.0, 0.0);
                for (block, residual) in residuals.iter().enumerate() {
                    let mut part = Block::gather(residual, a);
                    seen += energy(&part);
                    a.iter().for_each(|(place, sign)| part.add(&probes(place, block), &[-sign as f32; BLOCK]));
                    hidden += energy(&part);
                }
                (seen / PROBE_SLACK).max(whole - hidden * PROBE_SLACK)
            }
        }
    }
}

/// A bucket's entries in one block of the probes: random signs, scaled so that their squares sum to 1 over all blocks.
fn probes(place: usize, block: usize) -> Block {
    let signs = derive(0, place as u64) >> (block * BLOCK);
    Block(std::array::from_fn(|i| (1.0 - 2.0 * (signs >> i & 1) as f32) / (PROBES as f32).sqrt()))
}

fn energy(block: &Block) -> f64 {
    block.0.iter().map(|x| x * x).sum::<f32>().into()
}

vectorised! {
    /// Gauss-Jordan elimination in place, which a Gram matrix needs no pivoting for. Says if the matrix was regular.
    fn invert(matrix: &mut [f64], size: usize) -> bool {
        let mut scaled = vec![0.0; size];
        for index in 0..size {
            interrupt::check();
            let pivot = std::mem::replace(&mut matrix[index * size + index], 1.0);
            if pivot < LEAST_PIVOT {
                return false;
            }
            scaled.iter_mut().zip(&matrix[index * size..]).for_each(|(scaled, x)| *scaled = x / pivot);
            for row in matrix.chunks_exact_mut(size) {
                let factor = std::mem::take(&mut row[index]);
                if factor != 0.0 {
                    row.iter_mut().zip(&scaled).for_each(|(x, scaled)| *x -= factor * scaled);
                }
            }
            matrix[index * size..][..size].copy_from_slice(&scaled);
        }
        true
    }
}

/// Whether peeling reaches every unknown, or failing that, random values come back from their own sums.
fn is_regular(unknowns: &[Footprint], buckets: usize) -> Result<bool> {
    if Sums::new(buckets)?.peel(unknowns)?.iter().all(Option::is_some) {
        return Ok(true);
    }
    let mut stream = Stream::new(0, "regularity");
    let random = |_| Block(std::array::from_fn(|_| stream.uniform() as f32 - 0.5));
    let values: Vec<Block> = unknowns.iter().map(random).collect();
    let mut sums: Vec<Block> = zeroed(buckets)?;
    values.iter().zip(unknowns).for_each(|(value, footprint)| value.scatter(&mut sums, footprint, 1));
    let found = minimise(unknowns, &mut sums, 0.0);
    Ok(found.iter().zip(&values).all(|(a, b)| a.0.iter().zip(b.0).all(|(a, b)| (a - b).abs() < 0.02)))
}
