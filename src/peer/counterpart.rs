//! The remote side of a live run, by whichever protocol `recon.protocol` and the peer allow.

use recon_core::Result;
use recon_core::edition::Edition;
use recon_core::live::{self, Measurement, Settings, Sink, Totals};
use recon_sql::table::Remote;

use super::message::Opening;
use super::{Dblink, Dial, Opened, Peer, Role, stock};
use crate::report::Traffic;
use crate::settings::{Protocol, protocol};
use crate::table::{Description, Scanner};
use crate::tracking;

pub struct Counterpart {
    end: End,
    /// What the peer was asked, and what it answered.
    pub opening: Opening,
    pub opened: Opened,
    /// What both sides now have.
    pub settings: Settings,
    /// Once a comparison has used tracking: whose, in the word of a report's details, and its seed.
    pub tracked: Option<(&'static str, u64)>,
}

enum End {
    Native(Box<Peer>),
    Stock(Box<StockEnd>),
}

struct StockEnd {
    connection: Dblink,
    remote: Remote,
    meaning: Vec<(&'static str, String)>,
    /// That of the connections before this one.
    earlier: Traffic,
}

impl Counterpart {
    /// Connects, opens `table` in a read-only snapshot, and has the description read rows as the peer will. `offered`
    /// is what the peer is told of it.
    pub fn open(
        dial: Dial,
        table: String,
        (description, offered): (&mut Description, &Description),
        settings: Settings,
    ) -> Result<Counterpart> {
        let opening = Opening::new(table, offered, Role::Remote(settings.clone()));
        let (connection, earlier) = match protocol() {
            Protocol::Stock => (dial()?, Traffic::default()),
            chosen => {
                let mut peer = Peer::open_by(dial, opening.clone(), offered)?;
                if let Some(opened) = peer.opened_unless_lacking(chosen == Protocol::Auto)? {
                    let settings = peer.agree(description);
                    return Ok(Counterpart {
                        end: End::Native(Box::new(peer)),
                        opening,
                        opened,
                        settings,
                        tracked: None,
                    });
                }
                peer.connection.queue("ROLLBACK");
                (peer.connection, peer.earlier)
            }
        };
        let (connection, remote) = stock::open(connection, &opening, offered)?;
        description.agree(&remote.terms);
        let (opened, meaning) = (remote.opened.clone(), stock::meaning(&opening, &remote.description));
        let settings = Settings { layout: description.layout().clone(), ..settings };
        Ok(Counterpart {
            end: End::Stock(Box::new(StockEnd { connection, remote, meaning, earlier })),
            opening,
            opened,
            settings,
            tracked: None,
        })
    }

    /// Gives `sink` every row that differs from the scanner's.
    pub fn diff(&mut self, scanner: &mut Scanner<'_>, sink: &mut Sink<'_>) -> Result<Totals> {
        match &mut self.end {
            End::Native(peer) => {
                let mut settings = self.settings.clone();
                if settings.layout.edition != Edition::First {
                    let sides = choose_tracking(scanner, (&peer.offer, &self.opening.table), &mut settings)?;
                    self.tracked = sides.map(|sides| (sides, settings.seed));
                }
                live::diff(scanner, &mut **peer, &settings, sink)
            }
            End::Stock(end) => stock::with_remote(&end.connection, &end.remote, &end.meaning, |remote| {
                stock::diff(remote, scanner, &self.settings, sink)
            }),
        }
    }

    pub fn measure(&mut self, scanner: &mut Scanner<'_>) -> Result<Measurement> {
        match &mut self.end {
            End::Native(peer) => live::measure(scanner, &mut **peer, &self.settings),
            End::Stock(end) => stock::with_remote(&end.connection, &end.remote, &end.meaning, |remote| {
                remote.measure(scanner, &self.settings)
            }),
        }
    }

    /// Fails unless the peer's snapshot saw the tables that it read. This may end that snapshot, and then begins
    /// another transaction.
    pub fn finish(&mut self) -> Result<()> {
        match &mut self.end {
            End::Native(peer) => peer.finish(),
            End::Stock(end) => stock::finish(&end.connection, &end.remote),
        }
    }

    pub fn protocol(&self) -> &'static str {
        match self.end {
            End::Native(_) => "native",
            End::Stock(_) => "stock",
        }
    }

    /// For SQL between two steps. It runs in the peer's snapshot, and under the locks that the peer holds.
    pub fn connection(&self) -> &Dblink {
        match &self.end {
            End::Native(peer) => &peer.connection,
            End::Stock(end) => &end.connection,
        }
    }

    /// The settings under which the peer runs the filter, given its description of the table.
    pub fn meaning(&self, remote: &Description) -> Vec<(&'static str, String)> {
        stock::meaning(&self.opening, remote)
    }

    /// The connection, still in the peer's snapshot, and the traffic of those before it.
    pub fn into_connection(self) -> (Dblink, Traffic) {
        match self.end {
            End::Native(peer) => (peer.connection, peer.earlier),
            End::Stock(end) => (end.connection, end.earlier),
        }
    }

    pub fn traffic(&self) -> Traffic {
        match &self.end {
            End::Native(peer) => peer.traffic(),
            End::Stock(end) => end.earlier + end.connection.traffic(),
        }
    }
}

/// Has both sides summarise rows as the peer's tracking does, or else as the local table's. Returns whose is used.
fn choose_tracking(
    scanner: &mut Scanner<'_>,
    (theirs, their_table): (&tracking::Offer, &str),
    settings: &mut Settings,
) -> Result<Option<&'static str>> {
    let own;
    (own, scanner.ledger) = tracking::open(scanner.description, settings);
    own.tell("local", &scanner.description.relation.display());
    theirs.tell("remote", their_table);
    let (basis, sides) = match (theirs.basis(), own.basis()) {
        (Some(theirs), own) => (theirs, if own == Some(theirs) { "both" } else { "remote" }),
        (None, Some(own)) => (own, "local"),
        (None, None) => return Ok(None),
    };
    settings.adopt(basis.clone()).map(|()| Some(sides))
}
