//! Scans a relation with ordinary queries, so that privileges, row security and parallel plans work as they always do.
//!
//! The snapshot is checked after each scan of the whole: a function in a view or a filter reads its tables only then,
//! and a partition can be attached at any time.

use std::rc::Rc;

use pgrx::pg_sys;
use recon_core::live::Shortlist;
use recon_core::row::{Address, Layout, Row};
use recon_core::sketch::{Shape, Sketch};
use recon_core::space::Space;
use recon_core::summary::Recipe;
use recon_core::table::Table;
use recon_core::tracking::{Key, Ledger};
use recon_core::wire;
use recon_core::{Error, Result};
use recon_sql::quote;

use super::lookup::by_keys;
use super::snapshot::check_snapshot;
use super::{Description, Sketched, Spec, Task, io_workers, unpack_address};
use crate::pg::datum::{Value, allocate};
use crate::pg::error::OrRaise;
use crate::pg::scope::{Scratch, is_serializable, with_settings, without_snapshot};
use crate::pg::spi::{Query, lookup};
use crate::{progress, settings};

/// A function takes 100 arguments at most.
const MOST_ARGUMENTS: usize = 96;

/// The aggregates that Citus runs on its workers. They take the columns as one row value.
const SKETCH_SHARDS: &str = "_sketch_shards";
const SHORTLIST_SHARDS: &str = "_shortlist_shards";

#[derive(Clone)]
pub struct Scanner<'a> {
    pub description: &'a Description,
    /// The relation to read, as SQL: the described one, or one of its leaves.
    source: String,
    /// Set when rows are addressed by their place: the OIDs of the leaves.
    pub leaves: Option<Vec<u32>>,
    /// "local" or "remote", for messages.
    side: &'static str,
    copies: bool,
    /// Whether it reads [`without_snapshot`].
    is_unlocked: bool,
    pub ledger: Option<Rc<Ledger>>,
    memory: Scratch,
}

impl<'a> Scanner<'a> {
    /// Rows are addressed by their place where that is cheap, or where `needs_places`; otherwise by their contents.
    pub fn new(description: &'a Description, side: &'static str, needs_places: bool) -> Scanner<'a> {
        let relation = &description.relation;
        let by_place =
            relation.has_places(needs_places && !relation.is_distributed()) && relation.leaves.len() <= 1 << 16;
        let leaves = by_place.then(|| relation.leaves.iter().map(|leaf| leaf.oid).collect());
        let (source, memory) = (relation.sql(), Scratch::new());
        Scanner { description, source, leaves, side, copies: true, is_unlocked: false, ledger: None, memory }
    }

    /// A scanner that can make no serializable writer fail. Its caller must allow for a row that is being updated to be
    /// seen twice, or not at all.
    pub fn without_predicate_locks(self) -> Scanner<'a> {
        Scanner { is_unlocked: is_serializable(), ..self }
    }

    /// A scanner whose rows leave the copied columns out, as only remote rows need them.
    pub fn without_copied(&self) -> Scanner<'a> {
        Scanner { copies: false, ..self.clone() }
    }

    /// A scanner of the same relation under another filter, with the same addresses.
    pub fn with_description<'b>(&self, description: &'b Description) -> Scanner<'b> {
        let Scanner { source, leaves, side, copies, is_unlocked, memory, .. } = self.clone();
        Scanner { description, source, leaves, side, copies, is_unlocked, ledger: None, memory }
    }

    /// A scanner of one leaf alone, with the same addresses.
    pub fn of_leaf(&self, leaf: &super::Leaf) -> Scanner<'a> {
        Scanner { source: format!("ONLY {}", leaf.name), ..self.clone() }
    }

    /// A call of a scanning function on the described columns, and the spec that `$1` must be.
    pub fn call(&self, function: &str, task: Task, by_place: bool) -> (String, Value) {
        let Description { alias, metric, .. } = self.description;
        let (mut layout, mut copied) = (self.description.layout().clone(), self.description.copied.len());
        let mut columns: Vec<String> =
            self.description.attributes().map(|column| format!("{alias}.{}", quote(&column.name))).collect();
        let (fields, mut dialect) = (layout.columns().count(), self.description.dialect());
        match task {
            Task::Fetch(_) if self.copies => {}
            Task::Key => {
                columns.truncate(layout.key.len());
                dialect.more.clear();
                (layout, copied) = (Layout { others: Vec::new(), ..layout }, 0);
            }
            _ => drop(columns.drain(fields..fields + std::mem::take(&mut copied))),
        }
        let leaves = self.leaves.clone().filter(|_| by_place);
        let place = if leaves.is_some() {
            format!("{alias}.tableoid, {alias}.ctid")
        } else {
            "NULL::pg_catalog.oid, NULL::pg_catalog.tid".into()
        };
        let packed = columns.len() > MOST_ARGUMENTS || [SKETCH_SHARDS, SHORTLIST_SHARDS].contains(&function);
        let list = [vec![place], columns].concat().join(", ");
        let spec = Value::bytea(&Spec { task, layout, metric: *metric, copied, leaves, packed }.to_bytes(&dialect));
        (
            if packed { format!("recon.{function}($1, ROW({list}))") } else { format!("recon.{function}($1, {list})") },
            spec,
        )
    }

    fn select(&self, call: &str, condition: &str) -> String {
        format!("SELECT {call} FROM {} AS {} WHERE {condition}", self.source, self.description.alias)
    }

    /// For a call that is NULL for most rows, none of which is then to leave its shard.
    fn select_few(&self, call: &str) -> String {
        let few = if self.is_distributed() { format!(" AND {call} IS NOT NULL") } else { String::new() };
        self.select(call, &(self.description.condition() + &few))
    }

    fn is_distributed(&self) -> bool {
        self.description.relation.is_distributed()
    }

    fn run(&self, sql: &str, parameters: &[Value], visit: &mut dyn FnMut(&[u8]) -> Result<()>) {
        self.execute(Query::read(sql, parameters), visit);
    }

    /// The same, for a query that reads every row.
    fn run_whole(&self, sql: &str, spec: Value, visit: &mut dyn FnMut(&[u8]) -> Result<()>) {
        let reading = io_workers::setting_for(&self.description.relation.leaves);
        with_settings(reading.as_slice(), || self.run(sql, &[spec], visit));
    }

    /// Compiling the query would cost more than it saves, as all of the work is in one function.
    fn execute(&self, query: Query<'_>, visit: &mut dyn FnMut(&[u8]) -> Result<()>) {
        let mut rows = 0u64;
        let read = || {
            query.try_each(&mut |bytes| {
                rows += 1;
                if rows.is_multiple_of(1024) {
                    progress::tick(|| format!("reading {}, at row {rows}", self.description.relation.display()));
                }
                visit(bytes)
            })
        };
        with_settings(&[("jit", "off")], || if self.is_unlocked { without_snapshot(read) } else { read() }).or_raise();
    }

    /// Visits the summaries that a task gives of the whole relation.
    fn scan(&self, task: Task, visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()> {
        let is_selective = matches!(task, Task::SummariseIds(..));
        self.memory.run(|| {
            let (call, spec) = self.call("_scan", task, true);
            let sql =
                if is_selective { self.select_few(&call) } else { self.select(&call, &self.description.condition()) };
            self.run_whole(&sql, spec, &mut |bytes| addressed(bytes, visit));
        });
        check_snapshot()
    }

    /// The sketch of the rows. With `directory`, their ids too, if those fit in a share of `recon.max_memory`.
    pub fn sketch(&self, shape: &Shape, directory: bool) -> Result<Sketched> {
        let on_shards = self.is_distributed();
        let directory =
            if directory && !on_shards { (settings::max_memory() / 128).min(super::MOST_DIRECTORY_ROWS) } else { 0 };
        let mut sketched = Sketched { sketch: Sketch::empty(shape.clone()), directory: None };
        shape.plans()?;
        self.memory.run(|| {
            let (call, spec) = self.call(
                if on_shards { SKETCH_SHARDS } else { "_sketch" },
                Task::Sketch { shape: shape.clone(), directory },
                true,
            );
            self.run_whole(&self.select(&call, &self.description.condition()), spec, &mut |bytes| {
                match on_shards {
                    true => sketched.sketch = Sketch::from_bytes(bytes)?,
                    false => sketched = Sketched::read(bytes)?,
                }
                Ok(())
            });
        });
        check_snapshot().map(|()| sketched)
    }

    /// The bytes of [`Shortlist`]s that between them have been given every row. The arguments are a list's.
    pub fn shortlist(&self, sample: &[u8], space: Space) -> Result<Vec<u8>> {
        if !self.is_distributed() {
            let mut list = Shortlist::new(sample, self.description.layout(), space)?;
            self.without_copied().fetch(None, &mut |row, _| {
                list.add(&row);
                Ok(())
            })?;
            return Ok(list.to_bytes());
        }
        let mut lists = Vec::new();
        self.memory.run(|| {
            let (call, spec) = self.call(SHORTLIST_SHARDS, Task::Shortlist { sample: sample.into(), space }, false);
            self.run(&self.select(&call, &self.description.condition()), &[spec], &mut |bytes| {
                lists.extend_from_slice(bytes);
                Ok(())
            });
        });
        check_snapshot().map(|()| lists)
    }

    /// The catalogue of 0.1.0 lacks the aggregate.
    pub fn can_shortlist_on_citus() -> bool {
        let sql = format!("SELECT to_json(to_regproc('recon.{SHORTLIST_SHARDS}') IS NOT NULL)");
        lookup(&sql, &[]) == Some(true)
    }

    /// Plans a scan and reads nothing, which fails if the filter does not apply or the role may not read the columns.
    pub fn check_filter(&self) {
        let (call, spec) = self.call("_scan", Task::Fetch(None), false);
        let sql = self.select(&call, &format!("{} AND false", self.description.condition()));
        self.run(&sql, &[spec], &mut |_| Ok(()));
    }

    fn read_row<'b>(&self, bytes: &'b [u8]) -> Result<(Row<'b>, Address)> {
        let mut reader = wire::Reader::new(bytes);
        let address = reader.word()?;
        Ok((Row::read(&mut reader, self.description.layout())?, address))
    }
}

/// Visits a summary that follows its row's address.
#[inline]
fn addressed(bytes: &[u8], visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()> {
    let mut reader = wire::Reader::new(bytes);
    let address = reader.word()?;
    visit(reader.rest(), address)
}

impl Table for Scanner<'_> {
    fn summarise(&mut self, recipe: &Recipe, visit: &mut dyn FnMut(&[u8], Address) -> Result<()>) -> Result<()> {
        self.scan(Task::Summarise(recipe.clone()), visit)
    }

    fn summarise_ids(
        &mut self,
        recipe: &Recipe,
        ids: &[u64],
        visit: &mut dyn FnMut(&[u8], Address) -> Result<()>,
    ) -> Result<()> {
        // Choosing rows in the scan pays only where the others would cross a network.
        match self.is_distributed() {
            true => self.scan(Task::SummariseIds(recipe.clone(), ids.into()), visit),
            false => self.summarise(recipe, visit),
        }
    }

    fn summarise_keys(
        &mut self,
        recipe: &Recipe,
        keys: &[Key],
        visit: &mut dyn FnMut(&[u8], Address) -> Result<()>,
    ) -> Result<()> {
        // By default the planner prices each row as a seek on a spinning disk, and would scan for a hundredth of them.
        let plan = [("random_page_cost", "1"), ("seq_page_cost", "1")];
        self.memory.run(|| {
            let (call, spec) = self.call("_scan", Task::Summarise(recipe.clone()), true);
            by_keys(self.description, keys, |has_key, store| {
                let sql = self.select(&call, &format!("{} AND {has_key}", self.description.condition()));
                with_settings(&plan, || {
                    self.execute(Query::read(&sql, &[spec]).over(&[store]), &mut |bytes| addressed(bytes, visit));
                });
            });
        });
        if self.description.reads_nothing_else() { Ok(()) } else { check_snapshot() }
    }

    fn ledger(&self) -> Option<Rc<Ledger>> {
        self.ledger.clone()
    }

    fn fetch(
        &mut self,
        addresses: Option<&[Address]>,
        visit: &mut dyn FnMut(Row<'_>, Address) -> Result<()>,
    ) -> Result<()> {
        let mut sorted = addresses.map(<[_]>::to_vec);
        match &mut sorted {
            Some(none) if none.is_empty() => return Ok(()),
            Some(sorted) => sorted.sort_unstable(),
            None => {}
        }
        self.memory.run(|| {
            let (call, spec) = self.call("_scan", Task::Fetch(sorted), true);
            let mut visit = |bytes: &[u8]| self.read_row(bytes).and_then(|(row, address)| visit(row, address));
            let Some(addresses) = addresses.filter(|_| self.leaves.is_some()) else {
                let all = || self.select(&call, &self.description.condition());
                return self.run(&addresses.map_or_else(all, |_| self.select_few(&call)), &[spec], &mut visit);
            };
            // The same ctid in another partition is read too, and dropped by the function.
            let tid = |&address: &Address| Value {
                type_oid: pg_sys::TIDOID,
                datum: Some(allocate(unpack_address(address).1).into()),
            };
            let tids = Value::array(pg_sys::TIDOID, addresses.iter().map(tid));
            let condition = format!("{}.ctid OPERATOR(pg_catalog.=) ANY ($2)", self.description.alias);
            // The planner prices a row by its place as a random read, though a scan has just been through them all.
            let plan = [("enable_seqscan", "off"), ("max_parallel_workers_per_gather", "0")];
            with_settings(&plan, || self.run(&self.select(&call, &condition), &[spec, tids], &mut visit));
        });
        if addresses.is_none() { check_snapshot() } else { Ok(()) }
    }

    fn check_key(&mut self) -> Result<()> {
        let layout = self.description.layout();
        if layout.is_keyed() && !self.description.relation.is_unique(&layout.key) {
            let (call, spec) = self.call("_scan", Task::Key, false);
            // Citus groups on the shards if a group can be on only one.
            let shard = self.description.deciding_key().map_or(String::new(), |column| format!(", {column}"));
            let sql = self.select(&call, &self.description.condition())
                + &format!(" GROUP BY 1{shard} HAVING pg_catalog.count(*) OPERATOR(pg_catalog.>) 1");
            self.run(&sql, &[spec], &mut |key| Err(Error::duplicate_key(self.side, layout.show_key(key))));
        }
        Ok(())
    }
}
