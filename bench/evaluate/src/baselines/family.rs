//! The paper's hash families, one function at a time: bit sampling, the shifted grid and the Gaussian line.

use recon_core::lsh::Projection;
use recon_core::metric::Metric;
use recon_core::random::{Stream, derive};
use recon_core::simd::{LANES, round};
use recon_core::space::{Point, Position};
use recon_core::vector::{Coords, bit};

use crate::data::Values;

pub struct Family {
    width: f64,
    functions: Functions,
}

enum Functions {
    /// The bit that each function reads. Past the point's end, bits are 0.
    Bits(Vec<usize>),
    /// For each function, each axis's shift and its multiplier in the hash of a cell.
    Grids(Vec<Vec<(f64, u64)>>),
    Lines {
        projections: Vec<Projection>,
        shifts: Vec<f64>,
    },
}

impl Family {
    /// `count` functions with the paper's parameter `w`.
    pub fn new(metric: Metric, dimensions: usize, width: f64, count: usize, seed: u64) -> Family {
        let mut stream = Stream::new(seed, "family");
        let functions = match metric {
            Metric::Hamming => Functions::Bits((0..count).map(|_| stream.below(width as usize)).collect()),
            Metric::L1 => {
                let mut grid = || (0..dimensions).map(|_| (stream.uniform(), stream.word() | 1)).collect();
                Functions::Grids((0..count).map(|_| grid()).collect())
            }
            _ => Functions::Lines {
                projections: (0..count.div_ceil(LANES))
                    .map(|index| Projection::new(derive(seed, index as u64)))
                    .collect(),
                shifts: (0..count).map(|_| stream.uniform()).collect(),
            },
        };
        Family { width, functions }
    }

    /// Each function's value.
    pub fn hash(&mut self, point: &Values) -> Vec<u64> {
        let scale = self.width.recip();
        let cell = |x: f64, shift: f64| round(x * scale + shift) as u64;
        match (&mut self.functions, point) {
            (Functions::Bits(indexes), Coords::Bits { bytes, len }) => {
                indexes.iter().map(|&index| if index < *len { bit(bytes, index).into() } else { 0 }).collect()
            }
            (Functions::Bits(_), _) => unreachable!("points under Hamming are bits"),
            (Functions::Grids(grids), _) => {
                let xs = point.numbers();
                let term = |(&x, &(shift, multiplier)): (&f64, &(f64, u64))| cell(x, shift).wrapping_mul(multiplier);
                grids.iter().map(|axes| xs.iter().zip(axes).map(term).fold(0, u64::wrapping_add)).collect()
            }
            (Functions::Lines { projections, shifts }, _) => {
                let xs = point.numbers();
                let placed = Point { position: Position::F64(&xs), magnitude: 0.0, single: false, log_length: 0.0 };
                let lanes = projections.iter_mut().flat_map(|projection| *projection.lanes(&placed));
                lanes.zip(shifts).map(|(lane, shift)| cell(lane, *shift)).collect()
            }
        }
    }
}
