//! Refuses a snapshot that is older than a table which it reads.
//!
//! A query finds its relations in today's catalogue, and their rows in its snapshot. After a TRUNCATE, a rewriting ALTER
//! TABLE, or a swap by DROP, RENAME, ATTACH or a new view definition, an older snapshot therefore sees a table that
//! never was, and most often an empty one. So the catalogue is read under both, and must say the same.

use std::collections::BTreeMap;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use serde::Deserialize;

use super::{Description, Relation};
use crate::foreign::Watch;
use crate::pg::datum::Value;
use crate::pg::scope::{can_renew_snapshot, is_snapshot_latest, with_latest_snapshot, with_snapshot};
use crate::pg::spi::{lookup, plan};

/// How many snapshots to try. The first takes every lock, so a later one fails only if partitions keep coming.
pub const SNAPSHOT_TRIES: usize = 3;

const OUTLINES: &str = include_str!("snapshot.sql");

/// What one snapshot sees of some relations.
#[derive(Deserialize)]
pub struct Outlines {
    asked: Vec<u32>,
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

    fn here(earlier: Option<&Outlines>) -> Outlines {
        let oids = earlier.map_or(Value::null(pg_sys::OIDARRAYOID), |earlier| {
            Value::array(pg_sys::OIDOID, earlier.asked.iter().map(|&oid| Value::of(Oid::from(oid))))
        });
        lookup(OUTLINES, &[oids]).expect("the query returns one row")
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
        let stale = self.asked.iter().find(|oid| is_stale(oid));
        stale.and_then(|oid| now.visible.get(oid).or(self.visible.get(oid))).map_or(
            Ok(()),
            |Outline { name, .. }| {
                Err(Cause::Serialization.error(
                    format!("{name} was rewritten, replaced or altered after the snapshot that reads it was taken"),
                    "Nothing was changed. Run it again, in a new transaction.",
                ))
            },
        )
    }
}

/// Fails if the active snapshot is older than any relation that this transaction has read.
pub fn check_snapshot() -> Result<()> {
    if is_snapshot_latest() {
        return Ok(());
    }
    let then = Outlines::here(None);
    then.check_against(&with_latest_snapshot(|| Outlines::here(Some(&then))))
}

impl Description {
    /// Locks all that a scan is going to read beside the relation itself,
    /// waiting for any change to it, and checks the snapshot against that.
    pub fn hold(&self) -> Result<()> {
        let Relation { kind, leaves, row_security, .. } = &self.relation;
        if *kind == 'r' && leaves.len() == 1 && !row_security && self.origin.filter.is_none() {
            return Ok(());
        }
        plan(&format!("SELECT FROM {} AS {} WHERE {}", self.relation.sql(), self.alias, self.condition()));
        check_snapshot()
    }
}

/// Runs `work` on a table, in one snapshot that is no older than it. The snapshot is taken again if the isolation
/// level allows.
pub fn with_table<T>(
    table: Option<Oid>,
    describe: impl Fn(Relation) -> Result<Description>,
    work: impl FnOnce(Description) -> Result<T>,
) -> Result<T> {
    let table = Relation::lock(table)?;
    let (mut work, mut tries) = (Some(work), if can_renew_snapshot() { SNAPSHOT_TRIES } else { 1 });
    loop {
        tries -= 1;
        let outcome = with_snapshot(|| {
            let mut description = describe(Relation::open(Some(table))?)?;
            let watch = Rc::new(Watch::begin(&description)?);
            description.watch = watch.clone();
            description.hold()?;
            watch.judge(work.take().expect("work that has begun is not tried again")(description))
        });
        match outcome {
            Err(error) if error.cause == Cause::Serialization && tries > 0 && work.is_some() => {}
            outcome => return outcome,
        }
    }
}
