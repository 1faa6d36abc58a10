//! The SQL of a repair. It runs under the caller's `search_path`, so every name in it is qualified.

use std::collections::{BTreeMap, BTreeSet};

use recon_core::Result;

use super::facts::constraints;
use super::matching::{EQUALS, STAGED, from};
use super::staging::{GROUP, NUMBER, staged};
use super::writer::{Counts, Writer};
use crate::connection::Returns;
use crate::quote;

/// Each kind of update has a command of its own up to this many. Every command holds a plan and a hash table until the
/// statement ends, so past that, kinds share commands.
const MOST_KINDS: usize = 64;

/// Picks the count that a command adds to.
pub(super) type Counter = fn(&mut Counts) -> &mut u64;

/// Which of a repair's commands to run.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Commands {
    All,
    Deletes,
    Others,
}

/// The columns that some updates write, and the number of their group.
type UpdateKind<'s> = (&'s Vec<usize>, &'s i32);

impl Writer<'_> {
    pub(super) fn commands(&self, which: Commands) -> Result<Vec<(String, Counter)>> {
        let deleted = format!("USING {} WHERE {}", from(&self.stage.deletes), self.finds_deleted_row());
        self.commands_finding(which, &self.finds_updated_row(), &deleted)
    }

    /// Deletes come first and inserts last, so that a unique value is free before it is taken again. `updated` matches
    /// a staged update to its row, and `deleted` is what follows the table in a DELETE.
    pub(super) fn commands_finding(
        &self,
        which: Commands,
        updated: &str,
        deleted: &str,
    ) -> Result<Vec<(String, Counter)>> {
        let mut commands: Vec<(String, Counter)> = Vec::new();
        if self.stage.deletes.rows > 0 && which != Commands::Others {
            commands.push((format!("DELETE FROM {} {deleted}", self.table), |counts| &mut counts.deleted));
        }
        if which == Commands::Deletes {
            return Ok(commands);
        }
        for sql in self.updates(updated)? {
            commands.push((sql, |counts| &mut counts.updated));
        }
        if let Some(sql) = self.insert() {
            commands.push((sql, |counts| &mut counts.inserted));
        }
        if self.backwards {
            commands.reverse();
        }
        Ok(commands)
    }

    pub(super) fn execute(&self) -> Result<Counts> {
        let commands = self.commands(Commands::All)?;
        let mut counts = Counts::default();
        let (first, rest) = commands.split_at(usize::from(self.deletes_apart));
        // Rules do not apply inside WITH.
        for commands in first.chunks(1).chain(rest.chunks(if self.reach.has_rules { 1 } else { usize::MAX })) {
            let rows = match commands {
                [(sql, _)] => vec![self.run(sql.clone())?],
                _ => {
                    let sql = together(commands.iter().map(|(sql, _)| sql));
                    self.connection.one(&self.command(sql).returning(Returns::Text))?
                }
            };
            commands.iter().zip(rows).for_each(|((_, count), rows)| *count(&mut counts) += rows);
        }
        Ok(counts)
    }

    pub(super) fn insert(&self) -> Option<String> {
        let (inserts, facts) = (&self.stage.inserts, &self.stage.facts);
        let written = (0..facts.len()).filter(|&index| !facts[index].generated);
        let (names, values): (Vec<_>, Vec<_>) =
            written.map(|index| (quote(&self.columns[index].name), staged(index))).unzip();
        let names = if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) };
        (inserts.rows > self.taken.len() as u64).then(|| {
            format!(
                "INSERT INTO {} {names} OVERRIDING SYSTEM VALUE SELECT {} FROM {} WHERE NOT {NUMBER} {EQUALS} ANY ($1)",
                self.table,
                values.join(", "),
                from(inserts)
            )
        })
    }

    fn updates(&self, finds: &str) -> Result<Vec<String>> {
        let groups = &self.stage.groups;
        if groups.is_empty() {
            return Ok(Vec::new());
        }
        // Setting a column to itself shows only to a trigger on `UPDATE OF` it, and a shard's triggers are unknown.
        // Constraints are checked at the end of each statement, so where each command is one, the fewer the better.
        let most = if self.runs_commands_apart() { 1 } else { MOST_KINDS };
        let shared = (groups.len() > most && !self.reach.foreign)
            .then(|| constraints(self.connection, &self.stage.facts))
            .transpose()?;
        let mut commands = BTreeMap::<Vec<usize>, Vec<UpdateKind<'_>>>::new();
        for kind in groups {
            let shows = |index: &usize| shared.as_ref().is_none_or(|columns| columns[*index].named_by_trigger);
            commands.entry(kind.0.iter().copied().filter(shows).collect()).or_default().push(kind);
        }
        Ok(commands.values().map(|kinds| self.update(kinds, finds)).collect())
    }

    fn update(&self, kinds: &[UpdateKind<'_>], finds: &str) -> String {
        let columns: BTreeSet<usize> = kinds.iter().flat_map(|(columns, _)| columns.iter().copied()).collect();
        let set = columns.into_iter().map(|index| {
            let writing: Vec<_> = kinds.iter().copied().filter(|(columns, _)| columns.contains(&index)).collect();
            let (name, new) = (quote(&self.columns[index].name), format!("{STAGED}.{}", staged(index)));
            match writing.len() == kinds.len() {
                true => format!("{name} = {new}"),
                false => format!("{name} = CASE WHEN {} THEN {new} ELSE {} END", among(&writing), self.column(index)),
            }
        });
        let set = set.collect::<Vec<_>>().join(", ");
        format!("UPDATE {} SET {set} FROM {} WHERE {} AND {finds}", self.table, from(&self.stage.updates), among(kinds))
    }
}

/// The condition that a staged update is of one of these kinds.
pub(super) fn among(kinds: &[UpdateKind<'_>]) -> String {
    let groups: Vec<_> = kinds.iter().map(|(_, group)| group.to_string()).collect();
    format!("{STAGED}.{GROUP} {EQUALS} ANY ('{{{}}}'::pg_catalog.int4[])", groups.join(","))
}

/// One statement that runs the commands in order, and returns how many rows each wrote.
pub(super) fn together<'s>(commands: impl Iterator<Item = &'s String>) -> String {
    let (parts, counts): (Vec<_>, Vec<_>) = commands
        .enumerate()
        .map(|(n, sql)| {
            (
                format!("\"recon {n}\" AS ({sql} RETURNING 1)"),
                format!("(SELECT pg_catalog.count(*) FROM \"recon {n}\")"),
            )
        })
        .unzip();
    format!("WITH {} SELECT pg_catalog.array_to_json(ARRAY[{}])", parts.join(", "), counts.join(", "))
}
