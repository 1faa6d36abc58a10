//! Seeded tests of the core against brute force, with both sides in one process.

mod live;
mod parts;
mod sketch;
mod world;
