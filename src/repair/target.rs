//! What a repair must know of the relation that it writes to.

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use serde::Deserialize;

use super::Options;
use crate::pg::datum::Value;
use crate::pg::scope::with_catalog_path;
use crate::pg::spi::{Query, lookup};
use crate::table::{Attribute, Description, Scanner};

/// The first half of the advisory lock's key: "reco".
const LOCK_CLASS: i32 = 0x7265_636f;

/// Waits for any other repair of the table, or of another part of its partition tree, to end its transaction.
pub fn lock(table: Option<Oid>, options: &Options) {
    if options.dry_run {
        return;
    }
    let sql = "SELECT pg_advisory_xact_lock($1, coalesce(pg_partition_root($2), $2)::oid::int4)";
    with_catalog_path(|| Query::read(sql, &[Value::of(LOCK_CLASS), Value::of(table)]).run());
}

/// Refuses a repair that this kind of relation cannot take.
pub fn check(scanner: &Scanner<'_>, options: &Options) -> Result<()> {
    let (relation, keyed) = (&scanner.description.relation, scanner.description.layout().is_keyed());
    let refuse = |what: &str, hint: &str| Err(Cause::Unsupported.error(format!("{} {what}", relation.display()), hint));
    if relation.kind == 'm' {
        return refuse(
            "is a materialized view, which cannot be repaired",
            "Repair the tables under it, and refresh it.",
        );
    }
    if options.deletes && !keyed && scanner.leaves.is_none() {
        return refuse(
            "is a view, through which rows without a key cannot be deleted",
            "Give a key, or repair the table under it.",
        );
    }
    let allowed: i32 =
        lookup("SELECT to_json(pg_relation_is_updatable($1, true))", &[Value::of(Oid::from(relation.oid))])
            .unwrap_or(0);
    let commands = [
        (options.inserts, pg_sys::CmdType::CMD_INSERT, "inserts"),
        (options.updates && keyed, pg_sys::CmdType::CMD_UPDATE, "updates"),
        (options.deletes, pg_sys::CmdType::CMD_DELETE, "deletes"),
    ];
    match commands.into_iter().find(|&(wanted, command, _)| wanted && allowed >> command & 1 == 0) {
        Some((.., name)) => {
            refuse(&format!("does not take {name}"), &format!("Repair the table under it, or pass {name} => false."))
        }
        None => Ok(()),
    }
}

/// A column as it is written: through a view, the facts are those of the table under it.
#[derive(Default, Deserialize)]
pub struct Facts {
    pub generated: bool,
    /// Whether a unique or exclusion constraint that cannot wait for the end of the statement covers it.
    pub unique: bool,
    /// Whether any number of rows may hold NULL in it.
    pub nullable: bool,
    /// The sequence behind its default.
    pub sequence: Option<u32>,
}

/// The facts of each of the description's columns.
pub fn facts(description: &Description) -> Vec<Facts> {
    let (tables, numbers): (Vec<_>, Vec<_>) =
        description.attributes().map(|column| base_column(description.relation.oid.into(), column)).unzip();
    let parameters = [
        Value::array(pg_sys::OIDOID, tables.into_iter().map(Value::of)),
        Value::array(pg_sys::INT2OID, numbers.into_iter().map(Value::of)),
    ];
    lookup(include_str!("facts.sql"), &parameters).unwrap_or_default()
}

/// Follows a column through any views that merely pass it on.
fn base_column(mut table: Oid, column: &Attribute) -> (Oid, i16) {
    let mut number = column.number;
    // SAFETY: a view's query has a target entry for each of its columns, and is read while the view is open.
    unsafe {
        while pg_sys::get_rel_relkind(table) as u8 == b'v' {
            crate::pg::check_for_interrupts();
            let view = pg_sys::relation_open(table, pg_sys::AccessShareLock as i32);
            let entry = *pg_sys::get_tle_by_resno((*pg_sys::get_view_query(view)).targetList, number);
            pg_sys::relation_close(view, pg_sys::NoLock as i32);
            if entry.resorigtbl == Oid::INVALID || entry.resorigcol <= 0 {
                break;
            }
            (table, number) = (entry.resorigtbl, entry.resorigcol);
        }
    }
    (table, number)
}
