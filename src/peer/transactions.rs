//! The three transactions of a push, on one connection: one waits for other repairs, one compares, and one writes.
//!
//! Each begins in the message that ends the one before, so a pooler never takes the session away between them.

use std::cell::RefCell;
use std::rc::Rc;

use recon_core::error::Cause;
use recon_core::{Error, Result};
use recon_sql::repair::SessionLock;
use recon_sql::{Connection, Statement};

use super::{Dblink, Dial, NOTICE_HANG_UP};
use crate::pg::error::{OrRaise, attempt};

/// Writing a row, with its indexes and triggers, may take as long as reading this many.
const READS_A_WRITE: u64 = 100;

const UNKNOWN: &str =
    "The peer's table is either unchanged or wholly repaired. recon.diff() tells which, and it is safe to push again.";

#[derive(Clone)]
pub struct Transactions {
    address: String,
    /// The table to lock, unless it is a dry run.
    table: Option<String>,
    lock: Rc<RefCell<SessionLock>>,
}

impl Transactions {
    pub fn new(address: String, table: Option<String>) -> Self {
        Transactions { address, table, lock: Rc::default() }
    }

    /// Its connections hold the lock, and are ready for the comparison's BEGIN.
    pub fn dial(&self) -> Dial {
        let Transactions { address, table, lock } = self.clone();
        Rc::new(move || {
            let connection = Dblink::open(&address)?;
            if let Some(table) = &table {
                connection.begin("ISOLATION LEVEL READ COMMITTED");
                NOTICE_HANG_UP.into_iter().for_each(|command| connection.queue(command));
                lock.replace(SessionLock::take(&connection, std::slice::from_ref(table))?);
                connection.end();
            }
            Ok(connection)
        })
    }

    /// For once the comparison has its snapshot.
    pub fn begin_comparing(&self, connection: &Dblink) {
        connection.note_transaction();
        connection.queue(self.lock.borrow().confine().sql);
    }

    /// Has the next statement end the comparison's snapshot, and keep the lock.
    pub fn begin_writing(&self, connection: &mut Dblink, mode: &str, rows: u64) {
        let lock = self.lock.borrow();
        connection.queue(lock.prolong().sql);
        connection.end();
        connection.begin(mode);
        connection.queue(lock.confine().sql);
        NOTICE_HANG_UP.into_iter().for_each(|command| connection.queue(command));
        connection.expect_rows(rows.saturating_mul(READS_A_WRITE));
    }
}

impl Dblink {
    /// An error of the peer's says that it has rolled back only if the peer is still there to be asked.
    pub fn commit(&self) -> Result<()> {
        let reason = match attempt(|| self.send_commit().or_raise()) {
            Ok(true) => return Ok(()),
            Ok(false) => "it did not confirm it".into(),
            Err(thrown) if thrown.is_cancel() => {
                thrown.or_hint(&format!("The peer was committing, and the outcome is unknown. {UNKNOWN}")).rethrow()
            }
            Err(thrown) if !thrown.sqlstate().starts_with("08") && self.answers() => thrown.rethrow(),
            Err(thrown) => thrown.message(),
        };
        Err(unresolved(&self.label, &reason))
    }

    fn answers(&self) -> bool {
        attempt(|| self.each(&Statement::read("SELECT ''"), &mut |_| Ok(())).or_raise()).is_ok_and(|rows| rows == 1)
    }
}

fn unresolved(peer: &str, reason: &str) -> Error {
    Cause::Unresolved
        .error(format!("the link to {peer} was lost while it committed, and the outcome is unknown: {reason}"), UNKNOWN)
}
