//! Seeded tests of the core against brute force, with both sides in one process.

mod close_rows;
mod fixture;
mod golden;
mod hostile;
mod live;
mod numbers;
mod parts;
mod shortlists;
mod sketch;
mod tamper;
mod tracking;
mod world;
mod wrapping;
