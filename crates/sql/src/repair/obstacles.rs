//! Which rows stand in the way of others in a unique index, and in which column they are to step aside.

use std::collections::BTreeSet;

use recon_core::row::Class;

use super::facts::{Constraints, Index};
use super::matching::{EQUALS, from};
use super::staging::staged;
use super::writer::Writer;

const WANTED: &str = "\"recon wanted\"";

impl Writer<'_> {
    /// The indexes on a column that are checked before the repair is whole. Rules make several statements of it.
    pub(super) fn obstacles<'c>(&self, column: &'c Constraints) -> impl Iterator<Item = &'c Index> {
        column.indexes.iter().filter(|index| index.immediate || self.reach.has_rules)
    }

    /// The updated columns that have obstacles. One placeholder frees a row's entry in an index, so the columns that
    /// take one worst come last: a partition key's would move the row, to a partition that may not exist.
    pub(super) fn columns_to_park(&self, constraints: &[Constraints]) -> Vec<usize> {
        let updated: BTreeSet<usize> = self.stage.groups.keys().flatten().copied().collect();
        let mut columns: Vec<_> =
            updated.into_iter().filter(|&index| self.obstacles(&constraints[index]).next().is_some()).collect();
        columns.sort_by_key(|&index| (constraints[index].partitions, !constraints[index].nullable));
        columns
    }

    /// The condition that a staged row wants the entry which a row has in an index on the column at `index`.
    pub(super) fn is_wanted(&self, index: usize, unique: &Index) -> Option<String> {
        let facts = &self.stage.facts;
        let is_equal = |&at: &usize| facts[at].table == facts[index].table && unique.equal.contains(&facts[at].name);
        let sides = |at: usize| (self.column(at), format!("{WANTED}.{}", staged(at)));
        let same = |at: usize| {
            let ((own, new), equals) = (sides(at), self.reach.equals[at].as_ref()?);
            Some(match unique.nulls_collide {
                // Unlike IS NOT DISTINCT FROM, this can be hashed.
                true => format!("ARRAY[{own}::{}] {EQUALS} ARRAY[{new}]", self.columns[at].base_type().sql()),
                false => format!("{own} {equals} {new}"),
            })
        };
        // An index on an expression such as lower(email) makes values collide that are not equal.
        let mut conditions = vec![match self.columns[index].base_type().class() {
            Class::Text if !is_equal(&index) => {
                let (own, new) = sides(index);
                format!("pg_catalog.lower({own}::pg_catalog.text) {EQUALS} pg_catalog.lower({new}::pg_catalog.text)")
            }
            _ => same(index)?,
        }];
        let compared = 0..self.description.layout().columns().count();
        conditions.extend(compared.filter(|at| *at != index && is_equal(at)).filter_map(same));

        let mut wanted = format!("SELECT * FROM {}", from(&self.stage.updates));
        // An action that comes back into the table would take a new row's children for those of the old holder.
        if self.reach.circular {
            wanted += &format!(" UNION ALL SELECT * FROM {}", from(&self.stage.inserts));
        }
        Some(format!("EXISTS (SELECT FROM ({wanted}) AS {WANTED} WHERE {})", conditions.join(" AND ")))
    }
}
