//! What passes between two servers. These are protocol 1's messages. Protocol 2 puts a [`Dialect`] and whether the
//! caller would use tracking after the request that opens a table, and after its answer [`Terms`], an [`Offer`],
//! whether the table has shards, and the peer's memory limit.
//!
//! [`Dialect`]: crate::table::Dialect
//! [`Offer`]: crate::tracking::Offer

use recon_core::live::Settings;
use recon_core::metric::Metric;
use recon_core::row::Column;
use recon_core::sketch::{Origin, Shape};
use recon_core::space::Space;
pub use recon_sql::table::meaning::FILTER_SETTINGS;
use recon_sql::table::meaning::search_path;
pub use recon_sql::table::{Opened, Terms};
use serde::{Deserialize, Serialize};

use super::filter;
use crate::pg::backend::Spi;
use crate::pg::error::OrRaise;
use crate::pg::scope::setting;
use crate::table::Description;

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
    /// For a shard, in protocol 2: its [`Shortlist`](recon_core::live::Shortlist).
    Shortlist {
        #[serde(with = "serde_bytes")]
        sample: &'a [u8],
        space: Space,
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

impl Opening {
    pub fn new(table: String, description: &Description, role: Role) -> Opening {
        let mut origin = description.origin.clone();
        origin.filter = origin.filter.as_deref().map(filter::settled);
        let mut filter_settings = Vec::from(FILTER_SETTINGS.map(setting));
        // Tables of one name most likely have their neighbours under the same names too.
        if origin.filter.is_some() && matches!(role, Role::Remote(_)) && table == description.relation.display() {
            filter_settings.extend(search_path(&Spi::default()).or_raise());
        }
        Opening {
            table,
            alias: description.relation.name.clone(),
            origin,
            metric: description.metric,
            copied: description.copied.clone(),
            filter_settings,
            role,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Role {
    Remote(Settings),
    /// `by_place` is how the coordinator addresses rows.
    Shard {
        by_place: bool,
    },
}
