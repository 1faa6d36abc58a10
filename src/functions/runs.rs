//! `recon._runs`, which the view `recon.runs` reads.

use pgrx::pg_sys::Datum;

use crate::pg::call::{Call, export};

export!(runs);

fn runs(_: Call) -> Option<Datum> {
    crate::log::runs()
}
