//! Summaries: the few bytes that a scan keeps of each row, so that only suspects are read again.

pub mod checksum;
pub mod lanes;
mod lenses;
pub mod stable;
mod stretch;

use serde::{Deserialize, Serialize};

pub use stretch::{MOST_STRETCH, Stretch};

use crate::metric::Metric;
use crate::row::{Layout, Row};
use crate::sketch::{Namer, Shape};
use crate::space::Space;
use crate::tracking::Basis;
use crate::{Error, Result};
use checksum::Checksummer;
use lanes::Locator;

/// Which summary a scan should keep.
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
    /// Its tolerant checksum on a tracked table's basis, and then its key. The metric is that of the first part.
    Entry { metric: Metric, basis: Basis },
}

pub enum Summariser {
    Id(Box<Namer>),
    Checksum(Box<Checksummer>),
    Lanes(Box<Locator>),
    Address,
    Entry(Box<Checksummer>),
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
            Recipe::Entry { metric, ref basis } => {
                let (&tolerance, more) =
                    basis.tolerances.split_first().ok_or_else(|| Error::protocol("a basis has no tolerance"))?;
                let mut layout = layout.clone();
                layout.more.iter_mut().zip(more).for_each(|(part, &tolerance)| part.space.tolerance = tolerance);
                Summariser::Entry(Box::new(Checksummer::new(layout, Space { metric, tolerance }, basis.seed)))
            }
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
            Summariser::Entry(checksummer) => checksummer.summarise_with_key(row, out),
        }
    }
}

/// Ends a summary with about how many bytes the row takes in a message.
#[inline]
fn put_width(row: &Row<'_>, out: &mut Vec<u8>) {
    out.extend((row.width() as u32).to_le_bytes());
}
