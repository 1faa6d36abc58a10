//! Opens the tables on both sides, in one snapshot a side that is no older than they are.
//!
//! The target's snapshot is taken before the source's, so a row that both sides are getting is never seen as extra.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::live::Settings;
use recon_core::metric::Tolerance;
use recon_core::space::Space;
use recon_sql::report::{STAND_IN, agree_on_copied};
use recon_sql::stock::{Server, Shards};
use recon_sql::table::meaning::{FILTER_SETTINGS, search_path};
use recon_sql::table::{Description, Outlines, Relation, Remote, Route, await_changes, await_shards, lock};
use recon_sql::{Connection, Statement};

use crate::filter;
use crate::job::Job;
use crate::options::Options;
use crate::session::Session;

const SNAPSHOT: &str = "ISOLATION LEVEL REPEATABLE READ READ ONLY";

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    List,
    Repair,
    Measure,
}

/// A table and its copy.
pub struct Pair {
    pub local: Description,
    pub remote: Remote,
    pub settings: Settings,
    /// The target's settings, where the source runs an expression that may depend on them.
    pub meaning: Vec<(&'static str, String)>,
    /// The source's and the target's.
    pub shards: [Option<Shards>; 2],
}

pub fn open(job: &Job, purpose: Purpose) -> Result<Vec<Pair>> {
    let (mut pairs, is_locked) = open_once(job, purpose, Vec::new(), [true; 2])?;
    let is_plain = |pair: &Pair| pair.local.reads_nothing_else() && pair.remote.description.reads_nothing_else();
    if !is_locked || !pairs.iter().all(is_plain) {
        // A change to something that could not be locked beforehand may have been under way.
        for Pair { local, remote, meaning, .. } in &pairs {
            let path = meaning.iter().find(|(name, _)| *name == "search_path").map(|(_, path)| path.as_str());
            await_changes(&job.target, &local.relation.sql(), local, None)?;
            await_changes(&job.source, &remote.description.relation.sql(), local, path)?;
        }
        await_shards(&job.target)?;
        await_shards(&job.source)?;
        let shards = pairs.iter().map(|pair| pair.open_shards(job, purpose)).collect::<Result<_>>()?;
        let may_lock = |side: fn(&Pair) -> &Description| !pairs.iter().any(|pair| side(pair).relation.is_distributed());
        let may_lock = [may_lock(|pair| &pair.remote.description), may_lock(|pair| &pair.local)];
        (pairs, _) = open_once(job, purpose, shards, may_lock)?;
    }
    for Pair { local, remote, .. } in &mut pairs {
        local.check_ignored(&remote.opened.ignored)?;
        match purpose {
            Purpose::Repair => agree_on_copied(&job.target, local, &remote.opened)?,
            Purpose::List | Purpose::Measure => local.keep_copied(&remote.opened.copied)?,
        }
        job.source.expect_rows(remote.opened.rows);
        job.target.expect_rows(local.relation.rows());
    }
    Ok(pairs)
}

impl Pair {
    fn open_shards(&self, job: &Job, purpose: Purpose) -> Result<[Option<Shards>; 2]> {
        let open = |session: &Session, meaning, table: &Description| match Shards::may_have(table) {
            true if job.tables.len() > 1 => {
                Ok(Shards::do_without(session, table, "it shares a snapshot with other tables"))
            }
            true => Shards::open(&Server::new(session, meaning)?, table),
            false => Ok(None),
        };
        let target = if purpose == Purpose::Measure { None } else { open(&job.target, &[], &self.local)? };
        Ok([open(&job.source, &self.meaning, &self.remote.description)?, target])
    }
}

/// Also says whether every table was locked before its snapshot. `shards` has those of each table, or is empty the first time.
/// `may_lock` is the source's and the target's: see [`lock`].
fn open_once(
    job: &Job,
    purpose: Purpose,
    mut shards: Vec<[Option<Shards>; 2]>,
    may_lock: [bool; 2],
) -> Result<(Vec<Pair>, bool)> {
    let Job { source, target, tables, .. } = job;
    let mut is_locked = begin(target, tables.iter().map(|(name, _)| name), may_lock[1])?;
    let is_first = shards.is_empty();
    let mut locals: Vec<(Description, Tolerance)> = Vec::new();
    for (name, options) in tables {
        let local = describe(target, name, options, purpose, tables.len() > 1)?;
        if locals.iter().any(|(other, _)| other.relation.oid == local.0.relation.oid) {
            return Err(
                Cause::Argument.error(format!("{} is named twice", local.0.relation.display()), "Name it once.")
            );
        }
        locals.push(local);
    }
    shards.resize_with(tables.len(), Default::default);
    let mut asked = None;
    let mut filter_settings = || asked.get_or_insert_with(|| filter_settings(target)).clone();
    for ([_, own], (local, _)) in shards.iter_mut().zip(&locals) {
        *own = begin_shards(own.take(), target, &[], local)?;
        if !is_first && local.may_reach_citus() {
            local.begin_shards(target, &filter_settings()?, Route::ByConnections)?;
        }
    }
    let names = locals
        .iter()
        .zip(tables)
        .map(|((local, _), (_, options))| options.source_table.clone().unwrap_or_else(|| local.relation.display()));
    let names: Vec<String> = names.collect();
    is_locked &= begin(source, names.iter(), may_lock[0])?;
    let mut pairs = Vec::new();
    for ((((mut local, tolerance), name), (_, options)), [theirs, own]) in
        locals.into_iter().zip(names).zip(tables).zip(shards)
    {
        let mut offered = local.clone();
        local.ignores.note_in(&mut offered.origin.uncarried);
        let mut remote = Remote::open(source, &name, is_locked, &offered).map_err(|error| match error.cause {
            Cause::AbsentTable => error.cause.error(
                format!("the source has no table {name}"),
                "If it has another name or schema there, give that as --source-table.",
            ),
            _ => error,
        })?;
        local.agree(&remote.terms);
        let meaning = if remote.description.reads_nothing_else() {
            Vec::new()
        } else {
            meaning(target, filter_settings()?, &local, &name)?
        };
        let (space, seed) =
            (Space { metric: local.metric, tolerance }, options.seed.map_or_else(rand::random, |seed| seed as u64));
        let settings = Settings::new(local.layout().clone(), space, seed, job.options.memory());
        let theirs = begin_shards(theirs, source, &meaning, &remote.description)?;
        if !is_first {
            remote.begin_shards(source, &meaning)?;
        }
        theirs.iter().for_each(|shards| shards.inform(&mut remote.opened));
        pairs.push(Pair { local, remote, settings, meaning, shards: [theirs, own] });
    }
    Ok((pairs, is_locked))
}

fn begin_shards(
    shards: Option<Shards>,
    session: &Session,
    meaning: &[(&'static str, String)],
    table: &Description,
) -> Result<Option<Shards>> {
    shards.map_or(Ok(None), |shards| shards.begin_if_fit(&Server::new(session, meaning)?, table))
}

fn begin<'a>(session: &Session, mut tables: impl Iterator<Item = &'a String>, may_lock: bool) -> Result<bool> {
    session.begin(SNAPSHOT);
    tables.try_fold(true, |all, name| Ok(may_lock && lock(session, name)? && all))
}

/// The target's table, and the tolerance of its first part.
fn describe(
    target: &dyn Connection,
    name: &str,
    options: &Options,
    purpose: Purpose,
    is_among_others: bool,
) -> Result<(Description, Tolerance)> {
    let absent = || {
        let hint = "Create it there first. If its schema is not in the search_path, name that too.";
        Cause::AbsentTable.error(format!("the target has no table {name}"), hint)
    };
    let (relation, _) = Relation::named(target, name)?.ok_or_else(absent)?;
    let mut arguments = options.arguments(&relation)?;
    if let Some(text) = options.filter.as_deref().filter(|text| !text.trim().is_empty()) {
        filter::check(target, &relation, text)?;
        arguments.filter = Some(filter::settled(target, text)?);
    }
    // One tolerance is given for all, and a table of documents beside their chunks has no use for it.
    let mut compared = relation.columns.iter().filter(|column| !arguments.ignore.contains(&column.name));
    if is_among_others && arguments.vector.is_none() && !compared.any(|column| column.base_type().is_default_vector()) {
        (arguments.tolerance, arguments.metric) = (Some(0.0.try_into()?), None);
    }
    let tolerance = match purpose {
        Purpose::Measure => {
            arguments.tolerance = Some(STAND_IN.try_into()?);
            0.0.try_into()?
        }
        Purpose::List | Purpose::Repair => arguments.required_tolerance(&relation.display())?,
    };
    let mut description = Description::new(relation, &arguments)?;
    match purpose {
        Purpose::List => description.show_derived(&arguments),
        Purpose::Repair => description.copy(&arguments, false)?,
        Purpose::Measure => {}
    }
    Ok((description, tolerance))
}

fn filter_settings(target: &dyn Connection) -> Result<Vec<(&'static str, String)>> {
    let values = FILTER_SETTINGS.map(|name| format!("pg_catalog.current_setting('{name}')")).join(",");
    let values: Vec<String> = target.one(&Statement::read(format!("SELECT pg_catalog.json_build_array({values})")))?;
    Ok(FILTER_SETTINGS.into_iter().zip(values).collect())
}

fn meaning(
    target: &dyn Connection,
    settings: Vec<(&'static str, String)>,
    local: &Description,
    name: &str,
) -> Result<Vec<(&'static str, String)>> {
    // Tables of one name most likely have their neighbours under the same names too.
    let is_alike = local.origin.filter.is_some() && name == local.relation.display();
    let path = if is_alike { search_path(target)? } else { None };
    Ok(settings.into_iter().chain(path.map(|path| ("search_path", path))).collect())
}

/// Ends a side's snapshot, and fails if anything that it read was rewritten or replaced after it was taken.
pub fn close(session: &Session) -> Result<()> {
    let then = Outlines::read(session, None)?;
    session.end();
    then.check_against(&Outlines::read(session, Some(&then))?)
}
