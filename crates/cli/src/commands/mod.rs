//! The commands.

mod diff;
mod measure;
mod sync;

pub use diff::diff;
pub use measure::measure;
pub use sync::sync;

use recon_core::Result;

use crate::compare::Report;
use crate::job::Job;
use crate::output::{amount, bytes, say};
use crate::pair::Pair;

/// How the tables stand when a command has ended.
pub enum Verdict {
    Same,
    Different,
}

impl Verdict {
    fn of(reports: &[Report]) -> Verdict {
        if reports.iter().any(|report| report.differences() > 0) { Verdict::Different } else { Verdict::Same }
    }
}

/// The bytes of a full copy of all the tables, unless no summary will be printed.
fn full_copy(job: &Job, pairs: &[Pair], reports: &[Report]) -> Result<u64> {
    let tables = pairs.iter().zip(reports).filter(|_| !say::is_quiet());
    tables.map(|(pair, report)| pair.full_copy(&job.source, report.remote_rows)).sum()
}

/// Says what was compared, what differs, and what that cost.
fn summarise(reports: &[Report], full_copy: u64) {
    let sum = |of: fn(&Report) -> u64| reports.iter().map(of).sum::<u64>();
    let tables = if let [only] = reports { only.table.clone() } else { format!("{} tables", reports.len()) };
    let kinds = [(sum(|it| it.missing), "missing"), (sum(|it| it.extra), "extra"), (sum(|it| it.changed), "changed")];
    let found = match sum(Report::differences) {
        0 => "no differences".into(),
        _ => kinds.map(|(rows, kind)| format!("{} {kind}", amount(rows))).join(", "),
    };
    let (moved, seconds) = (sum(Report::bytes), reports.iter().map(Report::seconds).sum::<f64>());
    let share = match 100.0 * moved as f64 / full_copy as f64 {
        share @ ..0.95 => format!("{share:.2}% of"),
        share @ ..95.0 => format!("{share:.0}% of"),
        _ => "against".into(),
    };
    say::summary(&format!(
        "Compared {tables}, {} source rows with {} target rows: {found}. Moved {} in {seconds:.1} s, {share} a full copy's {}.",
        amount(sum(|it| it.remote_rows)),
        amount(sum(|it| it.local_rows)),
        bytes(moved),
        bytes(full_copy),
    ));
}
