//! Refuses a snapshot that is older than a table which it reads.
//!
//! A query finds its relations in today's catalogue, and their rows in its snapshot. After a TRUNCATE, a rewriting ALTER
//! TABLE, or a swap by DROP, RENAME, ATTACH or a new view definition, an older snapshot therefore sees a table that
//! never was, and most often an empty one. So the catalogue is read under both, and must say the same.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use recon_core::error::Cause;
use recon_core::{Error, Result};
use serde::Deserialize;

use crate::{Connection, Parameter, Statement};

const OUTLINES: &str = include_str!("outlines.sql");

/// What one snapshot sees of some relations.
#[derive(Deserialize)]
pub struct Outlines {
    asked: Vec<u32>,
    has_citus: bool,
    visible: BTreeMap<u32, Outline>,
}

#[derive(Deserialize)]
struct Outline {
    name: String,
    /// A hash of its storage, its columns, and all else that decides which rows a query gets from it.
    definition: String,
    /// Its partitions and children, each with the transaction that made it one.
    members: BTreeMap<u32, String>,
    has_default: bool,
}

impl Outlines {
    /// For another server, under `search_path = pg_catalog`: the query for the relations of an earlier answer, or for
    /// all that the transaction has read.
    pub fn query(earlier: Option<&Outlines>) -> String {
        let list = |earlier: &Outlines| earlier.asked.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
        Outlines::query_for(&earlier.map_or("NULL".into(), |earlier| format!("'{{{}}}'", list(earlier))))
    }

    /// The same, for an array of OIDs as SQL.
    pub fn query_for(oids: &str) -> String {
        OUTLINES.replace("$1::", &format!("{oids}::"))
    }

    /// Of the relations of an earlier answer, or of all that the transaction has read.
    pub fn read(connection: &dyn Connection, earlier: Option<&Outlines>) -> Result<Outlines> {
        static OF_ALL: LazyLock<String> = LazyLock::new(|| Outlines::query(None));
        let mut outlines: Outlines = connection.one(&match earlier {
            Some(earlier) => Statement::catalog(OUTLINES).with([Parameter::Oids(earlier.asked.clone())]),
            None => Statement::catalog(&OF_ALL),
        })?;
        // A shard that has moved looks empty to an older snapshot on its new worker.
        if outlines.has_citus {
            let statement = Statement::catalog(include_str!("placements.sql"));
            let placements: BTreeMap<u32, String> =
                connection.one(&statement.with([Parameter::Oids(outlines.asked.clone())]))?;
            for (oid, outline) in &mut outlines.visible {
                outline.definition += placements.get(oid).map_or("", String::as_str);
            }
        }
        Ok(outlines)
    }

    /// Fails unless rows that were read in this snapshot, through the catalogue of `now`, are the tables as they were.
    pub fn check_against(&self, now: &Outlines) -> Result<()> {
        let is_stale = |oid: &u32| match (self.visible.get(oid), now.visible.get(oid)) {
            (Some(then), Some(now)) => {
                // A member that came later does no harm while none of its rows were read. But it may have taken rows
                // from a default partition, which a plan then leaves out.
                let does_harm = |member: &u32| now.has_default || self.visible.contains_key(member);
                (&then.name, &then.definition) != (&now.name, &now.definition)
                    || then.members.iter().any(|(member, since)| now.members.get(member) != Some(since))
                    || now.members.keys().any(|member| !then.members.contains_key(member) && does_harm(member))
            }
            (None, Some(_)) => !now.visible.values().any(|parent| parent.members.contains_key(oid)),
            (then, None) => then.is_some(),
        };
        let found = self.asked.iter().find(|oid| is_stale(oid));
        let found = found.and_then(|oid| now.visible.get(oid).or(self.visible.get(oid)));
        found.map_or(Ok(()), |outline| Err(stale(&outline.name)))
    }
}

pub(super) fn stale(name: &str) -> Error {
    Cause::Serialization.error(
        format!("{name} was rewritten, replaced or altered after the snapshot that reads it was taken"),
        "Nothing was changed. Run it again, in a new transaction.",
    )
}
