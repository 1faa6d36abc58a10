//! Writes the differences to a table, over any connection.
//!
//! Rows are staged as they are found, and written at the end by one statement of ordinary SQL, so that constraints,
//! triggers and row security apply, and a foreign key is checked only once every row is in place. Only the [`Staging`]
//! differs: a backend has its own, and a repair from another process is an [`Outside`].
//!
//! A repair neither begins a transaction nor ends one, so several can share one.

mod cascades;
mod census;
mod clashes;
mod distributed;
mod facts;
mod foreign;
mod formula;
mod hints;
mod keys;
mod lock;
mod matching;
mod obstacles;
mod options;
mod outside;
mod parking;
mod placeholder;
mod places;
mod queries;
mod read_back;
mod sequences;
mod stage;
mod staging;
mod statement;
mod target;
mod traces;
mod views;
mod writer;

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::space::Space;

use crate::Connection;
use crate::table::Description;
pub use keys::INDEXED;
pub use lock::{SessionLock, lock};
pub use options::Options;
pub use outside::{Outside, Site, field_text};
use stage::Stage;
pub use staging::{Entry, Expected, Marks, Pile, Staging, store_columns};
pub use writer::Counts;
use writer::Writer;

/// Where the rows that are written come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Sketch,
    Peer,
    /// The user's own side, which pushes.
    Caller,
}

impl Source {
    /// What the user calls that side.
    fn side(self) -> &'static str {
        if self == Source::Caller { "local" } else { "remote" }
    }
}

/// What the comparison found of the table that is repaired.
pub struct Compared<'a> {
    pub rows: u64,
    /// Why most of them differ, for the hint of a guard.
    pub advice: Option<&'a str>,
}

pub struct Outcome {
    /// In a dry run, what would be written.
    pub done: Counts,
    pub skipped: u64,
}

pub struct Repair<'a> {
    options: Options,
    stage: Stage<'a>,
    has_written: bool,
}

impl<'a> Repair<'a> {
    /// `by_place` is whether the staged updates and deletes will have the places of their rows.
    pub fn new(
        connection: &dyn Connection,
        description: &'a Description,
        options: Options,
        space: Space,
        source: Source,
        by_place: bool,
    ) -> Result<Self> {
        target::check(connection, description, &options, by_place)?;
        Ok(Repair { options, stage: Stage::new(connection, description, space, source, by_place)?, has_written: false })
    }

    /// The row to stage for a difference, if there is one. The repaired table is the difference's local side.
    pub fn entry<'d>(&mut self, difference: &'d Difference) -> Option<Entry<'d>> {
        match difference {
            Difference::Missing { remote, .. } if self.options.inserts => Some(self.stage.insert(remote)),
            Difference::Changed { remote, local, change, .. } if self.options.updates => {
                self.stage.update(remote, local, change)
            }
            Difference::Extra { local, .. } if self.options.deletes => Some(self.stage.delete(local)),
            _ => None,
        }
    }

    /// Writes the entries, all of which `staging` must have. `announce` is told how many before it begins.
    pub fn write(
        &mut self,
        connection: &dyn Connection,
        staging: &dyn Staging,
        compared: &Compared<'_>,
        announce: &dyn Fn(u64),
    ) -> Result<Outcome> {
        self.stage.read_from(staging);
        let (mut done, mut altered, mut has_written) = (Counts::default(), 0, false);
        if let Some(mut writer) = self.plan(connection, staging, compared)? {
            done = writer.planned();
            writer.warn_of_refusals(self.options.dry_run)?;
            has_written = !self.options.dry_run && done.total() > 0;
            if has_written {
                announce(done.total());
                done = writer.write()?;
                altered = writer.count_altered(&done)?;
            }
        }
        self.has_written = has_written;
        Ok(self.conclude(connection, staging, done, altered))
    }

    /// A writer of the staged rows, if there are any and the guards let them through.
    fn plan<'w>(
        &'w self,
        connection: &'w dyn Connection,
        staging: &'w dyn Staging,
        compared: &Compared<'_>,
    ) -> Result<Option<Writer<'w>>> {
        let Repair { options, stage, .. } = self;
        if stage.source != Source::Sketch && stage.by_place && stage.description.relation.has_foreign_rows() {
            Writer::new(connection, stage, staging)?.check_places_told_rows_apart()?;
        }
        if stage.rows() == 0 {
            return Ok(None);
        }
        let mut writer = Writer::new(connection, stage, staging)?;
        let planned = writer.plan(options.dry_run)?;
        options.check_guards(connection, &planned, compared, &writer.name())?;
        options.warn_of_hidden_rows(connection, planned.deleted, &writer.name());
        Ok(Some(writer))
    }

    /// `altered` of the written rows did not come out as they were staged.
    fn conclude(&self, connection: &dyn Connection, staging: &dyn Staging, done: Counts, altered: u64) -> Outcome {
        warn_of_rows_left_different(connection, &self.stage, staging.expected(), altered);
        Outcome { done, skipped: (self.stage.rows() + self.stage.unwritable).saturating_sub(done.total()) }
    }

    /// No rollback undoes this, so it comes after all that may fail.
    pub fn advance_sequences(&self, connection: &dyn Connection) -> Result<()> {
        if self.has_written { self.stage.sequences.advance(connection) } else { Ok(()) }
    }
}

fn warn_of_rows_left_different(connection: &dyn Connection, stage: &Stage<'_>, expected: &Expected, altered: u64) {
    let table = stage.description.relation.display();
    if let Some(column) = &expected.narrowing_column {
        connection.warning(
            &format!(
                "{} rows of {table} still differ once written: the type of \"{column}\" cannot hold the {} value",
                expected.narrowed,
                stage.source.side()
            ),
            "Widen the column, raise the tolerance, or leave the column out with ignore. Until then each run writes them again.",
        );
    }
    if altered + stage.unwritable > 0 {
        let hint = stage.hint_at_sources().unwrap_or("Leave the columns that this side sets out with ignore.".into());
        connection.warning(
            &format!(
                "{} rows of {table} still differ: a trigger, a rule or a generated column changes what is written{}",
                altered + stage.unwritable,
                if stage.description.origin.filter.is_some() { ", or they no longer pass the filter" } else { "" }
            ),
            &format!("{hint} Until then each run finds them again."),
        );
    }
}
