//! Differences as a repair of a table that Citus has, or whose filter reads one. Citus cannot read this backend's
//! stores, so the rows go as text, as they do to a peer.

use std::cell::Cell;

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::space::Space;
use recon_sql::repair::{Options, Outside, Site, Source};

use super::Output;
use super::repair::conclude;
use crate::pg::backend::Spi;
use crate::pg::call::Call;
use crate::pg::store::Store;
use crate::report::Report;
use crate::table::Description;
use crate::{progress, settings};

thread_local! {
    /// Several repairs may share a transaction, and so its temporary tables.
    static REPAIRS: Cell<usize> = const { Cell::new(0) };
}

pub struct WritingShards<'a> {
    result: Store,
    table: String,
    dry_run: bool,
    outside: Outside<'a>,
}

impl<'a> WritingShards<'a> {
    pub fn new(call: Call, table: &'a Description, options: Options, space: Space, source: Source) -> Result<Self> {
        let number = REPAIRS.replace(REPAIRS.get() + 1);
        let (dry_run, site) = (options.dry_run, Site { meaning: Vec::new(), memory: settings::max_memory(), number });
        let outside = Outside::new(&Spi::default(), table, options, space, source, site)?;
        Ok(WritingShards { result: call.result_set(), table: table.relation.display(), dry_run, outside })
    }
}

impl Output for WritingShards<'_> {
    fn push(&mut self, difference: Difference) -> Result<()> {
        self.outside.push(&difference)
    }

    fn finish(self: Box<Self>, report: Report) -> Result<()> {
        let (WritingShards { result, table, dry_run, mut outside }, backend) = (*self, Spi::default());
        let announce = progress::writing(&table);
        outside.locate(&backend)?;
        let outcome = outside.write(&backend, &report.compared(), &announce)?;
        conclude(report, outcome, (&table, dry_run), result, || outside.advance_sequences(&backend))
    }
}
