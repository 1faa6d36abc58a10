//! The local rows of a stock run.

use std::cell::RefCell;
use std::rc::Rc;

use recon_core::Result;
use recon_core::row::{Address, Row};
use recon_core::summary::Recipe;
use recon_core::table::Table;
use recon_sql::stock::LocalRows;

use crate::table::Scanner;

#[derive(Clone)]
pub struct OwnRows<'a> {
    scanner: Scanner<'a>,
    is_sharded: bool,
    /// On shards, conditions of which every row that has been given an address meets one. To find a row by its address
    /// alone, postgres_fdw would read them all.
    seen: Rc<RefCell<Option<Vec<String>>>>,
}

impl<'a> OwnRows<'a> {
    pub fn new(scanner: Scanner<'a>, is_sharded: bool) -> Self {
        let keeps_conditions = is_sharded && !scanner.description.layout().is_keyed();
        OwnRows { scanner, is_sharded, seen: Rc::new(RefCell::new(keeps_conditions.then(Vec::new))) }
    }

    fn meeting(&self, condition: &str, work: &mut dyn FnMut(&mut dyn Table) -> Result<()>) -> Result<()> {
        work(&mut self.scanner.with_description(&self.scanner.description.narrowed(condition)))
    }
}

impl LocalRows for OwnRows<'_> {
    fn within(&self, condition: &str, work: &mut dyn FnMut(&mut dyn Table) -> Result<()>) -> Result<()> {
        self.seen.borrow_mut().iter_mut().for_each(|seen| seen.push(condition.into()));
        self.meeting(condition, work)
    }

    fn is_at_hand(&self) -> bool {
        !self.is_sharded
    }
}

impl Table for OwnRows<'_> {
    fn summarise(&mut self, recipe: &Recipe, visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()> {
        self.seen.take();
        self.scanner.summarise(recipe, visit)
    }

    fn fetch(
        &mut self,
        addresses: Option<&[Address]>,
        visit: &mut dyn FnMut(Row<'_>, Address) -> Result<()>,
    ) -> Result<()> {
        let Some(seen) = addresses.and(self.seen.borrow().clone()) else {
            self.seen.take();
            return self.scanner.fetch(addresses, visit);
        };
        // Copies of a row have one address, and meet the same conditions.
        let mut left = addresses.unwrap_or_default().to_vec();
        for condition in seen.iter().rev() {
            let mut found = ahash::AHashSet::new();
            self.meeting(condition, &mut |table| {
                table.fetch(Some(&left), &mut |row, address| {
                    found.insert(address);
                    visit(row, address)
                })
            })?;
            left.retain(|address| !found.contains(address));
        }
        Ok(())
    }

    fn check_key(&mut self) -> Result<()> {
        self.scanner.check_key()
    }
}
