//! A unique value that moved from one row to another.
//!
//! PostgreSQL checks a unique index row by row, so no order of updates can swap two values. The rows that hold a value
//! which another row wants are first given a placeholder, as a person would do by hand. No placeholder may outlive the
//! repair, so a try is undone unless every one is seen to be gone.

use recon_core::terms::Term::Flag;
use std::cell::Cell;
use std::collections::BTreeMap;

use recon_core::error::Cause;
use recon_core::{Error, Result};
use serde::de::DeserializeOwned;

use super::facts::{Constraints, constraints};
use super::matching::{EQUALS, STAGED, from};
use super::placeholder::Style;
use super::staging::{NUMBER, staged};
use super::statement::among;
use super::traces::Witnesses;
use super::writer::{Counts, Tried, Writer};
use crate::connection::is_interruption;
use crate::{Failure, quote};

fn stays() -> String {
    format!(
        "A row that stays may hold the value: pass {} if that row is extra, or a filter that \
                     passes it. If a unique value moved between rows, make its constraint DEFERRABLE.",
        Flag("deletes", true)
    )
}

/// The steps of a try. The error of the one that got furthest says the most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Step {
    Parking,
    Writing,
    Searching,
}

/// A value as text, or NULL.
type Text = Option<String>;

/// A placeholder, with the index of its column and the number of its update.
struct Parked {
    index: usize,
    number: i64,
    value: Text,
}

impl Writer<'_> {
    /// Writes with rows parked. `failure` is what stopped the plain statement, and stands if parking is no way round it.
    pub(super) fn try_with_parking(&mut self, failure: Failure) -> Result<Tried> {
        if self.stage.updates.rows == 0 {
            return Ok(Err(failure.or_hint(&stays())));
        }
        let connection = self.connection;
        let (constraints, witnesses) =
            (constraints(connection, &self.stage.facts)?, Witnesses::of(connection, self.reach)?);
        let mut styles = [Style::Plain, Style::Distinctive];
        if witnesses.any || constraints.iter().any(|column| column.followed) {
            styles.reverse();
        }
        let mut furthest = None;
        for style in styles {
            let step = Cell::new(Step::Parking);
            let outcome = connection.attempt(|| self.write_parked(&constraints, &witnesses, style, &step))?;
            (self.locked, self.condemned) = (None, None);
            match outcome {
                Ok(Some(done)) => return Ok(Ok(done)),
                Ok(None) => break,
                Err(stopped) if is_interruption(&stopped) => return Ok(Err(stopped)),
                Err(stopped) if furthest.as_ref().is_none_or(|&(_, reached)| step.get() > reached) => {
                    furthest = Some((stopped, step.get()));
                }
                Err(_) => {}
            }
            // What keeps one placeholder would keep another, which might not be found.
            if step.get() == Step::Searching {
                break;
            }
        }
        Ok(Err(match furthest {
            None => failure.or_hint(&stays()),
            Some((stopped, Step::Writing)) if stopped.sqlstate == failure.sqlstate => stopped.or_hint(&stays()),
            Some((stopped, Step::Writing)) => stopped,
            Some((stopped, _)) => failure.or_hint(&format!(
                "A unique value moved between rows, and no placeholder can stand in for it meanwhile: {}. Move those \
                 values by hand, or make the constraint DEFERRABLE if no foreign key refers to it.",
                stopped.message
            )),
        }))
    }

    /// `None` if there is nothing to park. `step` says how far it has got.
    fn write_parked(
        &mut self,
        constraints: &[Constraints],
        witnesses: &Witnesses,
        style: Style,
        step: &Cell<Step>,
    ) -> Result<Option<Counts>> {
        let columns = self.columns_to_park(constraints);
        if columns.is_empty() {
            return Ok(None);
        }
        let (updates, deletes, alias) = (&self.stage.updates, &self.stage.deletes, &self.description.alias);
        let unchanged = self.unchanged(updates);
        self.locked = Some(self.numbers(&format!(
            "{}, {} WHERE {unchanged} FOR NO KEY UPDATE OF {alias}",
            self.table,
            from(updates)
        ))?);
        // A placeholder that cascades changes rows that are to be deleted.
        self.condemned = (self.reach.circular && !self.reach.foreign && deletes.rows > 0)
            .then(|| {
                let unchanged = self.unchanged(deletes);
                self.numbers(&format!("{}, {} WHERE {unchanged} FOR UPDATE OF {alias}", self.table, from(deletes)))
            })
            .transpose()?;
        self.watching_cascades(|watch| {
            let written = witnesses.written(self.connection)?;
            let (mut beside, mut parked) = (BTreeMap::new(), Vec::new());
            for &index in &columns {
                beside.insert(index, if witnesses.any { self.values_beside(index)? } else { BTreeMap::new() });
            }
            for &index in &columns {
                parked.extend(self.park(index, &constraints[index], style)?);
            }
            if parked.is_empty() {
                return Ok(None);
            }
            if let Some(trigger) = witnesses.deferred(self.connection, self.staging, &written)? {
                return Err(refusal(format!("the trigger {trigger} may get to see it after the repair")));
            }
            step.set(Step::Writing);
            let mut done = self.write_once()?;
            self.check_cascades(watch, &mut done, parked.len() as u64)?;
            step.set(Step::Searching);
            for column in parked.chunk_by(|a, b| a.index == b.index) {
                self.check_replaced(column, &beside[&column[0].index])?;
            }
            let mark = |parked: &Parked| parked.value.as_ref().map(|value| self.mark(parked.index, value));
            let marks: Vec<_> = parked.iter().map(mark).collect();
            witnesses
                .find(self.connection, self.reach, &written, &marks)?
                .map_or(Ok(Some(done)), |reason| Err(refusal(reason)))
        })
    }

    /// Parks the rows that give up, by a change in this column, an entry of an index which another row wants.
    fn park(&self, index: usize, constraints: &Constraints, style: Style) -> Result<Vec<Parked>> {
        let (Some(placeholder), false) = (self.placeholder(index, constraints, style), constraints.irreversible) else {
            return Ok(Vec::new());
        };
        let (own, new) = (self.column(index), staged(index));
        // A narrower type can make the new value the old one, and then no foreign key is to see a change.
        let changes = format!("({} {EQUALS} {}) IS NOT TRUE", text(&own), text(&format!("{STAGED}.{new}")));
        let kinds: Vec<_> = self.stage.groups.iter().filter(|(columns, _)| columns.contains(&index)).collect();
        let sql = format!(
            "UPDATE {} SET {} = {placeholder} FROM {} WHERE {} AND {} AND {changes}",
            self.table,
            quote(&self.columns[index].name),
            from(&self.stage.updates),
            among(&kinds),
            self.finds_locked_row(),
        );
        let before = self.values(index)?;
        for is_wanted in self.obstacles(constraints).filter_map(|unique| self.is_wanted(index, unique)) {
            self.run(format!("{sql} AND {is_wanted}"))?;
        }
        let mut after = self.values(index)?;
        let parked = before.into_iter().filter_map(|(number, (old, _))| match after.remove(&number) {
            Some((value, _)) => (value != old).then_some(Ok(Parked { index, number, value })),
            None => Some(Err(refusal("it would take its row out of the filter or the view"))),
        });
        parked.collect()
    }

    /// Refuses a placeholder that is still in its row. They are all of one column, and `beside` is from before parking.
    fn check_replaced(&self, parked: &[Parked], beside: &BTreeMap<i64, Vec<Text>>) -> Result<()> {
        let values = self.values(parked[0].index)?;
        let replaced = |parked: &Parked| {
            values.get(&parked.number).is_some_and(|(value, wanted)| *value != parked.value || value == wanted)
        };
        if !parked.iter().all(replaced) {
            return Err(refusal("the update that replaces it would be skipped"));
        }
        let now = if beside.is_empty() { BTreeMap::new() } else { self.values_beside(parked[0].index)? };
        let copied = |parked: &Parked| {
            let [then, now] = [beside, &now].map(|rows| rows.get(&parked.number).into_iter().flatten());
            then.zip(now).any(|(then, now)| *now == parked.value && now != then)
        };
        if parked.iter().any(copied) {
            return Err(refusal("a trigger would keep it in another column"));
        }
        Ok(())
    }

    /// By the number of its update, what each locked row has in the columns that could take a copy of this one.
    fn values_beside(&self, index: usize) -> Result<BTreeMap<i64, Vec<Text>>> {
        let description = self.description;
        let updated: Vec<_> = self.stage.groups.keys().flatten().map(|&index| self.columns[index].number).collect();
        let class = self.columns[index].base_type().class();
        let others = description.relation.columns.iter().filter(|column| {
            column.readable && !updated.contains(&column.number) && column.base_type().class() == class
        });
        let others: Vec<_> =
            others.map(|column| text(&format!("{}.{}", description.alias, quote(&column.name)))).collect();
        self.of_locked_rows(&format!("ARRAY[{}]::pg_catalog.text[]", others.join(", ")))
    }

    /// By the number of its update, the value that each locked row has in a column and the one that it is to get.
    fn values(&self, index: usize) -> Result<BTreeMap<i64, (Text, Text)>> {
        let (own, new) = (text(&self.column(index)), text(&format!("{STAGED}.{}", staged(index))));
        self.of_locked_rows(&format!("ARRAY[{own}, {new}]"))
    }

    fn of_locked_rows<T: DeserializeOwned>(&self, expression: &str) -> Result<BTreeMap<i64, T>> {
        let rows = self.select(
            &format!("pg_catalog.json_build_array({STAGED}.{NUMBER}, {expression})"),
            &format!("{}, {} WHERE {}", self.table, from(&self.stage.updates), self.finds_locked_row()),
        )?;
        Ok(rows.into_iter().collect())
    }
}

/// A value as JSON spells it, which no `DateStyle` changes.
fn text(value: &str) -> String {
    format!("(pg_catalog.to_json({value}) OPERATOR(pg_catalog.#>>) '{{}}') COLLATE pg_catalog.\"C\"")
}

/// Ends a try. The reason goes into the hint of the error that the caller gets.
fn refusal(reason: impl Into<String>) -> Error {
    Cause::Prerequisite.error(reason, "")
}
