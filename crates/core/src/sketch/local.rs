//! How decoding looks up the local rows that a sketch has named.

use super::Plan;
use crate::Result;
use crate::difference::Found;

pub trait Local {
    /// Each local row's id in a layer, followed by its mark if it has one.
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>>;

    /// The local rows that have one of `ids` in a layer. Of a great many with one id, some may be left out.
    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<Found>>;
}

/// No decode takes more rows than this from one id.
pub(crate) fn most_rows_of_an_id(plan: &Plan) -> usize {
    plan.room + 1024
}
