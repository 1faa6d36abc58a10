//! dblink as a [`Connection`]: plain SQL on another server, which needs nothing installed there.

use recon_core::{Error, Result};
use recon_sql::connection::{Level, Returns, Traffic, Visitor, from_json};
use recon_sql::{Connection, Failure, Statement};
use serde::de::DeserializeOwned;

use super::dblink::exchange;
use super::{Dblink, Peer};
use crate::pg::backend::Spi;
use crate::pg::datum;

const COMMIT: &str = "COMMIT";

impl Dblink {
    /// Has a command that returns no rows go ahead of the next statement, and of its settings.
    pub fn queue(&self, command: impl Into<String>) {
        self.preamble.borrow_mut().queue(command);
    }

    /// Has a transaction of this mode begin with the next statement.
    pub fn begin(&self, mode: &str) {
        self.queue(format!("BEGIN {mode}"));
        self.note_transaction();
    }

    /// Notes that a transaction has begun, which has none of our settings yet.
    pub(super) fn note_transaction(&self) {
        self.preamble.borrow_mut().note_transaction(true);
    }

    /// Has a transaction that wrote nothing end before the next statement.
    pub(super) fn end(&self) {
        self.queue("COMMIT");
        self.preamble.borrow_mut().note_transaction(false);
    }

    /// Returns whether the peer said that it has committed. Deferred triggers run under the session's own settings.
    pub(super) fn send_commit(&self) -> Result<bool> {
        let mut is_confirmed = false;
        self.preamble.borrow_mut().note_last();
        self.send_under(&[], COMMIT)?;
        self.receive_rows(&mut |tag| {
            is_confirmed = tag == COMMIT.as_bytes();
            Ok(())
        })?;
        Ok(is_confirmed)
    }

    /// What the traffic will be once the transaction has committed.
    pub fn traffic_with_commit(&self) -> Traffic {
        let preamble = self.preamble.borrow().clone().take(&[]);
        let sent = preamble.iter().map(|command| command.len() + 1).sum::<usize>() + COMMIT.len();
        self.traffic() + exchange(sent, COMMIT.len())
    }

    /// The value of the last statement that was sent, as JSON.
    pub fn receive_json<T: DeserializeOwned>(&self) -> Result<T> {
        let mut last = String::new();
        self.receive(&mut |value| last = datum::to_string(value))?;
        from_json(last.as_bytes())
    }
}

impl Connection for Dblink {
    fn start(&self, statement: &Statement) -> Result<()> {
        let sql = match (statement.inlined(), statement.returns) {
            (sql, Returns::Bytes) => format!("SELECT pg_catalog.encode(b,'base64') FROM ({sql}\n) AS r(b)").into(),
            (sql, _) => sql,
        };
        self.returns.set(statement.returns);
        self.send_under(&statement.settings, &sql)
    }

    fn finish(&self, visit: Visitor<'_>) -> Result<u64> {
        let (mut bytes, mut written) = (Vec::new(), None);
        let rows = self.receive_rows(&mut |value| match self.returns.get() {
            // dblink gives a command's tag as its row.
            Returns::Nothing => {
                written = Some(datum::to_string(value).rsplit(' ').next().and_then(|n| n.parse().ok()).unwrap_or(0));
                Ok(())
            }
            Returns::Text => visit(&datum::from_server(value)),
            Returns::Bytes => {
                bytes.clear();
                bytes.extend_from_slice(value);
                let decoded = base64_simd::forgiving_decode_inplace(&mut bytes);
                visit(decoded.map_err(|_| Error::protocol("the peer's answer is not base64"))?)
            }
        })?;
        Ok(written.unwrap_or(rows))
    }

    fn allow(&self, longer: std::time::Duration) {
        self.allowance.update(|allowance| allowance.saturating_add(longer));
    }

    fn undoing_on_failure(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<Option<Failure>> {
        let savepoint = self.preamble.borrow_mut().save();
        let failure = match Spi::default().undoing_on_failure(work)? {
            // The savepoint may never have been made.
            Some(failure) if self.failed_in_preamble() => return Err(self.fail(failure)),
            failure => failure,
        };
        self.preamble.borrow_mut().release(savepoint, failure.is_some());
        Ok(failure)
    }

    fn fail(&self, failure: Failure) -> Error {
        Spi::default().fail(failure)
    }

    fn tell(&self, level: Level, message: &str, hint: &str) {
        Spi::default().tell(level, message, hint);
    }
}

impl Peer {
    /// For SQL between two requests. It runs in the peer's snapshot, and under the locks that the peer holds.
    pub fn connection(&self) -> &Dblink {
        &self.connection
    }
}
