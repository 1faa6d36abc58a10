//! How a repair runs its SQL. Each statement sees what those before it wrote.

use recon_core::Result;
use serde::de::DeserializeOwned;

use super::matching::STAGED;
use super::staging::NUMBER;
use super::writer::Writer;
use crate::connection::{Returns, from_json, is_interruption};
use crate::{Parameter, Statement};

impl Writer<'_> {
    /// `$1` is `taken`, `$2` is `locked` and `$3` is `condemned`. Those of the marks follow.
    pub(super) fn command(&self, sql: String) -> Statement {
        let lists = [Some(&self.taken), self.locked.as_ref(), self.condemned.as_ref()];
        let lists = lists.map(|numbers| Parameter::Integers(numbers.cloned().unwrap_or_default()));
        Statement::write(sql).with([&lists, &self.staging.marks().parameters[..]].concat())
    }

    /// Returns how many rows a command wrote.
    pub(super) fn run(&self, sql: String) -> Result<u64> {
        self.connection.run(&self.command(sql))
    }

    /// A query for an expression over the rows of `FROM {source}`, as JSON.
    pub(super) fn query(&self, expression: &str, source: &str) -> Statement {
        self.command(format!("SELECT pg_catalog.to_json({expression}) FROM {source}")).returning(Returns::Text)
    }

    /// A query for a mark that is a `bytea`. Compiling it would cost more than it saves.
    pub(super) fn scan(&self, mark: &str, source: &str) -> Statement {
        self.command(format!("SELECT {mark} FROM {source}")).returning(Returns::Bytes).under([("jit", "off")])
    }

    /// Has a statement that writes nothing see the rows as the comparison did.
    pub(super) fn as_compared(&self, statement: Statement) -> Statement {
        statement.under(self.stage.meaning.clone())
    }

    pub(super) fn all<T: DeserializeOwned>(&self, query: &Statement) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        self.connection.each(query, &mut |json| from_json(json).map(|row| rows.push(row)))?;
        Ok(rows)
    }

    pub(super) fn select<T: DeserializeOwned>(&self, expression: &str, source: &str) -> Result<Vec<T>> {
        self.all(&self.query(expression, source))
    }

    pub(super) fn exists(&self, source: &str) -> Result<bool> {
        Ok(!self.select::<bool>("true", source)?.is_empty())
    }

    /// The numbers of the staged rows in `FROM {source}`, in order.
    pub(super) fn numbers(&self, source: &str) -> Result<Vec<i64>> {
        let mut numbers = self.select(&format!("{STAGED}.{NUMBER}"), source)?;
        numbers.sort_unstable();
        numbers.dedup();
        Ok(numbers)
    }

    /// `None` if the server refuses the work.
    pub(super) fn if_possible<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        match self.connection.attempt(work)? {
            Err(failure) if is_interruption(&failure) => Err(self.connection.fail(failure)),
            outcome => Ok(outcome.ok()),
        }
    }
}
