//! A connection through dblink that can always be cancelled, and is closed on every way out.
//!
//! dblink is called as the user would call it, so its privileges and its rules on passwords hold.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use pgrx::pg_sys;
use recon_core::error::Cause;
use recon_core::{Error, Result};
use recon_sql::connection::{Preamble, Returns, Traffic, Visitor};

use super::dial::{Dialler, Installation};
use crate::pg::datum::{self, Value};
use crate::pg::error::{OrRaise, Thrown, reworded};
use crate::pg::scope::{Scratch, with_settings};
use crate::pg::spi::Query;
use crate::{progress, settings};

/// The protocol's framing of a query, of its answer, and of each row of one value in that.
const QUERY_OVERHEAD: u64 = 6;
const ANSWER_OVERHEAD: u64 = 52;
const ROW_OVERHEAD: u64 = 11;

/// On top of `recon.peer_timeout`, a peer gets this long for each row of its table.
const WAIT_PER_ROW: Duration = Duration::from_micros(100);

pub struct Dblink {
    line: Line,
    schema: String,
    /// Called directly, as it is polled.
    is_busy: RefCell<Box<pg_sys::FmgrInfo>>,
    pub label: String,
    traffic: Cell<Traffic>,
    pub(super) preamble: RefCell<Preamble>,
    /// Of the last message: when it was sent, what its statement returns, how many results of its preamble are unread,
    /// and whether any of its answer is.
    sent_at: Cell<Instant>,
    pub(super) returns: Cell<Returns>,
    preamble_left: Cell<usize>,
    is_answering: Cell<bool>,
    /// Whether [`Dblink::receive`] has had an answer.
    has_served: Cell<bool>,
    pub(super) allowance: Cell<Duration>,
    memory: Scratch,
}

impl Dblink {
    pub fn open(peer: &str) -> Result<Dblink> {
        static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
        let dialler = Dialler::new(peer)?;
        let dblink = &dialler.dblink;
        // It exists before dblink connects, so that a cancel which comes just afterwards still closes it.
        let connection = Dblink {
            line: Line::new(format!("robust_recon {}", CONNECTIONS.fetch_add(1, Ordering::Relaxed)), dblink),
            schema: dblink.schema.clone(),
            is_busy: function(dblink.is_busy).into(),
            label: dialler.destination.label.clone(),
            traffic: Cell::default(),
            preamble: RefCell::default(),
            sent_at: Instant::now().into(),
            returns: Returns::Text.into(),
            preamble_left: Cell::default(),
            is_answering: Cell::default(),
            has_served: Cell::default(),
            allowance: Cell::default(),
            memory: Scratch::new(),
        };
        dialler.dial(&connection.line.name)?;
        Ok(connection)
    }

    /// Allows the peer time for this many rows more.
    pub fn expect_rows(&mut self, rows: u64) {
        *self.allowance.get_mut() += WAIT_PER_ROW.saturating_mul(rows.try_into().unwrap_or(u32::MAX));
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic.get()
    }

    /// Sends statements that each give one row. A failure shows in [`Dblink::receive`].
    pub fn send(&self, query: &str) {
        self.send_under(&[], query).or_raise();
    }

    pub(super) fn send_under(&self, settings: &[(&'static str, String)], query: &str) -> Result<()> {
        // An error leaves the end of its answer unread.
        while self.is_answering.get() && self.result(Instant::now(), settings::peer_timeout(), &mut |_| Ok(()))? > 0 {}
        let preamble = self.preamble.borrow_mut().take(settings);
        self.preamble_left.set(preamble.len());
        let query: Cow<str> =
            if preamble.is_empty() { query.into() } else { (preamble.join(";") + ";" + query).into() };
        let sql = format!("SELECT pg_catalog.to_json({}.dblink_send_query($1, $2))", self.schema);
        let sent = self.memory.run(|| Query::read(&sql, &[Value::text(&self.line.name), Value::text(&query)]).json());
        self.is_answering.set(sent == Some(1));
        self.traffic.update(|traffic| {
            traffic + Traffic { sent: query.len() as u64 + QUERY_OVERHEAD, received: 0, round_trips: 1 }
        });
        self.sent_at.set(Instant::now());
        Ok(())
    }

    /// Visits the one value of each statement of the query that was sent.
    pub fn receive(&self, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let mut visit = |value: &[u8]| {
            visit(value);
            Ok(())
        };
        let rows = reworded(|| self.receive_rows(&mut visit), |thrown| self.lacks_extension(thrown))?;
        self.has_served.set(true);
        if rows == 0 { Err(self.went_away("the connection is closed")) } else { Ok(()) }
    }

    /// Visits the rows that follow those of the preamble, and counts them.
    pub(super) fn receive_rows(&self, visit: Visitor<'_>) -> Result<u64> {
        let rows = self.read_answer(visit);
        if rows.as_ref().is_err_and(|error| error.cause == Cause::Protocol) {
            // Once libpq has lost the link it makes results of what is left, such as a row description alone.
            self.send_under(&[], "SELECT ''")?;
            self.read_answer(&mut |_| Ok(()))?;
        }
        rows
    }

    fn read_answer(&self, visit: Visitor<'_>) -> Result<u64> {
        if !self.is_answering.get() {
            return Err(self.went_away("the connection is closed"));
        }
        // What took this side long may take the peer a few times as long.
        let patience =
            settings::peer_timeout().map(|limit| limit + self.allowance.get() + 4 * self.sent_at.get().elapsed());
        let (start, mut bytes) = (Instant::now(), 0);
        while self.preamble_left.get() > 0 {
            self.result(start, patience, &mut |_| Ok(()))?;
            self.preamble_left.update(|left| left - 1);
        }
        let mut visit = |value: &[u8]| {
            bytes += value.len() as u64;
            visit(value)
        };
        // dblink gives no rows for an empty result and for the end alike, and only the first result can be empty.
        let mut rows = self.result(start, patience, &mut visit)?;
        while let more @ 1.. = self.result(start, patience, &mut visit)? {
            rows += more;
        }
        self.is_answering.set(false);
        bytes += ANSWER_OVERHEAD + rows * ROW_OVERHEAD;
        self.traffic.update(|traffic| Traffic { received: traffic.received + bytes, ..traffic });
        Ok(rows)
    }

    /// Whether the last message failed before its own statement began.
    pub(super) fn failed_in_preamble(&self) -> bool {
        self.preamble_left.get() > 0
    }

    /// Visits the rows of the next statement's result, and counts them.
    fn result(&self, start: Instant, patience: Option<Duration>, visit: Visitor<'_>) -> Result<u64> {
        self.wait(start, patience)?;
        let sql = format!("SELECT value FROM {}.dblink_get_result($1) AS result(value pg_catalog.text)", self.schema);
        let read = || Query::read(&sql, &[Value::text(&self.line.name)]).try_each(visit);
        // The setting keeps dblink from writing a long answer to disk.
        self.memory.run(|| reworded(|| with_settings(&[("work_mem", "64MB")], read), |thrown| self.is_lost(thrown)))
    }

    /// Polls, because dblink's own wait cannot be cancelled on every version and has no timeout.
    fn wait(&self, start: Instant, patience: Option<Duration>) -> Result<()> {
        while self.memory.run(|| call(&mut self.is_busy.borrow_mut(), &self.line.name)).value() as i32 != 0 {
            crate::pg::check_for_interrupts();
            let waited = start.elapsed();
            if patience.is_some_and(|patience| waited > patience) {
                return Err(Cause::Disconnected.error(
                    format!("the peer {} has not answered in {:.1} s", self.label, waited.as_secs_f64()),
                    "Check the network, and whether the peer is waiting for a lock. If it is only slow, raise recon.peer_timeout.",
                ));
            }
            progress::tick(|| {
                format!(
                    "waiting for the peer, in round trip {} with {} bytes received",
                    self.traffic().round_trips,
                    self.traffic().received
                )
            });
            std::thread::sleep((waited / 32).clamp(Duration::from_micros(50), Duration::from_millis(5)));
        }
        Ok(())
    }

    fn went_away(&self, reason: &str) -> Error {
        Cause::Disconnected.error(
            format!("the peer {} went away: {reason}", self.label),
            "Nothing was changed. Run it again once the peer is back.",
        )
    }

    /// The peer's own errors are left as they are.
    fn is_lost(&self, thrown: &Thrown) -> Option<Error> {
        let sqlstate = thrown.sqlstate();
        let is_lost = sqlstate != "08P01" && (sqlstate.starts_with("08") || sqlstate.starts_with("57P"));
        is_lost.then(|| self.went_away(&thrown.message()))
    }

    fn lacks_extension(&self, thrown: &Thrown) -> Option<Error> {
        let message = thrown.message();
        let ours = message.contains("recon") && !self.has_served.get();
        (ours && ["3F000", "42883"].contains(&thrown.sqlstate().as_str())).then(|| {
            Cause::Prerequisite.error(
                format!("the peer {} does not have the extension robust_recon: {message}", self.label),
                "Run CREATE EXTENSION robust_recon in the peer's database. With recon.protocol = auto, a live run needs nothing there.",
            )
        })
    }
}

/// The traffic of a query and of its answer in one row, given their lengths.
pub(super) fn exchange(query: usize, answer: usize) -> Traffic {
    let (sent, received) = (query as u64 + QUERY_OVERHEAD, answer as u64 + ANSWER_OVERHEAD + ROW_OVERHEAD);
    Traffic { sent, received, round_trips: 1 }
}

/// Calls a function of dblink's that takes a connection's name.
fn call(function: &mut pg_sys::FmgrInfo, name: &str) -> pg_sys::Datum {
    // SAFETY: the function was looked up by its one argument of type text, and the name is ASCII.
    unsafe { pg_sys::FunctionCall1Coll(function, pg_sys::Oid::INVALID, datum::from_bytes(name.as_bytes())) }
}

fn function(oid: u32) -> Box<pg_sys::FmgrInfo> {
    let mut function = Box::<pg_sys::FmgrInfo>::default();
    // SAFETY: it fills in the struct, in the current memory context, which outlives the connection.
    unsafe { pg_sys::fmgr_info(oid.into(), &mut *function) };
    function
}

impl Dblink {
    pub(super) fn hang_up(&mut self) {
        self.line.hang_up();
    }
}

/// Closes a connection of dblink's when it is dropped, even while an error unwinds.
pub struct Line {
    /// Until it is closed.
    name: String,
    disconnect: Box<pg_sys::FmgrInfo>,
}

impl Line {
    pub fn new(name: String, dblink: &Installation) -> Line {
        Line { name, disconnect: function(dblink.disconnect) }
    }

    fn hang_up(&mut self) {
        let name = std::mem::take(&mut self.name);
        if !name.is_empty() {
            // It touches only dblink's own list and the socket. It fails if there is no connection, and must not unwind.
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| call(&mut self.disconnect, &name)));
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.hang_up();
    }
}
