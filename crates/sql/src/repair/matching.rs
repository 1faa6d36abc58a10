//! The conditions that match a staged row to a row of the table.
//!
//! A staged update or delete finds its row by the place that it had in the snapshot, or else by its key, and only if
//! the row still has the fingerprint that it had then. A row that has changed since is thereby skipped.

use super::stage::Store;
use super::staging::{FINGERPRINT, NUMBER, PLACE, TABLE, staged};
use super::writer::Writer;
use crate::quote;

pub const EQUALS: &str = "OPERATOR(pg_catalog.=)";

/// The alias of the store that a command reads.
pub const STAGED: &str = "\"recon staged\"";

impl Writer<'_> {
    pub(super) fn finds_updated_row(&self) -> String {
        match self.locked {
            Some(_) => self.finds_locked_row(),
            None => self.unchanged(&self.stage.updates),
        }
    }

    pub(super) fn finds_deleted_row(&self) -> String {
        match self.condemned {
            Some(_) => self.finds_by_key(&self.stage.deletes, "$3"),
            None => self.unchanged(&self.stage.deletes),
        }
    }

    pub(super) fn finds_locked_row(&self) -> String {
        self.finds_by_key(&self.stage.updates, "$2")
    }

    /// A locked row may have been parked, or have followed one that was, so only its key is as it was. Outside the
    /// filter, other rows may share a key that no index keeps unique.
    fn finds_by_key(&self, store: &Store, numbers: &str) -> String {
        let description = self.description;
        let unique = description.relation.is_unique(&description.layout().key);
        format!(
            "{} AND {} AND {STAGED}.{NUMBER} {EQUALS} ANY ({numbers})",
            self.identical_key(store),
            if unique { "true" } else { &self.stage.confinement }
        )
    }

    /// The condition that a row is the one that a staged row was made for, and is as it was.
    pub(super) fn unchanged(&self, store: &Store) -> String {
        let description = self.description;
        let alias = &description.alias;
        let finds = match self.stage.by_place {
            // The place is tested twice: when it waits for a concurrent update, a TID scan may not test its own again.
            true => format!(
                "{alias}.ctid {EQUALS} {STAGED}.{PLACE} AND ({alias}.ctid {EQUALS} {STAGED}.{PLACE}) IS TRUE \
                 AND {alias}.tableoid {EQUALS} {STAGED}.{TABLE}{}",
                self.narrowed_for_shards(&format!("{alias}.ctid {EQUALS}"), PLACE, store)
            ),
            false => format!("{} AND {}", self.same_key(store), self.stage.confinement),
        };
        // The CASE keeps the planner from joining on the fingerprint, which would compute it for every row.
        let fingerprint = &self.staging.marks().fingerprint;
        format!(
            "{finds} AND CASE WHEN {STAGED}.{FINGERPRINT} IS NOT NULL THEN {fingerprint} {EQUALS} {STAGED}.{FINGERPRINT} END"
        )
    }

    /// The condition that the keys are one key to a comparison. `=` alone may take `Ab` for `ab`, or 24 hours for a day.
    pub(super) fn identical_key(&self, store: &Store) -> String {
        let key = &self.staging.marks().key;
        format!(
            "{} AND CASE WHEN {STAGED}.{NUMBER} IS NOT NULL THEN {key} {EQUALS} {} END",
            self.same_key(store),
            self.staged_key()
        )
    }

    pub(super) fn staged_key(&self) -> String {
        let (key, alias) = (&self.staging.marks().key, &self.description.alias);
        format!("(SELECT {key} FROM (SELECT {}) AS {alias})", self.named(self.keys()))
    }

    /// The first `count` staged columns, under the table's names.
    pub(super) fn named(&self, count: usize) -> String {
        let columns = self.columns[..count].iter().enumerate();
        let named = columns.map(|(index, column)| format!("{STAGED}.{} AS {}", staged(index), quote(&column.name)));
        named.collect::<Vec<_>>().join(", ")
    }

    /// The condition that a row has the key of a staged row, or without a key all of its exactly compared columns.
    pub(super) fn same_identity(&self, store: &Store) -> String {
        match self.keys() {
            0 => self.same_columns(self.description.layout().others.len(), true, store),
            _ => self.same_key(store),
        }
    }

    /// The condition that the keys are equal as an index would have it.
    pub(super) fn same_key(&self, store: &Store) -> String {
        self.same_columns(self.keys(), self.stage.null_keys, store)
    }

    /// The condition that the first `count` columns are equal. `nulls` is whether the store may hold NULL in them.
    fn same_columns(&self, count: usize, nulls: bool, store: &Store) -> String {
        let compared = self.columns[..count].iter().enumerate().filter(|&(index, _)| !self.stage.derived.has(index));
        let conditions = compared.map(|(index, column)| {
            let (own, other) = (self.column(index), format!("{STAGED}.{}", staged(index)));
            match &self.reach.equals[index] {
                // Unlike IS NOT DISTINCT FROM, this can be hashed.
                Some(_) if nulls && !column.not_null => {
                    format!(
                        "ARRAY[{own}::{}] {EQUALS} ARRAY[{other}] AND ({own} IS NULL) {EQUALS} ({other} IS NULL)",
                        column.base_type().sql()
                    )
                }
                Some(equals) if index == 0 && column.base_type().element().is_none() => {
                    format!(
                        "{own} {equals} {other}{}",
                        self.narrowed_for_shards(&format!("{own} {equals}"), &staged(0), store)
                    )
                }
                Some(equals) => format!("{own} {equals} {other}"),
                None => format!("ARRAY[{own}::pg_catalog.text] {EQUALS} ARRAY[{other}::pg_catalog.text]"),
            }
        });
        conditions.reduce(|all, next| format!("{all} AND {next}")).unwrap_or_else(|| "true".into())
    }

    /// A redundant condition that postgres_fdw can send to the shards, where a join would fetch all of their rows.
    fn narrowed_for_shards(&self, comparison: &str, column: &str, store: &Store) -> String {
        match self.reach.foreign {
            true => format!(" AND {comparison} ANY (ARRAY(SELECT {column} FROM {}))", from(store)),
            false => String::new(),
        }
    }

    pub(super) fn column(&self, index: usize) -> String {
        format!("{}.{}", self.description.alias, quote(&self.columns[index].name))
    }
}

pub(super) fn from(store: &Store) -> String {
    format!("{} AS {STAGED}", store.sql)
}
