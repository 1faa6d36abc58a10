//! What lies under a relation, through views and partitions.

use std::sync::LazyLock;

use recon_core::Result;
use serde::Deserialize;

use super::Relation;
use crate::connection::is_interruption;
use crate::{Connection, Parameter, Statement};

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

impl Relation {
    /// Whether row security applies to a query in a function that this view calls for its first row. The catalogue does not
    /// say what a function reads, so the row is read with `row_security` off, under which such a query is refused.
    pub fn has_policy_in_function(&self, connection: &dyn Connection) -> Result<bool> {
        let may_meet = || Statement::catalog(&MAY_MEET_POLICY).with([Parameter::Oid(self.oid)]).under([("jit", "off")]);
        if self.kind != 'v' || !connection.one::<bool>(&may_meet())? {
            return Ok(false);
        }
        let probe = Statement::read(format!("SELECT '' FROM {} LIMIT 1", self.sql())).under([("row_security", "off")]);
        match connection.attempt(|| connection.run(&probe))? {
            Err(failure) if is_interruption(&failure) => Err(connection.fail(failure)),
            outcome => Ok(outcome.is_err_and(|failure| failure.sqlstate == INSUFFICIENT_PRIVILEGE)),
        }
    }
}
