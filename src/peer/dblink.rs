//! A connection through dblink that can always be cancelled, and is closed on every way out.
//!
//! dblink is called as the user would call it, so its privileges and its rules on passwords hold.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use pgrx::pg_sys;
use recon_core::error::Cause;
use recon_core::{Error, Result};

use super::dial::Dialler;
use crate::pg::datum::{self, Value};
use crate::pg::error::{Thrown, reworded};
use crate::pg::scope::{Scratch, with_settings};
use crate::pg::spi::Query;
use crate::report::Traffic;
use crate::{progress, settings};

/// The protocol's framing of a query, and of each result.
const QUERY_OVERHEAD: u64 = 6;
const RESULT_OVERHEAD: u64 = 63;

/// On top of `recon.peer_timeout`, a peer gets this long for each row of its table.
const WAIT_PER_ROW: Duration = Duration::from_micros(100);

pub struct Connection {
    /// dblink's name for it.
    name: String,
    schema: String,
    /// Called directly: one is polled, and the other must work while an error unwinds.
    is_busy: Box<pg_sys::FmgrInfo>,
    disconnect: Box<pg_sys::FmgrInfo>,
    pub label: String,
    pub traffic: Traffic,
    sent_at: Instant,
    allowance: Duration,
    memory: Scratch,
}

impl Connection {
    pub fn open(peer: &str) -> Result<Connection> {
        static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
        let dialler = Dialler::new(peer)?;
        let dblink = &dialler.dblink;
        let [is_busy, disconnect] = [dblink.is_busy, dblink.disconnect].map(|oid| {
            let mut function = Box::<pg_sys::FmgrInfo>::default();
            // SAFETY: it fills in the struct, in the current memory context, which outlives the connection.
            unsafe { pg_sys::fmgr_info(oid.into(), &mut *function) };
            function
        });
        // It exists before dblink connects, so that a cancel which comes just afterwards still closes it.
        let connection = Connection {
            name: format!("robust_recon {}", CONNECTIONS.fetch_add(1, Ordering::Relaxed)),
            schema: dblink.schema.clone(),
            is_busy,
            disconnect,
            label: dialler.address.label.clone(),
            traffic: Traffic::default(),
            sent_at: Instant::now(),
            allowance: Duration::ZERO,
            memory: Scratch::new(),
        };
        dialler.dial(&connection.name)?;
        Ok(connection)
    }

    pub fn expect_rows(&mut self, rows: u64) {
        self.allowance = WAIT_PER_ROW.saturating_mul(rows.try_into().unwrap_or(u32::MAX));
    }

    /// A failure shows in [`Connection::receive`].
    pub fn send(&mut self, query: &str) {
        let sql = format!("SELECT {}.dblink_send_query($1, $2)", self.schema);
        self.memory.run(|| Query::read(&sql, &[Value::text(&self.name), Value::text(query)]).run());
        self.traffic.sent += query.len() as u64 + QUERY_OVERHEAD;
        self.traffic.round_trips += 1;
        self.sent_at = Instant::now();
    }

    /// Visits the one value of each statement of the query that was sent.
    pub fn receive(&mut self, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        // What took this side long may take the peer a few times as long.
        let patience = settings::peer_timeout().map(|timeout| timeout + self.allowance + 4 * self.sent_at.elapsed());
        let sql = format!("SELECT value FROM {}.dblink_get_result($1) AS result(value pg_catalog.text)", self.schema);
        let (start, mut bytes) = (Instant::now(), 0);
        loop {
            self.wait(start, patience)?;
            let mut read = || {
                Query::read(&sql, &[Value::text(&self.name)]).each(&mut |value| {
                    bytes = value.len() as u64 + RESULT_OVERHEAD;
                    visit(value);
                })
            };
            // The setting keeps dblink from writing a long answer to disk.
            let rows = self
                .memory
                .run(|| reworded(|| with_settings(&[("work_mem", "64MB")], &mut read), |thrown| self.reword(thrown)));
            if rows == 0 {
                self.traffic.received += bytes;
                return if bytes > 0 { Ok(()) } else { Err(self.went_away("the connection is closed")) };
            }
        }
    }

    /// Polls, because dblink's own wait cannot be cancelled on every version and has no timeout.
    fn wait(&mut self, start: Instant, patience: Option<Duration>) -> Result<()> {
        while self.memory.run(|| call(&mut self.is_busy, &self.name)).value() as i32 != 0 {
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
                    self.traffic.round_trips, self.traffic.received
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
    fn reword(&self, thrown: &Thrown) -> Option<Error> {
        let (sqlstate, message) = (thrown.sqlstate(), thrown.message());
        let ours = message.contains("recon") && self.traffic.round_trips == 1;
        match sqlstate.as_str() {
            "08P01" => None,
            "3F000" | "42883" if ours => Some(Cause::Prerequisite.error(
                format!("the peer {} does not have the extension robust_recon: {message}", self.label),
                "Run CREATE EXTENSION robust_recon in the peer's database.",
            )),
            _ if sqlstate.starts_with("08") || sqlstate.starts_with("57P") => Some(self.went_away(&message)),
            _ => None,
        }
    }
}

/// Calls a function of dblink's that takes a connection's name.
fn call(function: &mut pg_sys::FmgrInfo, name: &str) -> pg_sys::Datum {
    // SAFETY: the function was looked up by its one argument of type text, and the name is ASCII.
    unsafe { pg_sys::FunctionCall1Coll(function, pg_sys::Oid::INVALID, datum::from_bytes(name.as_bytes())) }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // It touches only dblink's own list and the socket. It fails if there is no connection, and must not unwind.
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| call(&mut self.disconnect, &self.name)));
    }
}
