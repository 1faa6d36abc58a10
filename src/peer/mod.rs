//! The other server. A live run has it as a [`Counterpart`]. Where it has the extension, [`Peer`] is the caller's end of
//! a connection to it, and [`serve`] is what answers there.
//!
//! Each request is one call of `recon._serve`, inside one read-only transaction. It is in base64, and its answer in
//! [`septets`], or in protocol 1 in base64 too.

mod connect;
mod counterpart;
mod dblink;
mod destination;
mod dial;
mod failover;
mod filter;
mod foreign_server;
mod libpq;
mod message;
mod own_rows;
mod own_shards;
mod plain;
mod serve;
mod stock;
mod transactions;

use std::rc::Rc;

use base64_simd::STANDARD_NO_PAD as BASE64;
use recon_core::edition::Edition;
use recon_core::live::{Link, Settings};
use recon_core::wire::{Reader, put_value, to_bytes};
use recon_core::{Error, Result, septets};
use recon_sql::connection::Traffic;

use crate::pg::datum::to_string;
use crate::pg::error::{OrRaise, attempt};
use crate::table::{Description, Dialect, Outlines, SNAPSHOT_TRIES};
use crate::tracking::Offer;
pub use counterpart::{Counterpart, Older};
pub use dblink::Dblink;
pub use filter::{reads_clock, settled};
pub use message::{Message, Opened, Role};
use message::{Opening, Terms};
pub use serve::serve;
pub use transactions::Transactions;

const SNAPSHOT: &str = "ISOLATION LEVEL REPEATABLE READ READ ONLY";

/// Hanging up is how a run is cancelled, since a cancel request can block. The second has the peer notice. Without the
/// first, a peer with Citus may pass that on to its workers, with the whole message that it came in.
const NOTICE_HANG_UP: [&str; 2] =
    ["SET LOCAL citus.propagate_set_commands=none", "SET LOCAL client_connection_check_interval=100"];

/// Makes a new connection to the peer.
pub type Dial = Rc<dyn Fn() -> Result<Dblink>>;

pub fn dial(address: &str) -> Dial {
    let address = address.to_string();
    Rc::new(move || Dblink::open(&address))
}

pub struct Peer {
    connection: Dblink,
    dial: Dial,
    opening: Opening,
    /// What was offered, and once the table is open what was agreed.
    dialect: Dialect,
    jsonb: Vec<String>,
    /// What the peer's tracking can do.
    offer: Offer,
    /// Whether its table lies on other servers, of which a native run would hear something for each row.
    has_shards: bool,
    /// Its `recon.max_memory`, by which it refuses requests that are too large. Protocol 1 does not say.
    memory: usize,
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
        Peer::open_by(dial(address), Opening::new(table, description, role), description)
    }

    fn open_by(dial: Dial, opening: Opening, description: &Description) -> Result<Peer> {
        let mut peer = Peer {
            connection: dial()?,
            dial,
            opening,
            dialect: description.dialect(),
            jsonb: Vec::new(),
            offer: Offer::Nothing,
            has_shards: false,
            memory: usize::MAX,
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
            put_value(&mut request, &(&self.dialect, crate::settings::use_tracking()));
        }
        self.call(&format!("BEGIN {SNAPSHOT};{};", NOTICE_HANG_UP.join(";")), &request);
    }

    pub fn opened(&mut self) -> Result<Opened> {
        self.opened_unless_lacking(false).map(|opened| opened.expect("a peer that lacks something has failed"))
    }

    /// Begins again if the peer's snapshot was older than its table. The remote side of a live run may be 0.1.0, which
    /// refuses any protocol but its own. With `may_lack`, the answer is `None` for that peer, for one without the
    /// extension, and for a role that may not call it.
    fn opened_unless_lacking(&mut self, may_lack: bool) -> Result<Option<Opened>> {
        let mut tries = SNAPSHOT_TRIES;
        let reply = loop {
            let thrown = match attempt(|| self.receive().or_raise()) {
                Ok(reply) => break reply,
                Err(thrown) => thrown,
            };
            match (thrown.sqlstate().as_str(), &self.opening.role, self.dialect.edition) {
                ("40001", ..) if tries > 1 => tries -= 1,
                ("55000" | "42501", ..) if may_lack => return Ok(None),
                ("55000", Role::Remote(_), Edition::Second) if !self.is_new => self.fall_back(),
                _ => thrown.rethrow(),
            }
            self.earlier = self.traffic();
            // It may hold a lock, or a pooler's one session, that the next would wait for.
            self.connection.hang_up();
            self.connection = (self.dial)()?;
            self.begin();
        };
        let opened = self.read_opened(&reply).map_err(|_| Error::protocol("the peer's first answer is malformed"))?;
        self.connection.expect_rows(opened.rows);
        Ok(Some(opened))
    }

    fn read_opened(&mut self, reply: &[u8]) -> Result<Opened> {
        let mut reader = Reader::new(reply);
        let mut opened: Opened = reader.value()?;
        if self.dialect.edition != Edition::First {
            let Terms { srids, jsonb } = reader.value()?;
            self.dialect.narrow_to(srids);
            (opened.unchecked, self.offer, self.has_shards, self.memory) = reader.value()?;
            self.jsonb = jsonb;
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
    fn agree(&self, description: &mut Description) -> Settings {
        let Role::Remote(settings) = &self.opening.role else { unreachable!("a shard takes no part in a live run") };
        description.speak(self.dialect.clone());
        description.agree(&Terms { srids: self.dialect.srids(), jsonb: self.jsonb.clone() });
        Settings { layout: description.layout().clone(), memory: settings.memory.min(self.memory), ..settings.clone() }
    }

    /// Ends a live run. A peer of 0.1.0 does not check its own snapshot, so that is done for it.
    fn finish(&mut self) -> Result<()> {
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

    pub fn traffic(&self) -> Traffic {
        self.earlier + self.connection.traffic()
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
        let (mut reply, edition) = (Ok(Vec::new()), self.dialect.edition);
        self.connection.receive(&mut |text| {
            reply = match edition {
                Edition::First => {
                    BASE64.decode_to_vec(text).map_err(|_| Error::protocol("the peer's answer is not base64"))
                }
                Edition::Second => septets::decode(text),
            };
        })?;
        reply.inspect(|reply| expect_more_like(reply))
    }

    /// Those of protocol 1 can wrap to nothing.
    fn trusts_lanes(&self) -> bool {
        self.dialect.edition != Edition::First
    }
}
