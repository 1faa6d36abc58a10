//! The shards of the local table, whose connections this backend's dblink holds.

use std::cell::Cell;

use recon_core::Result;
use recon_sql::stock::{Server, Shards};

use super::dblink::Line;
use super::dial::Installation;
use crate::foreign::with_snapshots;
use crate::pg::backend::Spi;
use crate::table::Description;

pub struct OwnShards {
    shards: Shards,
    has_begun: Cell<bool>,
    /// They close the connections on every way out.
    _lines: Vec<Line>,
}

impl OwnShards {
    pub fn connect(description: &Description) -> Result<Option<OwnShards>> {
        if !Shards::may_have(description) {
            return Ok(None);
        }
        let backend = Spi::default();
        let server = Server::new(&backend, &[])?;
        let Some(shards) = Shards::find(&server, description)? else { return Ok(None) };
        let servers = shards.connections().map(|(_, server)| server.as_str()).collect();
        if shards.has_planned_remotely() || !with_snapshots(servers).is_empty() {
            let reason = "this transaction already has a snapshot of a shard, as use_remote_estimate also takes one";
            return Ok(Shards::do_without(&backend, description, reason));
        }
        let dblink = Installation::of("")?;
        let lines = shards.connections().map(|(name, _)| Line::new(name.clone(), &dblink)).collect();
        Ok(shards.connect(&server)?.map(|shards| OwnShards { shards, has_begun: Cell::new(false), _lines: lines }))
    }

    /// Takes their snapshots, unless it has.
    pub fn begun(&self) -> Result<&Shards> {
        if !self.has_begun.replace(true) {
            self.shards.begin(&Server::new(&Spi::default(), &[])?)?;
        }
        Ok(&self.shards)
    }
}
