//! How decoding looks up the local rows that a sketch has named.

use ahash::AHashMap;

use super::region::is_mark;
use super::{Plan, Shape};
use crate::Result;
use crate::difference::Found;
use crate::error::reserve;
use crate::table::{Address, Recipe, Table};

pub trait Local {
    /// Each local row's id in a layer, followed by its mark if it has one.
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>>;

    /// The local rows that have one of `ids` in a layer. Of a great many with one id, some may be left out.
    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<Found>>;
}

/// No decode takes more rows than this from one id.
pub(super) fn most_rows_of_an_id(plan: &Plan) -> usize {
    plan.room + 1024
}

/// Each row's id in the finest layer, then any mark, each with the row's address.
pub type Roster = Vec<(u64, Address)>;

/// A [`Local`] over a table.
pub struct Scanned<'a> {
    table: &'a mut dyn Table,
    shape: &'a Shape,
    roster: Option<&'a [(u64, Address)]>,
}

impl<'a> Scanned<'a> {
    /// A [`Roster`], if sketching the table kept one, saves a second scan.
    pub fn new(table: &'a mut dyn Table, shape: &'a Shape, roster: Option<&'a [(u64, Address)]>) -> Self {
        Scanned { table, shape, roster }
    }

    fn each_id(&mut self, layer: usize, mut visit: impl FnMut(u64, Address) -> Result<()>) -> Result<()> {
        if let (0, Some(roster)) = (layer, self.roster) {
            return roster.iter().try_for_each(|&(id, address)| visit(id, address));
        }
        let recipe = Recipe::Id { shape: self.shape.clone(), layer };
        self.table.summarise(&recipe, &mut |summary, address| {
            summary.as_chunks().0.iter().try_for_each(|&word| visit(u64::from_le_bytes(word), address))
        })
    }
}

impl Local for Scanned<'_> {
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        reserve(&mut ids, self.roster.map_or(0, <[_]>::len))?;
        self.each_id(layer, |id, _| reserve(&mut ids, 1).map(|()| ids.push(id)))?;
        Ok(ids)
    }

    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<Found>> {
        let most = most_rows_of_an_id(&self.shape.plan(layer)?);
        let mut counts: AHashMap<u64, usize> = ids.iter().map(|&id| (id, 0)).collect();
        let (mut addresses, mut found) = (Vec::new(), Vec::new());
        self.each_id(layer, |id, address| {
            if !is_mark(id)
                && let Some(count) = counts.get_mut(&id).filter(|count| **count < most)
            {
                *count += 1;
                addresses.push(address);
            }
            Ok(())
        })?;
        self.table.fetch(Some(&addresses), &mut |row, address| {
            reserve(&mut found, 1).map(|()| found.push(Found { row: row.into_owned(), address }))
        })?;
        Ok(found)
    }
}
