//! What a command is to do: two connections, and the tables with their options.

use std::time::Duration;

use recon_core::Result;
use recon_core::error::Cause;
use recon_sql::connection::from_json;
use recon_sql::{Connection, Parameter, Statement};

use crate::arguments::Command;
use crate::config::Config;
use crate::interrupt;
use crate::libpq::{Address, may_hold_password, set_default_timeout};
use crate::options::{Format, Options};
use crate::output::say;
use crate::session::Session;

pub struct Job {
    pub source: Session,
    pub target: Session,
    /// The source's and the target's.
    pub addresses: [Address; 2],
    /// Each name is as the target's `regclass` reads it.
    pub tables: Vec<(String, Options)>,
    /// Those of the whole run.
    pub options: Options,
    pub format: Format,
}

impl Job {
    /// Refuses what it can before it connects.
    pub fn new(command: &Command) -> Result<Job> {
        let (common, given) = (command.common(), command.options());
        let config = common.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
        let options = given.over(&config.top);
        let names = match common.tables.is_empty() {
            true => config.tables.iter().map(|(name, _)| name.clone()).collect(),
            false => common.tables.clone(),
        };
        check(command, &names, &options)?;
        set_default_timeout(options.timeout());
        let addresses = [Address::parse("source", &common.source)?, Address::parse("target", &common.target)?];
        say::set_quiet(options.quiet.unwrap_or(false));
        let timeout = Some(Duration::from_secs(options.timeout())).filter(|timeout| !timeout.is_zero());
        let source = Session::open("source", &addresses[0], timeout)?;
        let target = Session::open("target", &addresses[1], timeout)?;
        interrupt::listen();
        let own = own_options(&target, &names, &config, matches!(command, Command::Sync { .. }))?;
        let tables = names.into_iter().zip(own).map(|(name, own)| (name, given.over(&own.over(&config.top)))).collect();
        Ok(Job { source, target, addresses, tables, format: options.format.unwrap_or_default(), options })
    }
}

fn check(command: &Command, names: &[String], options: &Options) -> Result<()> {
    let refuse = |message: &str, hint: &str| Err(Cause::Argument.error(message, hint));
    match (command, names.len()) {
        (_, 0) => refuse("no table was named", "Name one after SOURCE and TARGET, or list it in the file of --config."),
        _ if names.iter().any(|name| may_hold_password(name)) => {
            refuse("a TABLE looks like a connection", "Give SOURCE and TARGET as one argument each, in quotes.")
        }
        (Command::Measure { .. }, 2..) => refuse("measure takes one table", "Name it after SOURCE and TARGET."),
        (_, 2..) if options.source_table.is_some() => refuse(
            "--source-table needs a single table",
            "For several, give each its own source-table in the file of --config.",
        ),
        (Command::Sync { .. } | Command::Measure { .. }, _) if options.format == Some(Format::Csv) => {
            refuse("only diff writes CSV", "Pass --format table or --format json.")
        }
        _ => Ok(()),
    }
}

/// What the file says of each table, under whichever of its names. A misspelt name would lose a filter or a guard, so
/// it stops a run that `repairs`.
fn own_options(target: &dyn Connection, names: &[String], config: &Config, repairs: bool) -> Result<Vec<Options>> {
    if config.tables.is_empty() {
        return Ok(vec![Options::default(); names.len()]);
    }
    let all = names.iter().chain(config.tables.iter().map(|(name, _)| name)).cloned().collect();
    let sql = "SELECT COALESCE(pg_catalog.to_json(pg_catalog.to_regclass(name)::pg_catalog.oid::pg_catalog.int8), 'null') \
               FROM pg_catalog.unnest($1) AS name";
    let mut oids: Vec<Option<u32>> = Vec::new();
    target.each(&Statement::read(sql).with([Parameter::Texts(all)]), &mut |oid| {
        from_json(oid).map(|oid| oids.push(oid))
    })?;
    let (named, listed) = oids.split_at(names.len().min(oids.len()));
    for ((name, _), _) in config.tables.iter().zip(listed).filter(|(_, oid)| oid.is_none()) {
        let message = format!("the configuration file lists {name}, which the target does not have");
        match names.contains(name) {
            true => {}
            false if repairs => return Err(Cause::AbsentTable.error(message, "Check its spelling.")),
            false => say::warning(&message, "Check its spelling."),
        }
    }
    let own = |oid: &Option<u32>| {
        let mut sections = config.tables.iter().zip(listed).filter(|(_, other)| oid.is_some() && *other == oid);
        match (sections.next(), sections.next()) {
            (Some(((first, _), _)), Some(((second, _), _))) => Err(Cause::Argument.error(
                format!("the configuration file lists one table as {first} and as {second}"),
                "Keep one section.",
            )),
            (first, _) => Ok(first.map(|((_, options), _)| options.clone()).unwrap_or_default()),
        }
    };
    named.iter().map(own).collect()
}
