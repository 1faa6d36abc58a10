//! What a keyed run keeps of a row, and the sums of a roster over the nodes of the tree.

use std::ops::{Range, RangeInclusive};

use super::Settings;
use super::descent::Split;
use super::roster::{Entry, Roster, Slotted};
use crate::row::Address;
use crate::simd::LANES;
use crate::summary::Recipe;
use crate::summary::checksum::Checksum;
use crate::table::Table;
use crate::tracking::hashes;
use crate::wire::Reader;
use crate::{Error, Result};

pub struct Keyed {
    pub key: u64,
    address: Address,
    /// The row's own, until sorting makes it the sum of all up to this row.
    checksum: Checksum,
}

impl Keyed {
    pub fn new(key: u64, address: Address, checksum: Checksum) -> Keyed {
        Keyed { key, address, checksum }
    }
}

impl Slotted for Keyed {
    const BUDGET: usize = 64;

    fn slot(&self) -> u64 {
        self.key
    }
}

impl Entry for Keyed {
    fn recipe(settings: &Settings) -> Recipe {
        match settings.basis.clone() {
            Some(basis) => Recipe::Entry { metric: settings.space.metric, basis },
            None => Recipe::Checksum { space: settings.space, seed: settings.seed },
        }
    }

    #[inline]
    fn read(summary: &mut Reader<'_>, address: Address) -> Result<Keyed> {
        Ok(Keyed { key: summary.word()?, address, checksum: summary.array()? })
    }

    fn address(&self) -> Address {
        self.address
    }
}

impl Roster<Keyed> {
    /// Sorts by key hash, which makes every node of the tree a range, and refuses a key that is not unique.
    pub fn sort(&mut self, table: &mut dyn Table) -> Result<()> {
        sort_by_hash(&mut self.entries, 56);
        let (mut sum, mut previous, mut repeats) = ([0u8; LANES], None, false);
        for entry in &mut self.entries {
            sum = std::array::from_fn(|i| sum[i].wrapping_add(entry.checksum[i]));
            entry.checksum = sum;
            repeats |= previous.replace(entry.key) == Some(entry.key);
        }
        if repeats { table.check_key() } else { Ok(()) }
    }

    /// The checksum of a range of the sorted rows.
    pub fn sum(&self, range: Range<usize>) -> Checksum {
        let [before, through] = [range.start, range.end]
            .map(|end| end.checked_sub(1).map_or([0; LANES], |last| self.entries[last].checksum));
        std::array::from_fn(|i| through[i].wrapping_sub(before[i]))
    }

    /// The ranges of a node's children, in order.
    pub fn children(&self, split: Split) -> Result<impl Iterator<Item = Range<usize>>> {
        let mut start = None;
        Ok(children(split)?.map(move |hashes| {
            let first = start.unwrap_or_else(|| self.entries.partition_point(|entry| entry.key < *hashes.start()));
            first..*start.insert(first + self.entries[first..].partition_point(|entry| entry.key <= *hashes.end()))
        }))
    }
}

/// The key hashes under each child of a node, in order.
pub fn children(split: Split) -> Result<impl Iterator<Item = RangeInclusive<u64>>> {
    let depth = split.node.checked_ilog2().map(|depth| depth + u32::from(split.bits));
    if split.bits > 8 || !matches!(depth, Some(1..64)) {
        return Err(Error::protocol(format_args!("there is no {split:?}")));
    }
    Ok((0..1 << split.bits).map(move |child| hashes(split.node << split.bits | child)))
}

/// Sorts in place by the byte of the key at `shift`, then each part by the bytes after it. On hashes, this takes half
/// the time of comparing.
fn sort_by_hash(entries: &mut [Keyed], shift: u32) {
    if entries.len() < 256 || shift == 0 {
        return entries.sort_unstable_by_key(|entry| entry.key);
    }
    crate::interrupt::check();
    let byte = |entry: &Keyed| usize::from((entry.key >> shift) as u8);
    let mut ends = [0; 256];
    entries.iter().for_each(|entry| ends[byte(entry)] += 1);
    (1..256).for_each(|part| ends[part] += ends[part - 1]);
    let starts: [usize; 256] = std::array::from_fn(|part| if part == 0 { 0 } else { ends[part - 1] });
    // Each swap puts one entry in its part for good. Sweeping, and not following cycles, lets the loads overlap.
    let mut next = starts;
    while next != ends {
        for part in 0..256 {
            for index in next[part]..ends[part] {
                let target = byte(&entries[index]);
                entries.swap(index, next[target]);
                next[target] += 1;
            }
        }
    }
    starts.into_iter().zip(ends).for_each(|(start, end)| sort_by_hash(&mut entries[start..end], shift - 8));
}

/// Eight bits of a key hash, which spare most comparisons within a list.
pub fn tag(key: u64) -> u8 {
    key as u8
}
