//! Puts a limit on how long dblink waits to connect. A foreign server's name takes no added options.

use std::ffi::{OsStr, OsString};
use std::time::Duration;

pub use implementation::Deadline;

/// How long to wait when neither the connection string nor `recon.peer_timeout` says less.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// One of libpq's environment variables, which is put back on drop.
pub struct Variable(&'static str, Option<OsString>);

impl Variable {
    pub fn set(name: &'static str, value: Option<&OsStr>) -> Variable {
        let before = Variable(name, std::env::var_os(name));
        before.assign(value);
        before
    }

    fn assign(&self, value: Option<&OsStr>) {
        // SAFETY: a backend has one thread, so nothing reads the environment meanwhile.
        unsafe {
            match value {
                Some(value) => std::env::set_var(self.0, value),
                None => std::env::remove_var(self.0),
            }
        }
    }
}

impl Drop for Variable {
    fn drop(&mut self) {
        self.assign(self.1.as_deref());
    }
}

/// Here dblink blocks in libpq, where only libpq's own timeout can end the wait.
#[cfg(feature = "pg15")]
mod implementation {
    use std::time::Duration;

    use super::Variable;

    pub struct Deadline {
        _timeout: Variable,
    }

    impl Deadline {
        pub fn after(mut wait: Duration) -> Deadline {
            // SAFETY: a backend reads its own global.
            if let milliseconds @ 1.. = unsafe { pgrx::pg_sys::StatementTimeout } {
                wait = wait.min(Duration::from_millis(milliseconds as u64));
            }
            let seconds = wait.as_secs().max(2).to_string();
            Deadline { _timeout: Variable::set("PGCONNECT_TIMEOUT", Some(seconds.as_ref())) }
        }

        /// Whether it was this deadline that cancelled the statement.
        pub fn cancelled(&self) -> bool {
            false
        }
    }
}

/// Here dblink waits on the latch and ignores libpq's timeout, so a timer cancels the wait.
#[cfg(not(feature = "pg15"))]
mod implementation {
    use std::ffi::c_int;
    use std::sync::OnceLock;
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::time::Duration;

    use pgrx::pg_sys;

    unsafe extern "C-unwind" {
        fn RegisterTimeout(id: c_int, handler: unsafe extern "C" fn()) -> c_int;
        fn enable_timeout_after(id: c_int, milliseconds: c_int);
        fn disable_timeout(id: c_int, keep_indicator: bool);
        fn get_timeout_active(id: c_int) -> bool;
    }

    /// Any id from `USER_TIMEOUT` up asks for a free one.
    const ANY_FREE_ID: c_int = c_int::MAX;

    /// Its place in the enum `TimeoutId`.
    const STATEMENT_TIMEOUT: c_int = 3;

    static FIRED: AtomicBool = AtomicBool::new(false);

    /// Runs in a signal handler, whose caller then sets the latch.
    unsafe extern "C" fn fire() {
        // SAFETY: these flags are made to be used from signal handlers. A cancel that is pending stays the user's.
        unsafe {
            FIRED.store(pg_sys::QueryCancelPending == 0, SeqCst);
            (pg_sys::QueryCancelPending, pg_sys::InterruptPending) = (1, 1);
        }
    }

    fn statement_is_timed() -> bool {
        // SAFETY: the id is one of PostgreSQL's own.
        unsafe { get_timeout_active(STATEMENT_TIMEOUT) }
    }

    pub struct Deadline {
        id: c_int,
        statement_was_timed: bool,
    }

    impl Deadline {
        pub fn after(wait: Duration) -> Deadline {
            static ID: OnceLock<c_int> = OnceLock::new();
            FIRED.store(false, SeqCst);
            // SAFETY: the handler only sets flags, and the timer is disabled on drop.
            unsafe {
                let id = *ID.get_or_init(|| RegisterTimeout(ANY_FREE_ID, fire));
                enable_timeout_after(id, wait.as_millis().min(c_int::MAX as u128) as c_int);
                Deadline { id, statement_was_timed: statement_is_timed() }
            }
        }

        /// Whether it was this deadline that cancelled the statement, and not `statement_timeout` at the same moment.
        pub fn cancelled(&self) -> bool {
            FIRED.load(SeqCst) && statement_is_timed() == self.statement_was_timed
        }
    }

    impl Drop for Deadline {
        fn drop(&mut self) {
            // SAFETY: the id is registered. A cancel that the timer asked for too late is withdrawn.
            unsafe {
                disable_timeout(self.id, false);
                if self.cancelled() {
                    pg_sys::QueryCancelPending = 0;
                }
            }
        }
    }
}
