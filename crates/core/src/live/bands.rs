//! Matches rows by their lanes when drift is too large for whole cells to agree.
//!
//! A band is a coarse grid on a few of the lanes. Twins share its cell often enough that a few dozen bands find nearly
//! all of them, and each band works only on the rows that the earlier ones left.

use crate::interrupt;
use crate::random::{Stream, mix};
use crate::simd::LANES;
use crate::summary::checksum::ROW_QUANTILE;
use crate::summary::lanes::{Lanes, STEPS, separation};

/// Lanes this close prove that their rows are within the tolerance.
const NEAR: i32 = (ROW_QUANTILE * STEPS * STEPS) as i32;

/// Keeps the top three bits of a lane: cells of two radii.
const CELL: u8 = 0xe0;

/// Within a cell, a row is compared with at most this many others.
const MOST_COMPARED: usize = 64;

/// Matching ends after this many bands that settled next to nothing.
const IDLE_BANDS: usize = 6;

/// Which rows have a twin on the other side.
pub struct Matches {
    pub remote: Vec<bool>,
    pub local: Vec<bool>,
}

impl Matches {
    pub fn remotes(&self) -> usize {
        self.remote.iter().filter(|&&has_twin| has_twin).count()
    }
}

/// Each side is how many rows it has, and the lanes of each by its index.
pub fn match_lanes<'a>(
    remote: (usize, impl Fn(usize) -> &'a Lanes),
    local: (usize, impl Fn(usize) -> &'a Lanes),
    seed: u64,
) -> Matches {
    pair_lanes(remote, local, seed, |_, _, _| {})
}

/// For each remote row, the closest local one that matching came across.
pub fn partners<'a>(
    remote: (usize, impl Fn(usize) -> &'a Lanes),
    local: (usize, impl Fn(usize) -> &'a Lanes),
    seed: u64,
) -> Vec<Option<u32>> {
    let mut closest = vec![(i32::MAX, None); remote.0];
    pair_lanes(remote, local, seed, |x, y, separation| {
        if separation < closest[x].0 {
            closest[x] = (separation, Some(y as u32));
        }
    });
    closest.into_iter().map(|(_, partner)| partner).collect()
}

/// `paired` gets each remote and local row that match, and their separation.
fn pair_lanes<'a>(
    (remotes, remote): (usize, impl Fn(usize) -> &'a Lanes),
    (locals, local): (usize, impl Fn(usize) -> &'a Lanes),
    seed: u64,
    mut paired: impl FnMut(usize, usize, i32),
) -> Matches {
    let mut matches = Matches { remote: vec![false; remotes], local: vec![false; locals] };
    let mut stream = Stream::new(seed, "bands");
    let (mut lanes, mut idle) = (12, 0);
    // A row is a band key, a bit that is set for local rows, and its index.
    let mut rows: Vec<u64> = (0..remotes as u64).chain((0..locals as u64).map(|index| index | 1 << 31)).collect();
    let is_local = |row: &u64| row >> 31 & 1 == 1;
    let index = |row: &u64| (row & 0x7fff_ffff) as usize;
    while idle < IDLE_BANDS && !rows.is_empty() {
        let band = Band::draw(&mut stream, lanes);
        for row in &mut rows {
            let key = band.key(if is_local(row) { local(index(row)) } else { remote(index(row)) });
            *row = key << 32 | *row & 0xffff_ffff;
        }
        rows.sort_unstable();
        let mut compared = 0;
        for cell in rows.chunk_by(|a, b| a >> 32 == b >> 32) {
            interrupt::check();
            let (remotes, locals) = cell.split_at(cell.partition_point(|row| !is_local(row)));
            // Each remote row starts at another local one, so that a crowd of copies is covered.
            for (start, x) in remotes.iter().map(index).enumerate() {
                for y in (0..locals.len().min(MOST_COMPARED)).map(|step| index(&locals[(start + step) % locals.len()]))
                {
                    compared += 1;
                    if let separation @ ..=NEAR = separation(remote(x), local(y)) {
                        paired(x, y, separation);
                        (matches.remote[x], matches.local[y]) = (true, true);
                    }
                }
            }
        }
        let before = rows.len();
        rows.retain(|row| !if is_local(row) { matches.local[index(row)] } else { matches.remote[index(row)] });
        // Fewer lanes keep more twins together, and can be afforded as the rows thin out.
        if compared < before && lanes > 2 {
            lanes -= 2;
        } else {
            lanes = if compared > 8 * before { (lanes + 2).min(LANES) } else { lanes };
            idle += usize::from((before - rows.len()) * 256 < before);
        }
    }
    matches
}

struct Band {
    shifts: Lanes,
    masks: Lanes,
}

impl Band {
    fn draw(stream: &mut Stream, lanes: usize) -> Band {
        let mut masks: Lanes = std::array::from_fn(|i| if i < lanes { CELL } else { 0 });
        (1..LANES).for_each(|i| masks.swap(i, stream.below(i + 1)));
        Band { shifts: std::array::from_fn(|_| stream.word() as u8), masks }
    }

    #[inline]
    fn key(&self, lanes: &Lanes) -> u64 {
        let cell: Lanes = std::array::from_fn(|i| lanes[i].wrapping_add(self.shifts[i]) & self.masks[i]);
        cell.as_chunks().0.iter().fold(0, |key, &bytes| mix(key ^ u64::from_le_bytes(bytes))) >> 32
    }
}
