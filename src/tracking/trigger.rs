//! The trigger that notes written keys. A table is tracked while it has one.
//!
//! Its arguments are the [`Definition`] and then the names of the key's columns, so a dump carries them. It is a row
//! trigger, since logical replication and writes straight to a partition fire no other kind.

use pgrx::pg_sys::{self, FormData_pg_trigger, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use recon_sql::{literal, quote};

use super::{Definition, storage};
use crate::pg::datum::{from_c_string, to_string};
use crate::pg::heap::{self, Sight, Tuple, Where};
use crate::pg::spi::Query;
use crate::table::{Description, Relation};

/// `tgtype` of a row trigger after INSERT, UPDATE and DELETE.
const AFTER_EACH_WRITE: u32 =
    pg_sys::TRIGGER_TYPE_ROW | pg_sys::TRIGGER_TYPE_INSERT | pg_sys::TRIGGER_TYPE_UPDATE | pg_sys::TRIGGER_TYPE_DELETE;

/// Every name of one begins with this, by which the event trigger knows that one was dropped.
const PREFIX: &str = "recon_track_";

#[derive(Clone)]
pub struct Trigger {
    pub oid: Oid,
    pub table: Oid,
    /// The trigger on the parent table that it is a copy of, or an invalid OID.
    parent: Oid,
    name: String,
    arguments: Vec<String>,
    /// Whether it fires for every written row, in every replication role.
    pub is_armed: bool,
    /// That of its row in the catalogue.
    pub version: [u64; 2],
}

/// `recon._note`, or an invalid OID.
fn function() -> Oid {
    let (cache, none) = (pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32, pg_sys::Datum::from(0));
    // SAFETY: the keys of that cache are a name, a list of types and a schema.
    unsafe {
        let (name, types) = (c"_note".as_ptr().into(), pg_sys::buildoidvector(std::ptr::null(), 0).into());
        pg_sys::GetSysCacheOid(cache, pg_sys::Anum_pg_proc_oid as i16, name, types, storage::schema().into(), none)
    }
}

impl Trigger {
    /// The one that tracks this table, in the active snapshot.
    pub fn of(table: Oid) -> Option<Trigger> {
        Trigger::on(table, Oid::INVALID).into_iter().next()
    }

    /// Its copy on a partition.
    pub fn copy_on(&self, partition: Oid) -> Option<Trigger> {
        Trigger::on(partition, self.oid).into_iter().next()
    }

    /// The tracked tables, in order.
    pub fn tables() -> Vec<Oid> {
        let mut tables = Vec::new();
        let ours = [Where::Oid(pg_sys::Anum_pg_trigger_tgfoid, function())];
        heap::scan(pg_sys::TriggerRelationId, Oid::INVALID, &ours, Sight::Snapshot, |row| {
            tables.extend(Some(Trigger::read(row)).filter(|it| it.parent == Oid::INVALID).map(|it| it.table));
            true
        });
        tables.sort_by_key(|table| table.to_u32());
        tables.dedup();
        tables
    }

    fn on(table: Oid, parent: Oid) -> Vec<Trigger> {
        let (mut found, on_table) = (Vec::new(), (pg_sys::Anum_pg_trigger_tgrelid, table));
        heap::catalog(pg_sys::TriggerRelationId, pg_sys::TriggerRelidNameIndexId, on_table, |row| {
            if row.oid(pg_sys::Anum_pg_trigger_tgparentid) == parent
                && row.oid(pg_sys::Anum_pg_trigger_tgfoid) == function()
            {
                found.push(Trigger::read(row));
            }
        });
        found
    }

    fn read(row: &Tuple) -> Trigger {
        // SAFETY: the row is of `pg_trigger`, where `tgargs` is a `bytea` and a name ends in a zero.
        let (form, arguments, name) = unsafe {
            let form = row.form::<FormData_pg_trigger>();
            (form, row.bytes(pg_sys::Anum_pg_trigger_tgargs), from_c_string(form.tgname.data.as_ptr()))
        };
        let is_unconditional = form.tgattr.dim1 == 0 && row.datum(pg_sys::Anum_pg_trigger_tgqual).is_none();
        Trigger {
            oid: form.oid,
            table: form.tgrelid,
            parent: form.tgparentid,
            name,
            arguments: arguments.split(|&byte| byte == 0).take(form.tgnargs as usize).map(to_string).collect(),
            is_armed: form.tgtype as u32 == AFTER_EACH_WRITE
                && form.tgenabled as u8 == pg_sys::TRIGGER_FIRES_ALWAYS
                && is_unconditional
                && !form.tgdeferrable,
            version: row.version(),
        }
    }

    pub fn definition(&self) -> Result<Definition> {
        self.arguments.first().and_then(|json| serde_json::from_str(json).ok()).ok_or_else(|| {
            Cause::Prerequisite.error(
                format!("the trigger {} was not made by recon.track()", quote(&self.name)),
                "Run recon.track() on the table again.",
            )
        })
    }

    /// The columns that it notes.
    pub fn key(&self) -> &[String] {
        self.arguments.get(1..).unwrap_or_default()
    }

    /// Creates it or replaces it, which waits for the table's writers and blocks new ones.
    pub fn install(description: &Description, definition: &Definition) {
        let (relation, table) = (&description.relation, description.relation.sql());
        // A partition's own trigger needs another name than the copy of its parent's.
        let name = quote(&Trigger::of(relation.oid.into()).map_or(format!("{PREFIX}{}", relation.oid), |it| it.name));
        let definition = serde_json::to_string(definition).expect("a definition is plain data");
        let key = description.layout().key.iter().map(|column| &column.name);
        let arguments = [&definition].into_iter().chain(key).map(|text| literal(text)).collect::<Vec<_>>().join(", ");
        let create = format!(
            "CREATE OR REPLACE TRIGGER {name} AFTER INSERT OR UPDATE OR DELETE ON {table}
             FOR EACH ROW EXECUTE FUNCTION recon._note({arguments})"
        );
        Query::write(&create, &[]).run();
        Query::write(&format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {name}"), &[]).run();
    }

    pub fn remove(relation: &Relation) {
        for trigger in Trigger::on(relation.oid.into(), Oid::INVALID) {
            Query::write(&format!("DROP TRIGGER {} ON {}", quote(&trigger.name), relation.sql()), &[]).run();
        }
    }
}
