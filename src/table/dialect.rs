//! The form in which a scan gives its rows, so that they compare with those of another server or of a sketch.

use recon_core::Result;
use recon_core::edition::Edition;
use recon_core::wire::Reader;
use serde::{Deserialize, Serialize};

use crate::types::frame::Framing;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Dialect {
    pub edition: Edition,
    /// Protocol 1 and format 1 have no frames.
    pub framing: Option<Framing>,
}

impl Dialect {
    pub const FIRST: Dialect = Dialect { edition: Edition::First, framing: None };

    /// Reads the dialect that ends a message. 0.1.0 sends none.
    pub fn read_last(mut reader: Reader<'_>) -> Result<Dialect> {
        let dialect = if reader.rest().is_empty() { Dialect::FIRST } else { reader.value()? };
        reader.finish().map(|()| dialect)
    }

    pub fn has_srids(&self) -> bool {
        self.framing.is_some_and(|framing| framing.srids)
    }

    /// Compares SRIDs only if the other side has them too.
    pub fn narrow_to(&mut self, srids: bool) {
        self.framing.iter_mut().for_each(|framing| framing.srids &= srids);
    }
}
