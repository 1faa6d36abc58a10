//! Updates and deletes through postgres_fdw.
//!
//! Unless it can send a command whole, postgres_fdw names each remote row by its place, the `ctid`. A remote table with
//! partitions or children has a row at the same place in each, and all of them would be written; a remote view has no
//! places. So the repair's one statement is used only where the places are seen to be unique. Otherwise each row gets a
//! command of constants, which can be sent whole.

use pgrx::pg_sys;
use recon_core::error::Cause;
use recon_sql::quote;
use serde_json::Value as Json;

use super::matching::{EQUALS, STAGED, equality, from};
use super::stage::{GROUP, PLACE, TABLE, staged};
use super::writer::{Counts, Writer, is_interruption};
use crate::pg::error::{OrRaise, attempt, raise};
use crate::pg::scope::{setting, with_settings};
use crate::pg::spi::Query;
use crate::pg::store::Store;

const UNDEFINED_COLUMN: &str = "42703";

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

    pub(super) fn write_remotely(&self) -> Counts {
        self.read_back.set(false);
        let done = self.write_together().unwrap_or_else(|| self.write_row_by_row());
        self.check_remote_cascades(&done);
        done
    }

    /// `None` if one statement cannot be trusted with it.
    fn write_together(&self) -> Option<Counts> {
        let (updates, deletes) = (&self.stage.updates, &self.stage.deletes);
        let places = |store: &Store| match self.keys() {
            0 => Some(format!("SELECT {PLACE} FROM {}", quote(store.name()))),
            _ => self.places_where(&format!("EXISTS (SELECT FROM {} WHERE {})", from(store), self.same_key(store))),
        };
        // Backwards, a new row could get a place that a later delete names.
        let is_safe = |store: &Store| store.rows == 0 || self.are_unique(places(store));
        if !self.backwards && is_safe(updates) && is_safe(deletes) {
            // An updated row gets a new place, where a later update that is meant for another partition may find it.
            let outcome = attempt(|| {
                let done = self.execute();
                if updates.rows > 1 && self.count_absent().or_raise() > 0 {
                    self.refuse();
                }
                done
            });
            match outcome {
                Ok(done) => {
                    self.read_back.set(updates.rows > 1);
                    return Some(done);
                }
                Err(thrown) if updates.rows <= 1 || is_interruption(&thrown) => thrown.rethrow(),
                Err(_) => {}
            }
        }
        None
    }

    fn write_row_by_row(&self) -> Counts {
        let (updates, deletes) = (self.literals(&self.stage.updates), self.literals(&self.stage.deletes));
        let operators: Vec<_> = self.columns.iter().map(|column| equality(column)).collect();
        let delete = |done: &mut Counts| {
            for row in &deletes {
                done.deleted += self.write_row(&format!("DELETE FROM {}", self.table), &[], row, &operators);
            }
        };
        let update = |done: &mut Counts| {
            for (columns, &group) in &self.stage.groups {
                for row in updates.iter().filter(|row| row.group == group) {
                    let set = |&index: &usize| {
                        format!("{} = {}", quote(&self.columns[index].name), self.constant(row, index))
                    };
                    let set = columns.iter().map(set).collect::<Vec<_>>().join(", ");
                    done.updated +=
                        self.write_row(&format!("UPDATE {} SET {set}", self.table), columns, row, &operators);
                }
            }
        };
        let insert = |done: &mut Counts| {
            if let Some(sql) = self.insert() {
                done.inserted = Query::write(&sql, &self.parameters()).over(&self.stage.stores()).run();
            }
        };
        let mut steps: [&dyn Fn(&mut Counts); 3] = [&delete, &update, &insert];
        if self.backwards {
            steps.reverse();
        }
        let mut done = Counts::default();
        steps.into_iter().for_each(|step| step(&mut done));
        done
    }

    /// The staged rows whose own rows are unchanged. The remote transaction keeps one snapshot, so a later change there
    /// is an error; rows that are stored here are locked.
    fn literals(&self, store: &Store) -> Vec<Literals> {
        if store.rows == 0 {
            return Vec::new();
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
            self.lock_local_rows(&source, store);
        }
        // These spell every value in a way that reads back the same under any setting.
        let order = setting("DateStyle");
        let dates = format!("ISO, {}", order.rsplit(' ').next().unwrap_or("MDY"));
        with_settings(&[("extra_float_digits", "3"), ("DateStyle", &dates)], || self.select(&row, &source))
    }

    fn lock_local_rows(&self, source: &str, store: &Store) {
        let description = self.scanner.description;
        let lock = |source: &str| self.numbers(&format!("{source} FOR UPDATE OF {}", description.alias));
        match attempt(|| lock(source)) {
            Ok(_) => {}
            // Locking through the parent asks every partition for its places, and a remote view has none.
            Err(thrown)
                if thrown.sqlstate() == UNDEFINED_COLUMN && description.relation.kind != 'v' && self.keys() > 0 =>
            {
                for leaf in description.relation.leaves.iter().filter(|leaf| leaf.kind == 'r') {
                    lock(&format!(
                        "ONLY {} AS {}, {} WHERE {}",
                        leaf.name,
                        description.alias,
                        from(store),
                        self.same_key(store)
                    ));
                }
            }
            Err(thrown) => thrown.rethrow(),
        }
    }

    fn constant(&self, row: &Literals, index: usize) -> String {
        format!("{}::{}", row.values[index].as_deref().unwrap_or("NULL"), self.columns[index].base_type().sql())
    }

    /// Runs an UPDATE of the columns `written`, or a DELETE, on one row. The command lacks its WHERE.
    fn write_row(&self, command: &str, written: &[usize], row: &Literals, operators: &[Option<String>]) -> u64 {
        crate::pg::check_for_interrupts();
        let description = self.scanner.description;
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
                let built_in = self.columns[*index].base_type().oid < pg_sys::FirstGenbkiObjectId;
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
            _ => ((0..self.keys()).map(same).collect::<Vec<_>>().join(" AND "), description.condition()),
        };
        let narrow = format!("{finds} AND {exactly}");
        let whole = |condition: &str| is_sent_whole(&format!("{command} WHERE {condition}"));
        let one =
            |condition: &str| self.select::<bool>("true", &format!("{} WHERE {condition}", self.table)).len() == 1;
        let by_place = || {
            let places = row.place.as_ref().map(|place| format!("SELECT {place}::pg_catalog.tid"));
            self.are_unique(places.or_else(|| self.places_where(&finds)))
        };
        let instead_of_key = || {
            let place = format!("pg_catalog.quote_literal({alias}.ctid)");
            let readable = description.relation.kind != 'v' && description.relation.readable;
            let source = format!("{} WHERE {narrow}", self.table);
            let places = match readable.then(|| attempt(|| self.select::<String>(&place, &source)))? {
                Err(thrown) if thrown.sqlstate() == UNDEFINED_COLUMN => return None,
                outcome => outcome.unwrap_or_else(|thrown| thrown.rethrow()),
            };
            Some(at(places.first()?)).filter(|at| whole(at) && one(at) && one(&format!("{at} AND {narrow}")))
        };
        let condition = if whole(&narrow) {
            narrow.clone()
        } else if whole(&finds) && one(&finds) {
            finds.clone()
        } else if by_place() {
            narrow.clone()
        } else {
            instead_of_key().unwrap_or_else(|| self.refuse())
        };
        match Query::write(&format!("{command} WHERE {condition}"), &[]).run() {
            rows @ (0 | 1) => rows,
            _ => self.refuse(),
        }
    }

    fn refuse(&self) -> ! {
        raise(Cause::Unsupported.error(
            format!("a row of {} cannot be written alone: postgres_fdw would name it by a ctid that other remote rows may share", self.name()),
            "Repair the remote table on its own server, or let postgres_fdw send the command whole. That takes a key, the \
             extensions of the columns' types in the server's option \"extensions\", and no local row trigger, generated \
             column, check option or row security.",
        ))
    }
}

/// Whether every foreign table in a command's plan is written by the remote server, with no row read from it first.
fn is_sent_whole(command: &str) -> bool {
    fn reads_remotely(plan: &Json) -> bool {
        (plan["Node Type"] == "Foreign Scan" && plan["Operation"] == "Select")
            || plan["Plans"].as_array().is_some_and(|plans| plans.iter().any(reads_remotely))
    }
    let plans: Option<Vec<Json>> = Query::write(&format!("EXPLAIN (FORMAT JSON, COSTS OFF) {command}"), &[]).json();
    plans.is_some_and(|plans| !plans.iter().any(|plan| reads_remotely(&plan["Plan"])))
}
