//! The paper's hard instance for one message. Each remote row is a codeword and one secret bit. The local side has
//! the codewords, with a 0, but for one: whoever repairs it learns any one bit of the secret that they choose.

use recon_core::difference::Difference;
use recon_core::metric::Metric;
use recon_core::random::Stream;
use recon_core::vector::Coords;
use serde::Serialize;

use crate::tables::{Tables, sketch_bytes};
use crate::worst::{Truth, Verdicts};

/// Two random codewords of 255 bits are within 40 of each other with probability below 10⁻²⁹.
const BITS: usize = 256;
const TOLERANCE: f64 = 40.0;

/// One row is missing, and one is extra.
const CAPACITY: usize = 2;

#[derive(Default, Serialize)]
pub struct Outcome {
    pub rows: usize,
    pub trials: u64,
    pub sketch: Verdicts,
    /// Decoded sketches whose missing row had the right secret bit.
    pub sketch_exact: u64,
    pub sketch_bytes: usize,
    pub live_exact: u64,
    pub live_bytes: Vec<usize>,
}

fn instance(rows: usize, seed: u64) -> Tables {
    let mut stream = Stream::new(seed, "codewords");
    let twins = (0..=rows).map(|_| {
        let remote: Vec<u8> = (0..BITS / 64).flat_map(|_| stream.word().to_le_bytes()).collect();
        let mut local = remote.clone();
        local[BITS / 8 - 1] &= !1;
        [remote, local].map(|bytes| Coords::Bits { bytes: bytes.into(), len: BITS }).into()
    });
    Tables::split(Metric::Hamming, twins.collect(), 1, 1)
}

pub fn run(rows: usize, trials: u64) -> Outcome {
    let mut outcome = Outcome { rows, trials, ..Outcome::default() };
    for seed in 0..trials {
        let tables = instance(rows, seed);
        let (judge, wanted) = (Truth::new(&tables, TOLERANCE), tables.remote[tables.common].vector.canonical());
        let is_exact = |differences: &[Difference]| {
            judge.accepts(differences) && differences.iter().any(|found| found.row().vector.canonical() == wanted)
        };
        let decoded = judge.try_sketch(CAPACITY, seed, &mut outcome.sketch);
        outcome.sketch_exact += u64::from(decoded.as_deref().is_some_and(is_exact));
        let live = tables.live(TOLERANCE, seed);
        outcome.live_exact += u64::from(is_exact(&live.differences));
        outcome.live_bytes.push(live.bytes);
        if seed == 0 {
            outcome.sketch_bytes = sketch_bytes(&tables.sketch(Some(TOLERANCE), CAPACITY, seed));
        }
    }
    outcome
}

pub fn sweep(trials: u64) -> Vec<Outcome> {
    [(16, 25), (128, 25), (1024, 25), (8192, 5), (65_536, 1)].map(|(rows, times)| run(rows, times * trials)).into()
}
