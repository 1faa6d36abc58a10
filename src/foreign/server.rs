//! A postgres_fdw server, and what it is asked.

use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_sql::literal;
use recon_sql::repair::INDEXED;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::peer::Dblink;
use crate::pg::datum::Value;
use crate::pg::scope::as_role;
use crate::pg::spi::lookup;
use crate::table::{Extent, ForeignTable, Outlines, REACH};

const SESSIONS: &str = include_str!("sessions.sql");

pub struct Server {
    pub name: String,
    /// Whose user mapping postgres_fdw takes: under a view, its owner's.
    role: Oid,
    /// As SQL.
    tables: BTreeSet<String>,
}

/// What a server says of its tables.
#[derive(Deserialize)]
pub struct Findings {
    pub reach: Extent,
    pub outlines: Outlines,
    /// The sessions that may be postgres_fdw's for this transaction.
    pub sessions: Vec<Backend>,
}

#[derive(Deserialize)]
pub struct Backend {
    /// The age of its transaction.
    seconds: f64,
    /// A relation that may have been replaced since it took its snapshot.
    pub predates: Option<String>,
}

impl Server {
    /// The server with none of its tables, as the current role reaches it.
    pub fn named(name: &str) -> Server {
        // SAFETY: it reads a global.
        Server { name: name.into(), role: unsafe { pg_sys::GetUserId() }, tables: BTreeSet::new() }
    }

    /// The servers that a query on these relations reads. Most databases have none, and need not list the relations.
    pub fn under(relations: impl FnOnce() -> Vec<Oid>) -> Vec<Server> {
        if lookup::<bool>("SELECT to_json(true) FROM pg_foreign_table LIMIT 1", &[]).is_none() {
            return Vec::new();
        }
        let relations = Value::array(pg_sys::OIDOID, relations().into_iter().map(Value::of));
        let reach: Extent = lookup(REACH, &[relations]).expect("the query returns one row");
        let mut servers = BTreeMap::<_, BTreeSet<String>>::new();
        for ForeignTable { server, role, table } in reach.foreign {
            servers.entry((server, role)).or_default().insert(table);
        }
        servers.into_iter().map(|((name, role), tables)| Server { name, role: role.into(), tables }).collect()
    }

    /// Selects one JSON value, which may refer to the tables' `reach` and to the OIDs in it, `reached`.
    ///
    /// It must read catalogs alone, since to wait there for a lock could be to wait for this transaction, which no server
    /// would see as a deadlock. The connection may be a view's owner's, so it is closed before a user's code can run.
    fn ask<T: DeserializeOwned>(&self, value: &str) -> Result<T> {
        let tables: Vec<_> = self.tables.iter().map(|table| format!("to_regclass({})", literal(table))).collect();
        let reach = REACH.replace("$1", &format!("ARRAY[{}]::oid[]", tables.join(", ")));
        let sql = format!(
            "SET LOCAL search_path = pg_catalog; SET LOCAL jit = off;
             WITH surveyed(reach) AS MATERIALIZED (\n{reach})
             SELECT {value}
             FROM surveyed, LATERAL (SELECT ARRAY(SELECT json_array_elements_text(reach -> 'oids')::oid)) AS list(reached)"
        );
        as_role(self.role, || {
            let connection = Dblink::open(&self.name)?;
            connection.send(&sql);
            connection.receive_json()
        })
    }

    /// Whether a unique or exclusion constraint under its tables covers one of these columns.
    pub fn indexes(&self, columns: &[String]) -> Result<bool> {
        let names: Vec<_> = columns.iter().map(|name| literal(name)).collect();
        let sql = INDEXED.replace("$1", "reached").replace("$2", &format!("ARRAY[{}]::text[]", names.join(", ")));
        self.ask(&format!("(\n{sql})"))
    }

    pub fn survey(&self) -> Result<Findings> {
        let mut survey: Findings = self.ask(&format!(
            "json_build_object('reach', reach, 'outlines', (\n{}), 'sessions', (\n{}))",
            Outlines::query_for("reached"),
            SESSIONS.replace("$1", "reached"),
        ))?;
        // Ages are compared and not times, so the two clocks need not agree.
        // SAFETY: these read the clock and a global.
        let micros = unsafe { pg_sys::GetCurrentTimestamp() - pg_sys::GetCurrentTransactionStartTimestamp() };
        survey.sessions.retain(|session| session.seconds * 1e6 <= micros as f64);
        Ok(survey)
    }

    /// Whether postgres_fdw may have begun its transaction there. Before version 18 it tells only that it is connected.
    pub fn may_be_in_use(&self) -> bool {
        let sql = "SELECT to_json(oid::regproc) FROM pg_proc WHERE probin = '$libdir/postgres_fdw' AND proname = 'postgres_fdw_get_connections'";
        lookup::<String>(sql, &[]).is_none_or(|connections| {
            let sql = format!(
                "SELECT to_json(true) FROM {connections}() AS c
                 WHERE server_name = $1 AND to_jsonb(c) ->> 'used_in_xact' IS DISTINCT FROM 'false'"
            );
            lookup::<bool>(&sql, &[Value::text(&self.name)]).is_some()
        })
    }
}
