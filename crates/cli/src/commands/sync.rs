//! `robust-recon sync`.
//!
//! The target has three transactions: one waits for other repairs, one compares, and one writes.

use recon_core::Result;
use recon_core::live::Totals;
use recon_sql::repair::{Compared, Options, Outcome, Outside, SessionLock, Site, Source};
use serde_json::json;

use super::{Verdict, full_copy, summarise};
use crate::compare::{Meter, Report};
use crate::job::Job;
use crate::options::Format;
use crate::output::{self, Grid, amount, say};
use crate::pair::{self, Pair, Purpose};
use crate::session::READS_A_WRITE;

const UNIQUE_VIOLATION: &str = "23505";

pub fn sync(job: &Job) -> Result<Verdict> {
    let mut meter = Meter::start();
    match attempt(job, &mut meter, true)? {
        Some(verdict) => Ok(verdict),
        None => attempt(job, &mut meter, false).map(|verdict| verdict.expect("only a fill is given up")),
    }
}

/// Gives `None`, with nothing written, if COPY collided with a row. A comparison can skip that, or say more of it.
fn attempt(job: &Job, meter: &mut Meter, may_fill: bool) -> Result<Option<Verdict>> {
    let Job { source, target, .. } = job;
    let options: Vec<Options> = job.tables.iter().map(|(_, options)| options.repair()).collect::<Result<_>>()?;
    let (dry_run, mut lock) = (job.options.dry_run.unwrap_or(false), SessionLock::default());
    if !dry_run {
        say::progress("waiting for other repairs");
        target.begin("ISOLATION LEVEL READ COMMITTED");
        lock = SessionLock::take(target, &job.tables.iter().map(|(name, _)| name.clone()).collect::<Vec<_>>())?;
    }
    let pairs = pair::open(job, Purpose::Repair)?;
    // A pooler may roll a failed run back and hand its session on, which must not then have the lock.
    target.queue(lock.confine().sql);
    let repairs =
        pairs.iter().zip(options).enumerate().map(|(number, (pair, options))| begin(job, pair, options, number));
    let mut repairs: Vec<Outside<'_>> = repairs.collect::<Result<_>>()?;
    let fills = may_fill && repairs.len() == 1 && repairs[0].can_fill(target, &pairs[0].remote.description)?;

    let mut reports = Vec::new();
    for (pair, repair) in pairs.iter().zip(&mut repairs) {
        if !fills {
            let mut report = pair.diff(job, false, &mut |difference| repair.push(&difference))?;
            meter.charge(job, &mut report);
            reports.push(report);
        }
        repair.locate(target)?;
    }
    target.queue(lock.prolong().sql);
    target.begin(Outside::writing_mode(&repairs));
    target.queue(lock.confine().sql);

    let (outcomes, copy_bytes);
    if let ([pair], [repair], true) = (&pairs[..], &mut repairs[..], fills) {
        say::progress(&format!("filling {}", pair.local.relation.display()));
        let outcome = match repair.fill(target, &pair.remote.description, &|to, from| source.pipe(to, target, from)) {
            Err(error) if error.cause.sqlstate() == UNIQUE_VIOLATION => return Ok(None),
            outcome => outcome?,
        };
        let rows = outcome.done.inserted;
        let mut report = Report::new(pair, &Totals { local_rows: 0, remote_rows: rows, slices: 1, fetched: rows });
        report.missing = rows;
        (outcomes, reports) = (vec![outcome], vec![report]);
        copy_bytes = leave_source(job, &pairs, &reports)?;
    } else {
        copy_bytes = leave_source(job, &pairs, &reports)?;
        target.expect_rows(reports.iter().map(Report::differences).sum::<u64>().saturating_mul(READS_A_WRITE));
        let compared =
            reports.iter().map(|report| Compared { rows: report.local_rows, advice: report.advice.as_deref() });
        let announce = |rows| say::progress(&format!("writing {} rows", amount(rows)));
        outcomes = Outside::write_several(&mut repairs, target, &compared.collect::<Vec<_>>(), &announce)?;
    }
    repairs.iter().try_for_each(|repair| repair.advance_sequences(target))?;
    if !dry_run && outcomes.iter().any(|outcome| outcome.done.total() + outcome.skipped > 0) {
        target.commit()?;
    }

    for (report, Outcome { done, skipped }) in reports.iter_mut().zip(outcomes) {
        (report.inserted, report.updated, report.deleted, report.skipped) =
            (done.inserted, done.updated, done.deleted, skipped);
        report.details.insert("dry_run".into(), json!(dry_run));
    }
    reports.last_mut().into_iter().for_each(|last| meter.charge(job, last));
    // The repair stands whether or not anyone reads of it.
    if let Err(error) = print(job.format, &reports, dry_run)
        && !output::is_closed()
    {
        say::warning(&error.message, "The run itself succeeded.");
    }
    summarise(&reports, copy_bytes);
    Ok(Some(if dry_run { Verdict::of(&reports) } else { Verdict::Same }))
}

fn begin<'a>(job: &Job, pair: &'a Pair, options: Options, number: usize) -> Result<Outside<'a>> {
    let Pair { local, remote, settings, .. } = pair;
    let hidden = remote.opened.hides_rows
        || options.deletes && remote.description.has_policy_in_function(&job.source, &pair.meaning)?;
    let options = options.under_row_security(hidden, local, Source::Peer)?;
    if options.deletes && !remote.opened.unchecked.is_empty() {
        say::warning(
            &format!(
                "rows of the source's table may seem absent, and be deleted from {}: row security, and a TRUNCATE or \
                 ALTER TABLE during the scan, could not be checked on {}",
                local.relation.display(),
                remote.opened.unchecked.join(" and ")
            ),
            "Look at a dry run before you pass --deletes.",
        );
    }
    let site = Site { meaning: Vec::new(), memory: settings.memory / job.tables.len(), number };
    let mut outside = Outside::new(&job.target, local, options, settings.space, Source::Peer, site)?;
    outside.compared_with(&remote.description);
    Ok(outside)
}

/// Checks the source's snapshot, and lets it go. Returns the bytes of a full copy.
fn leave_source(job: &Job, pairs: &[Pair], reports: &[Report]) -> Result<u64> {
    let bytes = full_copy(job, pairs, reports)?;
    pair::close(&job.source).map(|()| bytes)
}

fn print(format: Format, reports: &[Report], dry_run: bool) -> Result<()> {
    if format == Format::Json {
        return reports.iter().try_for_each(output::print_json);
    }
    let heads =
        if dry_run { ["would insert", "would update", "would delete"] } else { ["inserted", "updated", "deleted"] };
    let mut grid = Grid::new([&["table"][..], &heads, &["skipped", "extra left"]].concat(), &[1, 2, 3, 4, 5]);
    let row = |report: &Report| {
        let counts = [
            report.inserted,
            report.updated,
            report.deleted,
            report.skipped,
            report.extra.saturating_sub(report.deleted),
        ];
        [report.table.clone()].into_iter().chain(counts.map(amount)).collect()
    };
    grid.print(&reports.iter().map(row).collect::<Vec<_>>())
}
