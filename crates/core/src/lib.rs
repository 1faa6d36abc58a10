//! The algorithms of robust_recon, after Mitzenmacher and Morgan, "Robust Set Reconciliation via Locality Sensitive
//! Hashing". Nothing here knows of SQL or does I/O: rows come from a [`table::Table`], messages go to a
//! [`live::Link`], and what comes out is [`difference::Difference`]s.

#![deny(unsafe_code)]

pub mod assignment;
pub mod canonical;
pub mod difference;
pub mod edition;
pub mod error;
mod exponents;
pub mod gauge;
pub mod iblt;
pub mod interrupt;
pub mod least_squares;
pub mod live;
pub mod lsh;
pub mod memory;
pub mod metric;
pub mod part;
pub mod random;
pub mod riblt;
pub mod row;
pub mod septets;
pub mod simd;
pub mod sketch;
pub mod space;
pub mod sparse;
pub mod summary;
pub mod table;
pub mod terms;
pub mod tracking;
pub mod vector;
pub mod wire;

pub use error::{Error, Result};
