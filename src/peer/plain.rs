//! Plain SQL on another server, which needs nothing installed there.

use recon_core::{Error, Result};
use serde::de::DeserializeOwned;

use super::{Connection, Peer};
use crate::pg::datum::{self, c_string, from_c_string};

/// Text as an SQL literal, which reads the same whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    // SAFETY: C strings in and out.
    unsafe { from_c_string(pgrx::pg_sys::quote_literal_cstr(c_string(text))) }
}

impl Connection {
    /// The value of the last statement that was sent, as JSON.
    pub fn receive_json<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut last = String::new();
        self.receive(&mut |value| last = datum::to_string(value))?;
        serde_json::from_str(&last).map_err(|_| Error::protocol("a foreign server's answer is malformed"))
    }
}

impl Peer {
    /// For SQL between two requests. It runs in the peer's snapshot, and under the locks that the peer holds.
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.connection
    }
}
