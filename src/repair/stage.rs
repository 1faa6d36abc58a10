//! The rows that a repair is going to write, held as datums in three stores that its statement reads as tables.

use std::collections::BTreeMap;

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::difference::{Change, Found};
use recon_core::row::Row;
use recon_core::space::Space;

use super::sequences::Sequences;
use super::target::{Facts, facts};
use crate::pg::datum::{Value, allocate};
use crate::pg::scope::Scratch;
use crate::pg::store::{Descriptor, Store};
use crate::table::{Attribute, Description, FINGERPRINT_SEED, RowCodec, Scanner, unpack_address};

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
    description: &'a Description,
    space: Space,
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
            description.attributes().enumerate().map(|(index, column)| (staged(index), column.base_type().oid));
        let columns = own.map(|(name, oid)| (name.to_string(), oid)).into_iter().chain(columns);
        let descriptor =
            Descriptor::new(&columns.map(|(name, oid)| (name.trim_matches('"').into(), oid)).collect::<Vec<_>>());
        let (facts, relation) = (facts(description), &description.relation);
        // A shard may have triggers that this server cannot see. Without a key, looking would fetch all of its rows.
        let remotely = relation.has_foreign_rows() && description.layout().is_keyed();
        let opaque = relation.has_triggers || relation.has_rules || relation.kind == 'v' || remotely;
        Stage {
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
        let description = self.description;
        let is_always = |name: &String| description.always_written.contains(name);
        let mut start = description.layout().columns().count() + description.copied.len();
        let mut differing: Vec<usize> =
            change.columns.iter().map(|index| description.layout().key.len() + index).collect();
        let mut wanted = remote.clone();
        let changed = description.parts().enumerate().filter(|(index, _)| change.has_part(*index));
        let changed: Vec<&String> = changed.flat_map(|(_, part)| part.columns).collect();
        // A part that is generated from written parts comes out as the remote one did.
        let follows = |name: &String| {
            let is_written = |source: &String| changed.contains(&source) || is_always(source);
            description.relation.column(name).is_some_and(|column| column.is_generated_from(is_written))
        };
        for (index, (part, (vector, own))) in
            description.parts().zip(wanted.vectors_mut().zip(local.row.vectors())).enumerate()
        {
            let columns = start..start + part.columns.len();
            start = columns.end;
            if change.has_part(index) {
                differing.extend(columns);
            } else if !part.columns.iter().any(|name| is_always(name) || follows(name)) {
                *vector = own.clone();
            }
        }
        differing.retain(|&index| !self.facts[index].generated);
        if differing.is_empty() {
            self.unwritable += 1;
            return Ok(());
        }
        let is_written = |&(index, column): &(usize, &Attribute)| {
            differing.contains(&index) || (is_always(&column.name) && !self.facts[index].generated)
        };
        let columns: Vec<usize> =
            description.attributes().enumerate().filter(is_written).map(|(index, _)| index).collect();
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

    pub fn stores(&self) -> [&Store; 3] {
        [&self.inserts, &self.updates, &self.deletes]
    }

    pub fn close(self) {
        [self.inserts, self.updates, self.deletes].into_iter().for_each(Store::close);
    }
}
