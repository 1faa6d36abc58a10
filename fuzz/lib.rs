//! The targets are those that the core's own tests run briefly.

#[path = "../crates/core/tests/suite/fixture.rs"]
mod fixture;
#[path = "../crates/core/tests/suite/tamper.rs"]
pub mod tamper;
#[path = "../src/functions/unwrapping.rs"]
pub mod unwrapping;
