//! Where the rows of a foreign table are: at which place, and in which partition.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::terms::Term::Flag;

use super::matching::{EQUALS, from};
use super::target::catalog;
use super::writer::Writer;
use crate::{Parameter, quote};

impl Writer<'_> {
    /// As SQL, the table under any views, if the role can read the place of every row in it.
    fn base(&self) -> Result<Option<String>> {
        let key = &self.stage.facts[..self.keys()];
        let table = key.first().map_or(self.description.relation.oid, |facts| facts.table);
        let sql = "SELECT coalesce((
                       SELECT to_json(oid::regclass) FROM pg_class
                       WHERE oid = $1 AND relkind <> 'v' AND has_table_privilege(oid, 'SELECT') AND NOT row_security_active(oid)
                   ), 'null')";
        let base: Option<String> = catalog(self.connection, sql, [Parameter::Oid(table)])?;
        Ok(base.filter(|_| key.iter().all(|facts| facts.table == table)))
    }

    /// A query for an expression over the table under any views, in the rows whose keys meet a condition.
    fn beneath(&self, expression: &str, condition: &str) -> Result<Option<String>> {
        let key = self.stage.facts[..self.keys()].iter().zip(&self.columns);
        let key: Vec<_> =
            key.map(|(facts, column)| format!("{} AS {}", quote(&facts.name), quote(&column.name))).collect();
        let (alias, key) = (&self.description.alias, key.join(", "));
        Ok(self.base()?.map(|base| format!(
            "SELECT {alias}.\"recon value\" FROM (SELECT {expression} AS \"recon value\", {key} FROM {base}) AS {alias} WHERE {condition}"
        )))
    }

    /// A query for the places of the rows whose keys meet a condition.
    pub(super) fn places_where(&self, condition: &str) -> Result<Option<String>> {
        self.beneath("ctid", condition)
    }

    /// Whether each of the places that a query gives is known to hold only one row of any one foreign table.
    pub(super) fn are_unique(&self, places: Option<String>) -> Result<bool> {
        let (Some(base), Some(places)) = (self.base()?, places) else { return Ok(false) };
        let shared = format!(
            "{base} WHERE ctid {EQUALS} ANY (ARRAY({places})) GROUP BY tableoid, ctid \
             HAVING pg_catalog.count(*) OPERATOR(pg_catalog.>) 1"
        );
        Ok(self.if_possible(|| self.exists(&shared))? == Some(false))
    }

    /// A live run that is to delete without a key tells rows apart by their places, and mistakes rows that share one.
    pub fn check_places_told_rows_apart(&self) -> Result<()> {
        let relation = self.description.relation.sql();
        let shared =
            format!("{relation} GROUP BY tableoid, ctid HAVING pg_catalog.count(*) OPERATOR(pg_catalog.>) 1 LIMIT 1");
        if !self.exists(&shared)? {
            return Ok(());
        }
        Err(Cause::Unsupported.error(
            format!("rows of {} share a ctid, so a live run cannot delete them without a key", self.name()),
            "Give a key, apply a sketch, or repair the remote table on its own server.",
        ))
    }

    /// PostgreSQL neither moves an updated row out of a foreign partition nor checks that it still belongs there, and
    /// queries that prune partitions would no longer find it.
    pub(super) fn check_partitions(&self) -> Result<()> {
        let (updates, facts) = (&self.stage.updates, &self.stage.facts);
        if !self.reach.foreign || updates.rows == 0 {
            return Ok(());
        }
        let names = self.stage.groups.keys().flatten().map(|&index| facts[index].name.clone());
        let parameters = [Parameter::Oids(self.reach.family.clone()), Parameter::Texts(names.collect())];
        let bounds: Vec<(u32, String)> = catalog(self.connection, include_str!("bounds.sql"), parameters)?;
        if bounds.is_empty() {
            return Ok(());
        }
        let cases: String = bounds.iter().map(|(oid, bound)| format!("WHEN '{oid}' THEN NOT ({bound}) ")).collect();
        let updated = format!("EXISTS (SELECT FROM {} WHERE {})", from(updates), self.same_key(updates));
        if let Some(rows) = self.beneath(&format!("CASE tableoid {cases} END"), &updated)? {
            let strays = self.query("true", &format!("({rows}) AS rows (strays) WHERE strays")).under_catalog_path();
            if self.all::<bool>(&strays)?.is_empty() {
                return Ok(());
            }
        }
        Err(Cause::Unsupported.error(
            format!(
                "an update of {} would leave a row in a foreign partition that it may no longer belong to",
                self.name()
            ),
            format!(
                "Add the columns of the partition key to key and pass {}, so that the row is deleted and inserted.",
                Flag("deletes", true)
            ),
        ))
    }
}
