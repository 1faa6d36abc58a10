//! What we say to any PostgreSQL server, whichever [`Connection`] carries it. Nothing here needs a backend.

#![forbid(unsafe_code)]

pub mod connection;
mod quoting;
pub mod repair;
pub mod report;
pub mod stock;
pub mod table;
pub mod types;

pub use connection::{Connection, Failure, Parameter, Statement};
pub use quoting::{literal, quote, show};
