//! Repairs of several tables, which foreign keys may join.
//!
//! Keys are checked and their actions run when a statement ends. So all tables are written by one statement, and a row
//! that leaves a deleted parent has left by then. If that fails, parents are written before their children and deleted
//! after them, which lets each child have all the ways of a repair on its own.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::terms::Term::Flag;

use super::Outside;
use super::under::Under;
use crate::connection::Returns;
use crate::repair::statement::together;
use crate::repair::target::catalog;
use crate::repair::writer::{Writer, is_interruption};
use crate::repair::{Compared, Counts, Outcome};
use crate::table::Relation;
use crate::{Connection, Parameter, Statement};

/// The foreign keys among the relations `$1`, each as the one that refers and the one that is referred to.
const REFERENCES: &str = "SELECT coalesce(json_agg(ARRAY[conrelid, confrelid]::int8[]), '[]') FROM pg_constraint
    WHERE contype = 'f' AND conrelid = ANY ($1) AND confrelid = ANY ($1)";

/// How many rows the transaction has deleted from the relations `$1`.
const DELETED: &str = "SELECT to_json(coalesce(sum(pg_stat_get_xact_tuples_deleted(oid)), 0)) FROM unnest($1) AS oid";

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
        for outside in repairs.iter_mut() {
            outside.load(connection)?;
        }
        let connections: Vec<_> =
            repairs.iter().map(|outside| Under { connection, settings: &outside.settings }).collect();
        let mut tables = Vec::new();
        for ((outside, connection), compared) in repairs.iter().zip(&connections).zip(compared) {
            let writer = outside.repair.plan(connection, &outside.sent, compared)?;
            let done = writer.as_ref().map(Writer::planned).unwrap_or_default();
            tables.push(Table { relation: &outside.sent.description.relation, writer, done, parents: Vec::new() });
        }
        let settings: Vec<_> = repairs.iter().flat_map(|outside| outside.settings.clone()).collect();
        let mut family = Family::new(Under { connection, settings: &settings }, tables)?;
        let dry_run = repairs.iter().any(|outside| outside.repair.options.dry_run);
        // What a child would break depends on what its parents get.
        for table in
            family.tables.iter().filter(|table| table.parents.iter().all(|&at| family.tables[at].writer.is_none()))
        {
            table.writer.iter().try_for_each(|writer| writer.warn_of_refusals(dry_run))?;
        }
        let rows = family.tables.iter().map(|table| table.done.total()).sum();
        let writes = !dry_run && rows > 0;
        if writes {
            announce(rows);
            family.write()?;
        }
        let mut outcomes = Vec::new();
        for (outside, Table { writer, done, .. }) in repairs.iter().zip(family.tables) {
            let altered = writer.filter(|_| writes).map_or(Ok(0), |writer| writer.count_altered(&done))?;
            outcomes.push(outside.repair.conclude(connection, &outside.sent, done, altered));
        }
        for (outside, outcome) in repairs.iter_mut().zip(&outcomes) {
            outside.repair.has_written = writes && outcome.done.total() > 0;
        }
        Ok(outcomes)
    }
}

struct Table<'a> {
    relation: &'a Relation,
    /// Absent if nothing is to be written.
    writer: Option<Writer<'a>>,
    done: Counts,
    /// The indexes of the other tables that it refers to.
    parents: Vec<usize>,
}

impl Table<'_> {
    fn leaves(&self) -> Vec<u32> {
        self.relation.leaves.iter().map(|leaf| leaf.oid).collect()
    }

    fn members(&self) -> Vec<u32> {
        let under = self.writer.iter().flat_map(|writer| writer.reach.family.clone());
        self.leaves().into_iter().chain(under).chain([self.relation.oid]).collect()
    }

    /// Whether its commands can share a statement, or be parted.
    fn is_plain(&self) -> bool {
        self.writer.as_ref().is_none_or(|writer| !writer.reach.has_rules && !writer.reach.foreign)
    }

    fn is_circular(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| writer.reach.circular)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Commands {
    All,
    Deletes,
    Others,
}

struct Family<'a> {
    connection: Under<'a>,
    tables: Vec<Table<'a>>,
}

impl<'a> Family<'a> {
    fn new(connection: Under<'a>, mut tables: Vec<Table<'a>>) -> Result<Self> {
        let members: Vec<_> = tables.iter().map(Table::members).collect();
        let references: Vec<[u32; 2]> = catalog(&connection, REFERENCES, [Parameter::Oids(members.concat())])?;
        for (own, table) in tables.iter_mut().enumerate() {
            let refers = |other: usize| {
                references.iter().any(|[child, parent]| members[own].contains(child) && members[other].contains(parent))
            };
            table.parents = (0..members.len()).filter(|&other| other != own && refers(other)).collect();
        }
        Ok(Family { connection, tables })
    }

    fn write(&mut self) -> Result<()> {
        let is_joined = self.tables.iter().any(|table| !table.parents.is_empty());
        // One table at a time can be watched for actions that come back into it.
        let circular = self.tables.iter().filter(|table| table.is_circular()).count();
        if is_joined && circular <= 1 && self.tables.iter().all(Table::is_plain) {
            let connection: &dyn Connection = &self.connection;
            match connection.attempt(|| self.write_at_once())? {
                Ok(done) => {
                    self.tables.iter_mut().zip(done).for_each(|(table, done)| table.done = done);
                    return Ok(());
                }
                Err(failure) if is_interruption(&failure) => return Err(connection.fail(failure)),
                Err(_) => {}
            }
        }
        self.write_in_turn()
    }

    fn write_at_once(&self) -> Result<Vec<Counts>> {
        let all: Vec<usize> = (0..self.tables.len()).collect();
        let write = || {
            let before = self.deleted()?;
            let mut done = self.execute(&all, Commands::All)?;
            self.check_kept(&before, &done)?;
            for (table, done) in self.tables.iter().zip(&mut done) {
                *done = table.writer.as_ref().map_or(Ok(*done), |writer| writer.check_written(*done))?;
            }
            Ok(done)
        };
        let circular = self.tables.iter().enumerate().filter(|(_, table)| table.is_circular());
        match circular.filter_map(|(at, table)| Some((at, table.writer.as_ref()?))).next() {
            None => write(),
            Some((at, writer)) => writer.watching_cascades(|watch| {
                let mut done = write()?;
                writer.check_cascades(watch, &mut done[at], 0).map(|()| done)
            }),
        }
    }

    fn write_in_turn(&mut self) -> Result<()> {
        let mut later = Vec::new();
        for at in self.parents_first() {
            let is_parent = self.tables.iter().any(|table| table.parents.contains(&at));
            let table = &self.tables[at];
            match is_parent && table.done.deleted > 0 {
                false => self.write_alone(at)?,
                true if table.is_plain() && !table.is_circular() => {
                    self.tables[at].done = self.execute(&[at], Commands::Others)?[at];
                    later.push((at, Commands::Deletes));
                }
                true => later.push((at, Commands::All)),
            }
        }
        for (at, commands) in later.into_iter().rev() {
            let mut before = self.deleted()?;
            if commands == Commands::All {
                self.write_alone(at)?;
            } else {
                let done = Counts { deleted: self.execute(&[at], commands)?[at].deleted, ..self.tables[at].done };
                let table = &mut self.tables[at];
                table.done = table.writer.as_ref().map_or(Ok(done), |writer| writer.check_written(done))?;
            }
            before[at] = None;
            self.check_kept(&before, &vec![Counts::default(); before.len()])?;
        }
        Ok(())
    }

    fn write_alone(&mut self, at: usize) -> Result<()> {
        let table = &mut self.tables[at];
        if let Some(writer) = table.writer.as_mut().filter(|_| table.done.total() > 0) {
            table.done = writer.write()?;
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
        for (at, writer) in chosen.iter().filter_map(|&at| Some((at, self.tables[at].writer.as_ref()?))) {
            for (index, (sql, count)) in writer.commands()?.into_iter().enumerate() {
                let is_delete = index == 0 && writer.stage.deletes.rows > 0;
                if which == Commands::All || is_delete == (which == Commands::Deletes) {
                    commands.push((at, writer.command(sql).inlined().into_owned(), count));
                }
            }
        }
        if !commands.is_empty() {
            let statement = Statement::write(together(commands.iter().map(|(_, sql, _)| sql))).returning(Returns::Text);
            let rows: Vec<u64> = (&self.connection as &dyn Connection).one(&statement)?;
            commands.iter().zip(rows).for_each(|((at, _, count), rows)| *count(&mut done[*at]) += rows);
        }
        Ok(done)
    }

    /// For each table that has parents, how many rows it has lost so far.
    fn deleted(&self) -> Result<Vec<Option<u64>>> {
        let deleted = |table: &Table<'_>| catalog(&self.connection, DELETED, [Parameter::Oids(table.leaves())]);
        self.tables.iter().map(|table| (!table.parents.is_empty()).then(|| deleted(table)).transpose()).collect()
    }

    /// Fails if a table has since lost more rows than were `done` to it.
    fn check_kept(&self, before: &[Option<u64>], done: &[Counts]) -> Result<()> {
        for (((table, before), now), done) in self.tables.iter().zip(before).zip(self.deleted()?).zip(done) {
            // A row that moves to another partition counts as deleted.
            let moved = if table.relation.leaves.len() > 1 { done.updated } else { 0 };
            if before.zip(now).is_some_and(|(before, now)| now > before + done.deleted + moved) {
                return Err(Cause::Prerequisite.error(
                    format!("a foreign key's action would delete rows of {} that should stay", table.relation.display()),
                    format!(
                        "They refer to a row that the repair deletes. Repair both tables by their keys, with updates and \
                         with filters that pass those rows, or pass {}. If the table was being written meanwhile, run \
                         the repair again.",
                        Flag("deletes", false)
                    ),
                ));
            }
        }
        Ok(())
    }
}
