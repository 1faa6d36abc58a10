//! The paper's gap protocol, in which the remote side learns the local keys as a set of sets.
//!
//! 1. The local side sends a code of its keys' hashes.
//! 2. The remote side asks for the keys that it lacks, and sends a signature of each key that only it has.
//! 3. The local side sends each key asked for as a correction to the one with the nearest signature.
//! 4. The remote side sends the rows whose keys are far from all local keys.
//!
//! Each code is charged at the least size that could decode, as if the size of each difference were known.

use ahash::AHashSet;
use recon_core::metric::Metric;

use super::family::Family;
use super::{combine, reconcile};
use crate::tables::{Edits, Tables, copy_bytes, points};

pub const ROUND_TRIPS: usize = 2;

/// A Gaussian line with cells this many tolerances wide keeps a pair at the tolerance together half of the time.
const HALVING_WIDTH: f64 = 1.47;

const ENTRY_BYTES: usize = 4;
const INDEX_BYTES: usize = 4;

/// A signature has one bit for each entry of a key.
type Signature = [u64; 4];

struct Key {
    entries: Vec<u32>,
    hash: u64,
    signature: Signature,
}

impl Key {
    fn new(entries: Vec<u32>) -> Key {
        let mut signature = Signature::default();
        entries
            .iter()
            .enumerate()
            .for_each(|(index, &entry)| signature[index / 64] |= u64::from(entry & 1) << (index % 64));
        Key { hash: combine(entries.iter().map(|&entry| entry.into())), signature, entries }
    }

    fn differing(&self, other: &Key) -> usize {
        self.entries.iter().zip(&other.entries).filter(|(a, b)| a != b).count()
    }

    fn estimate(&self, other: &Key) -> u32 {
        self.signature.iter().zip(other.signature).map(|(a, b)| (a ^ b).count_ones()).sum()
    }
}

pub fn repair(tables: &Tables, tolerance: f64, seed: u64) -> Edits {
    // By Hoeffding's bound, a far pair then agrees in over two thirds of its entries with probability 1 / rows.
    let length = (18.0 * (tables.remote.len() as f64).ln()).ceil() as usize;
    let dimensions = tables.dimensions();
    let (width, batch) = match tables.metric {
        Metric::Hamming => {
            (dimensions as f64, (0.5f64.ln() / (1.0 - tolerance / dimensions as f64).ln()).ceil() as usize)
        }
        Metric::L1 => (tolerance / std::f64::consts::LN_2, 1),
        _ => (tolerance * HALVING_WIDTH, 1),
    };
    let mut family = Family::new(tables.metric, dimensions, width, length * batch, seed);
    let mut key =
        |point| Key::new(family.hash(point).chunks(batch).map(|batch| combine(batch.iter().copied()) as u32).collect());
    let [remote, local] = [&tables.remote, &tables.local].map(|rows| Vec::from_iter(points(rows).map(&mut key)));

    let hashes = |keys: &[Key]| Vec::from_iter(keys.iter().map(|key| key.hash));
    let (differing, mut bytes) = reconcile(&hashes(&remote), &hashes(&local));
    let differing = AHashSet::from_iter(differing);
    let only = |keys: &[Key]| Vec::from_iter((0..keys.len()).filter(|&index| differing.contains(&keys[index].hash)));
    let (remote_only, local_only) = (only(&remote), only(&local));
    bytes += local_only.len() * INDEX_BYTES + remote_only.len() * length.div_ceil(8);

    let is_close = |a: &Key, b: &Key| 3 * a.differing(b) < length;
    let mut covered = vec![false; remote.len()];
    for key in local_only.iter().map(|&index| &local[index]) {
        let nearest = remote_only.iter().copied().min_by_key(|&index| remote[index].estimate(key));
        // As sets, the keys differ in two elements for each entry.
        let elements = nearest.map_or(length, |index| length.min(2 * remote[index].differing(key)));
        bytes += INDEX_BYTES + elements * ENTRY_BYTES;
        nearest.into_iter().for_each(|index| covered[index] |= is_close(&remote[index], key));
    }
    let is_far = |&index: &usize| !covered[index] && !local.iter().any(|key| is_close(&remote[index], key));
    let far: Vec<_> = remote_only.into_iter().filter(is_far).map(|index| &tables.remote[index]).collect();
    let inserted = far.iter().map(|row| row.vector.coords.clone()).collect();
    Edits { deleted: Vec::new(), inserted, bytes: bytes + copy_bytes(far) }
}
