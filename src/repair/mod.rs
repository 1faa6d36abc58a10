//! Writes the differences to the local table.
//!
//! Rows are staged as they are found, and written at the end by one statement of ordinary SQL, so that constraints,
//! triggers and row security apply, and a foreign key is checked only once every row is in place.

mod cascades;
mod clashes;
mod foreign;
mod formula;
mod hints;
mod keys;
mod matching;
mod obstacles;
mod options;
mod parking;
mod placeholder;
mod places;
mod read_back;
mod sequences;
mod stage;
mod statement;
mod target;
mod traces;
mod writer;

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::space::Space;

use crate::output::Output;
use crate::pg::call::Call;
use crate::pg::error::warning;
use crate::pg::store::Store;
use crate::progress;
use crate::report::Report;
use crate::table::Scanner;
pub use options::Options;
use stage::Stage;
pub use target::lock;
use writer::{Counts, Writer};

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
        if report.method == "live" && scanner.leaves.is_some() && scanner.description.relation.has_foreign_rows() {
            Writer::new(&scanner, &stage).check_places_told_rows_apart()?;
        }
        let (mut planned, mut done, mut altered) = (Counts::default(), Counts::default(), 0);
        if stage.stores().iter().any(|store| store.rows > 0) {
            let mut writer = Writer::new(&scanner, &stage);
            planned = writer.plan(options.dry_run)?;
            options.check_guards(&planned, &report, &table)?;
            writer.warn_of_refusals(options.dry_run);
            if !options.dry_run && planned.total() > 0 {
                progress::tick(|| format!("writing {} rows to {table}", planned.total()));
                done = writer.write(report.method == "live")?;
                altered = writer.count_altered(&done)?;
            }
        }
        let done = if options.dry_run { planned } else { done };
        let staged = stage.inserts.rows + stage.updates.rows + stage.deletes.rows + stage.unwritable;
        Counts { inserted: report.inserted, updated: report.updated, deleted: report.deleted } = done;
        report.skipped = staged.saturating_sub(done.total());

        warn_of_rows_left_different(&stage, altered, &table, report.method == "live");
        report.seconds = progress::seconds();
        report.detail("dry_run", options.dry_run);
        if !options.dry_run {
            report.log(&table);
        }
        if !options.dry_run && planned.total() > 0 {
            stage.sequences.advance();
        }
        stage.close();
        result.push(&report.values());
        report.remember();
        Ok(())
    }
}

fn warn_of_rows_left_different(stage: &Stage<'_>, altered: u64, table: &str, is_live: bool) {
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
        let hint =
            stage.hint_at_sources(is_live).unwrap_or("Leave the columns that this side sets out with ignore.".into());
        warning(
            &format!(
                "{} rows of {table} still differ: a trigger, a rule or a generated column changes what is written{}",
                altered + stage.unwritable,
                if stage.description.origin.filter.is_some() { ", or they no longer pass the filter" } else { "" }
            ),
            &format!("{hint} Until then each run finds them again."),
        );
    }
}
