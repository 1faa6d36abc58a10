//! `robust-recon measure`.

use console::style;
use recon_core::Result;
use recon_core::live::Measurement;
use recon_core::metric::Tolerance;
use recon_sql::report::{Finding, Findings};
use recon_sql::table::given::Clauses;
use serde::Serialize;

use super::Verdict;
use crate::arguments::Command;
use crate::compare::PROTOCOL;
use crate::job::Job;
use crate::options::Format;
use crate::output::{self, amount, histograms, rounded, visible, width};
use crate::pair::{self, Purpose};
use crate::terms::word;

#[derive(Serialize)]
struct Line<'a> {
    table: &'a str,
    #[serde(flatten)]
    finding: &'a Finding,
}

pub fn measure(job: &Job, command: &Command) -> Result<Verdict> {
    for pair in pair::open(job, Purpose::Measure)? {
        let found = pair.measure(job)?;
        let findings = Findings::new(&job.target, &pair.local, &found, PROTOCOL)?;
        pair::close(&job.source)?;
        pair::close(&job.target)?;
        let table = &pair.local.relation.display();
        match job.format {
            Format::Json => {
                findings.parts.iter().try_for_each(|finding| output::print_json(&Line { table, finding }))?
            }
            _ => output::print(&(draw(table, &found, &findings) + &next_command(job, command, &findings)))?,
        }
    }
    Ok(Verdict::Same)
}

fn draw(table: &str, found: &Measurement, findings: &Findings) -> String {
    let (sampled, rows) = (amount(found.rows_sampled as u64), amount(found.remote_rows));
    let mut text = String::new();
    for (spread, Finding { details, .. }) in found.parts.iter().zip(&findings.parts) {
        let [part, metric] = ["part", "metric"].map(|name| details[name].as_str().unwrap_or_default());
        let title = visible(&format!("{table}, {part} ({metric})"));
        text +=
            &format!("{}: {sampled} of {rows} source rows\n\n{}\n", style(title).bold(), histograms(spread, width()));
    }
    text
}

/// The `diff` to run, with the user's options as the findings amend them.
fn next_command(job: &Job, command: &Command, findings: &Findings) -> String {
    let (Some(vector), [(table, options)]) = (&findings.vector, &job.tables[..]) else {
        return "No tolerance can be suggested.\n".into();
    };
    let mut words = vec!["robust-recon diff".into()];
    words.extend(job.addresses.iter().map(|address| word(&address.shown())).chain([word(table)]));
    let mut pass =
        |name: &str, value: Option<&String>| words.extend(value.map(|value| format!("--{name} {}", word(value))));
    pass("config", command.common().config.as_ref().map(|path| path.display().to_string()).as_ref());
    let vector = vector.amended(|_, part| part.within = part.within.map(shortened));
    match &vector {
        Clauses(parts) if parts.len() == 1 && options.vector.is_none() => {
            pass("tolerance", parts[0].within.map(|tolerance| rounded(tolerance.get())).as_ref());
            pass("metric", options.metric.as_ref());
        }
        _ => pass("vector", Some(&vector.text())),
    }
    pass("key", findings.key.as_ref().or(options.key.as_ref()));
    pass("ignore", findings.ignore.as_ref());
    pass("filter", options.filter.as_ref());
    pass("source-table", options.source_table.as_ref());

    let (mut text, mut column) = (format!("{}\n ", style("Run next:").bold()), 1);
    for word in words.iter().map(|word| visible(word)) {
        let length = console::measure_text_width(&word);
        if column > 1 && column + length + 3 > width() {
            (text, column) = (text + " \\\n     ", 5);
        }
        (text, column) = (text + " " + &word, column + length + 1);
    }
    text + "\n"
}

/// As it is shown.
fn shortened(tolerance: Tolerance) -> Tolerance {
    rounded(tolerance.get()).parse::<f64>().ok().and_then(|short| short.try_into().ok()).unwrap_or(tolerance)
}
