//! Differences as a repair of the local table.

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::error::Cause;
use recon_core::space::Space;
use recon_sql::repair::{Options, Outcome, Repair, Source};

use super::Output;
use super::stores::Stores;
use crate::pg::backend::Spi;
use crate::pg::call::Call;
use crate::pg::store::Store;
use crate::progress;
use crate::report::Report;
use crate::table::Scanner;

/// A NULL guard is no guard.
pub fn read_options(call: Call) -> Result<Options> {
    let flag = |name: &str| {
        call.get(name)
            .ok_or_else(|| Cause::Argument.error(format!("{name} is NULL"), "Give true or false, or leave it out."))
    };
    let (max_changes, max_fraction) = (call.get("max_changes"), call.get("max_fraction"));
    let (inserts, updates, deletes) = (flag("inserts")?, flag("updates")?, flag("deletes")?);
    Options { inserts, updates, deletes, dry_run: flag("dry_run")?, max_changes, max_fraction, hiding: None }.checked()
}

pub struct Writing<'a> {
    result: Store,
    table: String,
    dry_run: bool,
    repair: Repair<'a>,
    stores: Stores<'a>,
}

impl<'a> Writing<'a> {
    pub fn new(call: Call, scanner: &Scanner<'a>, options: Options, space: Space, source: Source) -> Result<Self> {
        let (description, dry_run) = (scanner.description, options.dry_run);
        let repair = Repair::new(&Spi::default(), description, options, space, source, scanner.leaves.is_some())?;
        let (table, stores) = (description.relation.display(), Stores::new(scanner, space));
        Ok(Writing { result: call.result_set(), table, dry_run, repair, stores })
    }
}

impl Output for Writing<'_> {
    fn push(&mut self, difference: Difference) -> Result<()> {
        self.repair.entry(&difference).map_or(Ok(()), |entry| self.stores.add(&entry))
    }

    fn finish(self: Box<Self>, report: Report) -> Result<()> {
        let Writing { result, table, dry_run, mut repair, stores } = *self;
        let announce = progress::writing(&table);
        let outcome = repair.write(&Spi::over(&stores.all()), &stores, &report.compared(), &announce)?;
        stores.close();
        conclude(report, outcome, (&table, dry_run), result, || repair.advance_sequences(&Spi::default()))
    }
}

/// Logs a repair of the local table, and returns its report. No rollback undoes `advance_sequences`.
pub(super) fn conclude(
    mut report: Report,
    outcome: Outcome,
    (table, dry_run): (&str, bool),
    mut result: Store,
    advance_sequences: impl FnOnce() -> Result<()>,
) -> Result<()> {
    report.conclude_repair(outcome, dry_run);
    if !dry_run {
        report.log(table);
    }
    advance_sequences()?;
    result.push(&report.values());
    report.remember();
    Ok(())
}
