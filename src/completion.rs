//! Gives the vectors of a difference what their source left out, so that they can be shown and written as local ones.

use recon_core::difference::Difference;
use recon_core::vector::Vector;

use crate::pg::quote;
use crate::table::{Description, Scanner};
use crate::types::frame::Framing;
use crate::types::storage::spelling;

pub struct Completion {
    framing: Option<Framing>,
    /// For a point that is only coordinates.
    srid: Option<u32>,
}

impl Completion {
    /// For rows that are not to be written.
    pub fn without_table(framing: Framing) -> Completion {
        Completion { framing: Some(framing), srid: None }
    }

    /// For rows from a source that says all that the description compares. If that is not their SRID, points take the
    /// column's, or that of a row that is there.
    pub fn new(description: &Description) -> Completion {
        let needs_srid = description.storage.has_srids() && !description.dialect().has_srids();
        Completion { framing: description.framing, srid: needs_srid.then(|| local_srid(description)).flatten() }
    }

    /// For rows that may have come without a frame. `srid` is that of their points, if it is known.
    pub fn of_unframed(description: &Description, srid: Option<u32>) -> Completion {
        let srid = description.storage.has_srids().then(|| srid.or_else(|| local_srid(description))).flatten();
        Completion { framing: description.framing, srid }
    }

    pub fn vector(&self, vector: &mut Vector<'static>) {
        if let Some(srid) = self.srid.filter(|_| vector.spelling.is_empty() && !vector.coords.is_empty()) {
            vector.spelling = spelling::of_srid(srid).to_vec().into();
        }
        self.framing.iter().for_each(|framing| framing.apply(vector));
    }

    pub fn difference(&self, difference: &mut Difference) {
        difference.rows_mut().for_each(|row| self.vector(&mut row.vector));
    }
}

fn local_srid(description: &Description) -> Option<u32> {
    description.storage.declared_srid().or_else(|| {
        let condition = format!("{} IS NOT NULL", quote(&description.origin.vector[0]));
        spelling::srid(&Scanner::new(&description.unframed(), "local", false).any_row(&condition)?.vector)
    })
}
