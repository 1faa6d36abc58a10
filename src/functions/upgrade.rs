//! `recon._as_administrator`, which exists only while the upgrade script runs.

use pgrx::pg_sys::{self, Datum};

use crate::pg::call::{Call, export};
use crate::pg::spi::Query;

export!(as_administrator);

/// Runs a GRANT or a REVOKE as if it were not in a script. In one, PostgreSQL takes all of the object's privileges for
/// the extension's own, and `pg_dump` would leave out those that the administrator has set.
fn as_administrator(call: Call) -> Option<Datum> {
    let command: String = call.get("command")?;
    // SAFETY: a backend has one thread. An error ends the script, and PostgreSQL then clears the flag itself.
    unsafe {
        let was = std::ptr::replace(&raw mut pg_sys::creating_extension, false);
        Query::write(&command, &[]).run();
        pg_sys::creating_extension = was;
    }
    None
}
