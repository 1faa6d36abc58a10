//! Checksums that are kept between runs, so that a run reads only the rows that were written or that differ.
//!
//! They are a trie of [`Pages`] over the key hash: a leaf has its rows' keys and checksums, and a branch the totals of
//! its children. The host notes the key of every row that is written. [`take_in`] reads those rows and stores the
//! result, and a [`Ledger`] reads them and lays the result over the stored pages in memory. Either gives the trie of the
//! table as it is, whenever the pages were stored.

mod changes;
mod ledger;
mod page;
mod update;

use serde::{Deserialize, Serialize};

pub use ledger::Ledger;
pub(crate) use page::hashes;
pub use page::{Entry, Total};
pub use update::{build, take_in};

use crate::Result;
use crate::metric::{Metric, Tolerance};
use crate::row::Layout;
use crate::space::Space;
use crate::summary::Recipe;

/// The fields of a row's key as the table spells them, which is how a record begins.
pub type Key = Box<[u8]>;

/// The memory to allow for a written key: its copies, its row's entry, and what that changes in the totals.
pub fn key_budget(key: &[u8]) -> usize {
    320 + 3 * key.len()
}

/// What a checksum depends on beside the row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Basis {
    pub seed: u64,
    /// One for each part.
    pub tolerances: Vec<Tolerance>,
}

impl Basis {
    pub fn of(layout: &Layout, first: Space, seed: u64) -> Basis {
        Basis { seed, tolerances: layout.spaces(first).map(|space| space.tolerance).collect() }
    }

    /// Whether its checksums tell apart all rows that differ in these spaces. Those of a smaller tolerance do.
    pub fn serves(&self, layout: &Layout, first: Space) -> bool {
        self.tolerances.len() == layout.spaces(first).count()
            && layout.spaces(first).zip(&self.tolerances).all(|(space, own)| own.get() <= space.tolerance.get())
    }
}

/// How the rows of a tracked table become entries.
#[derive(Clone)]
pub struct Scheme {
    pub layout: Layout,
    /// That of the first part.
    pub metric: Metric,
    pub basis: Basis,
}

impl Scheme {
    fn recipe(&self) -> Recipe {
        Recipe::Entry { metric: self.metric, basis: self.basis.clone() }
    }

    fn hash(&self, key: &[u8]) -> u64 {
        self.layout.hashes(key, self.basis.seed).0
    }
}

/// Where a trie is kept. A page's number is that of its node: a 1, and then the bits that its key hashes begin with.
pub trait Pages {
    fn read(&self, node: u64) -> Result<Option<Vec<u8>>>;
}

/// Its reads must see its writes.
pub trait PagesMut: Pages {
    /// Adds a page where there is none.
    fn insert(&mut self, node: u64, bytes: &[u8]) -> Result<()>;

    /// Removes a page that is there.
    fn remove(&mut self, node: u64) -> Result<()>;
}

/// Whether a scan of a table costs less than finding so many of its rows by their keys. A row by its key takes some 8
/// times as long as a row of a scan, and below the fixed number either way is over in a third of a second.
pub fn is_scan_cheaper(keys: u64, rows: u64) -> bool {
    keys > (rows / 8).max(50_000)
}
