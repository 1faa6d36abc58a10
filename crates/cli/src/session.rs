//! A libpq connection as a [`Connection`]. Savepoints and settings go ahead of the next statement, in its message.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use recon_core::error::Cause;
use recon_core::{Error, Result};
use recon_sql::connection::{Level, Preamble, Returns, Traffic, Visitor};
use recon_sql::{Connection, Failure, Statement};

use crate::interrupt;
use crate::libpq::{Address, Answer, Link, Status};
use crate::output::say;

/// What the protocol adds to a statement, to its answer, to a row, and to a row of a COPY.
const STATEMENT_OVERHEAD: usize = 43;
const ANSWER_OVERHEAD: usize = 45;
const ROW_OVERHEAD: u64 = 11;
const COPIED_ROW_OVERHEAD: u64 = 5;

/// On top of the timeout, a server gets this long for each row that it must read, and 100 times that to write one.
const WAIT_PER_ROW: Duration = Duration::from_micros(100);
pub const READS_A_WRITE: u64 = 100;

const OLDEST_SERVER: i32 = 14;

pub struct Session {
    link: Link,
    preamble: RefCell<Preamble>,
    /// While a message is being answered: how many statements are still to end, of which the caller's is the last.
    awaited: Cell<Option<usize>>,
    /// The server's last error, and whether it was in a preamble.
    failure: RefCell<Option<(Failure, bool)>>,
    /// That of the last statement.
    tag: RefCell<String>,
    traffic: Cell<Traffic>,
}

impl Session {
    pub fn open(side: &'static str, address: &Address, timeout: Option<Duration>) -> Result<Session> {
        let link = Link::open(side, address, timeout)?;
        let major = link.version() / 10_000;
        if major < OLDEST_SERVER {
            let hint = format!("Both sides need PostgreSQL {OLDEST_SERVER} or later.");
            return Err(Cause::Prerequisite.error(format!("the {side} runs PostgreSQL {major}"), hint));
        }
        let (preamble, awaited, failure, tag, traffic) = Default::default();
        Ok(Session { link, preamble, awaited, failure, tag, traffic })
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic.get()
    }

    fn count(&self, sent: u64, received: u64, round_trips: u64) {
        self.traffic.update(|traffic| traffic + Traffic { sent, received, round_trips });
        say::advance(sent + received);
    }

    /// Allows the server the time to read so many more rows in silence.
    pub fn expect_rows(&self, rows: u64) {
        self.allow(WAIT_PER_ROW.saturating_mul(rows.try_into().unwrap_or(u32::MAX)));
    }

    /// Has a command go ahead of the next statement.
    pub fn queue(&self, command: impl Into<String>) {
        self.preamble.borrow_mut().queue(command);
    }

    /// Has a transaction of this mode begin with the next statement. One that wrote nothing ends in the same message,
    /// so that a pooler does not take the session away between the two.
    pub fn begin(&self, mode: &str) {
        self.end();
        self.queue(format!("BEGIN {mode}"));
        self.preamble.borrow_mut().note_transaction(true);
    }

    /// Has a transaction that wrote nothing end before the next statement.
    pub fn end(&self) {
        let mut preamble = self.preamble.borrow_mut();
        if preamble.is_in_transaction() {
            preamble.queue("COMMIT");
        }
        preamble.note_transaction(false);
    }

    /// An error of the server's says that it has rolled back only if the server is still there.
    pub fn commit(&self) -> Result<()> {
        interrupt::check()?;
        self.preamble.borrow_mut().note_last();
        let reason = match self.each(&Statement::write("COMMIT"), &mut |_| Ok(())) {
            Ok(_) if *self.tag.borrow() == "COMMIT" => return Ok(()),
            Ok(_) => "it did not confirm it".into(),
            Err(error) if self.awaited.get().is_none() => return Err(error),
            Err(error) => error.message,
        };
        Err(Cause::Unresolved.error(
            format!("the {} was committing, and the outcome is unknown: {reason}", self.link.side),
            "Its tables are either unchanged or wholly repaired. robust-recon diff tells which, and it is safe to sync again.",
        ))
    }

    /// Runs a `COPY TO` here into a `COPY FROM` there, and returns how many rows that wrote.
    pub fn pipe(&self, copy_to: &str, target: &Session, copy_from: &str) -> Result<u64> {
        for (session, sql) in [(self, copy_to), (target, copy_from)] {
            // This sends what is queued, and puts back the session's own settings.
            session.each(&Statement::read("SELECT"), &mut |_| Ok(()))?;
            session.count((sql.len() + STATEMENT_OVERHEAD) as u64, ANSWER_OVERHEAD as u64, 1);
            session.unless_failed(session.link.begin_copy(sql)?)?;
        }
        let (mut rows, mut has_more) = (Vec::new(), true);
        while has_more {
            interrupt::check()?;
            has_more = self.link.read_copy(&mut rows)?;
            target.link.write_copy(&rows)?;
            self.count(0, rows.len() as u64, 0);
            target.count(rows.len() as u64 + COPIED_ROW_OVERHEAD, 0, 0);
        }
        let rows = rows_in(&self.unless_failed(self.link.end_copy()?)?.tag());
        self.count(0, rows * COPIED_ROW_OVERHEAD, 0);
        // Foreign keys are checked once the data has ended.
        target.expect_rows(rows.saturating_mul(READS_A_WRITE));
        target.link.close_copy()?;
        Ok(rows_in(&target.unless_failed(target.link.end_copy()?)?.tag()))
    }

    fn unless_failed(&self, answer: Answer) -> Result<Answer> {
        if answer.status() == Status::Failed { Err(self.fail(answer.failure())) } else { Ok(answer) }
    }

    /// Reads the rest of the answer to a message. A server's error is noted, and is not that of the call.
    fn receive(&self, visit: Visitor<'_>) -> Result<u64> {
        let mut rows = 0;
        while let Some(left) = self.awaited.get() {
            let Some(answer) = self.link.next()? else {
                self.await_statements(left.saturating_sub(1));
                continue;
            };
            match answer.status() {
                Status::Done => self.awaited.set(None),
                Status::Failed => drop(self.failure.replace(Some((answer.failure(), left > 1)))),
                Status::Fine if left == 1 => {
                    for value in answer.values() {
                        rows += 1;
                        self.count(0, value.map_or(0, <[u8]>::len) as u64 + ROW_OVERHEAD, 0);
                        value.map(&mut *visit).transpose()?;
                    }
                    self.tag.replace(answer.tag());
                }
                Status::Fine | Status::Skipped => {}
            }
        }
        Ok(rows.max(rows_in(&self.tag.borrow())))
    }

    fn await_statements(&self, left: usize) {
        self.awaited.set(Some(left));
        if left == 1 {
            self.link.stream_rows();
        }
    }

    fn error(&self, Failure { message, detail, hint, original, .. }: &Failure) -> Error {
        let cause = *original.downcast_ref().expect("a session catches only its own errors");
        let detail = if detail.is_empty() { String::new() } else { format!(". {detail}") };
        match cause {
            Cause::Server(_) => cause.error(format!("on the {}: {message}{detail}", self.link.side), hint),
            _ => cause.error(message, hint),
        }
    }
}

fn rows_in(tag: &str) -> u64 {
    tag.rsplit(' ').next().and_then(|rows| rows.parse().ok()).unwrap_or(0)
}

impl Connection for Session {
    fn start(&self, statement: &Statement) -> Result<()> {
        interrupt::check()?;
        // A visitor's error leaves the end of its answer unread.
        self.receive(&mut |_| Ok(()))?;
        self.failure.take();
        self.tag.take();
        let (preamble, sql) = (self.preamble.borrow_mut().take(&statement.settings), statement.inlined());
        let all: Vec<&str> = preamble.iter().map(String::as_str).chain([&*sql]).collect();
        let sent: usize = all.iter().map(|sql| sql.len() + STATEMENT_OVERHEAD).sum();
        self.count(sent as u64, (all.len() * ANSWER_OVERHEAD) as u64, 1);
        self.awaited.set(Some(all.len()));
        self.link.send(&all, statement.returns == Returns::Bytes)?;
        self.await_statements(all.len());
        Ok(())
    }

    fn finish(&self, visit: Visitor<'_>) -> Result<u64> {
        let rows = self.receive(visit)?;
        self.failure.borrow().as_ref().map_or(Ok(rows), |(failure, _)| Err(self.error(failure)))
    }

    fn streams(&self) -> bool {
        true
    }

    fn allow(&self, longer: Duration) {
        self.link.patience.update(|patience| patience.map(|patience| patience.saturating_add(longer)));
    }

    fn undoing_on_failure(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<Option<Failure>> {
        let savepoint = self.preamble.borrow_mut().save();
        let failure = match work() {
            Ok(()) => None,
            Err(error) if error.cause == Cause::Disconnected || interrupt::check().is_err() => return Err(error),
            Err(error) => match self.failure.take() {
                // The savepoint may never have been made.
                Some((_, true)) => return Err(error),
                Some((failure, false)) if failure.sqlstate == error.cause.sqlstate() => Some(failure),
                _ => {
                    let Error { cause, message, hint } = error;
                    let (sqlstate, detail) = (cause.sqlstate().into(), String::new());
                    Some(Failure { sqlstate, message, detail, hint, original: Box::new(cause) })
                }
            },
        };
        self.preamble.borrow_mut().release(savepoint, failure.is_some());
        Ok(failure)
    }

    /// An attempt around this one may catch it again.
    fn fail(&self, failure: Failure) -> Error {
        let error = self.error(&failure);
        self.failure.replace(Some((failure, false)));
        error
    }

    fn tell(&self, level: Level, message: &str, hint: &str) {
        match level {
            Level::Notice => say::notice(message, hint),
            Level::Warning => say::warning(message, hint),
        }
    }
}
