//! Holds a table in a snapshot that is no older than it, or than anything that a scan of it reads.

use std::rc::Rc;

use pgrx::pg_sys::Oid;
use recon_core::Result;
use recon_core::error::Cause;

use super::catalog::{lock, open};
use super::{Description, Outlines, Recheck, Relation};
use crate::foreign::Watch;
use crate::pg::backend::Spi;
use crate::pg::scope::{can_renew_snapshot, is_snapshot_latest, with_latest_snapshot, with_snapshot};
use crate::pg::spi::plan;

/// How many snapshots to try. The first takes every lock, so a later one fails only if partitions keep coming.
pub const SNAPSHOT_TRIES: usize = 3;

/// Fails if the active snapshot is older than any relation that this transaction has read.
pub fn check_snapshot() -> Result<()> {
    if is_snapshot_latest() {
        return Ok(());
    }
    let then = Outlines::read(&Spi::default(), None)?;
    then.check_against(&with_latest_snapshot(|| Outlines::read(&Spi::default(), Some(&then)))?)
}

/// Locks all that a scan is going to read beside the relation itself, waiting for any change to it, and checks the
/// snapshot against that.
pub fn hold(description: &Description) -> Result<()> {
    if description.reads_nothing_else() {
        return Ok(());
    }
    let Description { relation, alias, .. } = description;
    plan(&format!("SELECT FROM {} AS {alias} WHERE {}", relation.sql(), description.condition()));
    check_snapshot()
}

/// Runs `work` on a table, in one snapshot that is no older than it. The snapshot is taken again if the isolation
/// level allows.
pub fn with_table<T>(
    table: Option<Oid>,
    describe: impl Fn(Relation) -> Result<Description>,
    work: impl FnOnce(Description) -> Result<T>,
) -> Result<T> {
    in_snapshot(lock(table)?, false, describe, work)
}

/// The same in a snapshot of this moment, whatever the isolation level.
pub fn with_table_now<T>(
    table: Oid,
    describe: impl Fn(Relation) -> Result<Description>,
    work: impl FnOnce(Description) -> Result<T>,
) -> Result<T> {
    in_snapshot(lock(Some(table))?, true, describe, work)
}

fn in_snapshot<T>(
    table: Oid,
    is_latest: bool,
    describe: impl Fn(Relation) -> Result<Description>,
    work: impl FnOnce(Description) -> Result<T>,
) -> Result<T> {
    let (mut work, mut tries) = (Some(work), if is_latest || can_renew_snapshot() { SNAPSHOT_TRIES } else { 1 });
    loop {
        tries -= 1;
        let mut once = || {
            let mut description = describe(open(Some(table))?)?;
            // A worker has its own clock, and none of the caller's own settings.
            if description.may_reach_citus() {
                description.run_filter = description.origin.filter.as_deref().map(crate::peer::settled);
            }
            let watch = Rc::new(Watch::begin(&description)?);
            let kept = watch.clone();
            description.watch = Recheck::new(move || kept.check());
            hold(&description)?;
            watch.judge(work.take().expect("work that has begun is not tried again")(description))
        };
        match if is_latest { with_latest_snapshot(&mut once) } else { with_snapshot(&mut once) } {
            Err(error) if error.cause == Cause::Serialization && tries > 0 && work.is_some() => {}
            outcome => return outcome,
        }
    }
}
