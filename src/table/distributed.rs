//! The backend's part in reading a table that Citus has. See [`recon_sql::table::Distribution`].

use recon_core::Result;
use recon_sql::table::meaning::FILTER_SETTINGS;

use super::{Description, Route};
use crate::pg::backend::Spi;
use crate::pg::scope::{as_if_repeatable_read, can_renew_snapshot, setting};

/// Has each shard take a snapshot and keep it, at any isolation level, as postgres_fdw does. Only the first call counts.
pub fn begin_shards(description: &Description) -> Result<()> {
    begin(description, Route::InSession)
}

/// The same for a table that is to be written. Under READ COMMITTED the session's own writes would take new snapshots,
/// and overwrite a row that had changed since it was compared.
pub fn begin_shards_for_repair(description: &Description) -> Result<()> {
    begin(description, if can_renew_snapshot() { Route::ByConnections } else { Route::InSession })
}

fn begin(description: &Description, route: Route) -> Result<()> {
    if !description.may_reach_citus() {
        return Ok(());
    }
    let meaning = FILTER_SETTINGS.map(|name| (name, setting(name)));
    as_if_repeatable_read(|| description.begin_shards(&Spi::default(), &meaning, route))
}
