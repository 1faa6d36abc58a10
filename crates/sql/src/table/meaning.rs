//! What another session must be told for a filter to pass the same rows there.

use recon_core::Result;

use crate::{Connection, Statement};

/// The caller's settings that decide what a filter means.
pub const FILTER_SETTINGS: [&str; 4] = ["TimeZone", "DateStyle", "IntervalStyle", "standard_conforming_strings"];

/// With constants for arguments, each has one value throughout a statement.
pub const FUNCTIONS: [&str; 4] = ["now", "transaction_timestamp", "statement_timestamp", "current_setting"];

/// An expression's value as SQL. JSON spells a time in a way that no `DateStyle` changes.
pub fn constant(connection: &dyn Connection, expression: &str) -> Result<String> {
    connection.one(&Statement::read(format!(
        "SELECT pg_catalog.to_json(pg_catalog.format(' CAST(%L AS %s)', \
         pg_catalog.to_json(value) OPERATOR(pg_catalog.#>>) '{{}}', pg_catalog.pg_typeof(value))) \
         FROM (SELECT {expression}) AS settled (value)"
    )))
}

/// The schemas in which the session finds the names of a filter, if there are any.
pub fn search_path(connection: &dyn Connection) -> Result<Option<String>> {
    let sql = "SELECT pg_catalog.to_json(pg_catalog.string_agg(pg_catalog.quote_ident(name), ',')) \
               FROM pg_catalog.unnest(pg_catalog.current_schemas(false)) AS name";
    connection.json(&Statement::read(sql))
}
