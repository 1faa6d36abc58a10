//! Tolerant checksums, which add up over any group of rows.
//!
//! A row's checksum is its 32 lanes, rotated by its key, plus a pseudo-random offset drawn from its key and other
//! columns. In a sum, drift grows as the square root of the number of rows, while one real change stands out whole.

use super::lenses::Lenses;
use super::{Stretch, put_width};
use crate::lsh::Projection;
use crate::random::derive;
use crate::row::{Layout, Row};
use crate::simd::{LANES, round, vectorised};
use crate::space::{Embedder, Space};

/// One byte a lane, in 64ths of the radius, modulo 4 radii.
pub type Checksum = [u8; LANES];
const STEPS: f64 = 64.0;

/// The top four bits of each lane, which is what is sent.
pub type Coarse = [u8; LANES / 2];

/// The squared lanes of a pair at the tolerance sum to a χ² of 32 degrees, in squared radii. These are its quantiles
/// for 3e-8 and 4.3e-7: a change gets a fresh chance to pass at each of up to 18 levels of groups, and once as a row.
pub const GROUP_QUANTILE: f64 = 5.4;
pub const ROW_QUANTILE: f64 = 6.6;

pub struct Checksummer {
    layout: Layout,
    space: Space,
    seed: u64,
    /// Steps in a unit of distance, over the √32 that normalises the rotation.
    scale: f64,
    embedder: Embedder,
    projection: Projection,
    stretch: Stretch,
    parts: Option<Lenses>,
    scratch: Vec<u8>,
}

impl Checksummer {
    pub fn new(layout: Layout, space: Space, seed: u64) -> Checksummer {
        let (embedder, projection) = (Embedder::new(space), Projection::new(seed));
        let scale = STEPS / space.radius() / (LANES as f64).sqrt();
        let (stretch, parts) = (Stretch::new(layout.edition, seed), Lenses::new(&layout, space, None, seed));
        Checksummer { layout, space, seed, scale, embedder, projection, stretch, parts, scratch: Vec::new() }
    }

    /// The hash of the row's key, and its checksum.
    #[inline(always)]
    pub fn checksum(&mut self, row: &Row<'_>) -> (u64, Checksum) {
        let (key, record) = self.layout.hashes(&row.record, self.seed);
        if let Some(all) = self.parts.as_mut().map(|parts| parts.gather(row, record, true)) {
            return (key, rotate(&all.lanes, &self.stretch, derive(key, 0), STEPS / (LANES as f64).sqrt(), all.exact));
        }
        let Some(point) = self.embedder.place(&row.vector.coords) else {
            return (key, offsets(row.fingerprint(&self.layout, self.seed, &mut self.scratch)));
        };
        let scale = self.scale * self.space.slack(point.dimensions());
        let offset_hash = row.vector.exact_part(record, point.dimensions());
        (key, rotate(self.projection.lanes(&point), &self.stretch, derive(key, 0), scale, offset_hash))
    }

    /// Appends the key's hash, the checksum and the row's width.
    #[inline(always)]
    pub fn summarise(&mut self, row: &Row<'_>, out: &mut Vec<u8>) {
        let (key, checksum) = self.checksum(row);
        out.extend_from_slice(&key.to_le_bytes());
        out.extend_from_slice(&checksum);
        put_width(row, out);
    }

    /// The same, and then the key.
    #[inline(never)]
    pub fn summarise_with_key(&mut self, row: &Row<'_>, out: &mut Vec<u8>) {
        self.summarise(row, out);
        out.extend_from_slice(self.layout.key_of(&row.record));
    }
}

/// Pseudo-random bytes from a hash.
#[inline(always)]
pub(crate) fn offsets<const N: usize>(hash: u64) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.as_chunks_mut().0.iter_mut().zip(0..).for_each(|(chunk, n)| *chunk = derive(hash, n).to_le_bytes());
    bytes
}

vectorised! {
    /// Random signs, a Hadamard transform, and fresh signs. With signs alone, two rows that swapped their vectors
    /// would cancel too often.
    fn rotate(lanes: &[f64; LANES], stretch: &Stretch, signs: u64, scale: f64, offset_hash: u64) -> Checksum {
        let (lanes, offsets): (_, Checksum) = (stretch.apply(lanes), offsets(offset_hash));
        let flip = |x: f64, bit: usize| f64::from_bits(x.to_bits() ^ (signs >> bit << 63));
        let mut xs: [f64; LANES] = std::array::from_fn(|i| flip(lanes[i], i));
        // Five identical butterflies make the transform, and each is two vector operations and a shuffle.
        for _ in 0..5 {
            let last = xs;
            for i in 0..LANES / 2 {
                (xs[2 * i], xs[2 * i + 1]) = (last[i] + last[i + LANES / 2], last[i] - last[i + LANES / 2]);
            }
        }
        std::array::from_fn(|i| offsets[i].wrapping_add(round(flip(xs[i], LANES + i) * scale) as u8))
    }
}

pub fn coarsen(checksum: &Checksum) -> Coarse {
    std::array::from_fn(|i| checksum[2 * i] >> 4 | checksum[2 * i + 1] & 0xf0)
}

/// Whether two sums are so close that nothing in them can be beyond the tolerance.
pub fn agree(local: &Checksum, remote: &Coarse, quantile: f64) -> bool {
    let squares = local.iter().enumerate().map(|(i, &lane)| {
        // The remote lane is taken to be in the middle of the 16 steps that its four bits leave open.
        let gap = lane.wrapping_sub((remote[i / 2] >> (i % 2 * 4) << 4) | 8) as i8;
        (f64::from(gap) + 0.5).powi(2)
    });
    squares.sum::<f64>() <= quantile * STEPS * STEPS
}
