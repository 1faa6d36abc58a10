//! The arguments that govern a repair, and the guards that they set.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::terms::Term::{self, Measure};

use super::{Compared, Counts, Source};
use crate::Connection;
use crate::table::Description;

const MAX_CHANGES: Term<'_> = Term::Name("max_changes");
const MAX_FRACTION: Term<'_> = Term::Name("max_fraction");

/// `max_fraction` lets this many rows through, whatever share of the table they are.
const ALWAYS_ALLOWED: u64 = 100;

#[derive(Clone)]
pub struct Options {
    pub inserts: bool,
    pub updates: bool,
    pub deletes: bool,
    pub dry_run: bool,
    pub max_changes: Option<i64>,
    pub max_fraction: Option<f64>,
    /// The source, if row security hides some of its rows and only the filter keeps them from being deleted.
    pub hiding: Option<Source>,
}

impl Options {
    /// Refuses a guard that is out of range.
    pub fn checked(self) -> Result<Options> {
        if let Some(changes) = self.max_changes.filter(|&changes| changes < 0) {
            return Err(Cause::Argument
                .error(format!("{MAX_CHANGES} must be 0 or more, not {changes}"), "Leave it out for no limit."));
        }
        if let Some(fraction) = self.max_fraction.filter(|fraction| !(0.0..=1.0).contains(fraction)) {
            return Err(Cause::Argument
                .error(format!("{MAX_FRACTION} must be from 0 to 1, not {fraction}"), "It is a share: 0.1 is 10%."));
        }
        Ok(self)
    }

    /// The options for a source of which row security may have `hidden` rows. Refuses deletes then, if there is no filter.
    pub fn under_row_security(&self, hidden: bool, description: &Description, source: Source) -> Result<Options> {
        if !(self.deletes && hidden && description.origin.filter.is_none()) {
            return Ok(Options { hiding: hidden.then_some(source), ..self.clone() });
        }
        let (table, side) = (description.relation.display(), source.side());
        Err(Cause::Argument.error(
            format!("deletes from {table} are refused: row security hides {side} rows, which would look extra"),
            format!("Give a filter that passes only rows that the {side} role can see, or read the {side} side as a role that sees all."),
        ))
    }

    /// No role can tell whether its filter passes rows that are hidden from it.
    pub(super) fn warn_of_hidden_rows(&self, connection: &dyn Connection, deletes: u64, table: &str) {
        if let Some(side) = self.hiding.filter(|_| deletes > 0).map(Source::side) {
            connection.warning(
                &format!("{deletes} rows to delete from {table} may only look extra: row security hides {side} rows"),
                &format!("Check that the filter passes only rows that the {side} role can see."),
            );
        }
    }

    pub(super) fn check_guards(
        &self,
        connection: &dyn Connection,
        planned: &Counts,
        &Compared { rows, advice }: &Compared<'_>,
        table: &str,
    ) -> Result<()> {
        let usual = format!(
            "Check that the remote side is the right one, and that the tolerance is above the drift: {Measure} shows it."
        );
        let (total, overwritten) = (planned.total(), planned.updated + planned.deleted);
        let too_many = self
            .max_changes
            .filter(|&most| total > most as u64)
            .map(|most| (format!("would write {total} rows, and {MAX_CHANGES} is {most}"), MAX_CHANGES));
        let too_large =
            self.max_fraction.filter(|&most| overwritten > ALWAYS_ALLOWED && overwritten as f64 > most * rows as f64);
        let too_large = too_large.map(|most| {
            (
                format!("would update or delete {overwritten} of its {rows} rows, and {MAX_FRACTION} is {most}"),
                MAX_FRACTION,
            )
        });
        for (what, guard) in too_many.into_iter().chain(too_large) {
            let error = Cause::Guard.error(
                format!("the repair of {table} {what}"),
                format!("{} If so many rows do differ, raise {guard}.", advice.unwrap_or(&usual)),
            );
            if !self.dry_run {
                return Err(error);
            }
            connection.warning(&error.message, &error.hint);
        }
        Ok(())
    }
}
