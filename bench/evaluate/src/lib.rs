//! Measures the guarantees of "Robust Set Reconciliation via Locality Sensitive Hashing" on the core, beside
//! baselines. Each experiment returns plain records, from seeds alone; the Python beside it judges and draws them.

pub mod baselines;
pub mod cost;
pub mod data;
pub mod earth_movers;
pub mod gap;
pub mod hashes;
pub mod lower_bound;
pub mod riblt;
pub mod tables;
pub mod transport;
pub mod worst;
