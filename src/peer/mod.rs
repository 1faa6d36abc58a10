//! The other server: [`Peer`] is the caller's end of a connection to it, and [`serve`] is what answers there.
//!
//! Each request is one call of `recon._serve`, inside one read-only transaction, with bytes as base64 both ways.

mod connect;
mod dblink;
mod destination;
mod dial;
mod failover;
mod filter;
mod foreign_server;
mod libpq;
mod message;
mod plain;
mod serve;

use base64_simd::STANDARD_NO_PAD as BASE64;
use recon_core::edition::Edition;
use recon_core::live::{Link, Settings};
use recon_core::wire::{Reader, put_value, to_bytes};
use recon_core::{Error, Result};

use crate::pg::datum::to_string;
use crate::pg::error::{OrRaise, attempt};
use crate::pg::scope::setting;
use crate::report::Traffic;
use crate::table::{Description, Dialect, Outlines, SNAPSHOT_TRIES};
pub use dblink::Dblink;
pub use filter::reads_clock;
use message::{FILTER_SETTINGS, Opening, Terms};
pub use message::{Message, Opened, Role};
pub use serve::serve;

pub struct Peer {
    connection: Dblink,
    address: String,
    opening: Opening,
    /// What was offered, and once the table is open what was agreed.
    dialect: Dialect,
    jsonb: Vec<String>,
    /// Whether protocol 1 could not say what is compared.
    is_new: bool,
    /// Whether the peer's rows may depend on the caller's settings even without a filter.
    is_view: bool,
    /// That of the connections before this one.
    earlier: Traffic,
}

impl Peer {
    /// Connects, begins a snapshot, and has the peer match `table` to the description. The answer is
    /// [`Peer::opened`], so that several peers can work on this at once.
    pub fn open(address: &str, table: String, description: &Description, role: Role) -> Result<Peer> {
        let mut origin = description.origin.clone();
        origin.filter = origin.filter.as_deref().map(filter::settled);
        let mut filter_settings = Vec::from(FILTER_SETTINGS.map(setting));
        // Tables of one name most likely have their neighbours under the same names too.
        if origin.filter.is_some() && matches!(role, Role::Remote(_)) && table == description.relation.display() {
            filter_settings.extend(filter::search_path());
        }
        let opening = Opening {
            table,
            alias: description.relation.name.clone(),
            origin,
            metric: description.metric,
            copied: description.copied.clone(),
            filter_settings,
            role,
        };
        let mut peer = Peer {
            connection: Dblink::open(address)?,
            address: address.into(),
            opening,
            dialect: description.dialect(),
            jsonb: Vec::new(),
            is_new: description.is_new(),
            is_view: description.relation.kind == 'v',
            earlier: Traffic::default(),
        };
        peer.begin();
        Ok(peer)
    }

    fn begin(&mut self) {
        let mut request = to_bytes(&Message::Open(Box::new(self.opening.clone())));
        if self.dialect.edition != Edition::First {
            put_value(&mut request, &self.dialect);
        }
        // Hanging up is how a run is cancelled, since a cancel request can block. The interval has the peer notice.
        let begin =
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL client_connection_check_interval = 100; ";
        self.call(begin, &request);
    }

    /// Begins again if the peer's snapshot was older than its table. The remote side of a live run may be 0.1.0, which
    /// refuses any protocol but its own.
    pub fn opened(&mut self) -> Result<Opened> {
        let mut tries = SNAPSHOT_TRIES;
        let reply = loop {
            let thrown = match attempt(|| self.receive().or_raise()) {
                Ok(reply) => break reply,
                Err(thrown) => thrown,
            };
            match (thrown.sqlstate().as_str(), &self.opening.role, self.dialect.edition) {
                ("40001", ..) if tries > 1 => tries -= 1,
                ("55000", Role::Remote(_), Edition::Second) if !self.is_new => self.fall_back(),
                _ => thrown.rethrow(),
            }
            self.earlier = self.traffic();
            self.connection = Dblink::open(&self.address)?;
            self.begin();
        };
        let opened = self.read_opened(&reply).map_err(|_| Error::protocol("the peer's first answer is malformed"))?;
        self.connection.expect_rows(opened.rows);
        Ok(opened)
    }

    fn read_opened(&mut self, reply: &[u8]) -> Result<Opened> {
        let mut reader = Reader::new(reply);
        let mut opened: Opened = reader.value()?;
        if self.dialect.edition != Edition::First {
            let Terms { srids, jsonb } = reader.value()?;
            self.dialect.narrow_to(srids);
            (self.jsonb, opened.unchecked) = (jsonb, reader.value()?);
        }
        reader.finish().map(|()| opened)
    }

    /// Turns to protocol 1, and makes up for what it can of its faults.
    fn fall_back(&mut self) {
        self.dialect = Dialect::FIRST;
        if self.opening.origin.filter.is_none() && !self.is_view {
            self.opening.filter_settings.clear();
        }
        if let Role::Remote(settings) = &mut self.opening.role {
            *settings = settings.for_first_edition();
        }
    }

    /// Has the description read rows as the peer of a live run does, and returns the settings that both now have.
    pub fn agree(&self, description: &mut Description) -> Settings {
        let Role::Remote(settings) = &self.opening.role else { unreachable!("a shard takes no part in a live run") };
        description.speak(self.dialect.clone());
        description.agree(&Terms { srids: self.dialect.srids(), jsonb: self.jsonb.clone() });
        Settings { layout: description.layout().clone(), ..settings.clone() }
    }

    /// Ends a live run. A peer of 0.1.0 does not check its own snapshot, so that is done for it.
    pub fn finish(&mut self) -> Result<()> {
        if self.dialect.edition != Edition::First {
            return Ok(());
        }
        let then = self.outlines(&format!("SET LOCAL search_path = pg_catalog; {}", Outlines::query(None)))?;
        let again = format!("COMMIT; BEGIN; SET LOCAL search_path = pg_catalog; {}", Outlines::query(Some(&then)));
        then.check_against(&self.outlines(&again)?)
    }

    fn outlines(&mut self, sql: &str) -> Result<Outlines> {
        let mut last = String::new();
        self.connection.send(sql);
        self.connection.receive(&mut |text| last = to_string(text))?;
        serde_json::from_str(&last).map_err(|_| Error::protocol("the peer's account of its catalogue is malformed"))
    }

    pub fn request(&mut self, request: &Message<'_>) {
        self.call("", &to_bytes(request));
    }

    fn call(&mut self, prefix: &str, request: &[u8]) {
        let mut sql = format!("{prefix}SELECT recon._serve({},'", self.dialect.edition.protocol());
        BASE64.encode_append(request, &mut sql);
        self.connection.send(&(sql + "')"));
    }

    pub fn label(&self) -> String {
        self.connection.label.clone()
    }

    pub fn traffic(&self) -> Traffic {
        let (earlier, latest) = (self.earlier, self.connection.traffic());
        Traffic {
            sent: earlier.sent + latest.sent,
            received: earlier.received + latest.received,
            round_trips: earlier.round_trips + latest.round_trips,
        }
    }
}

/// A long message is copied several times on its way through libpq and dblink, and glibc would map fresh pages for
/// each copy. Once it has seen a block this large freed, it reuses its heap for smaller ones instead.
fn expect_more_like(message: &[u8]) {
    if message.len() > 1 << 20 {
        drop(std::hint::black_box(Vec::<u8>::with_capacity(24 << 20)));
    }
}

impl Link for Peer {
    fn send(&mut self, request: &[u8]) -> Result<()> {
        self.request(&Message::Live(request));
        Ok(())
    }

    fn receive(&mut self) -> Result<Vec<u8>> {
        let mut reply = None;
        self.connection.receive(&mut |text| reply = BASE64.decode_to_vec(text).ok())?;
        reply.inspect(|reply| expect_more_like(reply)).ok_or_else(|| Error::protocol("the peer's answer is not base64"))
    }

    /// Those of protocol 1 can wrap to nothing.
    fn trusts_lanes(&self) -> bool {
        self.dialect.edition != Edition::First
    }
}
