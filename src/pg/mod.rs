//! Thin wrappers over PostgreSQL's C interface, so that the rest of the extension is mostly safe Rust.

pub mod call;
pub mod datum;
pub mod error;
pub mod scope;
pub mod spi;
pub mod store;

pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

/// An identifier for a message, quoted only where SQL would need it.
pub fn show(name: &str) -> String {
    // SAFETY: C strings in and out.
    unsafe { datum::from_c_string(pgrx::pg_sys::quote_identifier(datum::c_string(name))) }
}

/// An identifier as SQL.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
