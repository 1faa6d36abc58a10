//! The differences of one table, in one of the formats.

use console::{Style, style, truncate_str};
use recon_core::Result;
use recon_core::difference::Difference;
use recon_sql::report::changed_columns;
use recon_sql::report::json::string;
use recon_sql::table::Description;
use recon_sql::table::given::list;
use serde_json::json;

use super::shown::{Members, Shower};
use super::{Grid, escaped, is_unsafe, one_line, print, rounded, visible};
use crate::job::Job;
use crate::options::Format;

/// The columns of `recon.difference`, after the table's name.
const COLUMNS: [&str; 7] = ["table", "kind", "key", "distance", "columns", "error", "data"];

/// Differences are printed once they have about this many bytes.
const BATCH_BYTES: usize = 1 << 20;

/// In a table, a value that is not in the key is cut to this many characters.
const LONGEST_VALUE: usize = 28;

/// A spreadsheet in some locales splits at semicolons, whatever the quotes, and could then begin a cell anywhere.
const SEPARATOR: char = ';';

pub struct Listing<'a> {
    job: &'a Job,
    description: &'a Description,
    shower: Shower<'a>,
    grid: Grid,
    waiting: Vec<Difference>,
    bytes: usize,
}

impl<'a> Listing<'a> {
    pub fn new(job: &'a Job, description: &'a Description, is_first: bool) -> Result<Self> {
        if job.format == Format::Csv && is_first {
            print(&csv_line(&COLUMNS.map(String::from)))?;
        }
        let mut grid = match description.layout().is_keyed() {
            true => Grid::new(vec!["kind", "key", "distance", "columns"], &[2]),
            false => Grid::new(vec!["kind", "row"], &[]),
        };
        grid.style = |kind| match kind {
            "missing" => Style::new().green(),
            "extra" => Style::new().red(),
            _ => Style::new().yellow(),
        };
        let shower = Shower::new(description, job.format != Format::Table);
        Ok(Listing { job, description, shower, grid, waiting: Vec::new(), bytes: 0 })
    }

    /// It may use the target's connection.
    pub fn push(&mut self, difference: Difference) -> Result<()> {
        self.bytes += size_of::<Difference>() + difference.row().width() + difference.row().ignored.len();
        self.waiting.push(difference);
        if self.bytes < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    pub fn flush(&mut self) -> Result<()> {
        let differences = std::mem::take(&mut self.waiting);
        self.bytes = 0;
        if differences.is_empty() {
            return Ok(());
        }
        let rows = differences.iter().zip(self.shower.show(&self.job.target, &differences)?);
        match self.job.format {
            Format::Json => {
                print(&rows.map(|(difference, members)| self.json(difference, &members)).collect::<String>())
            }
            Format::Csv => print(&rows.map(|(difference, members)| self.csv(difference, &members)).collect::<String>()),
            Format::Table => {
                let mut rows: Vec<_> = rows.map(|(difference, members)| self.cells(difference, &members)).collect();
                // Numbers in a key then come in order.
                let order =
                    |cells: &Vec<String>| (std::cmp::Reverse(cells[0].clone()), cells[1].len(), cells[1].clone());
                rows.sort_by_cached_key(order);
                if self.job.tables.len() > 1 && !self.grid.has_begun() {
                    print(&format!("{}\n", style(visible(&self.description.relation.display())).bold().underlined()))?;
                }
                self.grid.print(&rows)
            }
        }
    }

    /// The distance and the columns of a changed row.
    fn change(&self, difference: &Difference) -> (Option<f64>, Option<Vec<&'a String>>) {
        let Difference::Changed { change, .. } = difference else { return (None, None) };
        let description = self.description;
        let order: Vec<&str> = description.relation.columns.iter().map(|column| column.name.as_str()).collect();
        let parts = description.parts().map(|part| part.columns);
        (change.distance, Some(changed_columns(change, description.layout(), parts, &order)))
    }

    /// The JSON of each of [`COLUMNS`].
    fn values(&self, difference: &Difference, members: &Members<'_>) -> [String; 7] {
        let ((distance, columns), keys) = (self.change(difference), self.description.layout().key.len());
        [
            string(&self.description.relation.display()),
            string(difference.kind()),
            if keys == 0 { "null".into() } else { object(&members[..keys]) },
            // JSON has no infinity, which `to_json` makes a string.
            if distance.is_some_and(f64::is_infinite) { string("Infinity") } else { json!(distance).to_string() },
            json!(columns).to_string(),
            json!(difference.error()).to_string(),
            object(members),
        ]
    }

    fn json(&self, difference: &Difference, members: &Members<'_>) -> String {
        let members: Members<'_> = COLUMNS.into_iter().zip(self.values(difference, members)).collect();
        one_line(&object(&members), &[]) + "\n"
    }

    /// A cell is JSON, but for NULL and plain text. A spreadsheet takes none for a formula.
    fn csv(&self, difference: &Difference, members: &Members<'_>) -> String {
        csv_line(&self.values(difference, members).map(|json| match serde_json::from_str::<Option<String>>(&json) {
            Ok(text) => escaped(&text.unwrap_or_default(), |character| is_unsafe(character) || character == SEPARATOR),
            Err(_) => one_line(&json, &[SEPARATOR]),
        }))
    }

    fn cells(&self, difference: &Difference, members: &Members<'_>) -> Vec<String> {
        let is_keyed = self.description.layout().is_keyed();
        let pair = |(name, value): &(&str, String)| {
            let value = one_line(value, &[]);
            format!(
                "{name}={}",
                if is_keyed { value.as_str().into() } else { truncate_str(&value, LONGEST_VALUE, "…") }
            )
        };
        let mut members = members.clone();
        members.sort_by_key(|(name, _)| self.description.relation.column(name).map(|column| column.number));
        let mut cells = vec![difference.kind().into(), members.iter().map(pair).collect::<Vec<_>>().join(" ")];
        if is_keyed {
            let (distance, columns) = self.change(difference);
            cells.extend([distance.map(rounded).unwrap_or_default(), list(&columns.unwrap_or_default())]);
        }
        cells
    }
}

fn object(members: &[(&str, String)]) -> String {
    let members: Vec<_> = members.iter().map(|(name, value)| format!("{}:{value}", string(name))).collect();
    format!("{{{}}}", members.join(","))
}

/// No cell begins as a formula does: it is a table's qualified name, a kind, a number of 0 or more, or JSON in brackets.
fn csv_line(cells: &[String]) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(cells).expect("memory takes any record");
    String::from_utf8_lossy(&writer.into_inner().expect("memory needs no flush")).into()
}
