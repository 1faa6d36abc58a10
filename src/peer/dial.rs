//! Has dblink connect, within a time for each host, and says why it could not.

use std::ffi::c_int;
use std::time::Duration;

use pgrx::pg_sys::{Datum, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use serde::Deserialize;

use super::connect::{Deadline, PATIENCE};
use super::destination::Destination;
use super::failover;
use super::foreign_server::ForeignServer;
use super::libpq::{Conninfo, Libpq, text_of};
use crate::pg::datum::{self, Value};
use crate::pg::error::{Thrown, attempt, intact};
use crate::pg::scope::with_catalog_path;
use crate::pg::spi::Query;
use crate::settings;

unsafe extern "C-unwind" {
    // Declared again so that its errors can be kept intact.
    fn OidFunctionCall2Coll(function: Oid, collation: Oid, first: Datum, second: Datum) -> Datum;
}

/// dblink in this database, and what it would make of a peer.
#[derive(Deserialize)]
pub struct Installation {
    /// As SQL.
    pub schema: String,
    pub is_busy: u32,
    pub disconnect: u32,
    connect: u32,
    library: String,
    may_connect: bool,
    /// `None` if no foreign server has the peer's name.
    may_use_server: Option<bool>,
}

pub struct Dialler<'a> {
    peer: &'a str,
    pub dblink: Installation,
    pub destination: Destination,
    /// The options as given and as completed, if a connection string can stand in for `peer`.
    options: Option<(Conninfo, Conninfo)>,
    /// For each host.
    wait: Duration,
}

enum DialFailure {
    Silence,
    /// With libpq's account.
    Refusal(String),
}

impl Installation {
    pub fn of(peer: &str) -> Result<Installation> {
        let installed = with_catalog_path(|| Query::kept(include_str!("dblink.sql"), &[Value::text(peer)]).json());
        installed.ok_or_else(|| {
            Cause::Prerequisite.error(
                "the extension dblink is not installed in this database",
                "Run CREATE EXTENSION dblink on this side.",
            )
        })
    }
}

impl<'a> Dialler<'a> {
    pub fn new(peer: &'a str) -> Result<Self> {
        let dblink = Installation::of(peer)?;
        let libpq = Libpq::of(&dblink.library);
        let (destination, given, needs_name) = match dblink.may_use_server {
            None => {
                let options = libpq.parse(peer);
                (Destination::of_text(peer, options.as_ref()), options, false)
            }
            Some(may_use) => {
                let server = libpq.parse("").filter(|_| may_use).map(|none| ForeignServer::read(peer, none));
                let needs_name = server.as_ref().is_some_and(|server| server.passes_scram_through);
                let options = server.map(|server| server.options);
                (Destination::of_server(peer, options.as_ref()), options, needs_name)
            }
        };
        let options = given.filter(|_| dblink.may_connect).map(|given| (given.clone(), libpq.complete(&given)));
        let seconds = options.as_ref().and_then(|(_, completed)| completed.get("connect_timeout"));
        let wait = seconds
            .and_then(|seconds| text_of(seconds).trim().parse().ok())
            .filter(|&seconds| seconds > 0)
            .map_or(settings::peer_timeout().map_or(PATIENCE, |wait| wait.min(PATIENCE)), Duration::from_secs);
        Ok(Dialler { peer, dblink, destination, options: options.filter(|_| !needs_name), wait })
    }

    /// Opens the connection that dblink is to know as `name`.
    pub fn dial(&self, name: &str) -> Result<()> {
        let sql = format!("SELECT {}.dblink_connect($1, $2)", self.dblink.schema);
        let mut failure =
            self.within_time(|| _ = Query::read(&sql, &[Value::text(name), Value::text(self.peer)]).run());
        if let (Some(DialFailure::Silence), Some((given, completed))) = (&failure, &self.options) {
            for round in failover::rounds(given, completed) {
                for text in round {
                    failure = self.dial_again(name, &text);
                    match failure {
                        None => return Ok(()),
                        Some(DialFailure::Refusal(_)) => break,
                        Some(DialFailure::Silence) => {}
                    }
                }
            }
        }
        let reason = match failure {
            None => return Ok(()),
            Some(DialFailure::Silence) => format!("no answer in {} s", self.wait.as_secs_f64()),
            Some(DialFailure::Refusal(detail)) => self.destination.reason(&detail),
        };
        Err(Cause::Unreachable.error(
            format!("could not connect to the peer {}: {reason}", self.destination.label),
            "Give the name of a foreign server that this role has a user mapping for, or a connection string.",
        ))
    }

    /// The text goes through no query, whose plan any role can have printed: it may hold a mapping's password.
    fn dial_again(&self, name: &str, text: &[u8]) -> Option<DialFailure> {
        // The time may have run out just after dblink connected.
        let schema = &self.dblink.schema;
        let sql = format!(
            "SELECT {schema}.dblink_disconnect($1) WHERE $1 OPERATOR(pg_catalog.=) ANY ({schema}.dblink_get_connections())"
        );
        Query::read(&sql, &[Value::text(name)]).run();
        let (function, name, text) =
            (self.dblink.connect.into(), datum::from_bytes(name.as_bytes()), datum::from_bytes(text));
        self.within_time(|| {
            // SAFETY: the function was looked up by its two arguments of type text, and the closure owns nothing.
            _ = unsafe { intact(|| OidFunctionCall2Coll(function, Oid::INVALID, name, text).value() as c_int) }
        })
    }

    /// Any error but a failure to connect ends the call.
    fn within_time(&self, connect: impl FnOnce()) -> Option<DialFailure> {
        let deadline = Deadline::after(self.wait);
        let thrown: Thrown = attempt(connect).err()?;
        match thrown.sqlstate().as_str() {
            "08001" => Some(DialFailure::Refusal(thrown.detail())),
            _ if thrown.is_cancel() && deadline.cancelled() => Some(DialFailure::Silence),
            _ => thrown.rethrow(),
        }
    }
}
