//! The seam between what is said to a server and what carries it.
//!
//! A connection inside a backend may unwind with a server's error in place of returning it. Code that is written against
//! the seam therefore passes every error on, and catches one only with `attempt`.

mod preamble;
mod statement;
mod text;
mod traffic;

use std::any::Any;

use recon_core::{Error, Result};
use serde::de::DeserializeOwned;

pub use preamble::{Preamble, Savepoint};
pub use statement::{CATALOG_PATH, Parameter, Returns, Statement};
pub use text::tokens;
pub use traffic::Traffic;

/// Is given the value of each row. Its error ends the statement.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

/// One session on a server, which runs one statement at a time.
pub trait Connection {
    /// Sets a statement going, and need not wait for it. It must be finished before another is started.
    fn start(&self, statement: &Statement) -> Result<()>;

    /// Waits for the statement that was started, and visits its rows that are not NULL. Returns how many rows it
    /// returned or wrote. The visitor must not use this connection.
    fn finish(&self, visit: Visitor<'_>) -> Result<u64>;

    /// Starts a statement and finishes it.
    fn each(&self, statement: &Statement, visit: Visitor<'_>) -> Result<u64> {
        self.start(statement)?;
        self.finish(visit)
    }

    /// Whether rows are visited as they arrive, in binary, so that a long answer needs no cursor. A visitor may then use
    /// any other connection.
    fn streams(&self) -> bool {
        false
    }

    /// Says that a scan may take this much longer than a usual one, for a connection that gives up on a silent server.
    fn allow(&self, _longer: std::time::Duration) {}

    /// Runs `work`, and if it fails undoes what it did on this connection. The outer error is for a transaction that
    /// cannot go on.
    fn undoing_on_failure(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<Option<Failure>>;

    /// Makes a failure the error of the call, with all that the server said of it.
    fn fail(&self, failure: Failure) -> Error;

    /// Tells the user, who is not at the server's end.
    fn tell(&self, level: Level, message: &str, hint: &str);
}

#[derive(Clone, Copy)]
pub enum Level {
    Notice,
    Warning,
}

/// An error that was caught.
pub struct Failure {
    pub sqlstate: String,
    pub message: String,
    pub detail: String,
    pub hint: String,
    /// The error as its connection had it, for [`Connection::fail`].
    pub original: Box<dyn Any>,
}

impl Failure {
    /// Gives it a hint, if it has none.
    pub fn or_hint(self, hint: &str) -> Failure {
        if self.hint.is_empty() { Failure { hint: hint.into(), ..self } } else { self }
    }
}

/// Whether an error comes from outside the statement, so that no other way of saying it is to be tried: a lost connection,
/// a deadlock or a failure to serialize, a lack of resources, a cancel, or a lock that timed out.
pub fn is_interruption(failure: &Failure) -> bool {
    ["08", "40", "53", "57", "55P03"].iter().any(|class| failure.sqlstate.starts_with(class))
}

impl dyn Connection + '_ {
    /// Returns how many rows the statement returned or wrote.
    pub fn run(&self, statement: &Statement) -> Result<u64> {
        self.each(statement, &mut |_| Ok(()))
    }

    /// The last value of a statement that returns JSON.
    pub fn json<T: DeserializeOwned>(&self, statement: &Statement) -> Result<Option<T>> {
        last_json(|visit| self.each(statement, visit))
    }

    /// The same, of the statement that was started.
    pub fn finish_json<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        last_json(|visit| self.finish(visit))
    }

    /// The value of a statement that always returns one.
    pub fn one<T: DeserializeOwned>(&self, statement: &Statement) -> Result<T> {
        self.json(statement)?.ok_or_else(|| Error::protocol("a query's answer is missing"))
    }

    /// Runs `work` in a subtransaction, which a failure rolls back.
    pub fn attempt<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<std::result::Result<T, Failure>> {
        let (mut work, mut value) = (Some(work), None);
        let failure = self.undoing_on_failure(&mut || {
            value = work.take().map(|work| work()).transpose()?;
            Ok(())
        })?;
        Ok(failure.map_or_else(|| Ok(value.expect("work that did not fail has a value")), Err))
    }

    pub fn notice(&self, message: &str, hint: &str) {
        self.tell(Level::Notice, message, hint);
    }

    pub fn warning(&self, message: &str, hint: &str) {
        self.tell(Level::Warning, message, hint);
    }
}

/// Reads a value that a query built as JSON.
pub fn from_json<T: DeserializeOwned>(text: &[u8]) -> Result<T> {
    // A SQL_ASCII database may hold any bytes.
    serde_json::from_str(&String::from_utf8_lossy(text))
        .map_err(|error| Error::protocol(format_args!("a query's answer is malformed ({error})")))
}

fn last_json<T: DeserializeOwned>(read: impl FnOnce(Visitor<'_>) -> Result<u64>) -> Result<Option<T>> {
    let mut last = None;
    read(&mut |text| from_json(text).map(|value| last = Some(value)))?;
    Ok(last)
}
