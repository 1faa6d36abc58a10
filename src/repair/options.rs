//! The arguments that govern a repair, and the guards that they set.

use recon_core::Result;
use recon_core::error::Cause;

use super::Counts;
use crate::pg::call::Call;
use crate::pg::error::warning;
use crate::report::Report;
use crate::table::Description;

/// `max_fraction` lets this many rows through, whatever share of the table they are.
const ALWAYS_ALLOWED: u64 = 100;

#[derive(Clone)]
pub struct Options {
    pub inserts: bool,
    pub updates: bool,
    pub deletes: bool,
    pub dry_run: bool,
    max_changes: Option<i64>,
    max_fraction: Option<f64>,
}

impl Options {
    /// Reads `inserts, updates, deletes, dry_run, max_changes, max_fraction`. A NULL guard is no guard.
    pub fn read(call: Call) -> Result<Options> {
        let flag = |name: &str| {
            call.get(name)
                .ok_or_else(|| Cause::Argument.error(format!("{name} is NULL"), "Give true or false, or leave it out."))
        };
        let (max_changes, max_fraction) = (call.get::<i64>("max_changes"), call.get::<f64>("max_fraction"));
        if let Some(changes) = max_changes.filter(|&changes| changes < 0) {
            return Err(
                Cause::Argument.error(format!("max_changes must be 0 or more, not {changes}"), "NULL means no limit.")
            );
        }
        if let Some(fraction) = max_fraction.filter(|fraction| !(0.0..=1.0).contains(fraction)) {
            return Err(Cause::Argument
                .error(format!("max_fraction must be from 0 to 1, not {fraction}"), "It is a share: 0.1 is 10%."));
        }
        let (inserts, updates, deletes) = (flag("inserts")?, flag("updates")?, flag("deletes")?);
        Ok(Options { inserts, updates, deletes, dry_run: flag("dry_run")?, max_changes, max_fraction })
    }

    pub fn check_row_security(&self, hidden: bool, description: &Description) -> Result<()> {
        if !(self.deletes && hidden && description.origin.filter.is_none()) {
            return Ok(());
        }
        Err(Cause::Argument.error(
            format!("deletes from {} are refused: row security hides remote rows, which would look extra", description.relation.display()),
            "Give a filter that passes only rows that the remote role can see, or read the remote side as a role that sees all.",
        ))
    }

    pub(super) fn check_guards(&self, planned: &Counts, report: &Report, table: &str) -> Result<()> {
        let local_rows = report.local_rows.unwrap_or(0);
        let advice = report.advice.as_deref().unwrap_or(
"Check that the remote side is the right one, and that the tolerance is above the drift: recon.measure() shows it.");
        let (total, overwritten) = (planned.total(), planned.updated + planned.deleted);
        let too_many = self
            .max_changes
            .filter(|&most| total > most as u64)
            .map(|most| (format!("would write {total} rows, and max_changes is {most}"), "max_changes"));
        let too_large = self
            .max_fraction
            .filter(|&most| overwritten > ALWAYS_ALLOWED && overwritten as f64 > most * local_rows as f64);
        let too_large = too_large.map(|most| {
            (
                format!("would update or delete {overwritten} of its {local_rows} rows, and max_fraction is {most}"),
                "max_fraction",
            )
        });
        for (what, guard) in too_many.into_iter().chain(too_large) {
            let error = Cause::Guard.error(
                format!("the repair of {table} {what}"),
                format!("{advice} If so many rows do differ, raise {guard}."),
            );
            if !self.dry_run {
                return Err(error);
            }
            warning(&error.message, &error.hint);
        }
        Ok(())
    }
}
