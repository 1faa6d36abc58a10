//! Where the rows of a foreign table are: at which place, and in which partition.

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::error::Cause;
use recon_sql::quote;

use super::matching::{EQUALS, from};
use super::target::{catalog, oids};
use super::writer::{Writer, is_interruption};
use crate::pg::datum::Value;
use crate::pg::error::{attempt, raise};
use crate::pg::scope::with_catalog_path;

impl Writer<'_> {
    /// As SQL, the table under any views, if the role can read the place of every row in it.
    fn base(&self) -> Option<String> {
        let key = &self.stage.facts[..self.keys()];
        let table = key.first().map_or(self.scanner.description.relation.oid, |facts| facts.table);
        let sql = "SELECT coalesce((
                       SELECT to_json(oid::regclass) FROM pg_class
                       WHERE oid = $1 AND relkind <> 'v' AND has_table_privilege(oid, 'SELECT') AND NOT row_security_active(oid)
                   ), 'null')";
        catalog::<Option<String>>(sql, &[Value::of(pg_sys::Oid::from(table))])
            .filter(|_| key.iter().all(|facts| facts.table == table))
    }

    /// A query for an expression over the table under any views, in the rows whose keys meet a condition.
    fn beneath(&self, expression: &str, condition: &str) -> Option<String> {
        let key = self.stage.facts[..self.keys()].iter().zip(&self.columns);
        let key: Vec<_> =
            key.map(|(facts, column)| format!("{} AS {}", quote(&facts.name), quote(&column.name))).collect();
        let alias = &self.scanner.description.alias;
        Some(format!(
            "SELECT {alias}.\"recon value\" FROM (SELECT {expression} AS \"recon value\", {} FROM {}) AS {alias} WHERE {condition}",
            key.join(", "),
            self.base()?
        ))
    }

    /// A query for the places of the rows whose keys meet a condition.
    pub(super) fn places_where(&self, condition: &str) -> Option<String> {
        self.beneath("ctid", condition)
    }

    /// Whether each of the places that a query gives is known to hold only one row of any one foreign table.
    pub(super) fn are_unique(&self, places: Option<String>) -> bool {
        let (Some(base), Some(places)) = (self.base(), places) else { return false };
        let shared = format!(
            "{base} WHERE ctid {EQUALS} ANY (ARRAY({places})) GROUP BY tableoid, ctid \
             HAVING pg_catalog.count(*) OPERATOR(pg_catalog.>) 1"
        );
        match attempt(|| self.select::<bool>("true", &shared)) {
            Ok(shared) => shared.is_empty(),
            Err(thrown) if is_interruption(&thrown) => thrown.rethrow(),
            Err(_) => false,
        }
    }

    /// A live run that is to delete without a key tells rows apart by their places, and mistakes rows that share one.
    pub fn check_places_told_rows_apart(&self) -> Result<()> {
        let relation = self.scanner.description.relation.sql();
        let shared =
            format!("{relation} GROUP BY tableoid, ctid HAVING pg_catalog.count(*) OPERATOR(pg_catalog.>) 1 LIMIT 1");
        if self.select::<bool>("true", &shared).is_empty() {
            return Ok(());
        }
        Err(Cause::Unsupported.error(
            format!("rows of {} share a ctid, so a live run cannot delete them without a key", self.name()),
            "Give a key, apply a sketch, or repair the remote table on its own server.",
        ))
    }

    /// PostgreSQL neither moves an updated row out of a foreign partition nor checks that it still belongs there, and
    /// queries that prune partitions would no longer find it.
    pub(super) fn check_partitions(&self) {
        let (updates, facts) = (&self.stage.updates, &self.stage.facts);
        if !self.reach.foreign || updates.rows == 0 {
            return;
        }
        let names = self.stage.groups.keys().flatten().map(|&index| Value::text(&facts[index].name));
        let parameters = [oids(self.reach.family.iter().copied()), Value::array(pg_sys::TEXTOID, names)];
        let bounds: Vec<(u32, String)> = catalog(include_str!("bounds.sql"), &parameters);
        if bounds.is_empty() {
            return;
        }
        let cases: String = bounds.iter().map(|(oid, bound)| format!("WHEN '{oid}' THEN NOT ({bound}) ")).collect();
        let updated = format!("EXISTS (SELECT FROM {} WHERE {})", from(updates), self.same_key(updates));
        let belong = self.beneath(&format!("CASE tableoid {cases} END"), &updated).is_some_and(|rows| {
            with_catalog_path(|| self.select::<bool>("true", &format!("({rows}) AS rows (strays) WHERE strays")))
                .is_empty()
        });
        if !belong {
            raise(Cause::Unsupported.error(
                format!("an update of {} would leave a row in a foreign partition that it may no longer belong to", self.name()),
                "Add the columns of the partition key to key and pass deletes => true, so that the row is deleted and inserted.",
            ));
        }
    }
}
