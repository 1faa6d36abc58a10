//! Puts a limit on how long dblink waits to connect. A foreign server's name takes no added options.

use std::time::Duration;

pub use implementation::Deadline;

/// How long to wait when neither the connection string nor `recon.peer_timeout` says less.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// Here dblink blocks in libpq, where only libpq's own timeout can end the wait.
#[cfg(feature = "pg15")]
mod implementation {
    use std::ffi::OsString;
    use std::time::Duration;

    const VARIABLE: &str = "PGCONNECT_TIMEOUT";

    pub struct Deadline(Option<OsString>);

    impl Deadline {
        pub fn after(mut wait: Duration) -> Deadline {
            let before = std::env::var_os(VARIABLE);
            // SAFETY: a backend has one thread, so nothing reads the global or the environment meanwhile.
            unsafe {
                if pgrx::pg_sys::StatementTimeout > 0 {
                    wait = wait.min(Duration::from_millis(pgrx::pg_sys::StatementTimeout as u64));
                }
                std::env::set_var(VARIABLE, wait.as_secs().max(2).to_string());
            }
            Deadline(before)
        }

        /// Whether it was this deadline that cancelled the statement.
        pub fn cancelled(&self) -> bool {
            false
        }
    }

    impl Drop for Deadline {
        fn drop(&mut self) {
            // SAFETY: as above.
            unsafe {
                match &self.0 {
                    Some(before) => std::env::set_var(VARIABLE, before),
                    None => std::env::remove_var(VARIABLE),
                }
            }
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
    }

    /// Any id from `USER_TIMEOUT` up asks for a free one.
    const ANY_FREE_ID: c_int = c_int::MAX;

    static FIRED: AtomicBool = AtomicBool::new(false);

    /// Runs in a signal handler, whose caller then sets the latch.
    unsafe extern "C" fn fire() {
        FIRED.store(true, SeqCst);
        // SAFETY: these flags are made to be set from signal handlers.
        unsafe { (pg_sys::QueryCancelPending, pg_sys::InterruptPending) = (1, 1) };
    }

    pub struct Deadline(c_int);

    impl Deadline {
        pub fn after(wait: Duration) -> Deadline {
            static ID: OnceLock<c_int> = OnceLock::new();
            FIRED.store(false, SeqCst);
            // SAFETY: the handler only sets flags, and the timer is disabled on drop.
            unsafe {
                let id = *ID.get_or_init(|| RegisterTimeout(ANY_FREE_ID, fire));
                enable_timeout_after(id, wait.as_millis().min(c_int::MAX as u128) as c_int);
                Deadline(id)
            }
        }

        /// Whether it was this deadline that cancelled the statement.
        pub fn cancelled(&self) -> bool {
            FIRED.load(SeqCst)
        }
    }

    impl Drop for Deadline {
        fn drop(&mut self) {
            // SAFETY: the id is registered. A cancel that the timer asked for too late is withdrawn.
            unsafe {
                disable_timeout(self.0, false);
                if self.cancelled() {
                    pg_sys::QueryCancelPending = 0;
                }
            }
        }
    }
}
