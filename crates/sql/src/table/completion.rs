//! Gives the rows of a difference what their source left out, so that they can be shown and written as local ones.

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::row::Row;

use super::{Description, StoredPart};
use crate::connection::Returns;
use crate::types::frame::Framing;
use crate::types::geometry::GeoPoint;
use crate::types::storage::spelling;
use crate::{Connection, Statement, quote};

/// For each part its framing, and the SRID for a point that is only coordinates.
pub struct Completion(Vec<(Option<Framing>, Option<u32>)>);

impl Completion {
    /// For rows that are not to be written.
    pub fn without_table(framing: Option<Framing>) -> Completion {
        Completion(vec![(framing, None)])
    }

    /// For rows from a source that says all that the description compares. If that is not their SRID, points take the
    /// column's, or that of a row that is there.
    pub fn new(connection: &dyn Connection, description: &Description) -> Result<Completion> {
        let parts = description.parts().map(|part| {
            let is_told = part.framing.is_some_and(|framing| framing.traits.referenced);
            Ok((part.framing, if is_told { None } else { local_srid(connection, description, &part)? }))
        });
        parts.collect::<Result<_>>().map(Completion)
    }

    /// For rows of one part that may have come without a frame. `srid` is that of their points, if it is known.
    pub fn of_unframed(
        connection: &dyn Connection,
        description: &Description,
        srid: Option<u32>,
    ) -> Result<Completion> {
        let srid = match (srid.filter(|_| description.storage.has_srids()), description.parts().next()) {
            (None, Some(first)) => local_srid(connection, description, &first)?,
            (srid, _) => srid,
        };
        Ok(Completion(vec![(description.framing, srid)]))
    }

    /// Gives each vector of the row its SRID, if it lacks one, and its frame.
    pub fn row(&self, row: &mut Row<'static>) {
        for ((framing, srid), vector) in self.0.iter().zip(row.vectors_mut()) {
            if let Some(srid) = srid.filter(|_| vector.spelling.is_empty() && !vector.coords.is_empty()) {
                vector.spelling = spelling::of_srid(srid).to_vec().into();
            }
            framing.iter().for_each(|framing| framing.apply(vector));
        }
    }

    /// The same for the rows of a difference.
    pub fn difference(&self, difference: &mut Difference) {
        difference.rows_mut().for_each(|row| self.row(row));
    }
}

fn local_srid(connection: &dyn Connection, description: &Description, part: &StoredPart<'_>) -> Result<Option<u32>> {
    let mut srid = part.storage.declared_srid();
    if srid.is_none() && part.storage.has_srids() {
        let (column, table) = (quote(&part.columns[0]), description.relation.sql());
        // Twelve bytes come before the value in the binary form of a row.
        let sql = format!(
            "SELECT pg_catalog.substr(pg_catalog.record_send(ROW({column})), 13) FROM {table} WHERE {column} IS NOT NULL LIMIT 1"
        );
        connection.each(&Statement::read(sql).returning(Returns::Bytes), &mut |bytes| {
            srid = GeoPoint::read(bytes).map(|point| point.srid);
            Ok(())
        })?;
    }
    Ok(srid)
}
