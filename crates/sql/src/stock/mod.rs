//! A live run in the SQL of a server that has nothing installed.
//!
//! Both sides run the same read-only queries. `sums` writes those that answer the core's questions, and `row` the
//! expressions for a whole row and for text to hash.

mod distant;
mod glance;
pub mod row;
mod rows;
mod run;
mod server;
mod shards;
mod sides;
mod sums;

pub use distant::Distant;
pub use run::{LocalRows, Stock};
pub use server::Server;
pub use shards::{Shards, holds_remainder};
