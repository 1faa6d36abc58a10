//! The form in which a scan gives its rows, so that they compare with those of another server or of a sketch.

use recon_core::Result;
use recon_core::edition::Edition;
use recon_core::part::Part;
use recon_core::sketch::{Format, Shape};
use recon_core::wire::Reader;
use serde::{Deserialize, Serialize};

use crate::types::frame::Framing;

#[derive(Clone, Serialize, Deserialize)]
pub struct Dialect {
    pub edition: Edition,
    /// That of the first part. Protocol 1 and format 1 have no frames.
    pub framing: Option<Framing>,
    pub more: Vec<Part>,
    /// Whether vectors that are no part travel in binary. In protocol 1 and format 1 they are text.
    pub binary: bool,
}

impl Dialect {
    pub const FIRST: Dialect = Dialect { edition: Edition::First, framing: None, more: Vec::new(), binary: false };

    /// Reads the dialect that ends a message. 0.1.0 sends none.
    pub fn read_last(mut reader: Reader<'_>) -> Result<Dialect> {
        let dialect = if reader.rest().is_empty() { Dialect::FIRST } else { reader.value()? };
        reader.finish().map(|()| dialect)
    }

    /// For each part, whether its SRIDs are compared.
    pub fn srids(&self) -> Vec<bool> {
        let first = self.framing.is_some_and(|framing| framing.traits.referenced);
        [first].into_iter().chain(self.more.iter().map(|part| part.traits.referenced)).collect()
    }

    /// Compares a part's SRIDs only if the other side has them too.
    pub fn narrow_to(&mut self, srids: impl IntoIterator<Item = bool>) {
        let first = self.framing.iter_mut().map(|framing| &mut framing.traits);
        let all = first.chain(self.more.iter_mut().map(|part| &mut part.traits));
        all.zip(srids).for_each(|(traits, srids)| traits.referenced &= srids);
    }

    /// Puts in a shape what its serialised form leaves out, for a sketch of rows in this dialect.
    pub fn complete(&self, shape: &mut Shape) {
        shape.format = self.framing.map_or(Format::One, |framing| Format::Two(framing.traits));
        shape.origin.iter_mut().for_each(|origin| origin.layout.more.clone_from(&self.more));
    }
}
