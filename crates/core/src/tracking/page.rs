//! The pages of the trie, and their bytes. docs/tracking.md specifies those.

use std::ops::{Add, RangeInclusive, Sub};

use super::{Key, Pages, Scheme};
use crate::error::Cause;
use crate::summary::checksum::Checksum;
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{Error, Result};

pub(super) const ROOT: u64 = 1;

/// A branch tells its children apart by this many bits of the key hash.
pub(super) const BITS: u32 = 4;
pub(super) const FANOUT: usize = 1 << BITS;

/// A node this deep is never split. Only rows that share a key get there.
const MOST_DEPTH: u32 = 56;

/// A leaf is split past this size, at which two fit in a block of PostgreSQL's.
const LEAF_BYTES: usize = 4000;

const LEAF: u8 = 0;
const BRANCH: u8 = 1;

/// What is kept of a row.
#[derive(Clone)]
pub struct Entry {
    /// Of the key. It is not stored.
    pub hash: u64,
    pub key: Key,
    pub checksum: Checksum,
    /// About how many bytes the row takes in a message.
    pub width: u32,
}

impl Entry {
    /// Reads a summary of [`Recipe::Entry`](crate::summary::Recipe::Entry).
    pub fn of_summary(summary: &[u8]) -> Result<Entry> {
        let mut reader = Reader::new(summary);
        let (hash, checksum, width) = (reader.word()?, reader.array()?, u32::from_le_bytes(reader.array()?));
        Ok(Entry { hash, key: reader.rest().into(), checksum, width })
    }
}

/// The sum of some rows, or the difference of two such sums: all of its fields wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Total {
    pub rows: u64,
    pub width: u64,
    /// How many rows have the key hash of an earlier one.
    pub repeats: u64,
    pub checksum: Checksum,
}

impl Total {
    /// Of sorted entries that hold all rows of their hashes.
    pub(super) fn of(entries: &[Entry]) -> Total {
        running(entries).last().unwrap_or_default()
    }

    #[inline]
    fn join(self, other: Total, word: fn(u64, u64) -> u64, lane: fn(u8, u8) -> u8) -> Total {
        Total {
            rows: word(self.rows, other.rows),
            width: word(self.width, other.width),
            repeats: word(self.repeats, other.repeats),
            checksum: std::array::from_fn(|i| lane(self.checksum[i], other.checksum[i])),
        }
    }
}

impl Add for Total {
    type Output = Total;

    #[inline]
    fn add(self, other: Total) -> Total {
        self.join(other, u64::wrapping_add, u8::wrapping_add)
    }
}

impl Sub for Total {
    type Output = Total;

    #[inline]
    fn sub(self, other: Total) -> Total {
        self.join(other, u64::wrapping_sub, u8::wrapping_sub)
    }
}

/// The total of sorted entries up to and including each.
pub(super) fn running(entries: &[Entry]) -> impl Iterator<Item = Total> {
    entries.iter().scan((Total::default(), None), |(total, previous), entry| {
        let repeats = u64::from(previous.replace(entry.hash) == Some(entry.hash));
        *total = *total + Total { rows: 1, width: entry.width.into(), repeats, checksum: entry.checksum };
        Some(*total)
    })
}

/// A node with no rows has no page, and reads as an empty leaf.
pub(super) enum Page {
    /// In the order of their hashes.
    Leaf(Vec<Entry>),
    Branch(Box<[Total; FANOUT]>),
}

impl Page {
    pub fn load(pages: &(impl Pages + ?Sized), scheme: &Scheme, node: u64) -> Result<Page> {
        match pages.read(node)? {
            Some(bytes) => Page::from_bytes(&bytes, scheme, node).map_err(|_| damaged()),
            None => Ok(Page::Leaf(Vec::new())),
        }
    }

    fn from_bytes(bytes: &[u8], scheme: &Scheme, node: u64) -> Result<Page> {
        let mut reader = Reader::new(bytes);
        if reader.byte()? == BRANCH && node.ilog2() < MOST_DEPTH {
            let mut children = Box::<[Total; FANOUT]>::default();
            for child in children.iter_mut() {
                let (rows, width, repeats) = (reader.varint()?, reader.varint()?, reader.varint()?);
                *child = Total { rows, width, repeats, checksum: reader.array()? };
            }
            return reader.finish().map(|()| Page::Branch(children));
        }
        let mut entries = Vec::with_capacity(bytes.len() / (size_of::<Checksum>() + 4));
        while !reader.rest().is_empty() {
            let (key, checksum, width) = (reader.bytes()?, reader.array()?, reader.varint()? as u32);
            entries.push(Entry { hash: scheme.hash(key), key: key.into(), checksum, width });
        }
        let is_in_place = entries.is_sorted_by_key(|entry| entry.hash)
            && entries.iter().all(|entry| hashes(node).contains(&entry.hash));
        if is_in_place { Ok(Page::Leaf(entries)) } else { Err(damaged()) }
    }
}

pub(super) fn leaf_bytes(entries: &[Entry]) -> Vec<u8> {
    let mut out = Vec::with_capacity(LEAF_BYTES);
    out.push(LEAF);
    for entry in entries {
        put_bytes(&mut out, &entry.key);
        out.extend(entry.checksum);
        put_varint(&mut out, entry.width.into());
    }
    out
}

pub(super) fn branch_bytes(children: &[Total; FANOUT]) -> Vec<u8> {
    let mut out = vec![BRANCH];
    for child in children {
        [child.rows, child.width, child.repeats].into_iter().for_each(|number| put_varint(&mut out, number));
        out.extend(child.checksum);
    }
    out
}

/// Whether these entries belong in one leaf. No more rows than children are ever split, however long their keys are.
pub(super) fn fits_leaf(node: u64, entries: &[Entry]) -> bool {
    let mut bytes = 0;
    let fits = |entry: &Entry| {
        bytes += entry.key.len() + size_of::<Checksum>() + 3;
        bytes <= LEAF_BYTES
    };
    entries.len() <= FANOUT || node.ilog2() >= MOST_DEPTH || entries.iter().all(fits)
}

pub(super) fn child(node: u64, index: usize) -> u64 {
    node << BITS | index as u64
}

/// The key hashes under a node.
pub(crate) fn hashes(node: u64) -> RangeInclusive<u64> {
    let first = node << node.leading_zeros() << 1;
    first..=first | u64::MAX >> node.ilog2()
}

/// The node of this depth that a hash is under.
pub(super) fn node_of(hash: u64, depth: u32) -> u64 {
    (hash >> 1 | 1 << 63) >> (63 - depth)
}

/// Those of some items, sorted by their hashes, that are under a node.
pub(super) fn under<T>(items: &[T], node: u64, hash: impl Fn(&T) -> u64) -> std::ops::Range<usize> {
    let (first, last) = hashes(node).into_inner();
    items.partition_point(|item| hash(item) < first)..items.partition_point(|item| hash(item) <= last)
}

pub(super) fn damaged() -> Error {
    Cause::Prerequisite.error(
        "the tracking of the table does not agree with its rows",
        "Build it again with recon.refresh(table, rebuild => true). Until then, SET recon.use_tracking = off.",
    )
}
