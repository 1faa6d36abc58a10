//! Updates and deletes on Citus.
//!
//! Its commands may call no function of a row that is not immutable, so they cannot test a fingerprint. A query finds
//! the rows that are unchanged, and a command then names them by their keys or places. Each shard keeps one snapshot, so
//! a change in between is an error there.

use std::collections::BTreeSet;

use ahash::AHashSet;
use recon_core::error::Cause;
use recon_core::terms::Term::Flag;
use recon_core::{Error, Result};

use super::matching::{EQUALS, STAGED, from};
use super::stage::{Stage, Store};
use super::staging::NUMBER;
use super::statement::Commands;
use super::writer::{Counts, Writer};
use crate::connection::{Returns, tokens};
use crate::stock::row::ONCE;
use crate::{Parameter, literal, quote};

/// The rows of the table that some staged rows stand for.
struct Chosen {
    /// The condition that they meet.
    finds: String,
    rows: u64,
}

impl Writer<'_> {
    /// Each command is a statement. All rows are chosen before any is written, since an action may change them.
    pub(super) fn write_distributed(&self, which: Commands) -> Result<Counts> {
        let updated = self.choose(&self.stage.updates)?;
        let (deleted, using) = match self.keys() {
            0 => (self.choose_copies()?, String::new()),
            _ => (self.choose(&self.stage.deletes)?, format!("USING {}", from(&self.stage.deletes))),
        };
        let mut done = Counts::default();
        for (sql, count) in self.commands_finding(which, &updated.finds, &format!("{using} WHERE {}", deleted.finds))? {
            // Citus makes a COPY of an insert that returns nothing, which has no row security and loses its errors' codes.
            let returning = self.command(format!("{sql} RETURNING ''::pg_catalog.text")).returning(Returns::Text);
            *count(&mut done) += self.connection.run(&returning)?;
        }
        if done.updated > updated.rows || done.deleted > deleted.rows {
            return Err(self.cannot_tell_rows_apart());
        }
        Ok(done)
    }

    fn choose(&self, store: &Store) -> Result<Chosen> {
        if store.rows == 0 {
            return Ok(Chosen { finds: "false".into(), rows: 0 });
        }
        let joined = |condition: &str| format!("{}, {} WHERE {condition}", self.table, from(store));
        let numbers = self.numbers(&joined(&self.unchanged(store)))?;
        let (rows, numbers) = (numbers.len(), Parameter::Integers(numbers).sql());
        let mut finds = format!("{} AND {STAGED}.{NUMBER} {EQUALS} ANY ({numbers})", self.same_key(store));
        // Citus may refuse the filter in a command, so it is there only if a row outside it has one of the keys.
        let finds_more = |finds: &str| Ok::<_, Error>(self.select::<bool>("true", &joined(finds))?.len() > rows);
        if !self.has_unique_key() && finds_more(&finds)? {
            // It allows any stable function in a subquery, but no further subquery there.
            let filter = &self.stage.confinement;
            let begins_query = |token: &str| ["select", "table"].iter().any(|word| token.eq_ignore_ascii_case(word));
            finds += &match tokens(filter).any(begins_query) {
                true => format!(" AND {filter}"),
                false => format!(" AND (SELECT {filter} FROM {ONCE})"),
            };
            // `=` may take two keys for one, as it does `Ab` and `ab` in a `citext`.
            if finds_more(&finds)? {
                return Err(self.cannot_tell_rows_apart());
            }
        }
        Ok(Chosen { finds, rows: rows as u64 })
    }

    /// The same for deletes without a key, by a condition that needs no store. Two workers may have a copy at one place,
    /// so the shard is named too, by the value that decides it.
    fn choose_copies(&self) -> Result<Chosen> {
        let (store, relation, alias) = (&self.stage.deletes, &self.description.relation, &self.description.alias);
        let (shard, of) = match relation.distribution.as_ref().and_then(|it| relation.column(it.column.as_ref()?)) {
            Some(column) => (format!("{alias}.{}", quote(&column.name)), column.base_type().sql()),
            None => ("true".into(), "pg_catalog.bool".into()),
        };
        let place = format!("{alias}.tableoid::pg_catalog.int8, {alias}.ctid, {shard}::pg_catalog.text");
        let row = format!("pg_catalog.json_build_array({STAGED}.{NUMBER}, pg_catalog.json_build_array({place}))");
        let found: Vec<(i64, (u32, String, String))> = match store.rows {
            0 => Vec::new(),
            _ => self.select(&row, &format!("{}, {} WHERE {}", self.table, from(store), self.unchanged(store)))?,
        };
        let (mut numbers, mut places) = (AHashSet::new(), BTreeSet::new());
        for (number, place) in found {
            if !numbers.contains(&number) && places.insert(place) {
                numbers.insert(number);
            }
        }
        let values = places.iter().map(|(table, place, shard)| {
            format!("('{table}'::pg_catalog.oid, {}::pg_catalog.tid, {}::{of})", literal(place), literal(shard))
        });
        let finds = match values.collect::<Vec<_>>().join(",") {
            none if none.is_empty() => "false".into(),
            values => format!("({alias}.tableoid, {alias}.ctid, {shard}) IN (VALUES {values})"),
        };
        Ok(Chosen { finds, rows: places.len() as u64 })
    }

    /// Refuses what Citus would, and says what to do about it.
    pub(super) fn check_citus_takes_them(&self) -> Result<()> {
        let Stage { updates, deletes, description, .. } = self.stage;
        if self.is_distributed() && description.relation.kind == 'v' && updates.rows + deletes.rows > 0 {
            return Err(Cause::Unsupported.error(
                format!("{} is a view, through which Citus takes no such update or delete", self.name()),
                "Repair the table under it, with filter and ignore in place of the view.",
            ));
        }
        let deciding = self.description.relation.distribution.as_ref().and_then(|it| it.column.as_ref());
        let updated = self.stage.groups.keys().flatten().map(|&index| &self.columns[index].name);
        match updated.into_iter().find(|name| Some(*name) == deciding) {
            Some(name) => Err(Cause::Unsupported.error(
                format!("an update of {} would change \"{name}\", by which Citus distributes it", self.name()),
                format!(
                    "Add that column to key and pass {}, so that the row is deleted and inserted.",
                    Flag("deletes", true)
                ),
            )),
            None => Ok(()),
        }
    }
}

pub(super) fn without_snapshots(table: &str) -> Error {
    Cause::Prerequisite.error(
        format!("{table} cannot be repaired: this transaction has already used its shards under READ COMMITTED"),
        "Repair before anything else in the transaction uses Citus's tables, a comparison included, or BEGIN ISOLATION LEVEL REPEATABLE READ.",
    )
}
