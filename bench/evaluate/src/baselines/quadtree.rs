//! The randomly shifted quadtree of Chen et al., as the paper describes it: an IBLT of grid cells at each level, with
//! each missing point replaced by the centre of its cell in the finest level that decodes.

use ahash::AHashMap;
use recon_core::iblt::id_from;
use recon_core::metric::Metric;
use recon_core::random::{Stream, mix};

use super::peel;
use crate::data::point;
use crate::tables::{Edits, Tables, points};

/// A table's bucket holds a count, an id and a checksum, beside the coordinates of grid cells.
const BUCKET_BYTES: usize = 13;

/// Spends `budget` bytes evenly on the levels from the whole space down to about the drift of one coordinate, `drift`.
pub fn repair(tables: &Tables, drift: f64, budget: usize, seed: u64) -> Edits {
    let dimensions = tables.dimensions();
    let finest = if tables.metric == Metric::Hamming { 1.0 } else { drift };
    let sides = [&tables.remote, &tables.local].map(|rows| Vec::from_iter(points(rows).map(|point| point.numbers())));
    let all = || sides.iter().flatten().flat_map(|xs| xs.iter().copied());
    let (least, greatest) = (all().fold(f64::INFINITY, f64::min), all().fold(f64::NEG_INFINITY, f64::max));
    let levels = (((greatest - least) / finest).round() as u64).ilog2() as usize + 1;
    let column_bytes: usize = (1..=levels).map(|bits| BUCKET_BYTES + (dimensions * bits).div_ceil(8)).sum();
    let buckets = (budget / column_bytes / 4 * 4).max(4);

    let mut stream = Stream::new(seed, "quadtree");
    let axes: Vec<(u64, u64)> = (0..dimensions).map(|_| (stream.word() >> (64 - levels), stream.word() | 1)).collect();
    let place = |xs: &[f64]| -> Vec<u64> {
        xs.iter().zip(&axes).map(|(x, axis)| ((x - least) / finest + 0.5) as u64 + axis.0).collect()
    };
    let [remote, local] = sides.each_ref().map(|side| Vec::from_iter(side.iter().map(|xs| place(xs))));
    let mut repair = Edits { bytes: buckets * column_bytes, ..Edits::default() };
    for level in 0..levels {
        let id = |xs: &Vec<u64>| {
            let terms = xs.iter().zip(&axes).map(|(x, axis)| (x >> level).wrapping_mul(axis.1));
            id_from(mix(terms.fold(0, u64::wrapping_add)))
        };
        let [remote_ids, local_ids] = [&remote, &local].map(|side| Vec::from_iter(side.iter().map(id)));
        let Some(names) = peel(&remote_ids, &local_ids, buckets).0 else { continue };
        let mut counts: AHashMap<u64, i64> = names.iter().map(|name| (name.id, name.count)).collect();
        let mut take = |id: &u64, sign: i64| {
            counts.get_mut(id).filter(|count| count.signum() == sign).map(|count| *count -= sign).is_some()
        };
        let centre = |(x, axis): (&u64, &(u64, u64))| {
            let middle = (x >> level << level) as f64 + ((1u64 << level) - 1) as f64 / 2.0;
            (least + (middle - axis.0 as f64) * finest).clamp(least, greatest)
        };
        let missing = remote.iter().zip(&remote_ids).filter(|row| take(row.1, 1));
        repair.inserted = missing.map(|(xs, _)| point(tables.metric, xs.iter().zip(&axes).map(centre))).collect();
        // Of the rows in a cell, those without a twin go first, which is the best that the method could choose.
        repair.deleted = (0..local.len()).rev().filter(|&index| take(&local_ids[index], -1)).collect();
        break;
    }
    repair
}
