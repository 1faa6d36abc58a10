//! Finds the rows that are to be updated or deleted, in the snapshot that was compared.

use ahash::AHashMap;
use recon_core::Result;

use super::batch::{self, Batch, Located, Spool};
use super::sent::Sent;
use crate::connection::Returns;
use crate::repair::Pile;
use crate::repair::matching::{EQUALS, STAGED, from};
use crate::repair::stage::{Stage, Store};
use crate::repair::staging::NUMBER;
use crate::repair::writer::Writer;
use crate::{Connection, Parameter, Statement};

const PROBES: &str = "\"recon probes\"";

impl Sent<'_> {
    /// A row that is not found has no fingerprint, and is skipped.
    pub fn locate(&mut self, connection: &dyn Connection, stage: &Stage<'_>) -> Result<()> {
        for (pile, rows) in [(Pile::Updates, stage.updates.rows), (Pile::Deletes, stage.deletes.rows)] {
            if rows == 0 {
                continue;
            }
            let mut probes = std::mem::replace(&mut self.heaps[pile as usize].probes, Spool::new(0));
            let (writer, mut located) = (Writer::new(connection, stage, self)?, vec![None; rows as usize]);
            let mut note = |number: usize, row: Located| {
                located.get_mut(number).into_iter().for_each(|it| *it = Some(row.clone()))
            };
            match writer.keys() {
                0 => self.by_contents(&writer, &mut probes, &mut note)?,
                _ => self.by_key(&writer, &mut probes, &mut note)?,
            }
            let fingerprints = located.iter().flatten().map(|row| row.fingerprint as u64);
            self.expected.replaced = fingerprints.fold(self.expected.replaced, u64::wrapping_add);
            self.heaps[pile as usize].located = located;
        }
        Ok(())
    }

    fn by_key(&self, writer: &Writer<'_>, probes: &mut Spool, note: &mut dyn FnMut(usize, Located)) -> Result<()> {
        let store = Store { rows: 0, sql: PROBES.into() };
        let (same, condition) = (writer.identical_key(&store), self.description.condition());
        let source = format!("{}, {} WHERE {same} AND {condition}", writer.table, from(&store));
        probes.drain(&[], |batch| {
            let found = writer.all(&self.over(batch, &self.located(writer), &source))?;
            found.into_iter().for_each(|(number, row)| note(number, row));
            Ok(())
        })
    }

    /// Each copy of a row is a difference, so it does not matter which gets which.
    fn by_contents(&self, writer: &Writer<'_>, probes: &mut Spool, note: &mut dyn FnMut(usize, Located)) -> Result<()> {
        let (hash, alias, mut sought) = (&self.hash, &self.description.alias, AHashMap::<i64, Vec<usize>>::new());
        let staged = format!("(SELECT {hash} FROM (SELECT {}) AS {alias})", writer.named(writer.columns.len()));
        probes.drain(&[], |batch| {
            let hashes = writer.all(&self.over(batch, &staged, &format!("{PROBES} AS {STAGED}")))?;
            hashes.into_iter().for_each(|(number, hash)| sought.entry(hash).or_default().push(number));
            Ok(())
        })?;
        let hashes = Parameter::Integers(sought.keys().copied().collect()).sql();
        let source =
            format!("{} WHERE {} AND {hash} {EQUALS} ANY ({hashes})", writer.table, self.description.condition());
        for row in writer.select::<Located>(&self.located(writer), &source)? {
            if let Some(number) = sought.get_mut(&row.fingerprint).and_then(Vec::pop) {
                note(number, row);
            }
        }
        Ok(())
    }

    /// A row of the table as a [`Located`].
    fn located(&self, writer: &Writer<'_>) -> String {
        let alias = &self.description.alias;
        let place = match writer.stage.by_place {
            true => format!("{alias}.tableoid::pg_catalog.int8, {alias}.ctid"),
            false => "NULL, NULL".into(),
        };
        format!("pg_catalog.json_build_array({place}, {})", self.hash)
    }

    /// A query for each probe's number and an expression, where `source` names the batch as [`PROBES`].
    fn over(&self, Batch { json, rows }: Batch, expression: &str, source: &str) -> Statement {
        let sql = format!(
            "WITH {PROBES} AS MATERIALIZED (SELECT {} FROM ({}) AS batch) \
             SELECT pg_catalog.json_build_array({STAGED}.{NUMBER}, {expression}) FROM {source}",
            self.typing.columns(),
            batch::elements("$1", rows)
        );
        Statement::read(sql).with([batch::parameter(json, &self.description.relation)]).returning(Returns::Text)
    }
}
