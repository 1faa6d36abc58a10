//! A relation as the core needs it: what its columns mean, and whether another side's correspond.

mod advice;
mod arguments;
mod catalog;
mod completion;
mod copying;
mod derived;
mod description;
mod dialect;
mod distribution;
pub mod given;
mod lists;
mod matching;
pub mod meaning;
mod named;
mod opening;
mod outlines;
mod reach;
mod refusals;
mod remote;
mod worker_settings;

pub use advice::{Advice, Ties};
pub use arguments::Arguments;
pub use catalog::{Attribute, KINDS_HINT, Leaf, Relation};
pub use completion::Completion;
pub use derived::Derived;
pub use description::{Description, Recheck, StoredPart, no_tolerance};
pub use dialect::Dialect;
pub use distribution::{Distribution, Route};
pub use lists::{Clause, Fold, Handling, fold_in_utf8, names};
pub use matching::Side;
pub use opening::{Offer, Opened, Terms, no_remote_table};
pub use outlines::Outlines;
pub use reach::{Extent, ForeignTable, REACH};
pub use remote::{Remote, await_changes, await_shards, lock};
