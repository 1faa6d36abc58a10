//! A relation as the core needs it: what its columns mean, and how to scan it.

mod advice;
mod arguments;
mod catalog;
mod codec;
mod description;
mod dialect;
pub mod given;
mod lists;
mod matching;
mod refusals;
mod row_security;
mod scan;
mod snapshot;
mod task;
pub mod tree;

pub use advice::Advice;
pub use arguments::{Arguments, identifiers};
pub use catalog::{Attribute, Leaf, Relation};
pub use codec::RowCodec;
pub use description::{Description, no_tolerance};
pub use dialect::Dialect;
pub use lists::Handling;
pub use matching::Side;
pub use scan::Scanner;
pub use snapshot::{Outlines, SNAPSHOT_TRIES, with_table};
pub use task::{FINGERPRINT_SEED, Intake, MOST_DIRECTORY_ROWS, Sketched, Spec, Task, misuse, unpack_address};
