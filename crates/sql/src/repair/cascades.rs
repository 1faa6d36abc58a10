//! Foreign keys whose actions lead back into the table that is repaired, where they may undo the repair or take rows
//! that should stay.
//!
//! A trigger may write other rows too, such as a parent's count of replies, so only what an action could have done is
//! held against the repair.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::terms::Term::Flag;

use super::census::{Census, Watch};
use super::facts::constraints;
use super::writer::{Counts, Writer};

impl Writer<'_> {
    /// Gives `write` what [`Writer::check_cascades`] needs, which is nothing where no action can come back.
    pub(super) fn watching_cascades<T>(&self, write: impl FnOnce(Option<&Watch>) -> Result<T>) -> Result<T> {
        if !self.reach.circular || self.stage.updates.rows + self.stage.deletes.rows == 0 {
            return write(None);
        }
        let watch = self.watch("own")?;
        let written = write(Some(&watch))?;
        self.end_watch(watch).map(|()| written)
    }

    /// `parked` updates were made beside those `done`.
    pub(super) fn check_cascades(&self, watch: Option<&Watch>, done: &mut Counts, parked: u64) -> Result<()> {
        let Some(watch) = watch else { return Ok(()) };
        let others = self.others(watch, Counts { updated: done.updated + parked, ..*done })?;
        if !others.updates && !others.deletes {
            return Ok(());
        }
        let columns = constraints(self.connection, &self.stage.facts)?;
        let acts = |&index: &usize| columns[index].acts || columns[index].irreversible;
        let (updates_act, deletes) = (self.stage.groups.keys().flatten().any(acts), self.stage.deletes.rows > 0);
        if !updates_act && !deletes {
            return Ok(());
        }
        let may_update = updates_act || self.reach.deletes_update;
        let Census { lost, is_as_staged } = self.census(watch, *done)?;
        if (may_update && !is_as_staged) || lost != 0 {
            self.cascaded.set(true);
            return Err(Cause::Prerequisite.error(
                format!("a foreign key's action would delete or change rows of {} that should stay as they are", self.name()),
                format!("They refer to a row that the repair deletes or updates. Repair them in the same call, with a key, with \
                 {}, and with a filter that passes them; or pass {}. If the table was \
                 being written meanwhile, run the repair again.", Flag("updates", true), Flag("deletes", false)),
            ));
        }
        // Every row is as it was staged, so an update that found its row changed was made by an earlier statement's action.
        if may_update && (self.runs_commands_apart() || self.deletes_apart) {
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
}
