//! What postgres_fdw does not tell of the tables that it reads: their row security, their indexes, and whether they
//! were replaced under its snapshot. Their servers are asked in plain SQL through dblink, so they need nothing installed.

mod server;
mod watch;

use std::collections::BTreeSet;

use pgrx::pg_sys;
use recon_core::Result;

use crate::pg::error::{OrRaise, attempt, warning};
use crate::table::Relation;
use server::Server;
pub use watch::Watch;

/// Catches the failure of another server, as a reason to do without it.
pub fn or_reason<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, String> {
    attempt(|| work().or_raise()).map_err(|thrown| if thrown.is_cancel() { thrown.rethrow() } else { thrown.message() })
}

/// What the servers under a relation say of their row security.
#[derive(Default)]
pub struct Policies {
    pub hide_rows: bool,
    /// Each server that could not say, and why.
    pub unchecked: Vec<String>,
}

impl Policies {
    pub fn under(relation: &Relation) -> Policies {
        let mut policies = Policies::default();
        if relation.kind != 'v' && !relation.has_foreign_rows() {
            return policies;
        }
        for server in Server::under(|| vec![relation.oid.into()]) {
            let reason = match or_reason(|| server.survey()) {
                Ok(survey) => {
                    policies.hide_rows |= survey.reach.has_policy;
                    (!survey.reach.foreign.is_empty()).then(|| "it has foreign tables of its own".into())
                }
                Err(reason) => Some(reason),
            };
            policies.unchecked.extend(reason.map(|reason| format!("the server \"{}\" ({reason})", server.name)));
        }
        policies
    }
}

/// Warns that `table`, which is copied from, lies on servers that could not be asked.
pub fn warn_of_unchecked(table: &str, unchecked: &[String]) {
    if !unchecked.is_empty() {
        warning(
            &format!(
                "rows of {table} may seem absent, and be deleted from a copy: row security, and a TRUNCATE or ALTER TABLE \
                 during the scan, could not be checked on {}",
                unchecked.join(" and ")
            ),
            "The check needs the extension dblink in that table's database, and USAGE on the foreign server. Without \
             it, look at a dry run before you pass deletes => true.",
        );
    }
}

/// Whether a unique or exclusion constraint covers one of these columns on a server that is under one of these relations,
/// and can be asked.
pub fn is_indexed_beyond(relations: &[u32], columns: &[String]) -> bool {
    let servers = Server::under(|| relations.iter().map(|&oid| oid.into()).collect());
    servers.iter().any(|server| or_reason(|| server.indexes(columns)) == Ok(true))
}

/// Those of these servers where the transaction has a snapshot that its isolation level promises to keep.
pub fn with_repeatable_reads(servers: BTreeSet<&str>) -> Vec<String> {
    // SAFETY: a backend reads its own global.
    if unsafe { pg_sys::XactIsoLevel } < pg_sys::XACT_REPEATABLE_READ as i32 {
        return Vec::new();
    }
    with_snapshots(servers)
}

/// Those of these servers where the transaction may have a snapshot, which postgres_fdw keeps at any isolation level.
pub fn with_snapshots(servers: BTreeSet<&str>) -> Vec<String> {
    let has_snapshot = |server: &Server| {
        server.may_be_in_use() && or_reason(|| server.survey()).is_ok_and(|survey| !survey.sessions.is_empty())
    };
    servers.into_iter().map(Server::named).filter(has_snapshot).map(|server| server.name).collect()
}
