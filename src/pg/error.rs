//! The one place where errors become SQLSTATE, message and hint, and where they cross between C and Rust.
//!
//! pgrx rebuilds a PostgreSQL error from a few of its fields. Errors from users' constraints, triggers and peers must
//! keep all of theirs, so those unwind through Rust as a [`Thrown`] that holds the original.

use std::any::Any;
use std::ffi::{c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::{self, ErrorData, panic::CaughtError};
use recon_core::Error;

use super::datum::{c_string, from_c_string};
use super::scope::in_context;

mod raw {
    // Declared again because pgrx's wrappers would catch what these throw.
    unsafe extern "C-unwind" {
        pub fn ReThrowError(error: *mut super::ErrorData) -> !;
        pub fn ThrowErrorData(error: *mut super::ErrorData);
    }
}

/// An error of PostgreSQL's on its way up through Rust. It lives in the transaction's memory.
pub struct Thrown(*mut ErrorData);

// SAFETY: a panic's payload must be `Send`, but a backend has one thread, so it is never sent.
unsafe impl Send for Thrown {}

impl Thrown {
    fn data(&self) -> &ErrorData {
        // SAFETY: the pointer is from `CopyErrorData` or `error_data`, in memory that outlives the call.
        unsafe { &*self.0 }
    }

    pub fn sqlstate(&self) -> String {
        (0..5).map(|index| char::from(b'0' + (self.data().sqlerrcode >> (6 * index) & 0x3f) as u8)).collect()
    }

    pub fn message(&self) -> String {
        // SAFETY: an error's texts are C strings or null.
        unsafe { from_c_string(self.data().message) }
    }

    pub fn detail(&self) -> String {
        // SAFETY: as above.
        unsafe { from_c_string(self.data().detail) }
    }

    pub fn hint(&self) -> String {
        // SAFETY: as above.
        unsafe { from_c_string(self.data().hint) }
    }

    /// Whether the user or a timeout cancelled the statement, which nothing may swallow.
    pub fn is_cancel(&self) -> bool {
        self.sqlstate() == "57014"
    }

    /// Gives it a hint, if it has none.
    pub fn or_hint(self, hint: &str) -> Thrown {
        if self.data().hint.is_null() {
            let hint = in_transaction_memory(|| c_string(hint));
            // SAFETY: see `data`; nothing else refers to the error.
            unsafe { (*self.0).hint = hint };
        }
        self
    }

    pub fn rethrow(self) -> ! {
        resume_unwind(Box::new(self))
    }
}

fn in_transaction_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: a backend reads its own globals, and the top context is there when no transaction's is.
    let context = unsafe {
        if pg_sys::TopTransactionContext.is_null() { pg_sys::TopMemoryContext } else { pg_sys::TopTransactionContext }
    };
    in_context(context, work)
}

fn error_data(level: u32, sqlstate: &str, message: &str, hint: &str) -> *mut ErrorData {
    // A message may quote a sketch or a peer, whose text need not fit this database's encoding.
    let text = |text: &str| -> *mut c_char {
        let plain = |c: char| c.is_ascii() || super::datum::is_utf8_database();
        let escaped =
            text.chars().map(|c| if c != '\0' && plain(c) { c.to_string() } else { c.escape_unicode().to_string() });
        c_string(&escaped.collect::<String>())
    };
    in_transaction_memory(|| {
        let data = ErrorData {
            elevel: level as c_int,
            sqlerrcode: sqlstate.bytes().rev().fold(0, |code, digit| code << 6 | c_int::from(digit - b'0')),
            message: text(message),
            hint: if hint.is_empty() { std::ptr::null_mut() } else { text(hint) },
            ..ErrorData::default()
        };
        super::datum::allocate(data)
    })
}

/// Ends the call with an error.
pub fn raise(error: Error) -> ! {
    resume_unwind(Box::new(error))
}

pub trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T> OrRaise<T> for recon_core::Result<T> {
    #[inline]
    fn or_raise(self) -> T {
        self.unwrap_or_else(|error| raise(error))
    }
}

pub fn warning(message: &str, hint: &str) {
    // SAFETY: the error data is complete, and below ERROR the call returns.
    unsafe { pg_sys::ThrowErrorData(error_data(pg_sys::WARNING, "01000", message, hint)) }
}

pub fn notice(message: &str, hint: &str) {
    // SAFETY: as above.
    unsafe { pg_sys::ThrowErrorData(error_data(pg_sys::NOTICE, "00000", message, hint)) }
}

/// Runs Rust code that C has called, and turns whatever unwinds out of it into a PostgreSQL error.
#[inline]
pub fn entry<T>(work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| throw(payload))
}

#[cold]
fn throw(payload: Box<dyn Any + Send>) -> ! {
    // SAFETY: each jump leaves only frames that own nothing: the payload is consumed before it.
    unsafe {
        let (data, is_original) = pg_sys::panic::pgrx_extern_c_guard(|| match payload.downcast::<Thrown>() {
            Ok(thrown) => (thrown.0, true),
            Err(payload) => match payload.downcast::<Error>() {
                Ok(error) => (error_data(pg_sys::PGERROR, error.cause.sqlstate(), &error.message, &error.hint), false),
                Err(payload) => resume_unwind(payload),
            },
        });
        if !is_original {
            raw::ThrowErrorData(data);
        }
        raw::ReThrowError(data)
    }
}

/// Calls a C function, and unwinds with the whole of any error that it throws.
///
/// # Safety
/// `call` must own nothing that needs dropping, as an error jumps out of it.
pub unsafe fn intact(call: impl FnOnce() -> c_int) -> c_int {
    // SAFETY: this is PG_TRY and PG_CATCH: the handler stack is put back on both ways out.
    unsafe {
        let saved = (pg_sys::PG_exception_stack, pg_sys::error_context_stack, pg_sys::CurrentMemoryContext);
        let mut result = 0;
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result = call();
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (saved.0, saved.1);
        if jumped == 0 {
            return result;
        }
        pg_sys::CurrentMemoryContext = saved.2;
        let data = in_transaction_memory(|| pg_sys::CopyErrorData());
        pg_sys::FlushErrorState();
        Thrown(data).rethrow()
    }
}

/// Runs `work`, and lets `reword` replace an error of PostgreSQL's with one of ours. The error still ends the call.
pub fn reworded<T>(work: impl FnOnce() -> T, reword: impl FnOnce(&Thrown) -> Option<Error>) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| match payload.downcast_ref().and_then(reword) {
        Some(error) => raise(error),
        None => resume_unwind(payload),
    })
}

/// Before PostgreSQL 17, no subtransaction can begin while a parallel query runs.
pub fn can_attempt() -> bool {
    // SAFETY: it reads the state of the transaction.
    pg_sys::PG_MAJORVERSION_NUM >= 17 || !unsafe { pg_sys::IsInParallelMode() }
}

/// Runs `work` in a subtransaction, which an error rolls back.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Thrown> {
    // SAFETY: this is how PL/pgSQL runs a block with an EXCEPTION clause.
    let outcome = unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = catch_unwind(AssertUnwindSafe(work));
        match outcome {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        outcome
    };
    outcome.map_err(|payload| {
        if let Some(error) = payload.downcast_ref::<Error>() {
            return Thrown(error_data(pg_sys::PGERROR, error.cause.sqlstate(), &error.message, &error.hint))
                .for_client();
        }
        if let Some(CaughtError::PostgresError(report)) = payload.downcast_ref::<CaughtError>() {
            let data = error_data(pg_sys::PGERROR, "XX000", report.message(), report.hint().unwrap_or_default());
            // SAFETY: the error data was just made.
            unsafe { (*data).sqlerrcode = report.sql_error_code() as c_int };
            return Thrown(data).for_client();
        }
        payload.downcast::<Thrown>().map_or_else(|payload| resume_unwind(payload), |thrown| *thrown)
    })
}

impl Thrown {
    /// Fills in what `errstart` would have, so that the error can be rethrown.
    fn for_client(self) -> Thrown {
        // SAFETY: see `data`; nothing else refers to the error.
        unsafe { ((*self.0).output_to_client, (*self.0).output_to_server) = (true, true) };
        self
    }
}
