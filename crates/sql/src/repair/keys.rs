//! Keeps an insert from adding a row that the table already has.

use recon_core::Result;
use recon_core::error::Cause;

use super::matching::from;
use super::target::catalog;
use super::writer::Writer;
use crate::Parameter;
use crate::types::oid;

/// Whether a unique or exclusion constraint of one of the relations `$1` covers a column that `$2` names.
pub const INDEXED: &str = include_str!("indexed.sql");

/// The usual types of keys whose values are `=` only if they are the same.
const SPELT_ONE_WAY: [u32; 8] =
    [oid::INT2, oid::INT4, oid::INT8, oid::UUID, oid::BYTEA, oid::DATE, oid::TIMESTAMP, oid::TIMESTAMPTZ];

impl Writer<'_> {
    /// Whether an index may take two keys that differ for the same, as it does `a` and `A` in `citext`.
    pub(super) fn keys_may_be_alike(&self) -> bool {
        self.columns[..self.keys()].iter().any(|column| !SPELT_ONE_WAY.contains(&column.base_type().oid))
    }

    /// Notes the inserts whose key is held by a row that stays. Where the key is `indexed`, so is one that the index
    /// takes for the same.
    pub(super) fn find_taken_keys(&mut self, indexed: bool) -> Result<()> {
        let (inserts, deletes) = (&self.stage.inserts, &self.stage.deletes);
        if inserts.rows == 0 || self.keys() == 0 {
            return Ok(());
        }
        let holds = if indexed { self.same_key(inserts) } else { self.identical_key(inserts) };
        let mut taken = self.inserts_held(&holds)?;
        if !taken.is_empty() && deletes.rows > 0 {
            let leaves = self.unchanged(deletes);
            taken =
                self.inserts_held(&format!("{holds} AND NOT EXISTS (SELECT FROM {} WHERE {leaves})", from(deletes)))?;
        }
        self.taken = taken;
        Ok(())
    }

    /// The numbers of the inserts for which a row of the table meets a condition.
    fn inserts_held(&self, condition: &str) -> Result<Vec<i64>> {
        self.numbers(&format!("{}, {} WHERE {condition}", self.table, from(&self.stage.inserts)))
    }

    /// A repair learns of an index that only a partition, a child or another server has when an insert collides with it.
    /// A dry run has to look, and does so only if the index would matter.
    pub(super) fn foresee_collisions(&mut self) -> Result<()> {
        if !self.keys_may_be_alike() {
            return Ok(());
        }
        let before = std::mem::take(&mut self.taken);
        self.find_taken_keys(true)?;
        let names: Vec<_> = self.stage.facts[..self.keys()].iter().map(|facts| facts.name.clone()).collect();
        let parameters = [Parameter::Oids(self.reach.family.clone()), Parameter::Texts(names.clone())];
        if self.taken != before
            && !catalog::<bool>(self.connection, INDEXED, parameters)?
            && !self.staging.is_indexed_beyond(&self.reach.family, &names)
        {
            self.taken = before;
        }
        Ok(())
    }

    /// How many rows were inserted. PostgreSQL has not `counted` those that a trigger or a rule sent on to a child.
    pub(super) fn count_inserted(&self, counted: u64) -> Result<u64> {
        let (inserts, planned) = (&self.stage.inserts, self.planned().inserted);
        if counted >= planned || self.reach.family.len() == 1 {
            return Ok(counted);
        }
        if self.keys() == 0 {
            return Ok(counted.max(planned.saturating_sub(self.count_absent()?)));
        }
        let there = self.inserts_held(&self.identical_key(inserts))?;
        Ok(counted.max(there.iter().filter(|number| self.taken.binary_search(number).is_err()).count() as u64))
    }

    /// Refuses remote keys that a narrower local type makes one key of.
    pub(super) fn check_narrowed_keys(&self) -> Result<()> {
        if !self.staging.expected().narrowed_key {
            return Ok(());
        }
        let repeated = format!(
            "{} GROUP BY {} HAVING pg_catalog.count(*) OPERATOR(pg_catalog.>) 1 LIMIT 1",
            from(&self.stage.inserts),
            self.staged_key()
        );
        if !self.exists(&repeated)? {
            return Ok(());
        }
        let side = self.stage.source.side();
        Err(Cause::DuplicateKey.error(
            format!(
                "{side} rows with different keys would have the same key in {}, whose type is narrower",
                self.name()
            ),
            format!("Widen the key's columns to the {side} types."),
        ))
    }

    /// A transaction that keeps one snapshot cannot see that a missing row has arrived since, by another repair for
    /// instance. Without a key, that is any row which agrees with a missing one in all but its vector.
    pub(super) fn check_unseen_inserts(&self) -> Result<()> {
        let inserts = &self.stage.inserts;
        let condition = if self.keys() == 0 { self.description.condition() } else { "true".into() };
        let (table, same) = (&self.table, self.same_identity(inserts));
        let alike = format!("{table} WHERE {condition} AND EXISTS (SELECT FROM {} WHERE {same})", from(inserts));
        let mut query = self.scan(&self.staging.marks().fingerprint, &alike);
        // It is to read in the snapshots that it is given.
        query.writes = false;
        if inserts.rows == 0 || !self.staging.has_changed(&query)? {
            return Ok(());
        }
        Err(Cause::Serialization.error(
            format!("rows that {} seems to lack may have been written since this transaction began", self.name()),
            "Run the transaction again, or repair under READ COMMITTED.",
        ))
    }
}
