//! What stored checksums rest on beside the rows: all that can change a row's checksum, or let a write pass, and fire no
//! trigger. It is read from the catalogue in the snapshot that reads the rows.
//!
//! Where a change could do its harm and then be taken back, the version of the catalogue's row counts, not its contents.

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, FormData_pg_attribute, Oid};
use recon_core::error::Cause;
use recon_core::random::{hash, mix};
use recon_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::trigger::Trigger;
use crate::pg::datum::from_c_string;
use crate::pg::heap::catalog;
use crate::table::{Description, tree};
use crate::types::{self, Type};

/// Catalogues, their indexes and their columns that pgrx has no names for.
const INHERITS: Oid = Oid::from_u32(2611);
const INHERITS_BY_PARENT: u32 = 2187;
const INHRELID: u32 = 1;
const INHPARENT: u32 = 2;
const DEFAULTS: Oid = Oid::from_u32(2604);
const DEFAULTS_BY_TABLE: u32 = 2656;
const ADRELID: u32 = 2;
const ADNUM: u32 = 3;

/// The objects outside the table that the checksums rest on.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Watched {
    enums: BTreeSet<u32>,
    /// The relations that hold the columns of composite types.
    composites: BTreeSet<u32>,
    /// Those that the filter calls, once for each call, but for the built-in ones.
    pub functions: Vec<u32>,
}

impl Watched {
    /// Refuses a filter that reads more than the row.
    pub fn of(description: &Description) -> Result<Watched> {
        let mut watched = Watched::default();
        description.attributes().for_each(|column| watched.add(column.base_type()));
        if description.origin.filter.is_some() {
            let uses = tree::uses(description).ok_or_else(|| mutable_filter(description))?;
            uses.types.into_iter().for_each(|of| watched.add(&types::of(of, -1)));
            watched.functions = uses.functions.into_iter().map(Oid::to_u32).collect();
            watched.functions.retain(|&function| function >= pg_sys::FirstNormalObjectId);
            watched.functions.sort_unstable();
        }
        Ok(watched)
    }

    fn add(&mut self, of: &Type) {
        match of.kind {
            'e' => self.enums.insert(of.oid),
            // SAFETY: a catalogue lookup.
            'c' => self.composites.insert(unsafe { pg_sys::get_typ_typrelid(of.oid.into()) }.to_u32()),
            _ => false,
        };
        of.members.iter().for_each(|member| self.add(member));
    }
}

pub fn mutable_filter(description: &Description) -> Error {
    let filter = description.origin.filter.as_deref().unwrap_or_default();
    Cause::Argument.error(
        format!("the filter of a tracked table must be immutable, and {filter} is not"),
        "Give a condition that a partial index could have: no subquery, no clock and no setting.",
    )
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Digest(u64);

impl Digest {
    fn add(&mut self, words: impl IntoIterator<Item = u64>) {
        words.into_iter().for_each(|word| self.0 = mix(!self.0 ^ mix(word)));
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Footing {
    /// Whether the table and each of its partitions has a trigger that notes every write.
    pub is_armed: bool,
    members: Digest,
    triggers: Digest,
    columns: Digest,
    storage: Digest,
    types: Digest,
    functions: Digest,
}

impl Footing {
    pub fn read(trigger: &Trigger, watched: &Watched) -> Footing {
        let mut footing = Footing { is_armed: true, ..Footing::default() };
        let mut members = vec![(trigger.table, Some(trigger.clone()))];
        while let Some((member, own)) = members.pop() {
            footing.is_armed &= own.as_ref().is_some_and(|own| own.is_armed);
            own.iter().for_each(|own| footing.triggers.add(own.version));
            add_columns(&mut footing.columns, member, trigger.key());
            catalog(pg_sys::RelationRelationId, pg_sys::ClassOidIndexId, (pg_sys::Anum_pg_class_oid, member), |row| {
                footing.storage.add([row.oid(pg_sys::Anum_pg_class_relfilenode).to_u32().into()]);
            });
            let mut children = Vec::new();
            catalog(INHERITS, INHERITS_BY_PARENT, (INHPARENT, member), |row| {
                children.push((row.version(), row.oid(INHRELID)))
            });
            children.sort_by_key(|&(version, _)| version);
            for (version, child) in children {
                footing.members.add(version);
                members.push((child, own.as_ref().and_then(|own| own.copy_on(child))));
            }
        }
        for &of in &watched.enums {
            let labels = (pg_sys::Anum_pg_enum_enumtypid, of.into());
            catalog(pg_sys::EnumRelationId, pg_sys::EnumTypIdLabelIndexId, labels, |row| {
                footing.types.add(row.version())
            });
        }
        watched.composites.iter().for_each(|&of| add_columns(&mut footing.types, of.into(), &[]));
        for &function in &watched.functions {
            let named = (pg_sys::Anum_pg_proc_oid, function.into());
            catalog(pg_sys::ProcedureRelationId, pg_sys::ProcedureOidIndexId, named, |row| {
                footing.functions.add(row.version())
            });
        }
        footing
    }

    /// What has changed since an earlier one, if anything has.
    pub fn change_since(&self, then: &Footing) -> Option<&'static str> {
        let changes = [
            (self.members != then.members, "a partition or a child was added or removed"),
            (!self.is_armed, "its trigger is not enabled ALWAYS, so writes may have passed unseen"),
            (self.triggers != then.triggers, "its trigger was disabled or altered, so writes may have passed unseen"),
            (self.columns != then.columns, "a column was added, dropped, renamed or altered"),
            (self.storage != then.storage, "it was truncated or rewritten"),
            (self.types != then.types, "an enum or a composite type in it was altered"),
            (self.functions != then.functions, "a function that the filter calls was altered"),
        ];
        changes.into_iter().find_map(|(has_changed, reason)| has_changed.then_some(reason))
    }
}

/// The trigger finds the columns of `key` by their names, so those must never have had others.
fn add_columns(digest: &mut Digest, relation: Oid, key: &[String]) {
    let (mut generated, of_relation) = (Vec::new(), (pg_sys::Anum_pg_attribute_attrelid, relation));
    catalog(pg_sys::AttributeRelationId, pg_sys::AttributeRelidNumIndexId, of_relation, |row| {
        // SAFETY: the row is of `pg_attribute`, and a name ends in a zero.
        let (column, name) = unsafe {
            let column = row.form::<FormData_pg_attribute>();
            (column, from_c_string(column.attname.data.as_ptr()))
        };
        let [of, collation] = [column.atttypid, column.attcollation].map(|oid| u64::from(oid.to_u32()));
        digest.add([hash(name.as_bytes(), 0), of, column.atttypmod as u64, collation, column.attgenerated as u64]);
        if key.contains(&name) {
            digest.add(row.version());
        }
        generated.extend((column.attgenerated != 0).then_some(column.attnum));
    });
    if !generated.is_empty() {
        catalog(DEFAULTS, DEFAULTS_BY_TABLE, (ADRELID, relation), |row| {
            if generated.contains(&(row.word(ADNUM) as i16)) {
                digest.add(row.version());
            }
        });
    }
}
