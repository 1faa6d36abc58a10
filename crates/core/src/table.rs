//! What the algorithms ask of a table. The host scans, perhaps in parallel, and summarises each row.

use std::rc::Rc;

use ahash::AHashMap;

use crate::Result;
use crate::difference::Found;
use crate::error::reserve;
use crate::row::{Address, Row};
use crate::sketch::{Directory, Local, Shape, is_mark, most_rows_of_an_id};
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

    /// Visits the summary of each row that has one of these sorted ids in a [`Recipe::Id`], and perhaps of others.
    fn summarise_ids(
        &mut self,
        recipe: &Recipe,
        _ids: &[u64],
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
    directory: Option<&'a Directory>,
}

impl<'a> Lookup<'a> {
    /// A [`Directory`], if sketching the table kept one, saves a second scan.
    pub fn new(table: &'a mut dyn Table, shape: &'a Shape, directory: Option<&'a Directory>) -> Self {
        Lookup { table, shape, directory }
    }

    /// With `among`, which is sorted, it may leave out the rows that have other ids.
    fn each_id(
        &mut self,
        layer: usize,
        among: Option<&[u64]>,
        mut visit: impl FnMut(u64, Address) -> Result<()>,
    ) -> Result<()> {
        if let (0, Some(directory)) = (layer, self.directory) {
            return directory.each(visit);
        }
        let recipe = Recipe::Id { shape: self.shape.clone(), layer };
        let mut visit = |summary: &[u8], address| {
            summary.as_chunks().0.iter().try_for_each(|&word| visit(u64::from_le_bytes(word), address))
        };
        match among {
            Some(ids) => self.table.summarise_ids(&recipe, ids, &mut visit),
            None => self.table.summarise(&recipe, &mut visit),
        }
    }
}

impl Local for Lookup<'_> {
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        reserve(&mut ids, self.directory.map_or(0, Directory::entries))?;
        self.each_id(layer, None, |id, _| reserve(&mut ids, 1).map(|()| ids.push(id)))?;
        Ok(ids)
    }

    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<Found>> {
        let most = most_rows_of_an_id(&self.shape.plan(layer)?);
        let mut counts: AHashMap<u64, usize> = ids.iter().map(|&id| (id, 0)).collect();
        let (mut addresses, mut found, mut sorted) = (Vec::new(), Vec::new(), ids.to_vec());
        sorted.sort_unstable();
        // Few of a table's ids are wanted, and their low bits turn most of the others away for less than a hash.
        let mut may_be_wanted = vec![false; 1 << u16::BITS];
        ids.iter().for_each(|&id| may_be_wanted[usize::from(id as u16)] = true);
        self.each_id(layer, Some(&sorted), |id, address| {
            if may_be_wanted[usize::from(id as u16)]
                && !is_mark(id)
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
