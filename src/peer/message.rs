//! What passes between two servers. These are protocol 1's messages. Protocol 2 puts a [`Dialect`] after the request
//! that opens a table, and [`Terms`] after its answer.
//!
//! [`Dialect`]: crate::table::Dialect

use recon_core::live::Settings;
use recon_core::metric::Metric;
use recon_core::row::Column;
use recon_core::sketch::{Origin, Shape};
use serde::{Deserialize, Serialize};

/// The caller's settings that decide what a filter means.
pub const FILTER_SETTINGS: [&str; 4] = ["TimeZone", "DateStyle", "IntervalStyle", "standard_conforming_strings"];

#[derive(Serialize, Deserialize)]
pub enum Message<'a> {
    /// Always first. Answered by [`Opened`].
    Open(Box<Opening>),
    /// A request of the core's protocols.
    Live(#[serde(with = "serde_bytes")] &'a [u8]),
    /// For a shard: its sketch. With `directory` it keeps the rows' ids for the two requests below.
    Sketch {
        shape: Shape,
        directory: bool,
    },
    Ids {
        layer: usize,
    },
    Rows {
        layer: usize,
        ids: Vec<u64>,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Opening {
    /// As `regclass` would read it.
    pub table: String,
    pub alias: String,
    pub origin: Origin,
    pub metric: Metric,
    /// Ignored columns that the caller would copy.
    pub copied: Vec<Column>,
    /// The values of [`FILTER_SETTINGS`], and then perhaps schemas to search first, which 0.1.0 passes over.
    pub filter_settings: Vec<String>,
    pub role: Role,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Role {
    Remote(Settings),
    /// `by_place` is how the coordinator addresses rows.
    Shard {
        by_place: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Opened {
    /// The ignored names that the remote table has.
    pub ignored: Vec<String>,
    /// Those of the caller's copied columns that it can send.
    pub copied: Vec<Column>,
    pub hides_rows: bool,
    /// An estimate, which says how long a scan may take.
    pub rows: u64,
    /// The foreign servers under the table that the peer could not ask. Protocol 2 puts them after the dialect.
    #[serde(skip)]
    pub unchecked: Vec<String>,
}

/// What the peer's types take away from the caller's description.
#[derive(Serialize, Deserialize)]
pub struct Terms {
    /// For each part, whether its SRIDs are compared.
    pub srids: Vec<bool>,
    /// The columns that are compared as `jsonb`.
    pub jsonb: Vec<String>,
}
