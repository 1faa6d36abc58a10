//! libpq behind a safe interface. No call blocks beyond the connection's patience, or beyond Ctrl-C.

mod address;
mod answer;
mod copy;

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{NonNull, null, null_mut};
use std::time::{Duration, Instant};

pub use address::{Address, may_hold_password, set_default_timeout};
pub use answer::{Answer, Status};
use pq_sys::*;
use recon_core::error::Cause;
use recon_core::{Error, Result};

use crate::interrupt;
use crate::output::say;

/// How often a wait looks for Ctrl-C, in milliseconds. Another thread may be the one that the signal wakes.
const TICK: c_int = 100;

/// How long a server may take to receive a request to cancel.
const CANCELLING: Duration = Duration::from_secs(2);

pub struct Link {
    raw: NonNull<PGconn>,
    /// "source" or "target".
    pub side: &'static str,
    /// How long the server may stay silent.
    pub patience: Cell<Option<Duration>>,
}

/// # Safety
/// The pointer must be NULL or a C string.
unsafe fn text(pointer: *const c_char) -> String {
    // SAFETY: by the caller's promise.
    if pointer.is_null() { String::new() } else { unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into() }
}

fn c_string(text: &str) -> Result<CString> {
    CString::new(text).map_err(|_| Cause::Argument.error("some text holds a NUL character", "PostgreSQL takes none."))
}

/// Whether the socket is ready within a tick.
fn is_ready(socket: c_int, events: i16) -> bool {
    // SAFETY: it is given one valid entry.
    unsafe { libc::poll(&mut libc::pollfd { fd: socket, events, revents: 0 }, 1, TICK) > 0 }
}

unsafe extern "C" fn hear(_: *mut c_void, notice: *const PGresult) {
    // SAFETY: libpq passes a result that lasts as long as the call.
    let field = |code: u8| unsafe { text(PQresultErrorField(notice, code.into())) };
    if field(b'V') == "WARNING" {
        say::warning(&field(b'M'), &field(b'H'))
    } else {
        say::notice(&field(b'M'), &field(b'H'))
    }
}

impl Link {
    /// Connects as psql would, and asks for a password if one is wanting and there is a terminal.
    pub fn open(side: &'static str, address: &Address, patience: Option<Duration>) -> Result<Link> {
        let mut link = Link::try_open(side, address.parameters(None), patience)?;
        // SAFETY: the connection is valid, here and below.
        let needs_password = !link.is_open() && unsafe { PQconnectionNeedsPassword(link.raw()) } == 1;
        if needs_password && let Some(password) = say::ask_password(side) {
            link = Link::try_open(side, address.parameters(Some(&password)), patience)?;
        }
        // SAFETY: as above.
        if !link.is_open() || unsafe { PQsetnonblocking(link.raw(), 1) } != 0 {
            let hint =
                "It is read as psql would read it, with the PG* variables, the password file and the service file.";
            return Err(
                Cause::Unreachable.error(format!("could not connect to the {side}: {}", link.complaint()), hint)
            );
        }
        // SAFETY: as above, and the receiver needs no argument.
        unsafe { PQsetNoticeReceiver(link.raw(), Some(hear), null_mut()) };
        Ok(link)
    }

    fn try_open(side: &'static str, parameters: Vec<(&str, &str)>, patience: Option<Duration>) -> Result<Link> {
        let (names, values): (Vec<_>, Vec<_>) = parameters.into_iter().unzip();
        let [names, values] = [names, values].map(|texts| texts.into_iter().map(c_string).collect::<Result<Vec<_>>>());
        let pointers = |texts: &[CString]| texts.iter().map(|text| text.as_ptr()).chain([null()]).collect::<Vec<_>>();
        let (names, values) = (names?, values?);
        // SAFETY: both lists end in NULL, and their strings outlive the call.
        let raw = unsafe { PQconnectdbParams(pointers(&names).as_ptr(), pointers(&values).as_ptr(), 1) };
        let raw = NonNull::new(raw).ok_or_else(|| Cause::Limit.error("out of memory", ""))?;
        Ok(Link { raw, side, patience: Cell::new(patience) })
    }

    fn raw(&self) -> *mut PGconn {
        self.raw.as_ptr()
    }

    pub fn is_open(&self) -> bool {
        // SAFETY: the connection is valid.
        unsafe { PQstatus(self.raw()) == ConnStatusType::CONNECTION_OK }
    }

    /// As `server_version_num`.
    pub fn version(&self) -> i32 {
        // SAFETY: the connection is valid.
        unsafe { PQserverVersion(self.raw()) }
    }

    fn complaint(&self) -> String {
        // SAFETY: the connection is valid, and its message is a C string.
        unsafe { text(PQerrorMessage(self.raw())) }.split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub fn lost(&self) -> Error {
        let message = format!("the connection to the {} was lost: {}", self.side, self.complaint());
        Cause::Disconnected.error(message, "Nothing was written. Check the server and the network, and run it again.")
    }

    fn expect(&self, status: c_int) -> Result<()> {
        if status == 1 { Ok(()) } else { Err(self.lost()) }
    }

    /// Waits until the server has sent something, or can also be sent more, and takes in what it has sent.
    fn wait(&self, also: i16) -> Result<()> {
        let since = Instant::now();
        // SAFETY: the connection is valid, here and below.
        let socket = unsafe { PQsocket(self.raw()) };
        while socket >= 0 && !is_ready(socket, libc::POLLIN | also) {
            interrupt::check()?;
            if let Some(patience) = self.patience.get().filter(|&patience| since.elapsed() > patience) {
                return Err(Cause::Disconnected.error(
                    format!("the {} has been silent for {:.0} seconds", self.side, patience.as_secs_f64()),
                    "Nothing was written. If it is only busy, or waits for a lock, raise --timeout.",
                ));
            }
        }
        interrupt::check()?;
        // SAFETY: as above.
        self.expect(unsafe { PQconsumeInput(self.raw()) })
    }

    fn flush(&self) -> Result<()> {
        loop {
            // SAFETY: the connection is valid.
            match unsafe { PQflush(self.raw()) } {
                0 => return Ok(()),
                1 => self.wait(libc::POLLOUT)?,
                _ => return Err(self.lost()),
            }
        }
    }

    /// Sends one statement, whose rows will be text unless `binary`. It cannot hold a second.
    fn queue(&self, sql: &str, binary: bool) -> Result<()> {
        let sql = c_string(sql)?;
        // SAFETY: the connection is valid, and there are no parameters.
        self.expect(unsafe {
            PQsendQueryParams(self.raw(), sql.as_ptr(), 0, null(), null(), null(), null(), binary.into())
        })
    }

    /// Sends statements in one message. The answers of each end in `None`, and those of all in [`Status::Done`].
    pub fn send(&self, statements: &[&str], binary: bool) -> Result<()> {
        // SAFETY: the connection is valid, here and below.
        self.expect(unsafe { PQenterPipelineMode(self.raw()) })?;
        statements.iter().try_for_each(|sql| self.queue(sql, binary))?;
        // SAFETY: as above.
        self.expect(unsafe { PQpipelineSync(self.raw()) })?;
        self.flush()
    }

    /// Has the statement whose answers come next give its rows one at a time.
    pub fn stream_rows(&self) {
        // SAFETY: the connection is valid. This fails only for a statement that was skipped, and has no rows.
        unsafe { PQsetSingleRowMode(self.raw()) };
    }

    pub fn next(&self) -> Result<Option<Answer>> {
        // SAFETY: the connection is valid, here and below.
        while unsafe { PQisBusy(self.raw()) } == 1 {
            self.wait(0)?;
        }
        // SAFETY: as above. The result is ours to free.
        let answer = unsafe { Answer::own(PQgetResult(self.raw())) };
        if self.is_open() { Ok(answer) } else { Err(self.lost()) }
    }

    fn cancel(&self) {
        let since = Instant::now();
        // SAFETY: the connection is valid, and so is the request until it is finished.
        unsafe {
            let request = PQcancelCreate(self.raw());
            let mut events = (!request.is_null() && PQcancelStart(request) == 1).then_some(libc::POLLOUT);
            while let Some(awaited) = events.filter(|_| since.elapsed() < CANCELLING) {
                if is_ready(PQcancelSocket(request), awaited) {
                    events = match PQcancelPoll(request) {
                        PostgresPollingStatusType::PGRES_POLLING_READING => Some(libc::POLLIN),
                        PostgresPollingStatusType::PGRES_POLLING_WRITING => Some(libc::POLLOUT),
                        _ => None,
                    };
                }
            }
            PQcancelFinish(request);
        }
    }
}

impl Drop for Link {
    /// A server does not notice that we have gone until its query ends, so that is cancelled.
    fn drop(&mut self) {
        // SAFETY: the connection is valid, and is not used again.
        unsafe {
            if PQtransactionStatus(self.raw()) == PGTransactionStatusType::PQTRANS_ACTIVE {
                self.cancel();
            }
            PQfinish(self.raw());
        }
    }
}
