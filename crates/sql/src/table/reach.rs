//! What lies under a relation, through views and partitions.

use std::sync::LazyLock;

use recon_core::Result;
use serde::Deserialize;

use super::Description;
use crate::{Connection, Parameter, Statement, quote};

/// The query for the [`Extent`] of the relations `$1`.
pub const REACH: &str = include_str!("reach.sql");

#[derive(Deserialize)]
pub struct Extent {
    /// Whether row security applies to the current role anywhere in it.
    pub has_policy: bool,
    pub foreign: Vec<ForeignTable>,
}

/// A table of postgres_fdw.
#[derive(Deserialize)]
pub struct ForeignTable {
    pub server: String,
    /// Whose user mapping is taken: under a view, its owner's.
    pub role: u32,
    /// Its name on the server, as SQL.
    pub table: String,
}

const INSUFFICIENT_PRIVILEGE: &str = "42501";

/// Whether a view under `$1` calls a function that may run a query, in a database that has row security.
static MAY_MEET_POLICY: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT to_json(EXISTS (
             SELECT FROM (
{}
             ) AS reached(extent), json_array_elements_text(extent -> 'oids') AS reach(oid)
             JOIN pg_rewrite r ON ev_class = reach.oid::oid
             JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid AND refclassid = 'pg_proc'::regclass
             JOIN pg_proc p ON p.oid = refobjid JOIN pg_language l ON l.oid = prolang
             WHERE lanname NOT IN ('c', 'internal')) AND EXISTS (SELECT FROM pg_class WHERE relrowsecurity))",
        REACH.replace("$1", "ARRAY[$1]")
    )
});

impl Description {
    /// Whether row security may hide rows from a function that this view calls. `meaning` has the settings of its scan, and
    /// its shards must have begun.
    ///
    /// The catalogue does not say what a function reads, so the view is read with `row_security` off, under which a query
    /// that has a policy fails. A filter may be there to spare that reading, and the answer costs it only a warning.
    pub fn has_policy_in_function(
        &self,
        connection: &dyn Connection,
        meaning: &[(&'static str, String)],
    ) -> Result<bool> {
        let relation = &self.relation;
        let may_meet =
            || Statement::catalog(&MAY_MEET_POLICY).with([Parameter::Oid(relation.oid)]).under([("jit", "off")]);
        if relation.kind != 'v' || !connection.one::<bool>(&may_meet())? {
            return Ok(false);
        }
        if self.origin.filter.is_some() {
            return Ok(true);
        }
        // A function is not called for a column that nothing uses.
        let columns = self.attributes().filter(|column| column.readable);
        let counts: String = columns.map(|column| format!(", pg_catalog.count({})", quote(&column.name))).collect();
        let probe = format!("SELECT pg_catalog.to_json(ARRAY[pg_catalog.count(*){counts}]) FROM {}", relation.sql());
        let probe = Statement::read(probe).under(meaning.to_vec()).under([("row_security", "off")]);
        match connection.attempt(|| connection.run(&probe))? {
            Err(failure) if failure.sqlstate == INSUFFICIENT_PRIVILEGE => Ok(true),
            outcome => outcome.map(|_| false).map_err(|failure| connection.fail(failure)),
        }
    }
}
