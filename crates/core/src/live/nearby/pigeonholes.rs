//! An index of rows by their own numbers, in which a row always shares a key with any that is near it.

use ahash::{AHashMap, AHashSet};

use crate::live::Settings;
use crate::metric::Metric;
use crate::random::{derive, hash, mix};
use crate::row::Row;
use crate::vector::Coords;

/// A grid is on the best few of this many axes of each part, as so many rows show. A row probes two cells an axis.
const AXES: usize = 3;
const TRIED: usize = 64;

/// A cell is at least this many tolerances wide, so that rounding cannot take a reach across three.
const CELL_TOLERANCES: f64 = 8.0;

/// A bit string has at most this many keys, and each takes this many bytes in the index.
const MOST_KEYS: f64 = 256.0;
const KEY_BYTES: f64 = 64.0;

/// In probes of the index: what a true distance costs, and what lanes cost for each query.
const DISTANCE_COST: f64 = 4.0;
const LANES_COST: f64 = 0.25;

/// A crowd's number, and one of its rows.
pub type Member<'a> = (usize, &'a Row<'a>);

pub struct Pigeonholes {
    keying: Keying,
    /// Each key's latest link. A link is a crowd, and the link before it.
    heads: AHashMap<u64, u32>,
    links: Vec<(u32, Option<u32>)>,
    keys: Vec<u64>,
}

enum Keying {
    Grid(Vec<Axis>),
    Blocks(Blocks),
}

impl Pigeonholes {
    /// Under ℓ1 and ℓ2, no coordinate of a near row differs by more than the tolerance.
    pub fn by_coordinates(settings: &Settings, members: &[Member<'_>]) -> Pigeonholes {
        let sample: Vec<_> = members.iter().step_by(members.len().div_ceil(TRIED)).map(|&(_, row)| row).collect();
        let mut axes = Vec::new();
        for (part, (space, vector)) in settings.spaces().zip(sample[0].vectors()).enumerate() {
            let indexes: Vec<usize> = match &vector.coords {
                _ if ![Metric::L1, Metric::L2].contains(&space.metric) || space.tolerance.is_exact() => continue,
                Coords::Sparse(sparse) => sparse.indexes.iter().take(TRIED).map(|&index| index as usize).collect(),
                dense => (0..dense.len().min(TRIED)).collect(),
            };
            axes.extend(indexes.into_iter().map(|index| Axis::new(part, index, space.tolerance.get())));
        }
        let cells = |axis: &Axis| sample.iter().map(|row| axis.cell(row, 0.0)).collect::<AHashSet<_>>().len();
        axes.sort_by_cached_key(|axis| std::cmp::Reverse(cells(axis)));
        axes.truncate(AXES);
        Pigeonholes::new(Keying::Grid(axes), settings, members)
    }

    /// `None` if no part is a bit string whose blocks would cost less than lanes do.
    pub fn by_bits(settings: &Settings, members: &[Member<'_>]) -> Option<Pigeonholes> {
        let (part, space) =
            settings.spaces().enumerate().find(|(_, it)| it.metric == Metric::Hamming && !it.tolerance.is_exact())?;
        let bits = members.iter().map(|(_, row)| coords(row, part).len()).max()?;
        let most_keys = MOST_KEYS.min(settings.memory as f64 / 4.0 / KEY_BYTES / members.len() as f64);
        let blocks = Blocks::cheapest(part, bits, space.tolerance.get() as usize, members.len(), most_keys)?;
        Some(Pigeonholes::new(Keying::Blocks(blocks), settings, members))
    }

    fn new(keying: Keying, settings: &Settings, members: &[Member<'_>]) -> Pigeonholes {
        let mut index = Pigeonholes { keying, heads: AHashMap::new(), links: Vec::new(), keys: Vec::new() };
        let mut sorted = members.to_vec();
        sorted.sort_by_key(|&(crowd, _)| crowd);
        for (crowd, row) in sorted {
            index.set_keys(settings, row, false);
            for &key in &index.keys {
                let head = index.heads.get(&key).copied();
                if head.is_none_or(|head| index.links[head as usize].0 != crowd as u32) {
                    index.heads.insert(key, index.links.len() as u32);
                    index.links.push((crowd as u32, head));
                }
            }
        }
        index
    }

    /// Adds the crowds that may have a member near this row, some of them more than once.
    pub fn find(&mut self, settings: &Settings, row: &Row<'_>, hits: &mut Vec<usize>) {
        self.set_keys(settings, row, true);
        for key in &self.keys {
            let mut link = self.heads.get(key).copied();
            while let Some((crowd, earlier)) = link.map(|link| self.links[link as usize]) {
                hits.push(crowd as usize);
                link = earlier;
            }
        }
    }

    fn set_keys(&mut self, settings: &Settings, row: &Row<'_>, is_probe: bool) {
        let (record, keys) = (settings.layout.hashes(&row.record, settings.seed).1, &mut self.keys);
        keys.clear();
        match &mut self.keying {
            Keying::Blocks(blocks) => blocks.keys(row, record, keys),
            Keying::Grid(axes) => {
                keys.push(record);
                for axis in axes.iter() {
                    let reach = if is_probe { axis.reach } else { 0.0 };
                    let [low, high] = [-reach, reach].map(|shift| axis.cell(row, shift));
                    for index in 0..keys.len() {
                        if high != low {
                            keys.push(mix(keys[index] ^ mix(high)));
                        }
                        keys[index] = mix(keys[index] ^ mix(low));
                    }
                }
            }
        }
    }
}

fn coords<'a>(row: &'a Row<'_>, part: usize) -> &'a Coords<'a> {
    &row.vectors().nth(part).expect("a row has each part").coords
}

struct Axis {
    part: usize,
    index: usize,
    /// The tolerance, and a little for the rounding of a distance.
    reach: f64,
    /// A power of two, so that dividing by it is exact however large a coordinate is.
    width: f64,
}

impl Axis {
    fn new(part: usize, index: usize, tolerance: f64) -> Axis {
        let width = libm::exp2(libm::log2(CELL_TOLERANCES * tolerance).ceil());
        Axis { part, index, reach: tolerance * 1.001, width }
    }

    /// That of a row's coordinate after a shift. Rows that lack it, or whose is not finite, share one.
    fn cell(&self, row: &Row<'_>, shift: f64) -> u64 {
        let coordinate = match coords(row, self.part) {
            Coords::F32(xs) => xs.get(self.index).map(|&x| f64::from(x)),
            Coords::F64(xs) => xs.get(self.index).copied(),
            Coords::Sparse(it) => Some(it.indexes.binary_search(&(self.index as u32)).map_or(0.0, |at| it.values[at])),
            Coords::Null | Coords::Bits { .. } => None,
        };
        let shifted = coordinate.filter(|x| x.is_finite()).map(|x| (x + shift).clamp(f64::MIN, f64::MAX));
        shifted.map_or(0, |x| ((x / self.width).floor() + 0.0).to_bits())
    }
}

/// Bits are dealt into blocks. Strings that differ in `t` bits agree in all but `t` blocks, so each choice of that many
/// to leave out makes a key.
struct Blocks {
    part: usize,
    /// For each block, its bits in as many bytes as there are blocks, after which the deal repeats.
    masks: Vec<Vec<u8>>,
    /// For each key, the blocks that make it.
    choices: Vec<Vec<usize>>,
    hashes: Vec<u64>,
    masked: Vec<u8>,
}

impl Blocks {
    /// More blocks make more keys, each longer and so shared with fewer of the queries.
    fn cheapest(part: usize, bits: usize, differing: usize, queries: usize, most_keys: f64) -> Option<Blocks> {
        let keys = |kept: usize| (1..=kept).map(|n| (differing + n) as f64 / n as f64).product::<f64>();
        let cost = |kept: usize| {
            let key_bits = (bits * kept) as f64 / (differing + kept) as f64;
            keys(kept) * (1.0 + DISTANCE_COST * queries as f64 / libm::exp2(key_bits))
        };
        let affordable = (1..=bits.checked_sub(differing)?.min(TRIED)).take_while(|&kept| keys(kept) <= most_keys);
        let kept = affordable.min_by(|&a, &b| cost(a).total_cmp(&cost(b)))?;
        if cost(kept) > LANES_COST * queries as f64 {
            return None;
        }
        let count = differing + kept;
        let byte = |block, at: usize| (0..8).fold(0, |byte, bit| byte << 1 | u8::from((8 * at + bit) % count == block));
        let masks = (0..count).map(|block| (0..count).map(|at| byte(block, at)).collect()).collect();
        let longer = |choice: Vec<usize>| {
            (choice.last().map_or(0, |last| last + 1)..count).map(move |next| [&choice[..], &[next]].concat())
        };
        let mut choices = vec![Vec::new()];
        for left in (0..kept).rev() {
            choices = choices.into_iter().flat_map(longer).filter(|it| it[it.len() - 1] + left < count).collect();
        }
        Some(Blocks { part, masks, choices, hashes: Vec::new(), masked: Vec::new() })
    }

    fn keys(&mut self, row: &Row<'_>, record: u64, keys: &mut Vec<u64>) {
        let Coords::Bits { bytes, .. } = coords(row, self.part) else { return keys.push(record) };
        self.hashes.clear();
        for (mask, block) in self.masks.iter().zip(0..) {
            self.masked.clear();
            self.masked.extend(bytes.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte & mask));
            self.hashes.push(hash(&self.masked, derive(record, block)));
        }
        keys.extend(self.choices.iter().map(|blocks| blocks.iter().fold(0, |key, &block| key ^ self.hashes[block])));
    }
}
