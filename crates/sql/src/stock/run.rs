//! A live run with a server that has nothing installed.

use recon_core::Result;
use recon_core::live::stateless::{Run, Scales};
use recon_core::live::{Sample, Settings, Sink, Totals};
use recon_core::table::Table;

use super::Shards;
use super::glance::Glance;
use super::row::{Grade, RowFormat, field_texts};
use super::rows::Rows;
use super::server::Server;
use super::sides::{Local, Peer};
use super::sums::{Hashing, Summariser, from};
use crate::table::Description;

/// What to plan for where neither table has been analysed.
const UNKNOWN_ROWS: u64 = 4096;

/// Reads some of the local rows, in the snapshot of the local connection and under the settings of its [`Server`].
pub trait LocalRows {
    /// Gives `work` a table of the rows that also meet a condition.
    fn within(&self, condition: &str, work: &mut dyn FnMut(&mut dyn Table) -> Result<()>) -> Result<()>;

    /// See [`Local::is_at_hand`](recon_core::live::stateless::Local::is_at_hand).
    fn is_at_hand(&self) -> bool {
        true
    }
}

/// A table, and the server that has it in one snapshot.
#[derive(Clone, Copy)]
pub struct Stock<'a> {
    pub server: &'a Server<'a>,
    pub description: &'a Description,
    /// They must have begun.
    pub shards: Option<&'a Shards>,
}

impl<'a> Stock<'a> {
    /// Gives `sink` every row that differs between this, the remote table, and the local one, which `table` and `rows`
    /// also read.
    pub fn diff(
        self,
        local: Stock<'_>,
        (table, rows): (&mut dyn Table, &dyn LocalRows),
        settings: &Settings,
        sink: &mut Sink<'_>,
    ) -> Result<Totals> {
        let (servers, sides) = ([local.server, self.server], [local.description, self.description]);
        let estimates = sides.map(|side| side.relation.rows());
        let shards = [local.shards, self.shards];
        let estimates = estimates.into_iter().chain(shards.into_iter().flatten().map(Shards::rows));
        let estimate = estimates.filter(|&rows| rows > 0).max().unwrap_or(UNKNOWN_ROWS) as usize;
        let Glance { width, scales, opaque } = Glance::take(servers, sides, settings, estimate)?;
        let is_alike = servers[0].facts.probe == servers[1].facts.probe
            && sides[0].relation.encoding == sides[1].relation.encoding;
        let is_key_fine = sides.iter().all(|side| {
            let [fine, loose] = [Grade::Fine, Grade::Loose].map(|grade| field_texts(side, grade));
            fine.iter().zip(&loose).take(settings.layout.key.len()).all(|(fine, loose)| fine == loose)
        });
        let summariser = |own: usize| {
            // SQL_ASCII holds any bytes, which cannot all be converted. They are most likely UTF-8.
            let encoding = if sides[own].relation.encoding == "SQL_ASCII" { "SQL_ASCII" } else { "UTF8" };
            Summariser {
                description: sides[own],
                other: sides[1 - own],
                scales: &scales,
                hashing: Hashing { seed: settings.seed, portable: (!is_alike).then_some(encoding) },
                pgvector: servers[own].facts.usable_pgvector().cloned(),
                opaque: &opaque,
                is_key_fine,
                shards: shards[own],
            }
        };
        let remote = Peer {
            rows: self.rows(width, settings),
            summariser: summariser(1),
            message_bytes: settings.message_bytes(),
        };
        if local.shards.is_some() { local.check_key(settings, "local") } else { table.check_key() }?;
        remote.check_key("remote")?;
        let local = Local { server: local.server, summariser: summariser(0), rows };
        Run { settings, local: &local, remote: &remote, scales: &scales, rows: estimate, width }.diff(table, sink)
    }

    /// Draws the rows of this, the remote table, by which drift is measured.
    pub fn sample(self, settings: &Settings) -> Result<Sample<'_>> {
        let source = format!("{} WHERE {}", from(self.description), self.description.condition());
        let count = self.server.statement(match self.shards {
            Some(shards) => {
                format!(
                    "SELECT pg_catalog.to_json(sum(n))FROM{}",
                    shards.gather("n int8", |from| format!("SELECT count(*){from}"))
                )
            }
            None => format!("SELECT pg_catalog.to_json(count(*)) {source}"),
        });
        let count: usize = self.server.connection.one(&count)?;
        let mut sample = Sample::new(settings, count);
        // Six deviations more than are wanted are drawn, so that only those are sorted.
        let wanted = sample.wanted();
        let share = (wanted as f64 + 6.0 * (wanted as f64).sqrt()) / count.max(1) as f64;
        let rows = self.rows(None, settings);
        let drawn = format!("random()<'{share:e}'");
        let drawn = self.shards.map_or(Ok(drawn.clone()), |shards| shards.naming(self.server, &drawn))?;
        rows.start(&format!("{source} AND {drawn} ORDER BY random() LIMIT {wanted}"))?;
        rows.finish(&mut |row| {
            sample.push(row);
            Ok(())
        })?;
        Ok(sample)
    }

    /// Fails if two rows share a key.
    pub(super) fn check_key(self, settings: &Settings, side: &str) -> Result<()> {
        // Its hashes meet no other server's, and it has no lanes.
        let summariser = Summariser {
            description: self.description,
            other: self.description,
            scales: &Scales::new(Vec::new(), true),
            hashing: Hashing { seed: settings.seed, portable: None },
            pgvector: None,
            opaque: &[],
            is_key_fine: false,
            shards: self.shards,
        };
        Peer { rows: self.rows(None, settings), summariser, message_bytes: settings.message_bytes() }.check_key(side)
    }

    pub(super) fn rows(self, width: Option<usize>, settings: &Settings) -> Rows<'a> {
        // It does not count the copied columns.
        let width = width.filter(|_| self.description.copied.is_empty());
        Rows::new(self.server, RowFormat::new(self.description), width, settings.message_bytes())
    }
}
