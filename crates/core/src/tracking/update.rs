//! Stores a table's entries: all of them, or those of the keys that were written.

use super::changes::Changes;
use super::page::{Entry, FANOUT, Page, ROOT, Total, branch_bytes, child, fits_leaf, leaf_bytes, under};
use super::{Key, PagesMut, Scheme};
use crate::error::reserve;
use crate::table::Table;
use crate::{Result, interrupt};

/// The memory to allow for an entry beside its key's bytes, with the allocator's share and a vector's room to grow.
const ENTRY_BUDGET: usize = 128;

/// Stores every row in pages that are empty, and returns how many there are. It scans the table once for each range of
/// hashes whose entries fit in `memory`.
pub fn build(table: &mut dyn Table, pages: &mut dyn PagesMut, scheme: &Scheme, memory: usize) -> Result<u64> {
    let (mut next, mut total) = (Some(0), Total::default());
    while let Some(first) = next {
        let (entries, last) = scan(table, scheme, first, memory)?;
        total = rewrite(pages, scheme, ROOT, &Changes::of_new(entries))?;
        next = last.checked_add(1);
    }
    Ok(total.rows)
}

/// Stores the rows of these keys as they are now. Returns how many keys were distinct, and how many rows the table has.
pub fn take_in(table: &mut dyn Table, pages: &mut dyn PagesMut, scheme: &Scheme, keys: Vec<Key>) -> Result<(u64, u64)> {
    let changes = Changes::read(table, pages, scheme, keys)?;
    Ok((changes.len() as u64, rewrite(pages, scheme, ROOT, &changes)?.rows))
}

/// The sorted entries from a hash on, as many as fit, and the last hash that they cover.
fn scan(table: &mut dyn Table, scheme: &Scheme, first: u64, memory: usize) -> Result<(Vec<Entry>, u64)> {
    let cost = |entry: &Entry| ENTRY_BUDGET + entry.key.len();
    let (mut entries, mut last, mut held) = (Vec::<Entry>::new(), u64::MAX, 0);
    table.summarise(&scheme.recipe(), &mut |summary, _| {
        let entry = Entry::of_summary(summary)?;
        if !(first..=last).contains(&entry.hash) {
            return Ok(());
        }
        held += cost(&entry);
        reserve(&mut entries, 1)?;
        entries.push(entry);
        if held > memory {
            let kept = entries.len() * 7 / 8;
            last = entries.select_nth_unstable_by_key(kept, |entry| entry.hash).1.hash;
            entries.retain(|entry| entry.hash <= last);
            // Rows of one key cannot be parted, and may then pass the limit.
            held = entries.iter().map(cost).sum::<usize>().min(memory / 8 * 7);
        }
        Ok(())
    })?;
    entries.sort_unstable_by_key(|entry| entry.hash);
    Ok((entries, last))
}

/// Brings the pages under a node up to date, and returns its total.
fn rewrite(pages: &mut dyn PagesMut, scheme: &Scheme, node: u64, changes: &Changes) -> Result<Total> {
    match Page::load(pages, scheme, node)? {
        Page::Leaf(stored) if stored.is_empty() => store(pages, node, changes.entries(node)),
        Page::Leaf(mut entries) => {
            changes.apply(node, &mut entries);
            pages.remove(node)?;
            store(pages, node, &entries)
        }
        Page::Branch(mut children) => {
            for index in (0..FANOUT).filter(|&index| changes.are_under(child(node, index))) {
                children[index] = rewrite(pages, scheme, child(node, index), changes)?;
            }
            pages.remove(node)?;
            store_branch(pages, node, &children)
        }
    }
}

/// Adds the pages of a node that has none.
fn store(pages: &mut dyn PagesMut, node: u64, entries: &[Entry]) -> Result<Total> {
    interrupt::check();
    if fits_leaf(node, entries) {
        if !entries.is_empty() {
            pages.insert(node, &leaf_bytes(entries))?;
        }
        return Ok(Total::of(entries));
    }
    let mut children = [Total::default(); FANOUT];
    for (index, total) in children.iter_mut().enumerate() {
        let child = child(node, index);
        *total = store(pages, child, &entries[under(entries, child, |entry| entry.hash)])?;
    }
    store_branch(pages, node, &children)
}

fn store_branch(pages: &mut dyn PagesMut, node: u64, children: &[Total; FANOUT]) -> Result<Total> {
    let total = children.iter().fold(Total::default(), |total, &child| total + child);
    if total.rows > 0 {
        pages.insert(node, &branch_bytes(children))?;
    }
    Ok(total)
}
