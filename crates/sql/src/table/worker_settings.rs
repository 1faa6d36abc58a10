//! Gives Citus's workers the settings of the session on their coordinator.

use recon_core::Result;

use super::Description;
use super::distribution::has_read_citus;
use crate::connection::is_interruption;
use crate::stock::row::SETTINGS;
use crate::{Connection, Statement, literal, quote};

/// The settings that a worker needs to read a row or a filter as its coordinator would, or as quickly. Citus qualifies
/// every name, so only a trigger needs `search_path`.
const PASSED_ON: [&str; 10] = [
    "TimeZone",
    "DateStyle",
    "IntervalStyle",
    "standard_conforming_strings",
    "extra_float_digits",
    "bytea_output",
    "array_nulls",
    "xmloption",
    "lc_monetary",
    "jit",
];

impl Description {
    /// Passes on these settings and the application's own, from when the workers' transactions begin until they end.
    pub(crate) fn pass_on(&self, connection: &dyn Connection, settings: &[(&'static str, String)]) -> Result<()> {
        if self.must_do_without(connection)? {
            return Ok(());
        }
        let own = SETTINGS.into_iter().chain([("jit", "off")]).map(|(name, value)| (name, value.to_string()));
        let mut settings: Vec<_> = own.chain(settings.to_vec()).filter(|(name, _)| PASSED_ON.contains(name)).collect();
        let command = |name: &str, value: &str| format!("SET LOCAL {} = {};", quote(name), literal(value));
        let mut commands: String = settings.iter().map(|(name, value)| command(name, value)).collect();
        commands.extend(own_settings(connection)?.iter().map(|(name, value)| command(name, value)));
        if self.relation.is_distributed() && self.relation.has_triggers {
            let path: Vec<String> = connection.one(&value_of("pg_catalog.current_schemas(false)"))?;
            let list = |write: fn(&str) -> String| path.iter().map(|name| write(name)).collect::<Vec<_>>().join(", ");
            if !path.is_empty() {
                commands += &format!("SET LOCAL search_path = {};", list(literal));
                settings.push(("search_path", list(quote)));
            }
        }
        // Citus passes on only a SET LOCAL that is in a block, and sends the whole message that it came in. The coordinator
        // gets back its own values of the settings that the block runs under.
        let block = Statement::write(format!("DO {}", literal(&format!("BEGIN {commands} END"))));
        connection.run(&block.under(settings).under([("citus.propagate_set_commands", "local")])).map(drop)
    }

    /// Whether it is an ordinary table whose first row is read without Citus, by a role that may not run a block. A block
    /// cannot just be tried, as Citus forgets what a subtransaction has set.
    fn must_do_without(&self, connection: &dyn Connection) -> Result<bool> {
        let may_run = "SELECT to_json(EXISTS (SELECT FROM pg_language WHERE lanname = 'plpgsql' AND has_language_privilege(oid, 'USAGE')))";
        if self.relation.is_distributed() || connection.one(&Statement::catalog(may_run))? {
            return Ok(false);
        }
        connection.run(&self.first_row())?;
        Ok(!has_read_citus(connection)?)
    }
}

fn value_of(sql: &str) -> Statement {
    Statement::read(format!("SELECT pg_catalog.to_json({sql})"))
}

/// The names and values of those that the database's code may read, and that this session has.
fn own_settings(connection: &dyn Connection) -> Result<Vec<(String, String)>> {
    let names = Statement::catalog(include_str!("own_settings.sql")).under([("jit", "off")]);
    let mut settings = Vec::new();
    for name in connection.one::<Vec<String>>(&names)? {
        let value = value_of(&format!("pg_catalog.current_setting({}, true)", literal(&name)));
        match connection.attempt(|| connection.json(&value))? {
            Ok(Some(value)) => settings.push((name, value)),
            Err(failure) if is_interruption(&failure) => return Err(connection.fail(failure)),
            // It is not set, or not for this role to read.
            _ => {}
        }
    }
    Ok(settings)
}
