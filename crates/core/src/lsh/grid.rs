//! Randomly shifted grids, the families for ℓ1 and ℓ2. They differ in their axes and their width:
//!
//! - in few dimensions (the paper's Theorem 4.5), the coordinates, with cells so small that no two points in one are beyond the tolerance;
//! - for ℓ1 (Lemma 2.4), the coordinates: a pair at distance `f` shares a cell with probability at most `exp(-f / width)`;
//! - for ℓ2 (Lemma 2.5), 32 Gaussian lanes.

use super::{LEVEL_BITS, Projection};
use crate::metric::Metric;
use crate::random::{Stream, derive};
use crate::simd::{LANES, round, vectorised};
use crate::space::{Point, Position, Space};

/// Positions along an axis are kept in cells of level 0, with this many bits of fraction.
const FRACTION_BITS: u32 = 8;

/// How close to a boundary, in cells, a point must be for the cell across it to count as a neighbour. Wider margins
/// reunite more split pairs, and must be paid for with narrower cells.
const ONE_SIDED_MARGIN: f64 = 1.0 / 8.0;
const GAUSSIAN_MARGIN: f64 = 1.0 / 16.0;
/// For ℓ1 in many dimensions this is the margin of all axes together.
const L1_MARGINS: f64 = 2.0;

/// Neighbours are sought across this many of the nearest boundaries, in every combination.
const PROBED_AXES: usize = 8;

pub struct Grid {
    space: Space,
    radius: f64,
    seed: u64,
    one_sided_limit: usize,
    /// `ln(1 / miss)`.
    surprise: f64,
    gaussian_width: f64,
    projection: Projection,
    stream: Stream,
    shifts: Vec<u64>,
    /// A cell's hash is the sum of its indexes times these odd numbers, so a neighbour's is one addition away.
    multipliers: Vec<u64>,
    positions: Vec<u64>,
    margin: f64,
    /// Whether the axes of the last point were its lanes.
    is_projected: bool,
}

impl Grid {
    /// See [`super::Cells::with_one_sided_limit`].
    pub fn new(space: Space, miss: f64, seed: u64, one_sided_limit: usize) -> Grid {
        Grid {
            space,
            radius: space.radius(),
            seed,
            one_sided_limit,
            surprise: -libm::log(miss),
            gaussian_width: gaussian_width(libm::pow(miss, 1.0 / LANES as f64) - GAUSSIAN_MARGIN),
            projection: Projection::new(seed),
            stream: Stream::new(seed, "grid"),
            shifts: Vec::new(),
            multipliers: Vec::new(),
            positions: Vec::new(),
            margin: 0.0,
            is_projected: false,
        }
    }

    /// [`Grid::cell`], [`Grid::neighbours`] and [`Grid::lanes`] then speak of this point.
    #[inline]
    pub fn locate(&mut self, point: &Point<'_>) {
        let dimensions = point.dimensions() as f64;
        let (is_l1, one_sided) = (self.space.metric == Metric::L1, point.dimensions() <= self.one_sided_limit);
        let (cells_per_radius, margin) = match (is_l1, one_sided) {
            (true, true) => (dimensions * (1.0 + ONE_SIDED_MARGIN), ONE_SIDED_MARGIN),
            (false, true) => (dimensions.sqrt() * (1.0 + ONE_SIDED_MARGIN), ONE_SIDED_MARGIN),
            (true, false) => (self.surprise + L1_MARGINS, L1_MARGINS / dimensions),
            (false, false) => (self.gaussian_width.recip(), GAUSSIAN_MARGIN),
        };
        self.margin = margin;
        self.is_projected = !is_l1 && !one_sided;
        let lanes = self.is_projected.then(|| self.projection.lanes(point));

        let axes = lanes.map_or(point.dimensions(), |lanes| lanes.len());
        while self.shifts.len() < axes {
            self.shifts.push(self.stream.word());
            self.multipliers.push(self.stream.word() | 1);
        }
        self.positions.resize(axes, 0);
        let scale = cells_per_radius * f64::from(1 << FRACTION_BITS) / self.radius;
        match (lanes, point.position) {
            (Some(lanes), _) => place(lanes, scale, &self.shifts, &mut self.positions),
            (None, Position::F32(xs)) => place(xs, scale, &self.shifts, &mut self.positions),
            (None, Position::F64(xs)) => place(xs, scale, &self.shifts, &mut self.positions),
            (None, Position::Sparse { .. }) => unreachable!("sparse vectors under ℓ1 have only a finest cell"),
            (None, Position::Bits { .. }) => unreachable!("bit strings are sampled"),
        }
    }

    /// The cell at level 0. Under ℓ1 that of a sparse vector is counted from the cell of the origin, so that its zeros
    /// add nothing.
    #[inline]
    pub fn finest(&mut self, point: &Point<'_>) -> u64 {
        let (Metric::L1, Position::Sparse { indexes, values, .. }) = (self.space.metric, point.position) else {
            self.locate(point);
            return self.cell(0);
        };
        self.is_projected = false;
        let scale = (self.surprise + L1_MARGINS) * f64::from(1 << FRACTION_BITS) / self.radius;
        indexes.iter().zip(values).fold(0u64, |cell, (&index, x)| {
            let [shift, multiplier] = [0, 1].map(|word| derive(!self.seed, 2 * u64::from(index) + word));
            let steps = (round(x * scale) + (shift % (1 << FRACTION_BITS)) as i64) >> FRACTION_BITS;
            cell.wrapping_add((steps as u64).wrapping_mul(multiplier | 1))
        })
    }

    #[inline]
    pub fn cell(&self, level: usize) -> u64 {
        hash_cell(&self.positions, &self.multipliers, bits_within(level))
    }

    /// Those across the [`PROBED_AXES`] nearest boundaries that lie within the margin.
    pub fn neighbours(&self, level: usize) -> Vec<u64> {
        let width = 1u64 << bits_within(level);
        let crossings = self.positions.iter().zip(&self.multipliers).map(|(position, &multiplier)| {
            let offset = position % width;
            if offset < width / 2 { (offset, multiplier.wrapping_neg()) } else { (width - 1 - offset, multiplier) }
        });
        let mut close: Vec<_> = crossings.filter(|&(gap, _)| (gap as f64) < self.margin * width as f64).collect();
        close.sort_unstable();
        let mut cells = vec![self.cell(level)];
        for &(_, step) in close.iter().take(PROBED_AXES) {
            for index in 0..cells.len() {
                cells.push(cells[index].wrapping_add(step));
            }
        }
        cells.split_off(1)
    }

    #[inline]
    pub fn lanes(&self) -> Option<&[f64; LANES]> {
        self.is_projected.then(|| self.projection.last())
    }
}

/// How many low bits of a position lie inside a cell.
fn bits_within(level: usize) -> u32 {
    (FRACTION_BITS + LEVEL_BITS * level as u32).min(60)
}

vectorised! {
    fn place<T: Copy + Into<f64>>(xs: &[T], scale: f64, shifts: &[u64], positions: &mut [u64]) {
        for ((position, &x), shift) in positions.iter_mut().zip(xs).zip(shifts) {
            *position = shift.wrapping_add_signed(round(x.into() * scale));
        }
    }

    fn hash_cell(positions: &[u64], multipliers: &[u64], bits: u32) -> u64 {
        positions.iter().zip(multipliers).fold(0, |sum, (x, &by)| sum.wrapping_add((x >> bits).wrapping_mul(by)))
    }
}

/// The chance that one Gaussian lane cut into cells of `width` keeps a pair at distance 1 together (Datar et al.).
fn gaussian_collision(width: f64) -> f64 {
    let tails = (2.0 / std::f64::consts::PI).sqrt() / width * (1.0 - libm::exp(-width * width / 2.0));
    libm::erf(width / std::f64::consts::SQRT_2) - tails
}

/// The widest multiple of 1/64 whose [`gaussian_collision`] is at most `chance`.
fn gaussian_width(chance: f64) -> f64 {
    let widths = (1..1024).map(|sixty_fourths| f64::from(sixty_fourths) / 64.0);
    widths.take_while(|&width| gaussian_collision(width) <= chance).last().unwrap_or(1.0 / 64.0)
}
