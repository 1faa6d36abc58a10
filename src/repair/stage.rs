//! The rows that a repair is going to write, held as datums in three stores that its statement reads as tables.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::difference::{Change, Found};
use recon_core::row::Row;
use recon_core::space::Space;

use super::hints::with_copy;
use super::sequences::Sequences;
use super::target::{Facts, facts};
use crate::pg::datum::{Value, allocate};
use crate::pg::scope::Scratch;
use crate::pg::store::{Descriptor, Store};
use crate::table::{Description, FINGERPRINT_SEED, RowCodec, Scanner, unpack_address};

/// The stores' own columns, before one for each of the description's. Their names cannot clash with a filter's.
pub const NUMBER: &str = "\"recon number\"";
pub const GROUP: &str = "\"recon group\"";
pub const TABLE: &str = "\"recon table\"";
pub const PLACE: &str = "\"recon place\"";
pub const FINGERPRINT: &str = "\"recon fingerprint\"";

/// A store's column for the description's column at `index`.
pub fn staged(index: usize) -> String {
    format!("\"recon {index}\"")
}

pub struct Stage<'a> {
    pub inserts: Store,
    pub updates: Store,
    pub deletes: Store,
    pub facts: Vec<Facts>,
    /// Updates are grouped by the columns that they write, and each group has a number.
    pub groups: BTreeMap<Vec<usize>, i32>,
    /// Whether any staged key holds a NULL, which `=` would not match.
    pub null_keys: bool,
    pub sequences: Sequences,
    /// The fingerprint that each inserted row and each updated row should have, by its number.
    pub inserted: Vec<u64>,
    pub updated: Vec<u64>,
    /// The wrapping sum of the fingerprints of the rows that are updated or deleted, as they are now.
    pub replaced: u64,
    /// Whether something may alter what is written.
    pub opaque: bool,
    /// Changed rows that differ only in generated columns.
    pub unwritable: u64,
    /// Rows that will differ because a local type is narrower, and one such column.
    pub narrowed: u64,
    pub narrowing_column: Option<String>,
    /// Whether a key is among them.
    pub narrowed_key: bool,
    /// Whether a part has a generated column, and a tolerance to hide what that comes out as.
    pub has_generated_part: bool,
    /// The ignored columns and the parts that were left as they are, though a column generated from them differs.
    unwritten_sources: BTreeSet<usize>,
    /// The columns of each part, and those that every update writes.
    parts: Vec<Range<usize>>,
    always: Vec<usize>,
    pub description: &'a Description,
    pub space: Space,
    leaves: Option<Vec<u32>>,
    codec: RowCodec,
    memory: Scratch,
}

impl<'a> Stage<'a> {
    pub fn new(scanner: &Scanner<'a>, space: Space) -> Stage<'a> {
        let description = scanner.description;
        let own = [
            (NUMBER, pg_sys::INT8OID),
            (GROUP, pg_sys::INT4OID),
            (TABLE, pg_sys::OIDOID),
            (PLACE, pg_sys::TIDOID),
            (FINGERPRINT, pg_sys::BYTEAOID),
        ];
        let columns =
            description.attributes().enumerate().map(|(index, column)| (staged(index), column.base_type().oid.into()));
        let columns = own.map(|(name, oid)| (name.to_string(), oid)).into_iter().chain(columns);
        let descriptor =
            Descriptor::new(&columns.map(|(name, oid)| (name.trim_matches('"').into(), oid)).collect::<Vec<_>>());
        let (facts, relation) = (facts(description), &description.relation);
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
        Stage {
            has_generated_part: parts.iter().zip(description.layout().spaces(space)).any(is_generated),
            unwritten_sources: BTreeSet::new(),
            parts,
            always: always.map(|(at, _)| at).collect(),
            inserts: Store::new("recon inserts", descriptor),
            updates: Store::new("recon updates", descriptor),
            deletes: Store::new("recon deletes", descriptor),
            groups: BTreeMap::new(),
            null_keys: false,
            sequences: Sequences::new(description, &facts),
            inserted: Vec::new(),
            updated: Vec::new(),
            replaced: 0,
            opaque: opaque || facts.iter().any(|facts| facts.generated),
            facts,
            unwritable: 0,
            narrowed: 0,
            narrowing_column: None,
            narrowed_key: false,
            description,
            space,
            leaves: scanner.leaves.clone(),
            codec: RowCodec::of(description),
            memory: Scratch::new(),
        }
    }

    pub fn insert(&mut self, remote: &Row<'_>) -> Result<()> {
        self.sequences.observe(remote, |_| true);
        self.memory.clone().run(|| {
            let (values, fingerprint) = self.convert(remote)?;
            self.inserted.push(fingerprint);
            let row = self.row(self.inserts.rows, 0, None, values);
            self.inserts.push(&row);
            Ok(())
        })
    }

    pub fn update(&mut self, remote: &Row<'_>, local: &Found, change: &Change) -> Result<()> {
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
            return Ok(());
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
        self.memory.clone().run(|| {
            let (values, fingerprint) = self.convert(&wanted)?;
            self.updated.push(fingerprint);
            let row = self.row(self.updates.rows, group, Some(local), values);
            self.updates.push(&row);
            Ok(())
        })
    }

    pub fn delete(&mut self, local: &Found) -> Result<()> {
        self.memory.clone().run(|| {
            let values = self.codec.values(&Row { record: local.row.record.clone(), ..Row::default() })?;
            let row = self.row(self.deletes.rows, 0, Some(local), values);
            self.deletes.push(&row);
            Ok(())
        })
    }

    /// The values to write, and the fingerprint that they will read back with.
    fn convert(&mut self, wanted: &Row<'_>) -> Result<(Vec<Value>, u64)> {
        let layout = self.description.layout();
        let (values, stored) = self.codec.stored(wanted)?;
        let key_changed = layout.identity(&wanted.record) != layout.identity(&stored.record) && layout.is_keyed();
        let column = match Change::between(wanted, &stored, layout, self.space) {
            _ if key_changed => Some(&layout.key[0].name),
            Some(change) => change.columns.first().map(|&index| &layout.others[index].name).or_else(|| {
                let mut parts = self.description.parts().enumerate();
                parts.find(|(index, _)| change.has_part(*index))?.1.columns.first()
            }),
            None => None,
        };
        if let Some(column) = column {
            self.narrowed += 1;
            self.narrowing_column.get_or_insert_with(|| column.clone());
        }
        self.narrowed_key |= key_changed;
        Ok((values, stored.fingerprint(layout, FINGERPRINT_SEED, &mut Vec::new())))
    }

    /// A row of a store. `local` is the row that it must still find unchanged.
    fn row(&mut self, number: u64, group: i32, local: Option<&Found>, values: Vec<Value>) -> Vec<Value> {
        let layout = self.description.layout();
        self.null_keys |= values[..layout.key.len()].iter().any(|value| value.datum.is_none());
        let place = local.zip(self.leaves.as_ref()).map(|(local, leaves)| {
            let (leaf, tid) = unpack_address(local.address);
            (leaves.get(leaf).copied().map(pg_sys::Oid::from), allocate(tid))
        });
        let fingerprint = local.map(|local| local.row.fingerprint(layout, FINGERPRINT_SEED, &mut Vec::new()));
        self.replaced = self.replaced.wrapping_add(fingerprint.unwrap_or(0));
        let own = vec![
            Value::of(number as i64),
            Value::of(group),
            Value::of(place.and_then(|(table, _)| table)),
            Value { type_oid: pg_sys::TIDOID, datum: place.map(|(_, tid)| tid.into()) },
            fingerprint.map_or(Value::null(pg_sys::BYTEAOID), |fingerprint| Value::bytea(&fingerprint.to_le_bytes())),
        ];
        [own, values].concat()
    }

    /// For generated columns that differ because their sources are not written.
    pub fn hint_at_sources(&self, is_live: bool) -> Option<String> {
        let description = self.description;
        if !is_live {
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

    pub fn stores(&self) -> [&Store; 3] {
        [&self.inserts, &self.updates, &self.deletes]
    }

    pub fn close(self) {
        [self.inserts, self.updates, self.deletes].into_iter().for_each(Store::close);
    }
}
