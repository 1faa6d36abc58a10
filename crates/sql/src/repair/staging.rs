//! The seam between a repair and whatever holds its rows until they are written.

use std::borrow::Cow;

use recon_core::Result;
use recon_core::difference::Found;
use recon_core::row::Row;

use crate::table::Description;
use crate::{Parameter, Statement};

/// The stores' own columns, before one for each of the description's. Their names cannot clash with a filter's.
pub const NUMBER: &str = "\"recon number\"";
pub const GROUP: &str = "\"recon group\"";
pub const TABLE: &str = "\"recon table\"";
pub const PLACE: &str = "\"recon place\"";
pub const FINGERPRINT: &str = "\"recon fingerprint\"";

/// A store's column for the description's column at `index`.
pub fn staged(index: usize) -> String {
    format!("\"recon {index}\"")
}

/// A store's columns, as SQL: the entry's number (`int8`) and group (`int4`); the `tableoid`, `ctid` and fingerprint of
/// the row that it must find; and then the description's, of their base types.
pub fn store_columns(description: &Description) -> impl Iterator<Item = String> {
    let own = [NUMBER, GROUP, TABLE, PLACE, FINGERPRINT].map(String::from);
    own.into_iter().chain((0..description.attributes().count()).map(staged))
}

/// Each has a store, in which its entries are numbered from 0.
#[derive(Clone, Copy, PartialEq)]
pub enum Pile {
    Inserts,
    Updates,
    Deletes,
}

impl Pile {
    pub const ALL: [Pile; 3] = [Pile::Inserts, Pile::Updates, Pile::Deletes];
}

/// A row of a store.
pub struct Entry<'a> {
    pub pile: Pile,
    pub number: u64,
    pub group: i32,
    /// The values to store. A delete has only its record.
    pub row: Cow<'a, Row<'static>>,
    /// The row that an update or a delete must still find unchanged.
    pub found: Option<&'a Found>,
}

/// Expressions over a row that has the description's alias and the names of its columns.
pub struct Marks {
    /// Eight bytes that change with anything that is compared. As a number they are big-endian.
    pub fingerprint: String,
    /// Is `=` only for keys that a comparison takes for one.
    pub key: String,
    /// The `bytea` that [`Staging::read_row`] reads.
    pub row: String,
    /// The values of their parameters, which are numbered from [`Marks::FIRST_PARAMETER`].
    pub parameters: Vec<Parameter>,
}

impl Marks {
    pub const FIRST_PARAMETER: usize = 4;
}

/// What the staged rows will be in the table's types.
#[derive(Default)]
pub struct Expected {
    /// The fingerprint that each inserted row and each updated row should have, by its number.
    pub inserted: Vec<u64>,
    pub updated: Vec<u64>,
    /// The wrapping sum of the fingerprints of the rows that are updated or deleted, as they are now.
    pub replaced: u64,
    /// Rows that will differ because a type is narrower, and one such column.
    pub narrowed: u64,
    pub narrowing_column: Option<String>,
    /// Whether a key is among them.
    pub narrowed_key: bool,
}

impl Expected {
    /// Notes the next entry of a pile, and the first column that cannot hold its value.
    pub fn add(&mut self, pile: Pile, fingerprint: u64, narrowing: Option<&String>, description: &Description) {
        if pile == Pile::Inserts { &mut self.inserted } else { &mut self.updated }.push(fingerprint);
        if let Some(name) = narrowing {
            self.narrowed += 1;
            self.narrowing_column.get_or_insert_with(|| name.clone());
            self.narrowed_key |= description.layout().key.iter().any(|column| column.name == *name);
        }
    }
}

/// The methods with a default ask what only a backend can know of itself.
pub trait Staging {
    /// A store as an item of FROM, without an alias.
    fn store(&self, pile: Pile) -> String;

    fn marks(&self) -> &Marks;

    fn expected(&self) -> &Expected;

    fn read_row(&self, bytes: &[u8]) -> Result<Row<'static>>;

    /// Whether the fingerprints that a query gives differ between the transaction's one snapshot and this moment. A repair from outside
    /// runs under READ COMMITTED, and has none.
    fn has_changed(&self, _query: &Statement) -> Result<bool> {
        Ok(false)
    }

    /// Whether a table has trigger events that are still to fire, if that can be told.
    fn has_pending_triggers(&self, _table: u32) -> Option<bool> {
        None
    }

    /// Whether a server under these relations is known to have a unique or exclusion constraint on one of the columns.
    fn is_indexed_beyond(&self, _relations: &[u32], _columns: &[String]) -> bool {
        false
    }
}
