//! What a sketch of real embeddings costs in bytes, and how the time to decode it grows.

use std::time::Instant;

use recon_core::metric::Metric;
use serde::Serialize;

use crate::data::Real;
use crate::tables::{Tables, sketch_bytes};

const ROWS: usize = 20_000;
const TOLERANCE: f64 = 0.01;

#[derive(Serialize)]
pub struct Size {
    keyed: bool,
    tolerance: Option<f64>,
    bytes: usize,
    /// Of as many vectors as the capacity, in 32-bit floats.
    row_bytes: usize,
}

pub fn sizes(real: &Real) -> Vec<Size> {
    const CAPACITY: usize = 100;
    let tables = || Tables::split(Metric::L2, real.rerun[..ROWS].to_vec(), 0, 0);
    let sizes = |tables: Tables| {
        [Some(TOLERANCE), None].map(|tolerance| Size {
            keyed: tables.layout.is_keyed(),
            tolerance,
            bytes: sketch_bytes(&tables.sketch(tolerance, CAPACITY, 0)),
            row_bytes: CAPACITY * tables.dimensions() * size_of::<f32>(),
        })
    };
    [tables(), tables().keyed()].into_iter().flat_map(sizes).collect()
}

#[derive(Serialize)]
pub struct Time {
    keyed: bool,
    common: usize,
    differences: usize,
    /// The least of the repeats.
    seconds: f64,
}

/// Decodes at capacity, with every difference a missing row. The time includes sketching the local rows.
pub fn times(real: &Real, repeats: u64) -> Vec<Time> {
    let time = |keyed: bool, (common, differences): (usize, usize)| {
        let tables = Tables::split(Metric::L2, real.rerun[..common + differences].to_vec(), differences, 0);
        let tables = if keyed { tables.keyed() } else { tables };
        let sketch = tables.sketch(Some(TOLERANCE), differences, 0);
        let once = |_| {
            let start = Instant::now();
            let decoded = tables.decode(&sketch).expect("the sketch is within its capacity");
            assert_eq!(decoded.differences.len(), differences);
            start.elapsed().as_secs_f64()
        };
        Time { keyed, common, differences, seconds: (0..repeats).map(once).fold(f64::INFINITY, f64::min) }
    };
    let sizes = [(1000, 1000), (10_000, 1000), (10_000, 10_000)];
    [false, true].into_iter().flat_map(|keyed| sizes.map(|size| time(keyed, size))).collect()
}
