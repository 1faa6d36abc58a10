//! The backend's part in reading a table that Citus has. See [`recon_sql::table::Distribution`].

use recon_core::Result;
use recon_sql::table::meaning::FILTER_SETTINGS;

use super::Description;
use crate::pg::backend::Spi;
use crate::pg::scope::{as_if_repeatable_read, setting};

/// Has each shard take a snapshot and keep it, at any isolation level, as postgres_fdw does.
pub fn begin_shards(description: &Description) -> Result<()> {
    if !description.may_reach_citus() {
        return Ok(());
    }
    let meaning = FILTER_SETTINGS.map(|name| (name, setting(name)));
    as_if_repeatable_read(|| description.begin_shards(&Spi::default(), &meaning))
}
