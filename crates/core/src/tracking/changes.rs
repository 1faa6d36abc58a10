//! What some written keys have changed: the rows that now have their hashes, and what that does to any total.

use super::page::{BITS, Entry, Page, ROOT, Total, node_of, under};
use super::{Key, Pages, Scheme};
use crate::error::reserve;
use crate::table::Table;
use crate::{Result, interrupt};

/// All rows of one hash are replaced together, so two spellings of a key and two keys of one hash need no care.
#[derive(Default)]
pub(super) struct Changes {
    /// Sorted, and distinct.
    hashes: Vec<u64>,
    /// For each, what it and all before it add to the stored rows.
    running: Vec<Total>,
    /// Sorted by hash.
    entries: Vec<Entry>,
}

impl Changes {
    pub fn read(
        table: &mut dyn Table,
        pages: &(impl Pages + ?Sized),
        scheme: &Scheme,
        mut keys: Vec<Key>,
    ) -> Result<Self> {
        let mut hashes: Vec<u64> = keys.iter().map(|key| scheme.hash(key)).collect();
        hashes.sort_unstable();
        hashes.dedup();
        let mut running = Vec::with_capacity(hashes.len());
        let (mut node, mut leaf) = (0, Vec::new());
        for &hash in &hashes {
            interrupt::check();
            if node == 0 || node_of(hash, u64::ilog2(node)) != node {
                (node, leaf) = find_leaf(pages, scheme, hash, node.max(ROOT).ilog2())?;
            }
            let stored = of_hash(&leaf, hash);
            keys.extend(stored.iter().map(|entry| entry.key.clone()));
            running.push(Total::of(stored));
        }
        keys.sort_unstable();
        keys.dedup();

        let mut entries = Vec::new();
        table.summarise_keys(&scheme.recipe(), &keys, &mut |summary, _| {
            let entry = Entry::of_summary(summary)?;
            if hashes.binary_search(&entry.hash).is_ok() {
                reserve(&mut entries, 1)?;
                entries.push(entry);
            }
            Ok(())
        })?;
        entries.sort_unstable_by_key(|entry| entry.hash);
        let mut sum = Total::default();
        for (total, &hash) in running.iter_mut().zip(&hashes) {
            sum = sum + Total::of(of_hash(&entries, hash)) - *total;
            *total = sum;
        }
        Ok(Changes { hashes, running, entries })
    }

    /// Rows that no page has yet, sorted by hash.
    pub fn of_new(entries: Vec<Entry>) -> Changes {
        Changes { entries, ..Changes::default() }
    }

    /// How many keys were written.
    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    /// Whether any of them is under a node.
    pub fn are_under(&self, node: u64) -> bool {
        !under(&self.hashes, node, |&hash| hash).is_empty() || !self.entries(node).is_empty()
    }

    /// What they add to the stored total of a node. Not for [`Changes::of_new`].
    pub fn gain(&self, node: u64) -> Total {
        let range = under(&self.hashes, node, |&hash| hash);
        let before = |index: usize| index.checked_sub(1).map_or_else(Total::default, |last| self.running[last]);
        before(range.end) - before(range.start)
    }

    /// The rows that they bring to a node.
    pub fn entries(&self, node: u64) -> &[Entry] {
        &self.entries[under(&self.entries, node, |entry| entry.hash)]
    }

    /// Brings a stored leaf up to date.
    pub fn apply(&self, node: u64, leaf: &mut Vec<Entry>) {
        if self.are_under(node) {
            let replaced = &self.hashes[under(&self.hashes, node, |&hash| hash)];
            leaf.retain(|entry| replaced.binary_search(&entry.hash).is_err());
            leaf.extend_from_slice(self.entries(node));
            leaf.sort_by_key(|entry| entry.hash);
        }
    }
}

fn of_hash(sorted: &[Entry], hash: u64) -> &[Entry] {
    &sorted[sorted.partition_point(|entry| entry.hash < hash)..sorted.partition_point(|entry| entry.hash <= hash)]
}

/// The leaf that a hash is under, which may be empty. Hashes are even, so most leaves have the depth of the last, and
/// trying that first spares the branches above.
fn find_leaf(pages: &(impl Pages + ?Sized), scheme: &Scheme, hash: u64, mut depth: u32) -> Result<(u64, Vec<Entry>)> {
    let mut is_under_branch = false;
    loop {
        let node = node_of(hash, depth);
        match Page::load(pages, scheme, node)? {
            Page::Branch(_) => (depth, is_under_branch) = (depth + BITS, true),
            Page::Leaf(entries) if entries.is_empty() && depth > 0 && !is_under_branch => depth -= BITS,
            Page::Leaf(entries) => return Ok((node, entries)),
        }
    }
}
