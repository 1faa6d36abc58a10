//! Tells whether anything but a repair's own commands has written its table, such as a foreign key's action.
//!
//! The transaction's own counts of written rows show cheaply that nothing has. Where they are higher, the table is
//! summed before and after, and must differ by just the staged rows.

use recon_core::Result;

use super::target::catalog;
use super::writer::{Counts, Writer};
use crate::Parameter;
use crate::connection::Returns;

/// A table as it was before a write.
pub struct Watch {
    before: Before,
    tally: Option<Counts>,
}

enum Before {
    /// It keeps the snapshot, and sums the table only if it is read.
    Cursor(String),
    /// The rows and their sum. Citus would read its shards only once a cursor is, and counts no write on the coordinator.
    Summed((u64, u64)),
}

/// Which kinds of write the table has had beside the repair's. A write that was undone counts, and a row that moves to
/// another partition is deleted and inserted.
pub struct Others {
    pub inserts: bool,
    pub updates: bool,
    pub deletes: bool,
}

/// How the table departs from what it was with the staged rows written.
pub struct Census {
    /// Rows that are gone, or less than 0 for rows that have come.
    pub lost: i64,
    /// Whether the rows that pass the filter are as they should be.
    pub is_as_staged: bool,
}

impl Writer<'_> {
    /// `name` tells apart the watches that are open at once.
    pub(super) fn watch(&self, name: &str) -> Result<Watch> {
        if self.is_distributed() {
            return Ok(Watch { before: Before::Summed(self.read_sum(self.summing())?), tally: None });
        }
        let cursor = format!("\"recon census {name}\"");
        let declare = self.command(format!("DECLARE {cursor} NO SCROLL CURSOR FOR {}", self.summing()));
        self.connection.run(&self.as_compared(declare).under([("jit", "off")]))?;
        Ok(Watch { before: Before::Cursor(cursor), tally: self.tally()? })
    }

    pub(super) fn end_watch(&self, watch: Watch) -> Result<()> {
        let Before::Cursor(cursor) = watch.before else { return Ok(()) };
        self.run(format!("CLOSE {cursor}")).map(drop)
    }

    /// The rows of the table that the transaction has written, unless `track_counts` is off.
    fn tally(&self) -> Result<Option<Counts>> {
        let sql = "SELECT CASE WHEN current_setting('track_counts')::boolean THEN json_build_array(
                       sum(pg_stat_get_xact_tuples_inserted(oid)), sum(pg_stat_get_xact_tuples_updated(oid)),
                       sum(pg_stat_get_xact_tuples_deleted(oid))) ELSE 'null' END
                   FROM unnest($1) AS oid";
        let tally: Option<[u64; 3]> = catalog(self.connection, sql, [Parameter::Oids(self.reach.family.clone())])?;
        Ok(tally.map(|[inserted, updated, deleted]| Counts { inserted, updated, deleted }))
    }

    pub(super) fn others(&self, watch: &Watch, own: Counts) -> Result<Others> {
        let tallies = watch.tally.zip(self.tally()?);
        let is_off = |of: fn(Counts) -> u64| tallies.is_none_or(|(before, now)| of(now) != of(before) + of(own));
        Ok(Others {
            inserts: is_off(|counts| counts.inserted),
            updates: is_off(|counts| counts.updated),
            deletes: is_off(|counts| counts.deleted),
        })
    }

    /// Scans the table twice. A watch can be asked once.
    pub(super) fn census(&self, watch: &Watch, done: Counts) -> Result<Census> {
        let (rows, sum) = match &watch.before {
            Before::Cursor(cursor) => self.read_sum(format!("FETCH {cursor}"))?,
            Before::Summed(summed) => *summed,
        };
        let (rows_now, sum_now) = self.read_sum(self.summing())?;
        let staged = self.expected().map(|(.., row)| row);
        let expected = staged.fold(sum.wrapping_sub(self.staging.expected().replaced), u64::wrapping_add);
        let lost = (rows + done.inserted) as i64 - (rows_now + done.deleted) as i64;
        Ok(Census { lost, is_as_staged: sum_now == expected })
    }

    /// A query for how many rows there are in all, and the sum of the fingerprints of those that pass the filter.
    fn summing(&self) -> String {
        let (table, condition) = (&self.table, self.description.condition());
        let hex = format!("pg_catalog.encode({}, 'hex')", self.staging.marks().fingerprint);
        format!(
            "SELECT pg_catalog.json_build_array((SELECT pg_catalog.count(*) FROM {table}), (
                 SELECT COALESCE(pg_catalog.sum(pg_catalog.textcat('x', {hex})::pg_catalog.bit(64)::pg_catalog.int8), 0)
                 FROM {table} WHERE {condition}))"
        )
    }

    fn read_sum(&self, sql: String) -> Result<(u64, u64)> {
        let query = self.command(sql).returning(Returns::Text).under([("jit", "off")]);
        self.connection.one(&self.as_compared(query)).map(|(rows, sum): (u64, i128)| (rows, sum as u64))
    }
}
