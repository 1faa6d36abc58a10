//! Gives the rows of a difference what their source left out, so that they can be shown and written as local ones.

use recon_core::difference::Difference;
use recon_core::row::Row;
use recon_sql::quote;

use crate::table::{Description, Scanner};
use crate::types::frame::Framing;
use crate::types::storage::spelling;

/// For each part its framing, and the SRID for a point that is only coordinates.
pub struct Completion(Vec<(Option<Framing>, Option<u32>)>);

impl Completion {
    /// For rows that are not to be written.
    pub fn without_table(framing: Option<Framing>) -> Completion {
        Completion(vec![(framing, None)])
    }

    /// For rows from a source that says all that the description compares. If that is not their SRID, points take the
    /// column's, or that of a row that is there.
    pub fn new(description: &Description) -> Completion {
        let parts = description.parts().enumerate().map(|(index, part)| {
            let is_told = part.framing.is_some_and(|framing| framing.traits.referenced);
            (part.framing, (!is_told).then(|| local_srid(description, index)).flatten())
        });
        Completion(parts.collect())
    }

    /// For rows of one part that may have come without a frame. `srid` is that of their points, if it is known.
    pub fn of_unframed(description: &Description, srid: Option<u32>) -> Completion {
        let srid = srid.filter(|_| description.storage.has_srids()).or_else(|| local_srid(description, 0));
        Completion(vec![(description.framing, srid)])
    }

    pub fn row(&self, row: &mut Row<'static>) {
        for ((framing, srid), vector) in self.0.iter().zip(row.vectors_mut()) {
            if let Some(srid) = srid.filter(|_| vector.spelling.is_empty() && !vector.coords.is_empty()) {
                vector.spelling = spelling::of_srid(srid).to_vec().into();
            }
            framing.iter().for_each(|framing| framing.apply(vector));
        }
    }

    pub fn difference(&self, difference: &mut Difference) {
        difference.rows_mut().for_each(|row| self.row(row));
    }
}

fn local_srid(description: &Description, index: usize) -> Option<u32> {
    let part = description.parts().nth(index).filter(|part| part.storage.has_srids())?;
    part.storage.declared_srid().or_else(|| {
        let condition = format!("{} IS NOT NULL", quote(&part.columns[0]));
        spelling::srid(Scanner::new(description, "local", false).any_row(&condition)?.vectors().nth(index)?)
    })
}
