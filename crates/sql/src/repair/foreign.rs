//! Updates and deletes through postgres_fdw.
//!
//! Unless it can send a command whole, postgres_fdw names each remote row by its place, the `ctid`. A remote table with
//! partitions or children has a row at the same place in each, and all of them would be written; a remote view has no
//! places. So the repair's one statement is used only where the places are seen to be unique. Otherwise each row gets a
//! command of constants, which can be sent whole.

use recon_core::error::Cause;
use recon_core::{Error, Result};
use serde_json::Value as Json;

use super::matching::{EQUALS, STAGED, from};
use super::stage::Store;
use super::staging::{GROUP, PLACE, TABLE, staged};
use super::writer::{Counts, Writer};
use crate::connection::{Returns, is_interruption};
use crate::types::oid;
use crate::{Statement, quote};

pub(super) const UNDEFINED_COLUMN: &str = "42703";

/// Writes one kind of row, and counts them.
type Step<'a> = &'a dyn Fn(&mut Counts) -> Result<()>;

/// A staged row whose values are literals, or NULL.
#[derive(serde::Deserialize)]
struct Literals {
    group: i32,
    table: Option<String>,
    place: Option<String>,
    values: Vec<Option<String>>,
}

impl Writer<'_> {
    pub(super) fn writes_by_remote_place(&self) -> bool {
        let (stage, reach) = (self.stage, &self.reach);
        reach.postgres_fdw
            && ((stage.updates.rows > 0 && !reach.updates_instead)
                || (stage.deletes.rows > 0 && !reach.deletes_instead))
    }

    pub(super) fn write_remotely(&self) -> Result<Counts> {
        self.read_back.set(false);
        let done = self.write_together()?.map_or_else(|| self.write_row_by_row(), Ok)?;
        self.check_remote_cascades(&done).map(|()| done)
    }

    /// `None` if one statement cannot be trusted with it.
    fn write_together(&self) -> Result<Option<Counts>> {
        let (updates, deletes) = (&self.stage.updates, &self.stage.deletes);
        let places = |store: &Store| match self.keys() {
            0 => Ok(Some(format!("SELECT {PLACE} FROM {}", from(store)))),
            _ => self.places_where(&format!("EXISTS (SELECT FROM {} WHERE {})", from(store), self.same_key(store))),
        };
        let is_safe = |store: &Store| if store.rows == 0 { Ok(true) } else { self.are_unique(places(store)?) };
        // Backwards, a new row could get a place that a later delete names.
        if self.backwards || !is_safe(updates)? || !is_safe(deletes)? {
            return Ok(None);
        }
        // An updated row gets a new place, where a later update that is meant for another partition may find it.
        let outcome = self.connection.attempt(|| {
            let done = self.execute()?;
            if updates.rows > 1 && self.count_absent()? > 0 { Err(self.refusal()) } else { Ok(done) }
        })?;
        self.read_back.set(outcome.is_ok() && updates.rows > 1);
        match outcome {
            Err(failure) if updates.rows <= 1 || is_interruption(&failure) => Err(self.connection.fail(failure)),
            outcome => Ok(outcome.ok()),
        }
    }

    fn write_row_by_row(&self) -> Result<Counts> {
        let (updates, deletes) = (self.literals(&self.stage.updates)?, self.literals(&self.stage.deletes)?);
        let delete = |done: &mut Counts| {
            for row in &deletes {
                done.deleted += self.write_row(&format!("DELETE FROM {}", self.table), &[], row)?;
            }
            Ok(())
        };
        let update = |done: &mut Counts| {
            for (columns, &group) in &self.stage.groups {
                for row in updates.iter().filter(|row| row.group == group) {
                    let set = |&index: &usize| {
                        format!("{} = {}", quote(&self.columns[index].name), self.constant(row, index))
                    };
                    let set = columns.iter().map(set).collect::<Vec<_>>().join(", ");
                    done.updated += self.write_row(&format!("UPDATE {} SET {set}", self.table), columns, row)?;
                }
            }
            Ok(())
        };
        let insert = |done: &mut Counts| {
            done.inserted = self.insert().map_or(Ok(0), |sql| self.run(sql))?;
            Ok(())
        };
        let mut steps: [Step<'_>; 3] = [&delete, &update, &insert];
        if self.backwards {
            steps.reverse();
        }
        let mut done = Counts::default();
        steps.into_iter().try_for_each(|step| step(&mut done)).map(|()| done)
    }

    /// The staged rows whose own rows are unchanged. The remote transaction keeps one snapshot, so a later change there
    /// is an error; rows that are stored here are locked.
    fn literals(&self, store: &Store) -> Result<Vec<Literals>> {
        if store.rows == 0 {
            return Ok(Vec::new());
        }
        let literal = |column: &str| format!("pg_catalog.quote_literal({STAGED}.{column}::pg_catalog.text)");
        let values: Vec<_> = (0..self.columns.len()).map(|index| literal(&staged(index))).collect();
        let row = format!(
            "pg_catalog.json_build_array({STAGED}.{GROUP}, {}, {}, ARRAY[{}]::pg_catalog.text[])",
            literal(TABLE),
            literal(PLACE),
            values.join(", ")
        );
        let source = format!("{}, {} WHERE {}", self.table, from(store), self.unchanged(store));
        if self.reach.local {
            self.lock_local_rows(&source, store)?;
        }
        // These spell every value in a way that reads back the same under any setting.
        self.all(&self.query(&row, &source).under([("extra_float_digits", "3"), ("DateStyle", "ISO")]))
    }

    fn lock_local_rows(&self, source: &str, store: &Store) -> Result<()> {
        let (relation, alias) = (&self.description.relation, &self.description.alias);
        let lock = |source: &str| self.numbers(&format!("{source} FOR UPDATE OF {alias}")).map(drop);
        match self.connection.attempt(|| lock(source))? {
            // Locking through the parent asks every partition for its places, and a remote view has none.
            Err(failure) if failure.sqlstate == UNDEFINED_COLUMN && relation.kind != 'v' && self.keys() > 0 => {
                relation.leaves.iter().filter(|leaf| leaf.kind == 'r').try_for_each(|leaf| {
                    lock(&format!("ONLY {} AS {alias}, {} WHERE {}", leaf.name, from(store), self.same_key(store)))
                })
            }
            outcome => outcome.map_err(|failure| self.connection.fail(failure)),
        }
    }

    fn constant(&self, row: &Literals, index: usize) -> String {
        format!("{}::{}", row.values[index].as_deref().unwrap_or("NULL"), self.columns[index].base_type().sql())
    }

    /// Runs an UPDATE of the columns `written`, or a DELETE, on one row. The command lacks its WHERE.
    fn write_row(&self, command: &str, written: &[usize], row: &Literals) -> Result<u64> {
        recon_core::interrupt::check();
        let (description, operators) = (self.description, &self.reach.equals);
        let same = |index: usize| {
            let (own, constant) = (self.column(index), self.constant(row, index));
            match (&row.values[index], &operators[index]) {
                (None, _) => format!("{own} IS NULL"),
                (_, Some(equals)) => format!("{own} {equals} {constant}"),
                _ => format!("{own}::pg_catalog.text {EQUALS} {constant}::pg_catalog.text"),
            }
        };
        let alias = &description.alias;
        // Of the rows at a place, the other columns tell which. Only the types that every server has can be sent.
        let at = |place: &str| {
            let sent = |index: &usize| {
                let built_in = self.columns[*index].base_type().oid < oid::FIRST_UNFIXED;
                built_in
                    && operators[*index].is_some()
                    && !written.contains(index)
                    && !self.stage.facts[*index].generated
            };
            let others = (0..description.layout().columns().count()).filter(sent).map(same);
            others
                .fold(format!("{alias}.ctid {EQUALS} {place}::pg_catalog.tid"), |all, next| format!("{all} AND {next}"))
        };
        // `finds` may pass other rows too, and with `exactly` it does not.
        let (finds, exactly) = match (&row.table, &row.place) {
            (Some(table), Some(place)) => (at(place), format!("{alias}.tableoid {EQUALS} {table}::pg_catalog.oid")),
            _ => ((0..self.keys()).map(same).collect::<Vec<_>>().join(" AND "), self.stage.confinement.clone()),
        };
        let narrow = format!("{finds} AND {exactly}");
        let whole = |condition: &str| self.is_sent_whole(&format!("{command} WHERE {condition}"));
        let one = |condition: &str| {
            self.select::<bool>("true", &format!("{} WHERE {condition}", self.table)).map(|rows| rows.len() == 1)
        };
        let by_place = || match &row.place {
            Some(place) => self.are_unique(Some(format!("SELECT {place}::pg_catalog.tid"))),
            None => self.are_unique(self.places_where(&finds)?),
        };
        let condition = if whole(&narrow)? {
            narrow
        } else if whole(&finds)? && one(&finds)? {
            finds
        } else if by_place()? {
            narrow
        } else {
            match self.place_where(&narrow)?.as_deref().map(at) {
                Some(at) if whole(&at)? && one(&at)? && one(&format!("{at} AND {narrow}"))? => at,
                _ => return Err(self.refusal()),
            }
        };
        match self.connection.run(&Statement::write(format!("{command} WHERE {condition}")))? {
            rows @ (0 | 1) => Ok(rows),
            _ => Err(self.refusal()),
        }
    }

    /// As a literal, the place of a row that meets a condition, if it has one that the role can read.
    fn place_where(&self, condition: &str) -> Result<Option<String>> {
        let (relation, alias) = (&self.description.relation, &self.description.alias);
        if relation.kind == 'v' || !relation.readable {
            return Ok(None);
        }
        let (place, source) =
            (format!("pg_catalog.quote_literal({alias}.ctid)"), format!("{} WHERE {condition}", self.table));
        match self.connection.attempt(|| self.select::<String>(&place, &source))? {
            Ok(places) => Ok(places.into_iter().next()),
            Err(failure) if failure.sqlstate == UNDEFINED_COLUMN => Ok(None),
            Err(failure) => Err(self.connection.fail(failure)),
        }
    }

    /// Whether every foreign table in a command's plan is written by the remote server, with no row read from it first.
    fn is_sent_whole(&self, command: &str) -> Result<bool> {
        let explain = Statement::write(format!("EXPLAIN (FORMAT JSON, COSTS OFF) {command}")).returning(Returns::Text);
        let plans: Option<Vec<Json>> = self.connection.json(&explain)?;
        Ok(plans.is_some_and(|plans| !plans.iter().any(|plan| reads_remotely(&plan["Plan"]))))
    }

    fn refusal(&self) -> Error {
        Cause::Unsupported.error(
            format!("a row of {} cannot be written alone: postgres_fdw would name it by a ctid that other remote rows may share", self.name()),
            "Repair the remote table on its own server, or let postgres_fdw send the command whole. That takes a key, the \
             extensions of the columns' types in the server's option \"extensions\", and no local row trigger, generated \
             column, check option or row security.",
        )
    }
}

fn reads_remotely(plan: &Json) -> bool {
    (plan["Node Type"] == "Foreign Scan" && plan["Operation"] == "Select")
        || plan["Plans"].as_array().is_some_and(|plans| plans.iter().any(reads_remotely))
}
