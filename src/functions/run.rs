//! The steps that the live functions share.

use pgrx::pg_sys::Oid;
use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::edition::Edition;
use recon_core::live::{Census, Settings, Totals};
use recon_core::metric::Tolerance;
use recon_core::space::Space;
use recon_sql::report::{details, doubt_arguments};

use super::null_argument;
use crate::peer::{Counterpart, Dial, Older, dial};
use crate::pg::backend::Spi;
use crate::pg::call::Call;
use crate::pg::error::notice;
use crate::report::Report;
use crate::settings;
use crate::table::{Arguments, Description, Scanner, read_arguments};

/// What describes the table, the tolerance of its first part, and the seed.
pub fn read_live(call: Call, table: Option<Oid>) -> Result<(Arguments, Tolerance, u64)> {
    let arguments = read_arguments(call, table, call.get("tolerance"))?;
    let tolerance = arguments.required_tolerance("a live run")?;
    Ok((arguments, tolerance, call.get::<i64>("seed").map_or_else(rand::random, |seed| seed as u64)))
}

/// The peer, and the table's name there.
pub fn read_peer(call: Call, description: &Description) -> Result<(String, String)> {
    let address = call
        .get::<String>("peer")
        .ok_or_else(|| null_argument("peer", "Give a foreign server's name or a connection string."))?;
    Ok((address, call.get("remote_rel").unwrap_or_else(|| description.relation.display())))
}

/// Opens the remote table, and has the description read rows as the peer will.
pub fn connect(
    call: Call,
    description: &mut Description,
    tolerance: Tolerance,
    seed: u64,
    older: Older,
) -> Result<Counterpart> {
    let (address, table) = read_peer(call, description)?;
    connect_by(dial(&address), table, description, tolerance, seed, older)
}

pub fn connect_by(
    dial: Dial,
    table: String,
    description: &mut Description,
    tolerance: Tolerance,
    seed: u64,
    older: Older,
) -> Result<Counterpart> {
    let space = Space { metric: description.metric, tolerance };
    let settings = Settings::new(description.layout().clone(), space, seed, settings::max_memory());
    let mut offered = description.clone();
    description.ignores.note_in(&mut offered.origin.uncarried);
    let peer = Counterpart::open(dial, table, (description, &offered), settings, older)?;
    description.check_ignored(&peer.opened.ignored)?;
    if peer.settings.layout.edition == Edition::First {
        notice(
            &format!(
                "the peer {} has robust_recon 0.1.0, whose summaries leave out an array's shape and a point's SRID",
                peer.connection().label
            ),
            "Rows that differ in those alone go unseen, and runs may send more. Upgrade the peer, or SET recon.protocol = auto.",
        );
    }
    Ok(peer)
}

/// Counts the differences into a report.
pub struct Tally<'a> {
    description: &'a Description,
    /// Those by which rows are judged.
    settings: &'a Settings,
    census: Census<'a>,
    report: &'a mut Report,
}

impl<'a> Tally<'a> {
    pub fn new(description: &'a Description, settings: &'a Settings, report: &'a mut Report) -> Self {
        Tally { description, settings, census: Census::new(settings), report }
    }

    pub fn count(&mut self, difference: &Difference) {
        self.report.count(difference);
        self.census.count(difference);
    }

    /// Adds what the run cost.
    pub fn note(&mut self, peer: &Counterpart, totals: &Totals) {
        let (description, settings, report) = (self.description, self.settings, &mut self.report);
        (report.local_rows, report.remote_rows) = (Some(totals.local_rows as i64), Some(totals.remote_rows as i64));
        (report.traffic, report.peer, report.resolution) =
            (peer.traffic(), Some(peer.connection().label.clone()), settings.space.tolerance.get());
        report.details.extend(details(description, settings, totals, peer.protocol()));
        if let Some((sides, seed)) = peer.tracked {
            report.detail("tracked", sides);
            report.detail("seed", seed as i64);
        }
    }

    /// Says so if the arguments seem to be wrong.
    pub fn advise(self, totals: &Totals) -> Result<()> {
        let Tally { description, settings, census, report } = self;
        let widespread = census.conclude(&mut Scanner::new(description, "local", false).without_copied(), totals)?;
        report.advice = doubt_arguments(&Spi::default(), &widespread, description, settings.space, totals.local_rows)?;
        Ok(())
    }
}
