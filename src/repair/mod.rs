//! Writes the differences to the local table.
//!
//! Rows are staged as they are found, and written at the end by one statement of ordinary SQL, so that constraints,
//! triggers and row security apply, and a foreign key is checked only once every row is in place.

mod options;
mod parking;
mod sequences;
mod stage;
mod statement;
mod target;

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::space::Space;

use crate::output::Output;
use crate::pg::call::Call;
use crate::pg::error::warning;
use crate::pg::scope::with_snapshot;
use crate::pg::store::Store;
use crate::progress;
use crate::report::Report;
use crate::table::Scanner;
pub use options::Options;
use stage::Stage;
use statement::{Counts, Writer};
pub use target::lock;

pub struct Repair<'a> {
    result: Store,
    options: Options,
    scanner: Scanner<'a>,
    stage: Stage<'a>,
}

impl<'a> Repair<'a> {
    pub fn new(call: Call, scanner: &Scanner<'a>, options: Options, space: Space) -> Result<Self> {
        target::check(scanner, &options)?;
        Ok(Repair { result: call.result_set(), options, scanner: scanner.clone(), stage: Stage::new(scanner, space) })
    }
}

impl Output for Repair<'_> {
    fn push(&mut self, difference: Difference) -> Result<()> {
        match difference {
            Difference::Missing { remote, .. } if self.options.inserts => self.stage.insert(&remote),
            Difference::Changed { remote, local, change, .. } if self.options.updates => {
                self.stage.update(&remote, &local, &change)
            }
            Difference::Extra { local, .. } if self.options.deletes => self.stage.delete(&local),
            _ => Ok(()),
        }
    }

    fn finish(self: Box<Self>, mut report: Report) -> Result<()> {
        let Repair { mut result, options, scanner, stage } = *self;
        let table = scanner.description.relation.display();
        let mut writer = Writer::new(&scanner, &stage);
        let planned = writer.plan();
        options.check_guards(&planned, report.local_rows.unwrap_or(0) as u64, &table)?;
        let mut done = planned;
        if !options.dry_run && planned.total() > 0 {
            progress::tick(|| format!("writing {} rows to {table}", planned.total()));
            done = writer.write();
            stage.sequences.advance();
        }
        let staged = stage.inserts.rows + stage.updates.rows + stage.deletes.rows + stage.unwritable;
        Counts { inserted: report.inserted, updated: report.updated, deleted: report.deleted } = done;
        report.skipped = staged.saturating_sub(done.total());

        let altered = if options.dry_run { 0 } else { with_snapshot(|| writer.count_altered(report.skipped)) };
        warn_of_rows_left_different(&stage, altered, &table);
        stage.close();
        report.seconds = progress::seconds();
        report.detail("dry_run", options.dry_run);
        if !options.dry_run {
            report.log(&table);
        }
        result.push(&report.values());
        report.remember();
        Ok(())
    }
}

fn warn_of_rows_left_different(stage: &Stage<'_>, altered: u64, table: &str) {
    if let Some(column) = &stage.narrowing_column {
        warning(
            &format!(
                "{} rows of {table} still differ once written: the type of \"{column}\" cannot hold the remote value",
                stage.narrowed
            ),
            "Widen the column, raise the tolerance, or leave the column out with ignore. Until then each run writes them again.",
        );
    }
    if altered + stage.unwritable > 0 {
        warning(
            &format!(
                "{} rows of {table} still differ: a trigger, a rule or a generated column changes what is written",
                altered + stage.unwritable
            ),
            "Leave the columns that this side sets out with ignore. Until then each run finds them again.",
        );
    }
}
