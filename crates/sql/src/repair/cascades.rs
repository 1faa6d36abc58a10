//! Foreign keys whose actions lead back into the table that is repaired, where they may undo the repair or take rows
//! that should stay.
//!
//! The transaction's own counts of written rows show cheaply that no action came back. Where one did, the table is
//! summed before and after, and must differ by just the staged rows. A trigger may write other rows too, such as a
//! parent's count of replies, so only what an action could have done is held against the repair.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::terms::Term::Flag;

use super::facts::constraints;
use super::target::catalog;
use super::writer::{Counts, Writer};
use crate::Parameter;
use crate::connection::Returns;

/// It keeps the snapshot from before the write, and sums the table only if it is read.
const CURSOR: &str = "\"recon census\"";

/// The rows of the table that the transaction has updated and deleted, unless `track_counts` is off.
pub struct Tally(Option<[u64; 2]>);

impl Writer<'_> {
    /// Gives `write` what [`Writer::check_cascades`] needs, which is nothing where no action can come back.
    pub(super) fn watching_cascades<T>(&self, write: impl FnOnce(Option<Tally>) -> Result<T>) -> Result<T> {
        if !self.reach.circular || self.stage.updates.rows + self.stage.deletes.rows == 0 {
            return write(None);
        }
        let declare = self.command(format!("DECLARE {CURSOR} NO SCROLL CURSOR FOR {}", self.census()));
        self.connection.run(&self.as_compared(declare).under([("jit", "off")]))?;
        let written = write(Some(self.tally()?))?;
        self.run(format!("CLOSE {CURSOR}")).map(|_| written)
    }

    fn tally(&self) -> Result<Tally> {
        let sql = "SELECT CASE WHEN current_setting('track_counts')::boolean THEN json_build_array(
                       sum(pg_stat_get_xact_tuples_updated(oid)), sum(pg_stat_get_xact_tuples_deleted(oid))) ELSE 'null' END
                   FROM unnest($1) AS oid";
        catalog(self.connection, sql, [Parameter::Oids(self.reach.family.clone())]).map(Tally)
    }

    /// `parked` updates were made beside those `done`.
    pub(super) fn check_cascades(&self, before: Option<Tally>, done: &mut Counts, parked: u64) -> Result<()> {
        let Some(Tally(before)) = before else { return Ok(()) };
        let Tally(after) = self.tally()?;
        if before
            .is_some_and(|[updated, deleted]| after == Some([updated + done.updated + parked, deleted + done.deleted]))
        {
            return Ok(());
        }
        let columns = constraints(self.connection, &self.stage.facts)?;
        let acts = |&index: &usize| columns[index].acts || columns[index].irreversible;
        let (updates_act, deletes) = (self.stage.groups.keys().flatten().any(acts), self.stage.deletes.rows > 0);
        if !updates_act && !deletes {
            return Ok(());
        }
        let may_update = updates_act || self.reach.deletes_update;
        let (rows, sum) = self.read_census(format!("FETCH {CURSOR}"))?;
        let (rows_now, sum_now) = self.read_census(self.census())?;
        let expected = self
            .expected()
            .map(|(.., row)| row)
            .fold(sum.wrapping_sub(self.staging.expected().replaced), u64::wrapping_add);
        if (may_update && sum_now != expected) || rows_now + done.deleted != rows + done.inserted {
            self.cascaded.set(true);
            return Err(Cause::Prerequisite.error(
                format!("a foreign key's action would delete or change rows of {} that should stay as they are", self.name()),
                format!("They refer to a row that the repair deletes or updates. Repair them in the same call, with a key, with \
                 {}, and with a filter that passes them; or pass {}. If the table was \
                 being written meanwhile, run the repair again.", Flag("updates", true), Flag("deletes", false)),
            ));
        }
        // Every row is as it was staged, so an update that found its row changed was made by an earlier statement's action.
        if may_update && (self.reach.has_rules || self.deletes_apart) {
            done.updated = self.stage.updates.rows;
        }
        Ok(())
    }

    /// The foreign keys of another server are unknown here. But postgres_fdw keeps one snapshot there, so a row that its
    /// update does not find may have gone with a delete, and the updates are then tried first.
    pub(super) fn check_remote_cascades(&self, done: &Counts) -> Result<()> {
        if done.deleted > 0 && done.updated < self.stage.updates.rows && !self.backwards {
            self.cascaded.set(true);
            return Err(Cause::Prerequisite.error(
                format!("deleting rows of {} may delete or change rows that are to be updated", self.name()),
                format!(
                    "A foreign key's action or a trigger on the foreign server may do that. Repair with {} \
                 first, or repair the table on its own server.",
                    Flag("deletes", false)
                ),
            ));
        }
        Ok(())
    }

    /// A query for how many rows there are in all, and the sum of the fingerprints of those that pass the filter.
    fn census(&self) -> String {
        let (table, condition) = (&self.table, self.description.condition());
        let hex = format!("pg_catalog.encode({}, 'hex')", self.staging.marks().fingerprint);
        format!(
            "SELECT pg_catalog.json_build_array((SELECT pg_catalog.count(*) FROM {table}), (
                 SELECT COALESCE(pg_catalog.sum(pg_catalog.textcat('x', {hex})::pg_catalog.bit(64)::pg_catalog.int8), 0)
                 FROM {table} WHERE {condition}))"
        )
    }

    fn read_census(&self, sql: String) -> Result<(u64, u64)> {
        let query = self.command(sql).returning(Returns::Text).under([("jit", "off")]);
        self.connection.one(&self.as_compared(query)).map(|(rows, sum): (u64, i128)| (rows, sum as u64))
    }
}
