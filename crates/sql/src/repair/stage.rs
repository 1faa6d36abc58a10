//! Decides what a repair writes of each difference, and keeps count of it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use recon_core::Result;
use recon_core::difference::{Change, Found};
use recon_core::row::{Row, fields};
use recon_core::space::Space;

use super::Source;
use super::facts::{Facts, facts};
use super::hints::with_copy;
use super::sequences::Sequences;
use super::staging::{Entry, Pile, Staging};
use super::target::Reach;
use crate::Connection;
use crate::table::{Derived, Description};

/// Staged rows, which a statement reads as a table.
#[derive(Default)]
pub struct Store {
    pub rows: u64,
    /// As an item of FROM, without an alias.
    pub sql: String,
}

pub struct Stage<'a> {
    pub description: &'a Description,
    pub space: Space,
    pub source: Source,
    /// Whether updates and deletes find their rows by place, and not by key.
    pub by_place: bool,
    /// The settings under which the filter means what it did to the comparison, where they are not the session's.
    pub meaning: Vec<(&'static str, String)>,
    /// What keeps a command to the filter's rows, among those that have a staged key. It needs no [`Stage::meaning`].
    pub confinement: String,
    pub inserts: Store,
    pub updates: Store,
    pub deletes: Store,
    pub facts: Vec<Facts>,
    /// Read when a statement first needs it.
    pub reach: OnceCell<Reach>,
    /// Updates are grouped by the columns that they write, and each group has a number.
    pub groups: BTreeMap<Vec<usize>, i32>,
    /// Whether any staged key holds a NULL, which `=` would not match.
    pub null_keys: bool,
    pub sequences: Sequences,
    /// Whether something may alter what is written.
    pub opaque: bool,
    /// Changed rows that differ only in generated columns.
    pub unwritable: u64,
    /// Whether a part has a generated column, and a tolerance to hide what that comes out as.
    pub has_generated_part: bool,
    /// The generated columns that a sketch carries, which play no part in whether a row is as it should be.
    pub derived: Derived<'a>,
    /// The ignored columns and the parts that were left as they are, though a column generated from them differs.
    unwritten_sources: BTreeSet<usize>,
    /// The columns of each part, and those that every update writes.
    pub parts: Vec<Range<usize>>,
    always: Vec<usize>,
}

impl<'a> Stage<'a> {
    /// An empty stage. See [`super::Repair::new`].
    pub fn new(
        connection: &dyn Connection,
        description: &'a Description,
        space: Space,
        source: Source,
        by_place: bool,
    ) -> Result<Stage<'a>> {
        let (facts, relation) = (facts(connection, description)?, &description.relation);
        // A shard may have triggers that this server cannot see. Without a key, looking would fetch all of its rows.
        let remotely = relation.has_foreign_rows() && description.layout().is_keyed();
        let opaque = relation.has_triggers || relation.has_rules || relation.kind == 'v' || remotely;
        let mut end = description.layout().columns().count() + description.copied.len();
        let parts = description.parts().map(|part| {
            end += part.columns.len();
            end - part.columns.len()..end
        });
        let parts: Vec<_> = parts.collect();
        let is_generated = |(columns, space): (&Range<usize>, Space)| {
            !space.tolerance.is_exact() && facts[columns.clone()].iter().any(|facts| facts.generated)
        };
        let always = description.attributes().enumerate();
        let always =
            always.filter(|(at, column)| description.always_written.contains(&column.name) && !facts[*at].generated);
        Ok(Stage {
            description,
            space,
            source,
            by_place,
            meaning: Vec::new(),
            confinement: description.condition(),
            inserts: Store::default(),
            updates: Store::default(),
            deletes: Store::default(),
            reach: OnceCell::new(),
            groups: BTreeMap::new(),
            null_keys: false,
            sequences: Sequences::new(connection, description, &facts)?,
            opaque: opaque || facts.iter().any(|facts| facts.generated),
            unwritable: 0,
            has_generated_part: parts.iter().zip(description.layout().spaces(space)).any(is_generated),
            derived: Derived::in_sketch(description, space.tolerance.is_exact()),
            unwritten_sources: BTreeSet::new(),
            parts,
            always: always.map(|(at, _)| at).collect(),
            facts,
        })
    }

    pub fn insert<'d>(&mut self, remote: &'d Row<'static>) -> Entry<'d> {
        self.sequences.observe(remote, |_| true);
        self.entry(Pile::Inserts, 0, Cow::Borrowed(remote), None)
    }

    /// `None` if the rows differ only in what cannot be written.
    pub fn update<'d>(&mut self, remote: &Row<'static>, local: &'d Found, change: &Change) -> Option<Entry<'d>> {
        let (description, facts) = (self.description, &self.facts);
        let others = change.columns.iter().map(|index| description.layout().key.len() + index);
        let parts = self.parts.iter().enumerate().filter(|(index, _)| change.has_part(*index));
        let (generated, differing): (Vec<usize>, Vec<usize>) =
            others.chain(parts.flat_map(|(_, columns)| columns.clone())).partition(|&at| facts[at].generated);
        let is_written = |at: &usize| differing.contains(at) || self.always.contains(at);
        let feeds = |source: &usize, at: &usize| {
            facts[*at].table == facts[*source].table && facts[*at].sources.contains(&facts[*source].name)
        };
        let fields = description.layout().columns().count();
        let sources = (fields..facts.len()).filter(|source| generated.iter().any(|at| feeds(source, at)));
        self.unwritten_sources.extend(sources.clone().filter(|source| !is_written(source)));
        if differing.is_empty() && !sources.into_iter().any(|source| is_written(&source)) {
            self.unwritable += 1;
            return None;
        }
        let columns: Vec<usize> = (0..facts.len()).filter(is_written).collect();
        // A part that is generated from a written column should come out near the remote one.
        let moves = |at: usize| is_written(&at) || columns.iter().any(|source| feeds(source, &at));
        let mut wanted = remote.clone();
        for (index, (vector, own)) in wanted.vectors_mut().zip(local.row.vectors()).enumerate() {
            if !change.has_part(index) && !self.parts[index].clone().any(moves) {
                *vector = own.clone();
            }
        }
        self.sequences.observe(remote, |index| columns.contains(&index));
        let next = self.groups.len() as i32;
        let group = *self.groups.entry(columns).or_insert(next);
        Some(self.entry(Pile::Updates, group, Cow::Owned(wanted), Some(local)))
    }

    pub fn delete<'d>(&mut self, local: &'d Found) -> Entry<'d> {
        let record = Row { record: local.row.record.clone(), ..Row::default() };
        self.entry(Pile::Deletes, 0, Cow::Owned(record), Some(local))
    }

    fn entry<'d>(&mut self, pile: Pile, group: i32, row: Cow<'d, Row<'static>>, found: Option<&'d Found>) -> Entry<'d> {
        self.null_keys |= fields(&row.record).take(self.description.layout().key.len()).any(|field| field.is_none());
        let store = self.store_mut(pile);
        store.rows += 1;
        Entry { pile, number: store.rows - 1, group, row, found }
    }

    fn store_mut(&mut self, pile: Pile) -> &mut Store {
        match pile {
            Pile::Inserts => &mut self.inserts,
            Pile::Updates => &mut self.updates,
            Pile::Deletes => &mut self.deletes,
        }
    }

    /// Must come before any statement reads a store.
    pub fn read_from(&mut self, staging: &dyn Staging) {
        Pile::ALL.into_iter().for_each(|pile| self.store_mut(pile).sql = staging.store(pile));
    }

    pub fn rows(&self) -> u64 {
        self.inserts.rows + self.updates.rows + self.deletes.rows
    }

    /// For generated columns that differ because their sources are not written.
    pub fn hint_at_sources(&self) -> Option<String> {
        let description = self.description;
        if self.source == Source::Sketch {
            let is_uncarried = |name: &String| self.facts.iter().all(|facts| facts.name != *name);
            let lacks = self.facts.iter().flat_map(|facts| &facts.sources).any(is_uncarried);
            return lacks.then(|| {
                "A sketch does not carry the ignored columns that others are generated from: compare them, or mark them COPY in a live run.".into()
            });
        }
        let sources = description.attributes().enumerate().filter(|(at, _)| self.unwritten_sources.contains(at));
        let arguments = with_copy(description, &sources.map(|(_, column)| &column.name).collect::<Vec<_>>())?;
        Some(format!("A generated column follows only from what is written. Mark its sources COPY, as in {arguments}."))
    }
}
