//! Refuses rows that postgres_fdw read in a snapshot older than their table.
//!
//! It takes its snapshot with its first statement, and only then waits for locks. So each remote table is described
//! before that, and again once it has been read, when postgres_fdw holds its locks. The two must be the same.

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;

use super::{Server, or_reason};
use crate::table::tree::{cells, query};
use crate::table::{Description, Outlines};

/// It holds no connection and no lock, and nothing in PostgreSQL's memory.
#[derive(Default)]
pub struct Watch(Vec<(Server, Outlines)>);

impl Watch {
    /// Must come before a scan is planned, which may already take the snapshot. A server that cannot be asked is left
    /// out.
    pub fn begin(description: &Description) -> Result<Watch> {
        if description.reads_nothing_else() {
            return Ok(Watch::default());
        }
        let mut watched = Vec::new();
        for server in Server::under(|| named_relations(description)) {
            let Ok(survey) = or_reason(|| server.survey()) else { continue };
            // A snapshot that was taken before this description can only be judged by the oldest transaction it missed.
            let newer = survey.sessions.iter().find_map(|session| session.predates.as_ref());
            if let Some(table) = newer.filter(|_| server.may_be_in_use()) {
                return Err(Cause::Serialization.error(
                    format!(
                        "{table} on the server \"{}\" may have been rewritten or replaced since this transaction first used that server",
                        server.name
                    ),
                    "Nothing was changed. Run it again, in a transaction that has not yet used the server.",
                ));
            }
            watched.push((server, survey.outlines));
        }
        Ok(Watch(watched))
    }

    /// The outcome of some work, if all that it read is the tables as they were at [`Watch::begin`]. Even a refusal may
    /// come from a table that seemed empty.
    pub fn judge<T>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(error) if ![Cause::Guard, Cause::Limit].contains(&error.cause) => Err(error),
            outcome => self.check().and(outcome),
        }
    }

    /// Fails if a remote table is no longer as it was.
    pub fn check(&self) -> Result<()> {
        self.0.iter().try_for_each(|(server, before)| {
            let after = server.survey()?.outlines;
            // The snapshot is from some time between the two, so either may be the one that it saw.
            before.check_against(&after).and_then(|()| after.check_against(before)).map_err(|error| {
                error.cause.error(format!("on the server \"{}\", {}", server.name, error.message), error.hint)
            })
        })
    }
}

/// The table, and those in its filter's subqueries.
fn named_relations(description: &Description) -> Vec<Oid> {
    if description.origin.filter.is_none() {
        return vec![description.relation.oid.into()];
    }
    let (mut oids, mut others, mut has_policy) = (std::ptr::null_mut(), std::ptr::null_mut(), false);
    // SAFETY: the query is analysed, and the first list that is filled in holds OIDs.
    unsafe {
        let query = query(description, &description.condition());
        pg_sys::extract_query_dependencies(query.cast(), &mut oids, &mut others, &mut has_policy);
        cells(oids).iter().map(|cell| cell.oid_value).collect()
    }
}
