//! Rows in the SQL of a stock server: whole, as the native scan would give them, and as text to hash.
//!
//! A filter runs in the same query under the caller's settings, so nothing here depends on any but [`SETTINGS`].

mod fields;
mod format;
mod parts;
mod sql;
mod vectors;

pub use fields::{Grade, field_text, field_texts};
pub use format::RowFormat;
pub use parts::{frame_text, opaque_text, value_text};
pub(crate) use sql::ONCE;

/// What a statement must run under: the shortest floats that are exact, and bytes in hex.
pub const SETTINGS: [(&str, &str); 2] = [("extra_float_digits", "1"), ("bytea_output", "hex")];
