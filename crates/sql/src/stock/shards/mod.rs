//! A table over postgres_fdw whose shards sum their own rows, all at once and with nothing installed.
//!
//! The coordinator asks them through dblink, and adds their sums. A shard names its suspects by their keys, or else
//! by their places, and those rows are then read through postgres_fdw like any others. So what is judged and written is what a query gives. A row
//! that is not found there must have been deleted between the two snapshots, so nothing else may hide one from its key.

mod family;
mod links;
mod survey;

use std::collections::BTreeMap;

use recon_core::{Error, Result};

use super::Server;
use super::row::SETTINGS;
use super::sums::from;
use crate::connection::Connection;
use crate::table::{Attribute, Description, Opened};
use crate::types::oid;
use crate::{literal, quote};
use family::Family;
pub use family::holds_remainder;
use links::{Link, Links};
use survey::Survey;

/// The settings that postgres_fdw gives its sessions, and under which it writes a filter. A lock is not waited for long,
/// since what is ahead in its queue may be waiting for postgres_fdw's session of this very run.
const SESSION: &str = "SET search_path=pg_catalog;SET TimeZone='GMT';SET DateStyle=ISO;SET IntervalStyle=postgres;\
    SET standard_conforming_strings=on;SET quote_all_identifiers=off;SET jit=off;\
    SET lock_timeout='3s';SET client_connection_check_interval=100;SET citus.propagate_set_commands=none;";

/// Keys of these types read back from their text, and postgres_fdw sends a list of them.
const NAMING_TYPES: [u32; 11] = {
    use oid::*;
    [INT2, INT4, INT8, NUMERIC, TEXT, VARCHAR, UUID, BYTEA, DATE, TIMESTAMP, TIMESTAMPTZ]
};

/// More rows than these are not named, and the coordinator looks for them itself.
const MOST_NAMED: usize = 100_000;

pub struct Shards {
    links: Links,
    family: Family,
    survey: Survey,
    /// The table that it was planned for.
    described: Description,
}

impl Shards {
    /// `None` for a table that has no shards, or with a NOTICE for one that must be read row by row. It connects to none.
    pub fn find(server: &Server<'_>, description: &Description) -> Result<Option<Shards>> {
        let mut family = Family::read(server, description)?;
        if family.leaves.iter().all(|leaf| leaf.server.is_none()) {
            return Ok(None);
        }
        let planned = match family.dblink.clone() {
            _ if naming_columns(description).is_empty() => Err("it has no key of a built-in type".into()),
            _ if !description.relation.readable => Err("the role may read only some of its columns".into()),
            None => Err("its database has no dblink that the role may use".into()),
            Some(dblink) => family.plan(server, description)?.map(|()| dblink),
        };
        let dblink = match planned {
            Ok(dblink) => dblink,
            Err(reason) => return Ok(Shards::do_without(server.connection, description, &reason)),
        };
        let (mut by_server, run) = (BTreeMap::<_, Vec<_>>::new(), rand::random::<u64>());
        family.leaves.iter().for_each(|leaf| by_server.entry(leaf.server.clone()).or_default().push(leaf.clone()));
        let link = |(index, (server, leaves)): (usize, (Option<String>, _))| Link {
            ends: server.map(|server| (format!("robust_recon {run:x} {index}"), server)),
            leaves,
        };
        let links = Links { dblink, all: by_server.into_iter().enumerate().map(link).collect() };
        let shards = Shards { links, family, survey: Survey::default(), described: description.clone() };
        Ok(Some(shards).filter(|shards| shards.links.remote().next().is_some()))
    }

    /// Finds them and connects, for a server whose session ends with the run.
    pub fn open(server: &Server<'_>, description: &Description) -> Result<Option<Shards>> {
        let found = Shards::may_have(description).then(|| Shards::find(server, description)).transpose()?;
        found.flatten().map_or(Ok(None), |shards| shards.connect(server))
    }

    /// Whether a table may have any, which takes no query.
    pub fn may_have(description: &Description) -> bool {
        description.relation.has_foreign_rows()
    }

    /// Says why a table is read row by row.
    pub fn do_without<T>(connection: &dyn Connection, description: &Description, reason: &str) -> Option<T> {
        connection.notice(
            &format!("{} is read row by row, and not summed where it lies: {reason}", description.relation.display()),
            "The answer is the same. A shard sums its own rows if dblink can reach it and its columns have the same types.",
        );
        None
    }

    /// dblink's name for each connection, and its foreign server.
    pub fn connections(&self) -> impl Iterator<Item = &(String, String)> {
        self.links.all.iter().filter_map(|link| link.ends.as_ref())
    }

    /// Whether planning a query of the table has had postgres_fdw take a snapshot.
    pub fn has_planned_remotely(&self) -> bool {
        self.family.leaves.iter().any(|leaf| leaf.estimates)
    }

    /// Connects to each shard, and checks that it can take part. It keeps no snapshot.
    pub fn connect(mut self, server: &Server<'_>) -> Result<Option<Shards>> {
        let reason = match server.connection.attempt(|| self.ask_to_take_part(server))? {
            Ok(Ok(survey)) => {
                self.survey = survey;
                return Ok(Some(self));
            }
            Ok(Err(reason)) => reason,
            Err(failure) if failure.sqlstate == "57014" => return Err(server.connection.fail(failure)),
            Err(failure) => failure.message,
        };
        self.close(server.connection)?;
        Ok(Shards::do_without(server.connection, &self.described, &reason))
    }

    fn ask_to_take_part(&self, server: &Server<'_>) -> Result<std::result::Result<Survey, String>> {
        let (links, pinned) = (&self.links, SETTINGS.map(|(name, value)| format!("SET {name}={value};")).concat());
        links.call(server, "dblink_connect", |link| link.ends.iter().map(|(_, server)| server.as_str()).collect())?;
        links.call(server, "dblink_exec", |link| format!("{SESSION}{pinned}{};COMMIT", locking(link)))?;
        Ok(match survey::survey(server, links, &self.described)? {
            // A row that is looked for by its key would not be found.
            Ok(_) if self.family.prunes_by_key && !survey::keeps_bounds(server, links)? => {
                Err("a shard has rows outside the bounds or the checks of its partition".into())
            }
            survey => survey,
        })
    }

    /// Begins, if a description that was made later is of the same table, and else closes.
    pub fn begin_if_fit(self, server: &Server<'_>, description: &Description) -> Result<Option<Shards>> {
        let outline = |of: &Description| {
            let columns = of.relation.columns.iter().map(|it| (it.name.clone(), it.declared, it.modifier));
            (of.relation.leaves.iter().map(|leaf| leaf.oid).collect::<Vec<_>>(), columns.collect::<Vec<_>>())
        };
        if outline(&self.described) != outline(description) {
            return self.close(server.connection).map(|()| None);
        }
        self.begin(server).map(|()| Some(self))
    }

    /// Locks each shard's tables and indexes and takes its snapshot, and then has postgres_fdw take its own, which no rewrite can
    /// then be newer than. Should a change queue between the two, the shard gives up, as no server sees that deadlock.
    pub fn begin(&self, server: &Server<'_>) -> Result<()> {
        let patience = |time: &str| format!("SET LOCAL idle_in_transaction_session_timeout={time}");
        self.links.call(server, "dblink_exec", |link| {
            format!("{};SELECT {} LIMIT 0;{}", locking(link), link.from("r"), patience("'30s'"))
        })?;
        let (description, alias) = (&self.described, &self.described.alias);
        let (table, filter) = (from(description), description.condition());
        let nothing = format!("{alias}.ctid OPERATOR(pg_catalog.=)'(0,0)'");
        server.connection.run(&server.statement(format!("SELECT ''::text {table} WHERE {filter} AND {nothing}")))?;
        self.links.call(server, "dblink_exec", |_| patience("DEFAULT"))
    }

    /// Ends the shards' sessions, and with them their snapshots and locks.
    pub fn close(&self, connection: &dyn Connection) -> Result<()> {
        connection.run(&self.links.disconnect()).map(drop)
    }

    /// Adds what the shards have said of themselves, and takes away the doubts that their locks remove.
    pub fn inform(&self, opened: &mut Opened) {
        opened.hides_rows |= self.survey.hides_rows;
        opened.rows = opened.rows.max(self.survey.rows);
        if self.described.origin.filter.is_none() {
            opened.unchecked.clear();
        }
    }

    /// About how many rows they have.
    pub(super) fn rows(&self) -> u64 {
        self.survey.rows
    }

    /// See [`Links::gather`]. `query` gets the FROM of a server's rows that pass the filter.
    pub(super) fn gather(&self, columns: &str, query: impl Fn(&str) -> String) -> String {
        self.links.gather(columns, |link| query(&link.from(&self.described.alias)))
    }

    /// A query for the values `h` of an expression that holds at least twice each that repeats among all rows.
    pub(super) fn repeats(&self, hash: &str) -> String {
        let all = |from: &str| format!("SELECT {hash} h {from}");
        if self.family.is_divided_by_key || self.links.all.len() == 1 {
            let repeated = |from: &str| format!("SELECT h FROM({})s GROUP BY h HAVING count(*)>'1'", all(from));
            return format!("SELECT h FROM{},generate_series(1,2)", self.gather("h int8", repeated));
        }
        format!("SELECT h FROM{}", self.links.gather_in_turn("h int8", |link| all(&link.from(&self.described.alias))))
    }

    /// A condition that postgres_fdw can send, and that every row meets which meets `condition` on its shard.
    pub(super) fn naming(&self, server: &Server<'_>, condition: &str) -> Result<String> {
        let (alias, named) = (&self.described.alias, naming_columns(&self.described));
        let list = |item: &dyn Fn(usize, String, String) -> String| {
            let of =
                |(index, (name, of)): (usize, &(String, String))| item(index, format!("{alias}.{name}"), of.clone());
            named.iter().enumerate().map(of).collect::<Vec<_>>().join(",")
        };
        let gathered = self.gather(&list(&|index, _, of| format!("k{index} {of}")), |from| {
            format!(
                "SELECT {} {from} WHERE {condition} LIMIT {MOST_NAMED}",
                list(&|_, column, of| format!("{column}::{of}"))
            )
        });
        // The bytes of each list are those of the database, which not every key has in UTF-8.
        let lists = list(&|index, _, _| {
            let text = format!("COALESCE(pg_catalog.array_agg(DISTINCT k{index})::text,'{{}}')");
            let hex = format!("encode(convert_to({text},getdatabaseencoding()),'hex')");
            format!("pg_catalog.json_build_array({hex},count(*)>count(k{index}))")
        });
        let query =
            format!("SELECT pg_catalog.json_build_array(count(*),pg_catalog.json_build_array({lists}))FROM{gathered}");
        let (rows, lists): (usize, Vec<(String, bool)>) =
            server.connection.one(&server.statement(query).under([("DateStyle", "ISO")]))?;
        if rows >= MOST_NAMED {
            return Ok("true".into());
        }
        // The planner may take a foreign table's word that a column is never NULL.
        let tests = named.iter().zip(lists).filter(|(_, (_, has_null))| !has_null).map(|((name, of), (hex, _))| {
            Ok(format!("{alias}.{name} OPERATOR(pg_catalog.=)ANY({}::{of}[])", escaped(&hex)?))
        });
        Ok(tests.chain([Ok("true".into())]).collect::<Result<Vec<_>>>()?.join(" AND "))
    }
}

fn locking(link: &Link) -> String {
    format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;LOCK {} IN ACCESS SHARE MODE", link.tables())
}

/// Each with its type, as SQL.
fn naming_columns(description: &Description) -> Vec<(String, String)> {
    if !description.layout().is_keyed() {
        return vec![("ctid".into(), "pg_catalog.tid".into())];
    }
    let key = description.attributes().take(description.layout().key.len());
    let naming = key.filter(|column| NAMING_TYPES.contains(&column.base_type().oid));
    naming.map(|column| (quote(&column.name), wide_type(column))).collect()
}

/// Its type without a modifier, as SQL.
fn wide_type(column: &Attribute) -> String {
    let of = column.base_type();
    format!("pg_catalog.{}", if of.oid == oid::VARCHAR { "text" } else { &of.name })
}

/// A literal of the bytes that are given in hex.
fn escaped(hex: &str) -> Result<String> {
    let bytes = hex_simd::decode_to_vec(hex).map_err(|_| Error::protocol("a list of keys is not in hex"))?;
    let plain = |byte: &u8| (b' '..=b'~').contains(byte) && !b"\\'".contains(byte);
    if bytes.iter().all(plain) {
        return Ok(literal(&String::from_utf8_lossy(&bytes)));
    }
    let escape = |byte: &u8| if plain(byte) { char::from(*byte).to_string() } else { format!("\\x{byte:02x}") };
    Ok(format!("E'{}'", bytes.iter().map(escape).collect::<String>()))
}
