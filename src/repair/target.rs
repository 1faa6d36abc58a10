//! What a repair must know of the relation that it writes to.

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Options;
use crate::pg::datum::Value;
use crate::pg::scope::{with_catalog_path, with_settings};
use crate::pg::spi::{Query, lookup};
use crate::table::{Description, Scanner};

/// The first half of the advisory lock's key: "reco".
const LOCK_CLASS: i32 = 0x7265_636f;

/// Waits for any other repair of the same rows to end its transaction, be it through a view, a parent or a partition.
pub fn lock(table: Option<Oid>, options: &Options) {
    let Some(table) = table.filter(|_| !options.dry_run) else { return };
    let mut relations = vec![table];
    // SAFETY: a catalog lookup, which gives 0 where there is no such relation.
    if unsafe { pg_sys::get_rel_relkind(table) } as u8 == b'v' {
        let sql = "SELECT to_json(relnatts) FROM pg_class WHERE oid = $1";
        let columns = lookup::<i16>(sql, &[Value::of(table)]).unwrap_or(0);
        relations.extend((1..=columns).flat_map(|number| path(table, number)).map(|(relation, _)| relation));
    }
    let parameters = [Value::of(LOCK_CLASS), oids(relations)];
    with_catalog_path(|| Query::read(include_str!("lock.sql"), &parameters).run());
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
#[derive(Deserialize)]
pub struct Facts {
    /// The column's relation and number, then those of each column that a view merely passes on as it.
    #[serde(skip)]
    pub path: Vec<(Oid, i16)>,
    /// The table at the end of the path, and the column's name there.
    pub table: u32,
    pub name: String,
    pub generated: bool,
    /// The names, in that table, of the columns that it is generated from.
    pub sources: Vec<String>,
    pub always_identity: bool,
    /// Whether it is a column of a unique or exclusion constraint.
    pub indexed: bool,
    /// Whether it, its type or its counterpart in a parent may have a default or own a sequence.
    pub defaulted: bool,
}

/// The facts of each of the description's columns.
pub fn facts(description: &Description) -> Vec<Facts> {
    let paths: Vec<_> =
        description.attributes().map(|column| path(description.relation.oid.into(), column.number)).collect();
    let (tables, numbers): (Vec<_>, Vec<_>) = paths.iter().filter_map(|path| path.last().copied()).unzip();
    let parameters = [oids(tables), Value::array(pg_sys::INT2OID, numbers.into_iter().map(Value::of))];
    let facts: Vec<Facts> = lookup(include_str!("facts.sql"), &parameters).unwrap_or_default();
    facts.into_iter().zip(paths).map(|(facts, path)| Facts { path, ..facts }).collect()
}

/// What bears on updating a column. Few repairs need to know.
#[derive(Deserialize)]
pub struct Constraints {
    /// The unique and exclusion constraints that cover it and do not wait for the end of the transaction.
    pub indexes: Vec<Index>,
    /// Whether it is in a partition key.
    pub partitions: bool,
    /// Whether any number of rows may hold NULL in it.
    pub nullable: bool,
    /// Whether updating it sets off the action of a foreign key.
    pub acts: bool,
    /// Whether a foreign key follows it, `ON UPDATE CASCADE`.
    pub followed: bool,
    /// Whether a passing value could set off a foreign key's action that the final value would not: through a generated
    /// column, or by moving the row out of a partition that is referenced on its own.
    pub irreversible: bool,
    /// Whether a trigger fires on `UPDATE OF` it.
    pub named_by_trigger: bool,
}

#[derive(Deserialize)]
pub struct Index {
    /// Whether it cannot wait for the end of the statement.
    pub immediate: bool,
    pub nulls_collide: bool,
    /// The names of the columns in which rows that collide are `=`. It may cover others in some other way.
    pub equal: Vec<String>,
}

pub fn constraints(facts: &[Facts]) -> Vec<Constraints> {
    let names = Value::array(pg_sys::TEXTOID, facts.iter().map(|facts| Value::text(&facts.name)));
    catalog(include_str!("columns.sql"), &[oids(facts.iter().map(|facts| facts.table)), names])
}

/// Where a write to the relation goes.
#[derive(Deserialize)]
pub struct Reach {
    /// The relation, the views and tables under it, and their partitions and children.
    pub family: Vec<u32>,
    /// Whether the actions of foreign keys lead from the family back into it.
    pub circular: bool,
    /// Whether a delete may come back by them as an update.
    pub deletes_update: bool,
    pub has_rules: bool,
    /// Whether the family has ordinary tables, foreign tables, and foreign tables of postgres_fdw.
    pub local: bool,
    pub foreign: bool,
    pub postgres_fdw: bool,
    /// Whether an `INSTEAD OF` trigger does the writing.
    pub updates_instead: bool,
    pub deletes_instead: bool,
}

pub fn reach(description: &Description, facts: &[Facts]) -> Reach {
    let under = facts.iter().flat_map(|facts| &facts.path).map(|&(relation, _)| relation);
    catalog(include_str!("reach.sql"), &[oids(under.chain([description.relation.oid.into()]))])
}

pub fn oids(oids: impl IntoIterator<Item = impl Into<Oid>>) -> Value {
    Value::array(pg_sys::OIDOID, oids.into_iter().map(|oid| Value::of(oid.into())))
}

/// Runs a query of the catalog that gives one value. The planner overrates recursive ones, and would compile them.
pub fn catalog<T: DeserializeOwned>(sql: &str, parameters: &[Value]) -> T {
    with_settings(&[("jit", "off")], || lookup(sql, parameters)).expect("the query gives one value")
}

/// Follows a column through any views that merely pass it on.
fn path(mut table: Oid, mut number: i16) -> Vec<(Oid, i16)> {
    let mut path = vec![(table, number)];
    // SAFETY: a view's query has a target entry for each of its columns, and is read while the view is open.
    unsafe {
        while pg_sys::get_rel_relkind(table) as u8 == b'v' {
            let view = pg_sys::relation_open(table, pg_sys::AccessShareLock as i32);
            let entry = pg_sys::get_tle_by_resno((*pg_sys::get_view_query(view)).targetList, number).as_ref().copied();
            pg_sys::relation_close(view, pg_sys::NoLock as i32);
            (table, number) = entry.map_or((Oid::INVALID, 0), |entry| (entry.resorigtbl, entry.resorigcol));
            // Views can be made to select from one another.
            if table == Oid::INVALID || number <= 0 || path.contains(&(table, number)) {
                break;
            }
            path.push((table, number));
        }
    }
    path
}
