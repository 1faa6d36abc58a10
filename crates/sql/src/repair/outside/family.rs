//! Writes several tables, which foreign keys may join.
//!
//! Keys are checked and their actions run when a statement ends. So all tables are written by one statement, and a row
//! that leaves a deleted parent has left by then. If that fails, parents are written before their children and deleted
//! after them, which lets each child have all the ways of a repair on its own. Either way, a table that an action or a
//! trigger can reach is watched.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::terms::Term::Flag;
use serde::Deserialize;

use super::under::Under;
use crate::connection::{Returns, is_interruption};
use crate::repair::Counts;
use crate::repair::census::{Census, Others, Watch};
use crate::repair::statement::{Commands, together};
use crate::repair::target::catalog;
use crate::repair::writer::Writer;
use crate::{Connection, Parameter, Statement};

/// A foreign key, or a chain of them.
#[derive(Deserialize)]
struct Reference {
    child: u32,
    parent: u32,
    /// Whether a write to the parent may write the child, and whether it may update it.
    acts: bool,
    updates: bool,
}

pub struct Table<'a> {
    pub writer: Writer<'a>,
    pub done: Counts,
    /// Whether a trigger has left it other than it was staged.
    pub is_disturbed: bool,
    /// The indexes of the other tables that it refers to.
    parents: Vec<usize>,
    /// Whether this repair may set off an action that writes it, one that updates it, and a trigger that writes it.
    meets_action: bool,
    meets_update: bool,
    meets_trigger: bool,
}

impl<'a> Table<'a> {
    pub fn new(writer: Writer<'a>) -> Self {
        let (done, parents) = (writer.planned(), Vec::new());
        let [is_disturbed, meets_action, meets_update, meets_trigger] = [false; 4];
        Table { writer, done, is_disturbed, parents, meets_action, meets_update, meets_trigger }
    }

    pub fn has_rows(&self) -> bool {
        self.writer.stage.rows() > 0
    }

    fn has(&self, relation: u32) -> bool {
        self.writer.reach.family.contains(&relation)
    }

    /// Whether its commands can share a statement.
    fn is_plain(&self) -> bool {
        !self.has_rows() || !(self.writer.runs_commands_apart() || self.writer.reach.foreign)
    }

    /// Refuses what an action has done to it, and notes what a trigger has.
    fn check(&mut self, watch: &Watch) -> Result<()> {
        let Others { inserts, updates, deletes } = self.writer.others(watch, self.done)?;
        if !(inserts || updates || deletes) {
            return Ok(());
        }
        let Census { lost, is_as_staged } = self.writer.census(watch, self.done)?;
        if (self.meets_action && deletes && lost > 0) || (self.meets_update && updates && !is_as_staged) {
            return Err(Cause::Prerequisite.error(
                format!("a foreign key's action would delete or change rows of {} that should stay", self.writer.name()),
                format!(
                    "They refer, perhaps through other tables, to a row that the repair deletes or updates. Repair all of \
                     those tables by their keys, with updates and with filters that pass those rows, or pass {}. If the \
                     table was being written meanwhile, run the repair again.",
                    Flag("deletes", false)
                ),
            ));
        }
        self.is_disturbed = lost != 0 || !is_as_staged;
        // An update that found its row changed was then made by an earlier statement's action.
        if !self.is_disturbed {
            self.done.updated = self.writer.stage.updates.rows;
        }
        Ok(())
    }
}

pub struct Family<'a> {
    connection: Under<'a>,
    pub tables: Vec<Table<'a>>,
}

impl<'a> Family<'a> {
    pub fn new(connection: Under<'a>, mut tables: Vec<Table<'a>>) -> Result<Self> {
        refuse_overlaps(&tables)?;
        let members = tables.iter().flat_map(|table| table.writer.reach.family.clone()).collect();
        let references: Vec<Reference> =
            catalog(&connection, include_str!("references.sql"), [Parameter::Oids(members)])?;
        for (own, other) in pairs(tables.len()) {
            let (child, parent) = (&tables[own], &tables[other]);
            let keys: Vec<_> = references.iter().filter(|key| child.has(key.child) && parent.has(key.parent)).collect();
            let sets_off = parent.done.updated + parent.done.deleted > 0;
            let triggers = own != other && parent.has_rows() && parent.writer.stage.opaque;
            let table = &mut tables[own];
            table.parents.extend((own != other && !keys.is_empty()).then_some(other));
            table.meets_action |= sets_off && keys.iter().any(|key| key.acts);
            table.meets_update |= sets_off && keys.iter().any(|key| key.updates);
            // Another server keeps no count for this transaction.
            table.meets_trigger |= triggers && !table.writer.reach.foreign;
        }
        Ok(Family { connection, tables })
    }

    /// What a child would break depends on what its parents get, so only a table whose parents get nothing is tried.
    pub fn warn_of_refusals(&self, dry_run: bool) -> Result<()> {
        let stands_alone = |table: &&Table<'_>| table.parents.iter().all(|&at| !self.tables[at].has_rows());
        let mut tables = self.tables.iter().filter(|table| table.has_rows()).filter(stands_alone);
        tables.try_for_each(|table| table.writer.warn_of_refusals(dry_run))
    }

    pub fn write(&mut self) -> Result<()> {
        let is_joined = self.tables.iter().any(|table| !table.parents.is_empty());
        let can_split = |table: &Table<'_>| table.is_plain() || table.writer.is_distributed();
        if !is_joined || !self.tables.iter().all(can_split) {
            return self.watching(Self::write_in_turn);
        }
        let [one, other]: [fn(&mut Self) -> Result<()>; 2] = match self.tables.iter().all(Table::is_plain) {
            true => [Self::write_at_once, Self::write_in_turn],
            false => [Self::write_in_turn, Self::write_deletes_first],
        };
        let connection: &dyn Connection = &Under { ..self.connection };
        let first = match connection.attempt(|| self.watching(one))? {
            Ok(()) => return Ok(()),
            Err(failure) if is_interruption(&failure) => return Err(connection.fail(failure)),
            Err(failure) => failure,
        };
        for table in &mut self.tables {
            (table.done, table.is_disturbed) = (table.writer.planned(), false);
        }
        connection.attempt(|| self.watching(other))?.map_err(|second| {
            // Our own refusal says more than a constraint that only the second order broke.
            let is_ours = first.sqlstate == Cause::Prerequisite.sqlstate() && !is_interruption(&second);
            connection.fail(if is_ours { first } else { second })
        })
    }

    fn watching(&mut self, write: fn(&mut Self) -> Result<()>) -> Result<()> {
        let exposed = self.tables.iter().enumerate().filter(|(_, table)| table.meets_action || table.meets_trigger);
        let watches = exposed.map(|(at, table)| Ok((at, table.writer.watch(&at.to_string())?)));
        let watches = watches.collect::<Result<Vec<_>>>()?;
        write(self)?;
        watches.into_iter().try_for_each(|(at, watch)| {
            self.tables[at].check(&watch)?;
            self.tables[at].writer.end_watch(watch)
        })
    }

    fn write_at_once(&mut self) -> Result<()> {
        let done = self.execute(&(0..self.tables.len()).collect::<Vec<_>>(), Commands::All)?;
        for (table, done) in self.tables.iter_mut().zip(done).filter(|(table, _)| table.has_rows()) {
            table.done = table.writer.check_written(done)?;
        }
        Ok(())
    }

    fn write_in_turn(&mut self) -> Result<()> {
        let mut later = Vec::new();
        for at in self.parents_first() {
            let is_parent = self.tables.iter().any(|table| table.parents.contains(&at));
            let table = &self.tables[at];
            match is_parent && table.done.deleted > 0 {
                false => self.write_alone(at)?,
                true if table.is_plain() || table.writer.is_distributed() => {
                    self.tables[at].done = self.execute(&[at], Commands::Others)?[at];
                    later.push((at, Commands::Deletes));
                }
                true => later.push((at, Commands::All)),
            }
        }
        for (at, commands) in later.into_iter().rev() {
            if commands == Commands::All {
                self.write_alone(at)?;
            } else {
                let done = Counts { deleted: self.execute(&[at], commands)?[at].deleted, ..self.tables[at].done };
                self.tables[at].done = self.tables[at].writer.check_written(done)?;
            }
        }
        Ok(())
    }

    /// For a new parent that takes a unique value of one that is deleted.
    fn write_deletes_first(&mut self) -> Result<()> {
        let mut order = self.parents_first();
        order.retain(|&at| self.tables[at].has_rows());
        for &at in order.iter().rev() {
            self.tables[at].done.deleted = self.execute(&[at], Commands::Deletes)?[at].deleted;
        }
        for at in order {
            let done = Counts { deleted: self.tables[at].done.deleted, ..self.execute(&[at], Commands::Others)?[at] };
            self.tables[at].done = self.tables[at].writer.check_written(done)?;
        }
        Ok(())
    }

    fn write_alone(&mut self, at: usize) -> Result<()> {
        let table = &mut self.tables[at];
        if table.done.total() > 0 {
            table.done = table.writer.write()?;
        }
        Ok(())
    }

    /// Tables that refer to one another come in the order that they were given in.
    fn parents_first(&self) -> Vec<usize> {
        let (mut order, mut left): (Vec<usize>, Vec<usize>) = (Vec::new(), (0..self.tables.len()).collect());
        while !left.is_empty() {
            let is_ready = |&at: &usize| self.tables[at].parents.iter().all(|parent| order.contains(parent));
            order.push(left.remove(left.iter().position(is_ready).unwrap_or(0)));
        }
        order
    }

    /// Runs commands of some tables in one statement, and returns what it wrote to each of all the tables.
    fn execute(&self, chosen: &[usize], which: Commands) -> Result<Vec<Counts>> {
        let (mut commands, mut done) = (Vec::new(), vec![Counts::default(); self.tables.len()]);
        for &at in chosen {
            let writer = &self.tables[at].writer;
            if writer.is_distributed() {
                done[at] = writer.write_distributed(which)?;
                continue;
            }
            for (sql, count) in writer.commands(which)? {
                commands.push((at, writer.command(sql).inlined().into_owned(), count));
            }
        }
        if !commands.is_empty() {
            let statement = Statement::write(together(commands.iter().map(|(_, sql, _)| sql))).returning(Returns::Text);
            let rows: Vec<u64> = (&self.connection as &dyn Connection).one(&statement)?;
            commands.iter().zip(rows).for_each(|((at, _, count), rows)| *count(&mut done[*at]) += rows);
        }
        Ok(done)
    }
}

/// Every ordered pair of indexes.
fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(move |one| (0..count).map(move |other| (one, other)))
}

/// A row that both of two tables lack would be inserted twice.
fn refuse_overlaps(tables: &[Table<'_>]) -> Result<()> {
    for (one, other) in pairs(tables.len()).filter(|(one, other)| one < other).map(|(a, b)| (&tables[a], &tables[b])) {
        if one.has_rows() && other.has_rows() && one.writer.reach.family.iter().any(|&member| other.has(member)) {
            return Err(Cause::Argument.error(
                format!("{} and {} may hold the same rows", one.writer.name(), other.writer.name()),
                "A table includes its partitions and children, and a view the table under it. Name one of the two.",
            ));
        }
    }
    Ok(())
}
