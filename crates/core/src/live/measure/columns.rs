//! The exactly compared columns of rows that are copies of each other: which differ, and whether by a hair.

use std::collections::BTreeMap;

use ahash::AHashSet;

use super::{Distances, MOST_ROWS};
use crate::random::hash;
use crate::row::{Class, Layout, fields};

/// A few rows that differ in one column are changes, however short the table is.
pub const LEAST_ROWS: usize = 10;

/// A number drifts if its copies are this many times nearer than the numbers of different rows.
const NEARER: f64 = 100.0;

/// A column can be the key though it differs in one pair of so many, since rows may have changed.
const PAIRS_A_CHANGED_KEY: usize = 10;

/// A column that differs in most rows.
#[derive(Clone, Copy, Debug)]
pub struct Unlike {
    /// Into [`Layout::columns`].
    pub index: usize,
    /// Whether it holds numbers that are all but equal.
    pub drifts: bool,
}

/// A hash of each field of a record, with its value if that is a float or has a fraction, and else NaN.
pub struct Digest(Vec<(u64, f64)>);

pub struct Digester(Layout);

impl Digester {
    pub fn new(layout: &Layout) -> Digester {
        Digester(Layout { key: Vec::new(), others: layout.columns().cloned().collect(), ..layout.clone() })
    }

    pub fn digest(&self, record: &[u8]) -> Digest {
        let canonical = self.0.identity(record);
        let each = self.0.columns().zip(fields(&canonical)).map(|(column, field)| match field {
            Some(bytes) => (hash(bytes, 0), number(&column.class, bytes).unwrap_or(f64::NAN)),
            None => (0, f64::NAN),
        });
        Digest(each.collect())
    }
}

/// Finds the columns whose values lie under other keys on the two sides, and have not merely been edited.
#[derive(Default)]
pub struct Moves {
    /// Of the fields that differ, each one's column and hash.
    remote: AHashSet<(usize, u64)>,
    local: AHashSet<(usize, u64)>,
}

impl Moves {
    /// Rows come in no order, so of `n` values that moved about `MOST_FIELDS² / n` are seen on both sides. For a row of
    /// ten columns that is [`LEAST_ROWS`] up to four million rows.
    const MOST_FIELDS: usize = 1 << 16;

    /// Takes the two records that have one key.
    pub fn note(&mut self, digester: &Digester, remote: &[u8], local: &[u8]) {
        if self.remote.len().max(self.local.len()) < Moves::MOST_FIELDS {
            let (remote, local) = (digester.digest(remote), digester.digest(local));
            for column in remote.differing(&local) {
                self.remote.insert((column, remote.0[column].0));
                self.local.insert((column, local.0[column].0));
            }
        }
    }

    /// In order, those in which at least [`LEAST_ROWS`] values moved.
    pub fn columns(&self) -> Vec<usize> {
        let mut counts = BTreeMap::<usize, usize>::new();
        self.remote.intersection(&self.local).for_each(|&(column, _)| *counts.entry(column).or_default() += 1);
        counts.into_iter().filter(|&(_, values)| values >= LEAST_ROWS).map(|(column, _)| column).collect()
    }
}

fn number(class: &Class, bytes: &[u8]) -> Option<f64> {
    match class {
        Class::Float4 => Some(f32::from_be_bytes(bytes.try_into().ok()?).into()),
        Class::Float8 => Some(f64::from_be_bytes(bytes.try_into().ok()?)),
        Class::Number if bytes.contains(&b'.') => str::from_utf8(bytes).ok()?.parse().ok(),
        _ => None,
    }
}

impl Digest {
    pub fn differing(&self, other: &Digest) -> impl Iterator<Item = usize> {
        self.0.iter().zip(&other.0).enumerate().filter(|(_, (a, b))| a.0 != b.0).map(|(index, _)| index)
    }
}

/// Remote rows, each with its local copy.
pub struct Pairs<'a>(pub Vec<(&'a Digest, &'a Digest)>);

impl Pairs<'_> {
    pub fn count_differing(&self, index: usize) -> usize {
        self.0.iter().filter(|(remote, local)| remote.0[index].0 != local.0[index].0).count()
    }

    pub fn unlike(&self, index: usize) -> Unlike {
        let gap = |a: &Digest, b: &Digest| (a.0[index].1 - b.0[index].1).abs();
        let drift = Distances::of(self.0.iter().map(|(remote, local)| gap(remote, local))).quantile(MOST_ROWS);
        let strangers = self.0.iter().zip(&self.0[self.0.len() / 2..]);
        let apart = Distances::of(strangers.map(|(a, b)| gap(a.0, b.0))).quantile(MOST_ROWS);
        Unlike { index, drifts: drift.zip(apart).is_some_and(|(drift, apart)| NEARER * drift < apart) }
    }

    /// Whether a column could be the key: no two rows share a value, and nearly all share theirs with their copy.
    pub fn identifies(&self, index: usize) -> bool {
        let values: AHashSet<u64> = self.0.iter().map(|(remote, _)| remote.0[index].0).collect();
        values.len() == self.0.len() && PAIRS_A_CHANGED_KEY * self.count_differing(index) < self.0.len()
    }
}
