//! Ctrl-C, and its like. The run stops at its next wait or long loop, and dropping a connection cancels its query.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};

use recon_core::error::Cause;
use recon_core::{Error, Result};

static IS_ASKED: AtomicBool = AtomicBool::new(false);

extern "C" fn note(_: libc::c_int) {
    IS_ASKED.store(true, Ordering::Relaxed);
}

/// From here on, a first signal stops the run in good order. A second ends the process.
pub fn listen() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: zeros are a valid action, and the handler only stores to an atomic.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (note as *const () as usize, libc::SA_RESETHAND);
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
    recon_core::interrupt::install(|| check().unwrap_or_else(|error| resume_unwind(Box::new(error))));
}

pub fn check() -> Result<()> {
    match IS_ASKED.load(Ordering::Relaxed) {
        true => Err(Cause::Server(*b"57014").error("interrupted", "Nothing was written.")),
        false => Ok(()),
    }
}

/// The core's loops stop by unwinding. This makes an error of that, and of a panic, whose message has been printed.
pub fn catching<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|thrown| {
        let fault = || Cause::Server(*b"XX000").error("an internal error", "Please report it, with the lines above.");
        Err(thrown.downcast::<Error>().map_or_else(|_| fault(), |error| *error))
    })
}
