//! Compares one table with its copy, and keeps the report of that.

use std::time::Instant;

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::live::{Census, Measurement, Totals};
use recon_sql::Connection;
use recon_sql::connection::Traffic;
use recon_sql::report::{details, doubt_arguments};
use recon_sql::stock::row::RowFormat;
use recon_sql::stock::{Distant, Server, Stock};
use recon_sql::table::{Completion, Description};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::job::Job;
use crate::output::say;
use crate::pair::Pair;

pub const PROTOCOL: &str = "stock";

/// The columns of `recon.report`, and `table`.
#[derive(Default, Serialize)]
pub struct Report {
    pub table: String,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    pub skipped: u64,
    pub missing: u64,
    pub extra: u64,
    pub changed: u64,
    pub local_rows: u64,
    pub remote_rows: u64,
    /// Over both connections.
    #[serde(flatten)]
    traffic: Traffic,
    method: &'static str,
    resolution: f64,
    seconds: f64,
    pub details: Map<String, Value>,
    /// The source's and the target's.
    #[serde(skip)]
    sides: [Traffic; 2],
    /// Why most rows differ, for the hint of a guard.
    #[serde(skip)]
    pub advice: Option<String>,
}

/// Divides a run's cost among its tables. What they share goes to the next that is charged.
pub struct Meter {
    traffic: [Traffic; 2],
    since: Instant,
}

impl Meter {
    pub fn start() -> Meter {
        Meter { traffic: Default::default(), since: Instant::now() }
    }

    pub fn charge(&mut self, job: &Job, report: &mut Report) {
        let now = Meter { traffic: [job.source.traffic(), job.target.traffic()], since: Instant::now() };
        for (side, name) in ["source", "target"].into_iter().enumerate() {
            report.sides[side] = report.sides[side] + (now.traffic[side] - self.traffic[side]);
            report.details.insert(name.into(), json!(report.sides[side]));
        }
        report.traffic = report.sides[0] + report.sides[1];
        report.seconds += (now.since - self.since).as_secs_f64();
        *self = now;
    }
}

impl Report {
    pub fn new(pair: &Pair, totals: &Totals) -> Report {
        Report {
            table: pair.local.relation.display(),
            local_rows: totals.local_rows,
            remote_rows: totals.remote_rows,
            method: "live",
            resolution: pair.settings.space.tolerance.get(),
            details: details(&pair.local, &pair.settings, totals, PROTOCOL),
            ..Report::default()
        }
    }

    pub fn differences(&self) -> u64 {
        self.missing + self.extra + self.changed
    }

    pub fn bytes(&self) -> u64 {
        self.traffic.bytes()
    }

    pub fn seconds(&self) -> f64 {
        self.seconds
    }
}

impl Pair {
    /// Gives `work` the source's table and the target's, the second as `local` describes it.
    fn with_sides<T>(
        &self,
        job: &Job,
        local: &Description,
        work: impl FnOnce([Stock<'_>; 2]) -> Result<T>,
    ) -> Result<T> {
        let (source, target) = (Server::new(&job.source, &self.meaning)?, Server::new(&job.target, &[])?);
        let sides = [
            Stock { server: &source, description: &self.remote.description, shards: self.shards[0].as_ref() },
            Stock { server: &target, description: local, shards: self.shards[1].as_ref() },
        ];
        let done = work(sides)?;
        sides.iter().try_for_each(|side| side.shards.map_or(Ok(()), |shards| shards.close(side.server.connection)))?;
        Ok(done)
    }

    /// Gives `sink` every row that differs. It may use the target's connection. Local rows have their copied columns
    /// only if they are `shown`.
    pub fn diff(&self, job: &Job, shown: bool, sink: &mut dyn FnMut(Difference) -> Result<()>) -> Result<Report> {
        say::progress(&format!("comparing {}", self.local.relation.display()));
        let (settings, mut local) = (&self.settings, self.local.clone());
        local.copied.retain(|_| shown);
        let completion = Completion::new(&job.target, &self.local)?;
        self.with_sides(job, &local, |[source, target]| {
            let (rows, mut census) = (Distant::new(target, settings), Census::new(settings));
            let (mut missing, mut extra, mut changed) = (0, 0, 0);
            let totals = source.diff(target, (&mut rows.clone(), &rows), settings, &mut |mut difference| {
                completion.difference(&mut difference);
                census.count(&difference);
                *match difference {
                    Difference::Missing { .. } => &mut missing,
                    Difference::Extra { .. } => &mut extra,
                    Difference::Changed { .. } => &mut changed,
                } += 1;
                sink(difference)
            })?;
            let widespread = census.conclude(&mut rows.clone(), &totals)?;
            let advice = doubt_arguments(&job.target, &widespread, &self.local, settings.space, totals.local_rows)?;
            Ok(Report { missing, extra, changed, advice, ..Report::new(self, &totals) })
        })
    }

    pub fn measure(&self, job: &Job) -> Result<Measurement> {
        say::progress(&format!("measuring {}", self.local.relation.display()));
        let settings = &self.settings;
        self.with_sides(job, &self.local, |[source, target]| {
            source.sample(settings)?.measure(&mut Distant::new(target, settings))
        })
    }

    /// About how many bytes it would take to read so many rows from the source and send them to the target, going by
    /// the source's first few.
    pub fn full_copy(&self, source: &dyn Connection, rows: u64) -> Result<u64> {
        let description = &self.remote.description;
        let (row, table, alias) = (RowFormat::new(description), description.relation.sql(), &description.alias);
        let sql = format!(
            "SELECT pg_catalog.to_json(pg_catalog.avg(pg_catalog.length(b))) FROM (SELECT {} b FROM {table} AS {alias} LIMIT 100) r",
            row.sql()
        );
        let width: f64 = source.json(&Server::new(source, &self.meaning)?.statement(sql))?.unwrap_or(0.0);
        // A record has four bytes for each column's type, which COPY has not. COPY has a message's header instead.
        let width = width - 4.0 * description.attributes().count() as f64;
        Ok((2.0 * width * rows as f64) as u64)
    }
}
