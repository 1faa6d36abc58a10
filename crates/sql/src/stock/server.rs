//! One of the two servers of a stock run: what it has, and how its answers are read within bounded memory.

use std::cell::Cell;

use recon_core::error::reserve;
use recon_core::{Error, Result};
use serde::Deserialize;

use super::row::SETTINGS;
use crate::connection::{Returns, Visitor};
use crate::{Connection, Statement};

/// Compiling 32 lanes takes longer than it saves, and a cursor is read to its end. No kind of plan is ruled out, since
/// the sums and the ties of a view may follow its plan.
const PLANNING: [(&str, &str); 2] = [("jit", "off"), ("cursor_tuple_fraction", "1")];

/// Every name is qualified, since this reads the session's own `search_path`.
pub(super) const FACTS: &str = "\
    SELECT pg_catalog.json_build_object(\
      'path',pg_catalog.current_setting('search_path'),\
      'probe',pg_catalog.hashtextextended('the same bytes in any byte order'COLLATE pg_catalog.\"C\",'1'),\
      'has_citus',pg_catalog.to_regclass('pg_catalog.pg_dist_partition')IS NOT NULL,\
      'closed',ARRAY(SELECT nspname FROM pg_catalog.pg_extension,pg_catalog.pg_namespace n \
        WHERE n.oid OPERATOR(pg_catalog.=)extnamespace AND NOT pg_catalog.has_schema_privilege(n.oid,'USAGE')),\
      'pgvector',(SELECT nspname FROM pg_catalog.pg_extension,pg_catalog.pg_namespace n \
        WHERE n.oid OPERATOR(pg_catalog.=)extnamespace AND extname OPERATOR(pg_catalog.=)'vector'))";

#[derive(Deserialize)]
pub struct Facts {
    /// The session's own `search_path`.
    pub path: String,
    /// Servers whose probes differ hash text differently.
    pub probe: i64,
    pub has_citus: bool,
    /// The schemas of extensions that the role may not use.
    pub closed: Vec<String>,
    /// The schema of pgvector, if it is installed.
    pub pgvector: Option<String>,
}

impl Facts {
    pub fn usable_pgvector(&self) -> Option<&String> {
        self.pgvector.as_ref().filter(|schema| !self.closed.contains(schema))
    }
}

pub type Assignments = Vec<(&'static str, String)>;

pub struct Server<'a> {
    pub connection: &'a dyn Connection,
    pub facts: Facts,
    /// In force for every statement.
    pub settings: Assignments,
    has_cursor: Cell<bool>,
    /// How many rows a fetch asks for, while a cursor is being read.
    fetching: Cell<Option<usize>>,
}

impl<'a> Server<'a> {
    /// Takes one round trip. `meaning` has the settings under which a filter or a view means what the caller meant, and
    /// its `search_path` goes ahead of the server's own.
    pub fn new(connection: &'a dyn Connection, meaning: &[(&'static str, String)]) -> Result<Server<'a>> {
        let (first, mut settings): (Assignments, Assignments) =
            meaning.iter().cloned().partition(|(name, _)| *name == "search_path");
        settings.extend(SETTINGS.iter().chain(&PLANNING).map(|&(name, value)| (name, value.into())));
        // A message is parsed before any of it runs, so a setting that governs parsing must be in force from here on.
        let facts: Facts = connection.one(&Statement::read(FACTS).under(settings.clone()))?;
        if facts.has_citus {
            // A whole table may be missing, and its rows then wait on the coordinator.
            settings.push(("citus.max_intermediate_result_size", "-1".into()));
        }
        let schemas =
            ["pg_catalog"].into_iter().chain(first.iter().map(|(_, path)| path.as_str())).chain([facts.path.trim()]);
        settings.push(("search_path", schemas.filter(|path| !path.is_empty()).collect::<Vec<_>>().join(",")));
        Ok(Server { connection, facts, settings, has_cursor: Cell::new(false), fetching: Cell::new(None) })
    }

    /// A query that returns text.
    pub fn statement(&self, sql: String) -> Statement {
        Statement::read(sql).under(self.settings.clone())
    }

    /// Starts a query of one `bytea`. With `batch`, no more of its rows cross the connection at once.
    pub fn start(&self, sql: String, batch: Option<usize>) -> Result<()> {
        let batch = batch.filter(|_| !self.connection.streams());
        self.fetching.set(batch);
        let Some(rows) = batch else { return self.connection.start(&self.statement(sql).returning(Returns::Bytes)) };
        let command = |sql: String| self.connection.run(&Statement::write(sql).under(self.settings.clone()));
        if self.has_cursor.replace(true) {
            command("CLOSE recon".into())?;
        }
        command(format!("DECLARE recon NO SCROLL CURSOR FOR SELECT encode(b,'base64')FROM({sql})r(b)"))?;
        self.fetch(rows)
    }

    fn fetch(&self, rows: usize) -> Result<()> {
        self.connection.start(&self.statement(format!("FETCH {rows} FROM recon")))
    }

    /// Visits the bytes of the query that was started. In batches, a visit has those of several rows, the server works
    /// on the next batch meanwhile, and the visitor may use any other connection.
    pub fn finish(&self, visit: Visitor<'_>) -> Result<()> {
        let Some(rows) = self.fetching.take() else { return self.connection.finish(visit).map(drop) };
        let (mut batch, mut text) = (Vec::new(), Vec::new());
        loop {
            batch.clear();
            let fetched = self.connection.finish(&mut |row| {
                text.clear();
                text.extend_from_slice(row);
                let bytes = base64_simd::forgiving_decode_inplace(&mut text);
                let bytes = bytes.map_err(|_| Error::protocol("the peer's answer is not base64"))?;
                reserve(&mut batch, bytes.len()).map(|()| batch.extend_from_slice(bytes))
            })?;
            if fetched < rows as u64 {
                return visit(&batch);
            }
            self.fetch(rows)?;
            visit(&batch)?;
        }
    }
}
