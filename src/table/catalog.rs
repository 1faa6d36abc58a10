//! Finds and locks a relation of this server.

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;

use super::snapshot::check_snapshot;
use super::{KINDS_HINT, Relation};
use crate::pg::backend::Spi;
use crate::types;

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
    Relation::read(&Spi::default(), oid.to_u32(), |oid, modifier| types::of(oid.into(), modifier))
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
