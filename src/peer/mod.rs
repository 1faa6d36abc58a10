//! The other server: [`Peer`] is the caller's end of a connection to it, and [`serve`] is what answers there.
//!
//! Each request is one call of `recon._serve`, inside one read-only transaction, with bytes as base64 both ways.

mod address;
mod connect;
mod dblink;
mod serve;

use base64_simd::STANDARD_NO_PAD as BASE64;
use recon_core::live::{Link, Settings};
use recon_core::metric::Metric;
use recon_core::row::Column;
use recon_core::sketch::{Origin, Shape};
use recon_core::wire::{from_bytes, to_bytes};
use recon_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::pg::scope::setting;
use crate::report::Traffic;
use crate::table::Description;
use dblink::Connection;
pub use serve::serve;

const PROTOCOL: i32 = 1;

/// The caller's settings that decide what a filter means.
const FILTER_SETTINGS: [&str; 4] = ["TimeZone", "DateStyle", "IntervalStyle", "standard_conforming_strings"];

#[derive(Serialize, Deserialize)]
pub enum Request<'a> {
    /// Always first. Answered by [`Opened`].
    Open(Box<Opening>),
    /// A request of the core's protocols.
    Live(#[serde(with = "serde_bytes")] &'a [u8]),
    /// For a shard: its sketch. With `roster` it keeps the rows' ids for the two requests below.
    Sketch {
        shape: Shape,
        roster: bool,
    },
    Ids {
        layer: usize,
    },
    Rows {
        layer: usize,
        ids: Vec<u64>,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Opening {
    /// As `regclass` would read it.
    table: String,
    alias: String,
    origin: Origin,
    metric: Metric,
    /// Ignored columns that the caller would copy.
    copied: Vec<Column>,
    filter_settings: Vec<String>,
    role: Role,
}

#[derive(Serialize, Deserialize)]
pub enum Role {
    Remote(Settings),
    /// `by_place` is how the coordinator addresses rows.
    Shard {
        by_place: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Opened {
    /// The ignored names that the remote table has.
    pub ignored: Vec<String>,
    /// Those of the caller's copied columns that it can send.
    pub copied: Vec<Column>,
    pub hides_rows: bool,
    /// An estimate, which says how long a scan may take.
    rows: u64,
}

pub struct Peer(Connection);

impl Peer {
    /// Connects, begins a snapshot, and has the peer match `table` to the description. The answer is
    /// [`Peer::opened`], so that several peers can work on this at once.
    pub fn open(address: &str, table: String, description: &Description, role: Role) -> Result<Peer> {
        let mut peer = Peer(Connection::open(address)?);
        let opening = Opening {
            table,
            alias: description.relation.name.clone(),
            origin: description.origin.clone(),
            metric: description.metric,
            copied: description.copied.clone(),
            filter_settings: FILTER_SETTINGS.map(setting).into(),
            role,
        };
        // Hanging up is how a run is cancelled, since a cancel request can block. The interval has the peer notice.
        let begin =
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL client_connection_check_interval = 100; ";
        peer.0.send(&call(begin, &Request::Open(Box::new(opening))));
        Ok(peer)
    }

    pub fn opened(&mut self) -> Result<Opened> {
        let opened: Opened =
            from_bytes(&self.receive()?).map_err(|_| Error::protocol("the peer's first answer is malformed"))?;
        self.0.expect_rows(opened.rows);
        Ok(opened)
    }

    pub fn request(&mut self, request: &Request<'_>) {
        self.0.send(&call("", request));
    }

    pub fn label(&self) -> String {
        self.0.label.clone()
    }

    pub fn traffic(&self) -> Traffic {
        self.0.traffic
    }
}

/// A long message is copied several times on its way through libpq and dblink, and glibc would map fresh pages for
/// each copy. Once it has seen a block this large freed, it reuses its heap for smaller ones instead.
fn expect_more_like(message: &[u8]) {
    if message.len() > 1 << 20 {
        drop(std::hint::black_box(Vec::<u8>::with_capacity(24 << 20)));
    }
}

fn call(prefix: &str, request: &Request<'_>) -> String {
    let mut sql = format!("{prefix}SELECT recon._serve({PROTOCOL},'");
    BASE64.encode_append(to_bytes(request), &mut sql);
    sql + "')"
}

impl Link for Peer {
    fn send(&mut self, request: &[u8]) -> Result<()> {
        self.request(&Request::Live(request));
        Ok(())
    }

    fn receive(&mut self) -> Result<Vec<u8>> {
        let mut reply = None;
        self.0.receive(&mut |text| reply = BASE64.decode_to_vec(text).ok())?;
        reply.inspect(|reply| expect_more_like(reply)).ok_or_else(|| Error::protocol("the peer's answer is not base64"))
    }
}
