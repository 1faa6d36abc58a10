//! What the algorithms ask of a table. The host scans, perhaps in parallel, and summarises each row.

use std::rc::Rc;

use ahash::AHashMap;

use crate::Result;
use crate::difference::Found;
use crate::error::reserve;
use crate::row::{Address, Row};
use crate::sketch::{Local, Shape, is_mark, most_rows_of_an_id};
use crate::summary::Recipe;
use crate::tracking::{Key, Ledger};

/// Every call sees the same snapshot. Rows come in any order.
pub trait Table {
    /// Visits the summary of each row.
    fn summarise(&mut self, recipe: &Recipe, visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()>;

    /// Visits the summary of each row that has one of these keys, and perhaps of others.
    fn summarise_keys(
        &mut self,
        recipe: &Recipe,
        _keys: &[Key],
        visit: &mut dyn FnMut(&[u8], Address) -> Result<()>,
    ) -> Result<()> {
        self.summarise(recipe, visit)
    }

    /// Visits once each row at one of `addresses`, or every row.
    fn fetch(
        &mut self,
        addresses: Option<&[Address]>,
        visit: &mut dyn FnMut(Row<'_>, Address) -> Result<()>,
    ) -> Result<()>;

    /// Fails if two rows share a key.
    fn check_key(&mut self) -> Result<()>;

    /// The checksums that it keeps, if a run may trust them.
    fn ledger(&self) -> Option<Rc<Ledger>> {
        None
    }
}

/// A [`Local`] over a table.
pub struct Lookup<'a> {
    table: &'a mut dyn Table,
    shape: &'a Shape,
    directory: Option<&'a [(u64, Address)]>,
}

impl<'a> Lookup<'a> {
    /// A [`crate::sketch::Directory`], if sketching the table kept one, saves a second scan.
    pub fn new(table: &'a mut dyn Table, shape: &'a Shape, directory: Option<&'a [(u64, Address)]>) -> Self {
        Lookup { table, shape, directory }
    }

    fn each_id(&mut self, layer: usize, mut visit: impl FnMut(u64, Address) -> Result<()>) -> Result<()> {
        if let (0, Some(directory)) = (layer, self.directory) {
            return directory.iter().try_for_each(|&(id, address)| visit(id, address));
        }
        let recipe = Recipe::Id { shape: self.shape.clone(), layer };
        self.table.summarise(&recipe, &mut |summary, address| {
            summary.as_chunks().0.iter().try_for_each(|&word| visit(u64::from_le_bytes(word), address))
        })
    }
}

impl Local for Lookup<'_> {
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        reserve(&mut ids, self.directory.map_or(0, <[_]>::len))?;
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
