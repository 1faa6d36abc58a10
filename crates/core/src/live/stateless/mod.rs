//! A live run between sides that keep nothing from one round to the next, so that every question costs each a scan.
//!
//! The sides compute their own summaries, in a way that is theirs to agree on; [`Question`] says what those must be.
//! Suspects are then read whole and judged by their true distance, as in any live run.

mod keyed;
mod keyless;
mod places;
mod precision;
mod question;
mod scale;
mod strategy;

pub use precision::Precision;
pub use question::{Form, Item, KEY_SLOT_BITS, PLACE_SLOT_LANES, PLACE_WIDE_LANES, Question, Slots};
pub use scale::{Scale, Scales};

use super::roster::unsteady;
use super::{Settings, Sink, Totals};
use crate::Result;
use crate::difference::Difference;
use crate::row::Row;
use crate::table::Table;

/// Answers questions from one snapshot, one at a time.
pub trait Side {
    /// Sets the side to work, and need not wait for it.
    fn ask(&self, question: &Question) -> Result<()>;

    /// Visits the items that answer the question that was asked, in any order.
    fn answer(&self, question: &Question, visit: &mut dyn FnMut(&Item) -> Result<()>) -> Result<()>;

    /// Whether it reads whole rows in the snapshot of its answers. If not, one that it has counted may be gone.
    fn has_one_snapshot(&self) -> bool {
        true
    }
}

pub trait Remote: Side {
    /// Sets the side to find the rows in these slots, and need not wait for it.
    fn ask_rows(&self, slots: &Slots) -> Result<()>;

    /// Visits those rows. The visitor may use the other side.
    fn rows(&self, visit: &mut dyn FnMut(Row<'static>) -> Result<()>) -> Result<()>;
}

pub trait Local: Side {
    /// Gives `work` a table of the rows in these slots, with the addresses that they have in the whole. Reading them
    /// again through this table is the surer way, since a view may round otherwise under another plan.
    fn within(&self, slots: &Slots, work: &mut dyn FnMut(&mut dyn Table) -> Result<()>) -> Result<()>;

    /// Whether its rows can be read without crossing a connection, so that a scan of them all is cheap.
    fn is_at_hand(&self) -> bool;
}

/// What a run knows before its first question.
pub struct Run<'a> {
    pub settings: &'a Settings,
    pub local: &'a dyn Local,
    pub remote: &'a dyn Remote,
    pub scales: &'a Scales,
    /// About how many rows the longer table has.
    pub rows: usize,
    /// About how many bytes a row takes in a message, or `None` if the local table has no rows.
    pub width: Option<usize>,
}

impl Run<'_> {
    /// Gives `sink` every row that differs. `table` is all of the local side, and keys must be unique on both.
    pub fn diff(&self, table: &mut dyn Table, sink: &mut Sink<'_>) -> Result<Totals> {
        match self.width {
            None => self.copy(sink),
            Some(width) if self.settings.layout.is_keyed() => keyed::compare(self, width, sink),
            Some(_) => keyless::compare(self, table, sink),
        }
    }

    fn copy(&self, sink: &mut Sink<'_>) -> Result<Totals> {
        self.remote.ask_rows(&Slots::all(self.rows))?;
        let fetched = self.batches(0, |rows| {
            rows.into_iter().try_for_each(|remote| sink(Difference::Missing { remote, error: 0.0 }))
        })?;
        Ok(Totals { local_rows: 0, remote_rows: fetched, slices: 1, fetched })
    }

    /// Visits the remote rows that were asked for, a message's worth at a time, and counts them. There must be at least
    /// as many as the summaries told of.
    fn batches(&self, least: usize, mut visit: impl FnMut(Vec<Row<'static>>) -> Result<()>) -> Result<u64> {
        let (mut batch, mut bytes, mut count) = (Vec::new(), 0, 0);
        self.remote.rows(&mut |row| {
            (bytes, count) = (bytes + row.width() + row.ignored.len(), count + 1);
            batch.push(row);
            if bytes < self.settings.message_bytes() && batch.len() < self.settings.most_rows() {
                return Ok(());
            }
            bytes = 0;
            visit(std::mem::take(&mut batch))
        })?;
        if count < least {
            return Err(unsteady());
        }
        if !batch.is_empty() {
            visit(batch)?;
        }
        Ok(count as u64)
    }
}
