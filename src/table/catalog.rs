//! Finds and locks a relation of this server.

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;

use super::snapshot::check_snapshot;
use super::{KINDS_HINT, Relation};
use crate::pg::backend::Spi;
use crate::pg::heap::catalog;
use crate::types;

/// `pg_constraint`, its index and its columns, which pgrx has no names for. PostgreSQL 18 has one more before them.
const CONSTRAINTS: Oid = Oid::from_u32(2606);
const CONSTRAINTS_BY_TABLE: u32 = 2665;
const CONVALIDATED: u32 = if pg_sys::PG_MAJORVERSION_NUM < 18 { 7 } else { 8 };
const CONRELID: u32 = CONVALIDATED + 1;

/// Locks the relation against changes to its definition, until the transaction ends.
pub(super) fn lock(oid: Option<Oid>) -> Result<Oid> {
    let oid = oid.ok_or_else(|| Cause::Argument.error("the table is NULL", KINDS_HINT))?;
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::LockRelationOid(oid, pg_sys::AccessShareLock as i32) };
    Ok(oid)
}

/// Locks the relation and describes it, unless the active snapshot is older than it.
pub fn open(oid: Option<Oid>) -> Result<Relation> {
    let oid = lock(oid)?;
    check_snapshot()?;
    Relation::read(&Spi::default(), oid.to_u32(), is_plain(oid), |oid, modifier| types::of(oid.into(), modifier))
}

/// See [`Relation::read`].
fn is_plain(table: Oid) -> bool {
    let mut is_plain = false;
    catalog(pg_sys::RelationRelationId, pg_sys::ClassOidIndexId, (pg_sys::Anum_pg_class_oid, table), |row| {
        // SAFETY: the row is of `pg_class`.
        let form = unsafe { row.form::<pg_sys::FormData_pg_class>() };
        is_plain = form.relkind as u8 == pg_sys::RELKIND_RELATION
            && !(form.relhassubclass || form.relhasrules || form.relhastriggers);
    });
    let columns = (pg_sys::Anum_pg_attribute_attrelid, table);
    catalog(pg_sys::AttributeRelationId, pg_sys::AttributeRelidNumIndexId, columns, |row| {
        is_plain &= row.word(pg_sys::Anum_pg_attribute_attgenerated) as u8 == 0;
    });
    catalog(CONSTRAINTS, CONSTRAINTS_BY_TABLE, (CONRELID, table), |row| is_plain &= row.word(CONVALIDATED) as u8 != 0);
    is_plain
}

/// The relation whose row type this is.
pub fn of_row_type(row_type: Oid) -> Result<Oid> {
    // SAFETY: a catalog lookup.
    match unsafe { pg_sys::get_typ_typrelid(row_type) } {
        Oid::INVALID => Err(Cause::Argument.error(
            format!("local must have the row type of a table, not {}", types::of(row_type, -1).display()),
            "Pass NULL::table_name.",
        )),
        oid => Ok(oid),
    }
}
