//! Foreign keys whose actions lead back into the table that is repaired, where they may undo the repair or take rows
//! that should stay.
//!
//! The transaction's own counts of written rows show cheaply that no action came back. Where one did, the table is
//! summed before and after, and must differ by just the staged rows. A trigger may write other rows too, such as a
//! parent's count of replies, so only what an action could have done is held against the repair.

use recon_core::error::Cause;

use super::target::{catalog, constraints, oids};
use super::writer::{Counts, Writer};
use crate::pg::error::raise;
use crate::pg::scope::with_snapshot;
use crate::pg::spi::Query;

/// The rows of the table that the transaction has updated and deleted, unless `track_counts` is off.
pub struct Tally(Option<[u64; 2]>);

impl Writer<'_> {
    /// Nothing where no action can come back.
    pub(super) fn watch_cascades(&self) -> Option<Tally> {
        let sql = "SELECT CASE WHEN current_setting('track_counts')::boolean THEN json_build_array(
                       sum(pg_stat_get_xact_tuples_updated(oid)), sum(pg_stat_get_xact_tuples_deleted(oid))) ELSE 'null' END
                   FROM unnest($1) AS oid";
        (self.reach.circular && self.stage.updates.rows + self.stage.deletes.rows > 0)
            .then(|| Tally(catalog(sql, &[oids(self.reach.family.iter().copied())])))
    }

    /// The active snapshot must be from before the write, in which `parked` updates were made beside those `done`.
    pub(super) fn check_cascades(&self, before: Option<Tally>, done: &mut Counts, parked: u64) {
        let Some(Tally(before)) = before else { return };
        let after = self.watch_cascades().and_then(|Tally(after)| after);
        if before
            .is_some_and(|[updated, deleted]| after == Some([updated + done.updated + parked, deleted + done.deleted]))
        {
            return;
        }
        let columns = constraints(&self.stage.facts);
        let acts = |&index: &usize| columns[index].acts || columns[index].irreversible;
        let (updates_act, deletes) = (self.stage.groups.keys().flatten().any(acts), self.stage.deletes.rows > 0);
        if !updates_act && !deletes {
            return;
        }
        let may_update = updates_act || self.reach.deletes_update;
        let ((rows, sum), (rows_now, sum_now)) = (self.census(), with_snapshot(|| self.census()));
        let expected =
            self.expected().map(|(.., row)| row).fold(sum.wrapping_sub(self.stage.replaced), u64::wrapping_add);
        if (may_update && sum_now != expected) || rows_now + done.deleted != rows + done.inserted {
            self.cascaded.set(true);
            raise(Cause::Prerequisite.error(
                format!("a foreign key's action would delete or change rows of {} that should stay as they are", self.name()),
                "They refer to a row that the repair deletes or updates. Repair them in the same call, with a key, with \
                 updates => true, and with a filter that passes them; or pass deletes => false. If the table was \
                 being written meanwhile, run the repair again.",
            ));
        }
        // Every row is as it was staged, so an update that found its row changed was made by an earlier statement's action.
        if may_update && (self.reach.has_rules || self.deletes_apart) {
            done.updated = self.stage.updates.rows;
        }
    }

    /// The foreign keys of another server are unknown here. But postgres_fdw keeps one snapshot there, so a row that its
    /// update does not find may have gone with a delete, and the updates are then tried first.
    pub(super) fn check_remote_cascades(&self, done: &Counts) {
        if done.deleted > 0 && done.updated < self.stage.updates.rows && !self.backwards {
            self.cascaded.set(true);
            raise(Cause::Prerequisite.error(
                format!("deleting rows of {} may delete or change rows that are to be updated", self.name()),
                "A foreign key's action or a trigger on the foreign server may do that. Repair with deletes => false \
                 first, or repair the table on its own server.",
            ));
        }
    }

    /// How many rows there are in all, and the sum of the fingerprints of those that pass the filter.
    fn census(&self) -> (u64, u64) {
        let mut sum = 0u64;
        self.scanner.fingerprints(&self.scanner.description.condition(), &[], |row| sum = sum.wrapping_add(row));
        let sql = format!("SELECT pg_catalog.to_json(pg_catalog.count(*)) FROM {}", self.table);
        (Query::read(&sql, &[]).json().unwrap_or(0), sum)
    }
}
