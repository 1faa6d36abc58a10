//! The remote side of a live run, by whichever protocol `recon.protocol` and the peer allow.

use recon_core::Result;
use recon_core::edition::Edition;
use recon_core::live::{self, Sample, Settings, Sink, Totals};
use recon_sql::connection::Traffic;

use super::message::Opening;
use super::own_shards::OwnShards;
use super::stock::StockEnd;
use super::{Dblink, Dial, Opened, Peer, Role, stock};
use crate::settings::{Protocol, protocol};
use crate::table::{Description, Scanner, begin_shards};
use crate::tracking;

pub struct Counterpart {
    end: End,
    own_shards: Option<OwnShards>,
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
    /// With the traffic of the connections before its own.
    Stock(Box<StockEnd>, Traffic),
}

/// The side whose snapshot is taken first. A row that both sides are getting is then never extra there. If it is the local
/// one, its shards on Citus must have begun.
#[derive(Clone, Copy, PartialEq)]
pub enum Older {
    Local,
    Remote,
    /// No rows are compared.
    Either,
}

impl Counterpart {
    /// Connects, opens `table` in a read-only snapshot, and has the description read rows as the peer will. `offered`
    /// is what the peer is told of it.
    pub fn open(
        dial: Dial,
        table: String,
        (description, offered): (&mut Description, &Description),
        settings: Settings,
        older: Older,
    ) -> Result<Counterpart> {
        let opening = Opening::new(table, offered, Role::Remote(settings.clone()));
        // Only stock SQL can be summed on shards.
        let may_sum = protocol() != Protocol::Native && older != Older::Either;
        let own_shards = may_sum.then(|| OwnShards::connect(description)).transpose()?.flatten();
        own_shards.iter().filter(|_| older == Older::Local).try_for_each(|shards| shards.begun().map(drop))?;
        let is_summed = own_shards.is_some() || may_sum && sums_on_citus(description);
        let (end, opened) = End::open(if is_summed { Protocol::Stock } else { protocol() }, dial, &opening, offered)?;
        let settings = match &end {
            End::Native(peer) => peer.agree(description),
            End::Stock(end, _) => {
                description.agree(&end.remote.terms);
                Settings { layout: description.layout().clone(), ..settings }
            }
        };
        Ok(Counterpart { end, own_shards, opening, opened, settings, tracked: None })
    }

    /// Gives `sink` every row that differs from the scanner's.
    pub fn diff(&mut self, scanner: &mut Scanner<'_>, sink: &mut Sink<'_>) -> Result<Totals> {
        begin_shards(scanner.description)?;
        match &mut self.end {
            End::Native(peer) => {
                let mut settings = self.settings.clone();
                if settings.layout.edition != Edition::First {
                    let sides = choose_tracking(scanner, (&peer.offer, &self.opening.table), &mut settings)?;
                    self.tracked = sides.map(|sides| (sides, settings.seed));
                }
                live::diff(scanner, &mut **peer, &settings, sink)
            }
            End::Stock(end, _) => {
                let shards = self.own_shards.as_ref().map(OwnShards::begun).transpose()?;
                end.with_table(|remote| stock::diff(remote, (scanner, shards), &self.settings, sink))
            }
        }
    }

    pub fn sample(&mut self) -> Result<Sample<'_>> {
        match &mut self.end {
            End::Native(peer) => Sample::ask(&mut **peer, &self.settings),
            End::Stock(end, _) => end.with_table(|remote| remote.sample(&self.settings)),
        }
    }

    /// Fails unless the peer's snapshot saw the tables that it read. This may end that snapshot, and then begins
    /// another transaction.
    pub fn finish(&mut self) -> Result<()> {
        match &mut self.end {
            End::Native(peer) => peer.finish(),
            End::Stock(end, _) => stock::finish(&end.connection, &end.remote),
        }
    }

    pub fn protocol(&self) -> &'static str {
        match self.end {
            End::Native(_) => "native",
            End::Stock(..) => "stock",
        }
    }

    /// For SQL between two steps. It runs in the peer's snapshot, and under the locks that the peer holds.
    pub fn connection(&self) -> &Dblink {
        match &self.end {
            End::Native(peer) => &peer.connection,
            End::Stock(end, _) => &end.connection,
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
            End::Stock(end, earlier) => (end.connection, earlier),
        }
    }

    pub fn traffic(&self) -> Traffic {
        match &self.end {
            End::Native(peer) => peer.traffic(),
            End::Stock(end, earlier) => *earlier + end.connection.traffic(),
        }
    }
}

fn sums_on_citus(description: &Description) -> bool {
    description.relation.is_distributed() && description.may_sum_on_shards()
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

impl End {
    fn open(chosen: Protocol, dial: Dial, opening: &Opening, offered: &Description) -> Result<(End, Opened)> {
        let in_stock_sql = |end: StockEnd, earlier| {
            let opened = end.remote.opened.clone();
            (End::Stock(Box::new(end), earlier), opened)
        };
        if chosen == Protocol::Stock {
            return Ok(in_stock_sql(stock::open(dial()?, opening, offered)?, Traffic::default()));
        }
        let mut peer = Peer::open_by(dial.clone(), opening.clone(), offered)?;
        let is_native = match peer.opened_unless_lacking(chosen == Protocol::Auto)? {
            Some(_) if chosen == Protocol::Auto && peer.has_shards => true,
            Some(opened) => return Ok((End::Native(Box::new(peer)), opened)),
            None => false,
        };
        peer.connection.queue("ROLLBACK");
        let end = stock::open(peer.connection, opening, offered)?;
        if end.shards.is_some() || sums_on_citus(&end.remote.description) || !is_native {
            return Ok(in_stock_sql(end, peer.earlier));
        }
        let earlier = peer.earlier + end.connection.traffic();
        drop(end);
        let mut peer = Peer::open_by(dial, opening.clone(), offered)?;
        peer.earlier = earlier;
        peer.opened().map(|opened| (End::Native(Box::new(peer)), opened))
    }
}
