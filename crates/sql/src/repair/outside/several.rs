//! Repairs of several tables in one transaction.

use recon_core::Result;

use super::Outside;
use super::family::{Family, Table};
use super::under::Under;
use crate::Connection;
use crate::repair::writer::Writer;
use crate::repair::{Compared, Outcome};

impl Outside<'_> {
    /// As [`Outside::write`] for each, with all guards tried before any row is written.
    pub fn write_several(
        repairs: &mut [Self],
        connection: &dyn Connection,
        compared: &[Compared<'_>],
        announce: &dyn Fn(u64),
    ) -> Result<Vec<Outcome>> {
        if let ([only], [compared]) = (&mut *repairs, compared) {
            return Ok(vec![only.write(connection, compared, announce)?]);
        }
        repairs.iter_mut().try_for_each(|outside| outside.load(connection))?;
        let connections: Vec<_> =
            repairs.iter().map(|outside| Under { connection, settings: &outside.settings }).collect();
        let mut tables = Vec::new();
        for ((Outside { repair, sent, .. }, connection), compared) in repairs.iter().zip(&connections).zip(compared) {
            let planned = repair.plan(connection, sent, compared)?;
            tables.push(Table::new(planned.map_or_else(|| Writer::new(connection, &repair.stage, sent), Ok)?));
        }
        let settings: Vec<_> = repairs.iter().flat_map(|outside| outside.settings.clone()).collect();
        let mut family = Family::new(Under { connection, settings: &settings }, tables)?;
        let dry_run = repairs.iter().any(|outside| outside.repair.options.dry_run);
        family.warn_of_refusals(dry_run)?;
        let rows = family.tables.iter().map(|table| table.done.total()).sum();
        let writes = !dry_run && rows > 0;
        if writes {
            announce(rows);
            family.write()?;
        }
        let mut outcomes = Vec::new();
        for (outside, table) in repairs.iter().zip(&family.tables) {
            let altered = if writes && table.has_rows() { table.writer.count_altered(&table.done)? } else { 0 };
            if table.is_disturbed && altered == 0 {
                connection.warning(
                    &format!("{} may still differ: the repair set off other writes to it", table.writer.name()),
                    "A trigger or a rule of one of these tables makes them. Leave the columns that it sets out with \
                     ignore, or run the repair again.",
                );
            }
            outcomes.push(outside.repair.conclude(connection, &outside.sent, table.done, altered));
        }
        for (outside, outcome) in repairs.iter_mut().zip(&outcomes) {
            outside.repair.has_written = writes && outcome.done.total() > 0;
        }
        Ok(outcomes)
    }
}
