//! Keeps an insert from adding a row that the table already has.

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::error::Cause;

use super::matching::from;
use super::writer::Writer;
use crate::foreign::is_indexed_anywhere;
use crate::pg::error::OrRaise;
use crate::pg::scope::with_latest_snapshot;
use crate::pg::spi::lookup;

/// The usual types of keys whose values are `=` only if they are the same.
const SPELT_ONE_WAY: [pg_sys::Oid; 8] = [
    pg_sys::INT2OID,
    pg_sys::INT4OID,
    pg_sys::INT8OID,
    pg_sys::UUIDOID,
    pg_sys::BYTEAOID,
    pg_sys::DATEOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
];

impl Writer<'_> {
    /// Whether an index may take two keys that differ for the same, as it does `a` and `A` in `citext`.
    pub(super) fn keys_may_be_alike(&self) -> bool {
        self.columns[..self.keys()].iter().any(|column| !SPELT_ONE_WAY.contains(&column.base_type().oid.into()))
    }

    /// Notes the inserts whose key is held by a row that stays. Where the key is `indexed`, so is one that the index
    /// takes for the same.
    pub(super) fn find_taken_keys(&mut self, indexed: bool) {
        let (inserts, deletes) = (&self.stage.inserts, &self.stage.deletes);
        if inserts.rows == 0 || self.keys() == 0 {
            return;
        }
        let holds = if indexed { self.same_key(inserts) } else { self.identical_key(inserts) };
        let held = |condition: &str| {
            self.numbers(&format!("{} WHERE EXISTS (SELECT FROM {} WHERE {condition})", from(inserts), self.table))
        };
        let mut taken = held(&holds);
        if !taken.is_empty() && deletes.rows > 0 {
            let leaves = self.unchanged(deletes);
            taken = held(&format!("{holds} AND NOT EXISTS (SELECT FROM {} WHERE {leaves})", from(deletes)));
        }
        self.taken = taken;
    }

    /// A repair learns of an index that only a partition, a child or another server has when an insert collides with it.
    /// A dry run has to look, and does so only if the index would matter.
    pub(super) fn foresee_collisions(&mut self) {
        if !self.keys_may_be_alike() {
            return;
        }
        let before = std::mem::take(&mut self.taken);
        self.find_taken_keys(true);
        let names: Vec<_> = self.stage.facts[..self.keys()].iter().map(|facts| facts.name.as_str()).collect();
        if self.taken != before && !is_indexed_anywhere(&self.reach.family, &names) {
            self.taken = before;
        }
    }

    /// How many rows were inserted. PostgreSQL has not `counted` those that a trigger or a rule sent on to a child.
    pub(super) fn count_inserted(&self, counted: u64) -> u64 {
        let (inserts, planned) = (&self.stage.inserts, self.planned().inserted);
        if counted >= planned || self.reach.family.len() == 1 {
            return counted;
        }
        if self.keys() == 0 {
            return counted.max(planned - self.count_absent().or_raise());
        }
        let holds = self.identical_key(inserts);
        let there = self.numbers(&format!("{} WHERE EXISTS (SELECT FROM {} WHERE {holds})", from(inserts), self.table));
        counted.max(there.iter().filter(|number| self.taken.binary_search(number).is_err()).count() as u64)
    }

    /// Refuses remote keys that a narrower local type makes one key of.
    pub(super) fn check_narrowed_keys(&self) -> Result<()> {
        if !self.stage.narrowed_key {
            return Ok(());
        }
        let repeated = format!(
            "{} GROUP BY {} HAVING pg_catalog.count(*) OPERATOR(pg_catalog.>) 1 LIMIT 1",
            from(&self.stage.inserts),
            self.staged_key()
        );
        if self.select::<bool>("true", &repeated).is_empty() {
            return Ok(());
        }
        Err(Cause::DuplicateKey.error(
            format!(
                "remote rows with different keys would have the same key in {}, whose type is narrower",
                self.name()
            ),
            "Widen the key's columns to the remote types.",
        ))
    }

    /// A transaction that keeps one snapshot cannot see that a missing row has arrived since, by another repair for
    /// instance. Without a key, that is any row which agrees with a missing one in all but its vector.
    pub(super) fn check_unseen_inserts(&self) -> Result<()> {
        let (inserts, description) = (&self.stage.inserts, self.scanner.description);
        // SAFETY: a backend reads its own global.
        if inserts.rows == 0 || unsafe { pg_sys::XactIsoLevel } < pg_sys::XACT_REPEATABLE_READ as i32 {
            return Ok(());
        }
        let snapshot = || lookup::<String>("SELECT to_json(pg_current_snapshot())", &[]);
        if snapshot() == with_latest_snapshot(snapshot) {
            return Ok(());
        }
        let among = |same: String| format!("EXISTS (SELECT FROM {} WHERE {same})", from(inserts));
        let condition = match (self.keys(), description.layout().others.len()) {
            (0, 0) => description.condition(),
            (0, others) => {
                format!("{} AND {}", description.condition(), among(self.same_columns(others, true, inserts)))
            }
            _ => among(self.same_key(inserts)),
        };
        let rows = || {
            let mut fingerprints = Vec::new();
            self.scanner.fingerprints(&condition, &[inserts], |fingerprint| fingerprints.push(fingerprint));
            fingerprints.sort_unstable();
            fingerprints
        };
        if rows() == with_latest_snapshot(rows) {
            return Ok(());
        }
        Err(Cause::Serialization.error(
            format!("rows that {} seems to lack may have been written since this transaction began", self.name()),
            "Run the transaction again, or repair under READ COMMITTED.",
        ))
    }
}
