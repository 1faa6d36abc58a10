//! Thin wrappers over PostgreSQL's C interface, so that the rest of the extension is mostly safe Rust.

pub mod backend;
pub mod call;
pub mod datum;
pub mod error;
pub mod expanded;
pub mod heap;
pub mod scope;
mod signature;
pub mod spi;
pub mod store;

pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}
