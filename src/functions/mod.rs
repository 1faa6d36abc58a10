//! The functions that the install script declares, a group to a file.

mod aggregates;
mod decode;
mod emd;
mod internal;
mod live;
mod measure;
mod push;
mod run;
mod runs;
mod shortlist;
mod sketch_table;
mod sketch_type;
mod tracking;
mod unwrapping;
mod upgrade;

use recon_core::error::Cause;
use recon_core::{Error, Result};

use crate::pg::call::Call;

fn null_argument(name: &str, hint: &str) -> Error {
    Cause::Argument.error(format!("{name} is NULL"), hint)
}

/// The bytes of a sketch that must be there.
fn required_sketch<'c>(call: Call<'c>, name: &str) -> Result<&'c [u8]> {
    let hint = "recon.sketch_agg() returns NULL over no rows. To say that a table is empty, use coalesce(..., shape).";
    call.get(name).ok_or_else(|| null_argument("the sketch", hint))
}
