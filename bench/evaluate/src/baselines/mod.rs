//! What the product is measured against. Where a baseline needs knowledge that a real run would lack, it is given it.

pub mod algorithm_one;
mod family;
pub mod four_rounds;
pub mod quadtree;

use recon_core::iblt::{Iblt, Name, id_from};
use recon_core::live::rateless::{self, SYMBOL_BYTES};

/// The ids, of remote rows less local rows, that a table of `buckets` buckets lists, and the remote side's table.
fn peel(remote: &[u64], local: &[u64], buckets: usize) -> (Option<Vec<Name>>, Iblt) {
    let [remote, local] = [remote, local].map(|ids| {
        let mut table = Iblt::new(buckets).expect("the table is small");
        table.insert_all(ids, None);
        table
    });
    let mut difference = remote.clone();
    difference.merge(&local, -1);
    (difference.peel(), remote)
}

/// One id for a list of hash values.
fn combine(values: impl IntoIterator<Item = u64>) -> u64 {
    id_from(values.into_iter().fold(0, recon_core::random::derive))
}

/// The ids that only one of two sets has, and the bytes of the shortest rateless code, to within 3%, that lists them.
pub fn reconcile(a: &[u64], b: &[u64]) -> (Vec<u64>, usize) {
    let [a, b] = [a, b].map(|ids| ahash::AHashSet::from_iter(ids.iter().copied()));
    // Common ids cancel in every symbol.
    let differing: Vec<u64> = a.symmetric_difference(&b).copied().collect();
    let mut count = differing.len() + 1;
    loop {
        match rateless::decode(rateless::encode(&differing, 0..count).expect("the code is small")) {
            Some(ids) => return (ids, count * SYMBOL_BYTES),
            None => count += count / 32 + 1,
        }
    }
}
