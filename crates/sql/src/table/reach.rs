//! What lies under a relation, through views and partitions.

use serde::Deserialize;

/// The query for the [`Extent`] of the relations `$1`.
pub const REACH: &str = include_str!("reach.sql");

#[derive(Deserialize)]
pub struct Extent {
    /// Whether row security applies to the current role anywhere in it.
    pub has_policy: bool,
    pub foreign: Vec<ForeignTable>,
}

/// A table of postgres_fdw.
#[derive(Deserialize)]
pub struct ForeignTable {
    pub server: String,
    /// Whose user mapping is taken: under a view, its owner's.
    pub role: u32,
    /// Its name on the server, as SQL.
    pub table: String,
}
