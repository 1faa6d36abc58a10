//! What the algorithms ask of a table. The host scans, perhaps in parallel, and runs a [`Summariser`] on each row.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::live::{checksum::Checksummer, lanes::Locator};
use crate::row::{Layout, Row};
use crate::sketch::{Namer, Shape};
use crate::space::Space;

/// Finds a row again within one snapshot. Only rows with equal contents may share an address.
pub type Address = u64;

/// Every call sees the same snapshot. Rows come in any order.
pub trait Table {
    /// Visits the summary of each row.
    fn summarise(&mut self, recipe: &Recipe, visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()>;

    /// Visits once each row at one of `addresses`, or every row.
    fn fetch(
        &mut self,
        addresses: Option<&[Address]>,
        visit: &mut dyn FnMut(Row<'_>, Address) -> Result<()>,
    ) -> Result<()>;

    /// Fails if two rows share a key.
    fn check_key(&mut self) -> Result<()>;
}

/// The few bytes that a scan should keep of each row.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Recipe {
    /// Its id in one layer of a sketch, and its mark if it has one.
    Id { shape: Shape, layer: usize },
    /// Its tolerant checksum.
    Checksum { space: Space, seed: u64 },
    /// Its cell and its lanes.
    Lanes { space: Space, seed: u64 },
    /// Nothing: the address is all that is wanted.
    Address,
}

pub enum Summariser {
    Id(Box<Namer>),
    Checksum(Box<Checksummer>),
    Lanes(Box<Locator>),
    Address,
}

impl Summariser {
    pub fn new(recipe: &Recipe, layout: &Layout) -> Result<Summariser> {
        Ok(match *recipe {
            Recipe::Id { ref shape, layer } => Summariser::Id(Box::new(Namer::new(shape, layer)?)),
            Recipe::Checksum { space, seed } => {
                Summariser::Checksum(Box::new(Checksummer::new(layout.clone(), space, seed)))
            }
            Recipe::Lanes { space, seed } => Summariser::Lanes(Box::new(Locator::new(layout.clone(), space, seed))),
            Recipe::Address => Summariser::Address,
        })
    }

    /// Appends the row's summary.
    #[inline]
    pub fn summarise(&mut self, row: &Row<'_>, out: &mut Vec<u8>) {
        match self {
            Summariser::Id(namer) => namer.summarise(row, out),
            Summariser::Checksum(checksummer) => checksummer.summarise(row, out),
            Summariser::Lanes(locator) => locator.summarise(row, out),
            Summariser::Address => {}
        }
    }
}
