//! The SQL of a repair. It runs under the caller's `search_path`, so every name in it is qualified.
//!
//! A staged update or delete finds its row by the place that it had in the snapshot, or else by its key, and only if
//! the row still has the fingerprint that it had then. A row that has changed since is thereby skipped.

use ahash::AHashMap;
use pgrx::pg_sys;

use super::stage::{FINGERPRINT, GROUP, NUMBER, PLACE, Stage, TABLE, staged};
use crate::pg::datum::Value;
use crate::pg::error::attempt;
use crate::pg::quote;
use crate::pg::scope::with_snapshot;
use crate::pg::spi::{Query, lookup};
use crate::pg::store::Store;
use crate::table::{Attribute, Scanner, Task};

pub const EQUALS: &str = "OPERATOR(pg_catalog.=)";

/// The alias of the store that a command reads.
pub const STAGED: &str = "\"recon staged\"";

/// A statement holds at most this many commands; more kinds of update than that take several.
const MOST_COMMANDS: usize = 64;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
}

impl Counts {
    pub fn total(&self) -> u64 {
        self.inserted + self.updated + self.deleted
    }
}

/// Picks the count that a command adds to.
type Counter = fn(&mut Counts) -> &mut u64;

pub struct Writer<'a> {
    pub(super) scanner: &'a Scanner<'a>,
    pub(super) stage: &'a Stage<'a>,
    pub(super) columns: Vec<&'a Attribute>,
    /// The relation with its alias.
    pub(super) table: String,
    /// The numbers of the inserts whose keys the table already has.
    taken: Vec<i64>,
    /// After parking, the numbers of the updates whose rows were unchanged and are now locked.
    pub(super) locked: Option<Vec<i64>>,
}

impl<'a> Writer<'a> {
    pub fn new(scanner: &'a Scanner<'a>, stage: &'a Stage<'a>) -> Self {
        let description = scanner.description;
        let table = format!("{} AS {}", description.relation.sql(), description.alias);
        Writer { scanner, stage, columns: description.attributes().collect(), table, taken: Vec::new(), locked: None }
    }

    /// What would be written if no row has changed.
    pub fn plan(&mut self) -> Counts {
        let description = self.scanner.description;
        // Otherwise only a concurrent insert can have taken a key, and the unique index says when one has.
        if description.origin.filter.is_some() || !description.relation.is_unique(&description.layout().key) {
            self.find_taken_keys();
        }
        let Stage { inserts, updates, deletes, .. } = self.stage;
        Counts { inserted: inserts.rows - self.taken.len() as u64, updated: updates.rows, deleted: deletes.rows }
    }

    pub fn write(&mut self) -> Counts {
        let violation = match attempt(|| self.execute()) {
            Err(thrown) if ["23505", "23P01"].contains(&thrown.sqlstate().as_str()) => thrown,
            outcome => return outcome.unwrap_or_else(|thrown| thrown.rethrow()),
        };
        self.find_taken_keys();
        match attempt(|| self.park()) {
            Ok(locked) => self.locked = locked,
            Err(thrown) if thrown.is_cancel() => thrown.rethrow(),
            Err(_) => {
                violation.or_hint("If a unique value moved between rows, make its constraint DEFERRABLE.").rethrow()
            }
        }
        self.execute()
    }

    fn find_taken_keys(&mut self) {
        let inserts = &self.stage.inserts;
        if inserts.rows > 0 && self.scanner.description.layout().is_keyed() {
            let exists = format!("EXISTS (SELECT FROM {} WHERE {})", self.table, self.same_key(inserts));
            self.taken = with_snapshot(|| self.numbers(&format!("{} WHERE {exists}", from(inserts)), false));
        }
    }

    /// The numbers of the staged rows in `FROM {source}`.
    pub(super) fn numbers(&self, source: &str, locks: bool) -> Vec<i64> {
        let (sql, parameters) = (format!("SELECT {STAGED}.{NUMBER}::pg_catalog.text FROM {source}"), self.parameters());
        let (query, stores) = (if locks { Query::write } else { Query::read }(&sql, &parameters), self.stage.stores());
        let mut numbers = Vec::new();
        query.over(&stores).each(&mut |text| numbers.extend(String::from_utf8_lossy(text).parse::<i64>()));
        numbers
    }

    /// `$1` is the spec of the fingerprint, `$2` is `taken`, and `$3` is `locked`.
    pub(super) fn parameters(&self) -> [Value; 3] {
        let array = |numbers: &[i64]| Value::array(pg_sys::INT8OID, numbers.iter().map(|&number| Value::of(number)));
        [
            self.scanner.call("_scan", Task::Address, false).1,
            array(&self.taken),
            array(self.locked.as_deref().unwrap_or_default()),
        ]
    }

    /// Deletes come first and inserts last, so that a unique value is free before it is taken again.
    fn execute(&self) -> Counts {
        let Stage { inserts, updates, deletes, groups, facts, .. } = self.stage;
        let mut commands: Vec<(String, Counter)> = Vec::new();
        if deletes.rows > 0 {
            let sql = format!("DELETE FROM {} USING {} WHERE {}", self.table, from(deletes), self.unchanged(deletes));
            commands.push((sql, |counts| &mut counts.deleted));
        }
        let finds = if groups.is_empty() { String::new() } else { self.finds_updated_row() };
        for (columns, group) in groups {
            let set = columns
                .iter()
                .map(|&index| format!("{} = {STAGED}.{}", quote(&self.columns[index].name), staged(index)));
            let set = set.collect::<Vec<_>>().join(", ");
            let sql = format!(
                "UPDATE {} SET {set} FROM {} WHERE {STAGED}.{GROUP} {EQUALS} {group} AND {finds}",
                self.table,
                from(updates)
            );
            commands.push((sql, |counts| &mut counts.updated));
        }
        if inserts.rows > self.taken.len() as u64 {
            let written = (0..facts.len()).filter(|&index| !facts[index].generated);
            let (names, values): (Vec<_>, Vec<_>) =
                written.map(|index| (quote(&self.columns[index].name), staged(index))).unzip();
            let names = if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) };
            let sql = format!(
                "INSERT INTO {} {names} OVERRIDING SYSTEM VALUE SELECT {} FROM {} WHERE NOT {NUMBER} {EQUALS} ANY ($2)",
                self.table,
                values.join(", "),
                from(inserts)
            );
            commands.push((sql, |counts| &mut counts.inserted));
        }

        let (mut counts, parameters, stores) = (Counts::default(), self.parameters(), self.stage.stores());
        // Rules do not apply inside WITH.
        for commands in commands.chunks(if self.scanner.description.relation.has_rules { 1 } else { MOST_COMMANDS }) {
            let rows = match commands {
                [(sql, _)] => vec![Query::write(sql, &parameters).over(&stores).run()],
                _ => Query::write(&together(commands.iter().map(|(sql, _)| sql)), &parameters)
                    .over(&stores)
                    .json()
                    .unwrap_or_default(),
            };
            commands.iter().zip(rows).for_each(|((_, count), rows)| *count(&mut counts) += rows);
        }
        counts
    }

    pub(super) fn finds_updated_row(&self) -> String {
        let updates = &self.stage.updates;
        match self.locked {
            Some(_) => format!(
                "{} AND {} AND {STAGED}.{NUMBER} {EQUALS} ANY ($3)",
                self.same_key(updates),
                self.scanner.description.condition()
            ),
            None => self.unchanged(updates),
        }
    }

    /// The condition that a row is the one that a staged row was made for, and is as it was.
    fn unchanged(&self, store: &Store) -> String {
        let description = self.scanner.description;
        let alias = &description.alias;
        let finds = match self.scanner.leaves {
            // The place is tested twice: when it waits for a concurrent update, a TID scan may not test its own again.
            Some(_) => format!(
                "{alias}.ctid {EQUALS} {STAGED}.{PLACE} AND ({alias}.ctid {EQUALS} {STAGED}.{PLACE}) IS TRUE \
                 AND {alias}.tableoid {EQUALS} {STAGED}.{TABLE}{}",
                self.narrowed_for_shards(&format!("{alias}.ctid {EQUALS}"), PLACE, store)
            ),
            None => format!("{} AND {}", self.same_key(store), description.condition()),
        };
        // The CASE keeps the planner from joining on the fingerprint, which would compute it for every row.
        let fingerprint = self.scanner.call("_scan", Task::Address, false).0;
        format!(
            "{finds} AND CASE WHEN {STAGED}.{FINGERPRINT} IS NOT NULL THEN {fingerprint} {EQUALS} {STAGED}.{FINGERPRINT} END"
        )
    }

    fn same_key(&self, store: &Store) -> String {
        let conditions =
            self.columns[..self.scanner.description.layout().key.len()].iter().enumerate().map(|(index, column)| {
                let (own, other) = (self.column(index), format!("{STAGED}.{}", staged(index)));
                match equality(column) {
                    // Unlike IS NOT DISTINCT FROM, this can be hashed.
                    Some(_) if self.stage.null_keys && !column.not_null => {
                        format!(
                            "ARRAY[{own}::{}] {EQUALS} ARRAY[{other}] AND ({own} IS NULL) {EQUALS} ({other} IS NULL)",
                            column.base_type().sql()
                        )
                    }
                    Some(equals) if index == 0 && column.base_type().element().is_none() => {
                        format!(
                            "{own} {equals} {other}{}",
                            self.narrowed_for_shards(&format!("{own} {equals}"), &staged(0), store)
                        )
                    }
                    Some(equals) => format!("{own} {equals} {other}"),
                    None => format!("ARRAY[{own}::pg_catalog.text] {EQUALS} ARRAY[{other}::pg_catalog.text]"),
                }
            });
        conditions.collect::<Vec<_>>().join(" AND ")
    }

    /// A redundant condition that postgres_fdw can send to the shards, where a join would fetch all of their rows.
    fn narrowed_for_shards(&self, comparison: &str, column: &str, store: &Store) -> String {
        match self.scanner.description.relation.has_foreign_rows() {
            true => format!(" AND {comparison} ANY (ARRAY(SELECT {column} FROM {}))", quote(store.name())),
            false => String::new(),
        }
    }

    pub(super) fn column(&self, index: usize) -> String {
        format!("{}.{}", self.scanner.description.alias, quote(&self.columns[index].name))
    }

    /// How many written rows do not read back as they were staged. Up to `skipped` of them were never written.
    pub fn count_altered(&self, skipped: u64) -> u64 {
        let mut awaited = AHashMap::<u64, u64>::new();
        self.stage.expected.iter().flatten().for_each(|&fingerprint| *awaited.entry(fingerprint).or_default() += 1);
        let stores = [&self.stage.inserts, &self.stage.updates];
        let mut conditions = vec!["true".to_string()];
        if self.scanner.description.layout().is_keyed() && !awaited.is_empty() {
            let written = stores.iter().filter(|store| store.rows > 0);
            conditions = written
                .map(|store| format!("EXISTS (SELECT FROM {} WHERE {})", from(store), self.same_key(store)))
                .collect();
        }
        for condition in conditions.iter().take(if awaited.is_empty() { 0 } else { 2 }) {
            self.scanner.fingerprints(condition, &stores, |fingerprint| {
                awaited.entry(fingerprint).and_modify(|copies| *copies = copies.saturating_sub(1));
            });
        }
        awaited.values().sum::<u64>().saturating_sub(skipped)
    }
}

pub(super) fn from(store: &Store) -> String {
    format!("{} AS {STAGED}", quote(store.name()))
}

/// One statement that runs the commands in order, and returns how many rows each wrote.
fn together<'s>(commands: impl Iterator<Item = &'s String>) -> String {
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

/// The equality operator that the type's indexes use, if it has one.
pub(super) fn equality(column: &Attribute) -> Option<String> {
    // SAFETY: the type cache keeps its entries for good.
    let operator =
        unsafe { (*pg_sys::lookup_type_cache(column.base_type().oid, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr };
    let sql = "SELECT to_json(format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname)) FROM pg_operator WHERE oid = $1";
    lookup(sql, &[Value::of(operator)])
}
