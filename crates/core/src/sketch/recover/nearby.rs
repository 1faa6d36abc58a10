//! Looks up the local rows near some points.

use ahash::AHashSet;

use super::{Attempt, Recovery, Setback};
use crate::difference::Found;
use crate::interrupt;
use crate::row::Row;
use crate::sketch::index::RowIndex;
use crate::sketch::region::{MarkSearch, marked};
use crate::sketch::ruler::Ruler;

/// Rows are fetched, and kept, up to about this many numbers at a time: 64 MB.
const MOST_NUMBERS: usize = 8 << 20;

/// What a row costs beside its vector, in numbers.
const ROW_NUMBERS: usize = 32;

/// A search takes about a kilobyte for each.
const MOST_BALLS: usize = 1 << 16;

/// A ball reaches a tolerance and two cells, unless the tolerance is past the largest radius.
const MOST_RADII: f64 = 4.0;

/// A row, and the distance around it that is to be searched.
pub struct Ball {
    pub centre: Row<'static>,
    pub reach: f64,
}

/// How many rows like this one may be held.
pub fn most_rows(row: &Row<'_>) -> usize {
    let numbers = row.vector.coords.len() / if row.vector.coords.is_bits() { u64::BITS as usize } else { 1 };
    MOST_NUMBERS / (numbers + ROW_NUMBERS + row.record.len() / size_of::<u64>())
}

impl Recovery<'_, '_, '_> {
    /// Each cell that has a local row in one of `balls` and is not among `seen`, with all of its local rows. `marks`
    /// are the table's ids and marks.
    pub(super) fn nearby(
        &mut self,
        balls: &[Ball],
        marks: &[u64],
        seen: &AHashSet<u64>,
    ) -> Attempt<Vec<(u64, Vec<Found>)>> {
        let (ruler, layout) = (Ruler(self.plan.space), self.context.layout);
        let (mut search, mut everywhere) = (MarkSearch::default(), balls.len() > MOST_BALLS);
        for ball in balls {
            interrupt::check();
            everywhere |= self.plan.embedder().is_outsized(&ball.centre.vector.coords)
                || ruler.0.metric.to_embedded(ball.reach) > MOST_RADII * ruler.0.radius();
            if !everywhere {
                self.encoder.name(&ball.centre);
                self.encoder.site(&ball.centre, layout).iter().for_each(|site| search.add(site, ball.reach, ruler.0));
            }
        }
        let mut wanted = Vec::new();
        for (row, (id, mark)) in marked(marks).enumerate() {
            if row % interrupt::INTERVAL == 0 {
                interrupt::check();
            }
            if (everywhere || mark.is_none_or(|mark| search.admits(mark))) && !seen.contains(&id) {
                wanted.push(id);
            }
        }
        wanted.sort_unstable();

        let index = RowIndex::new(balls.iter().map(|ball| &ball.centre), layout, ruler.0.metric);
        let farthest = balls.iter().fold(0.0, |farthest, ball| ball.reach.max(farthest));
        let most = balls.iter().map(|ball| most_rows(&ball.centre)).min().unwrap_or(0).max(1);
        let (mut cells, mut kept, mut rest) = (Vec::new(), 0, &wanted[..]);
        while !rest.is_empty() {
            // A batch ends where a cell does.
            let last = rest[most.min(rest.len()) - 1];
            let batch;
            (batch, rest) = rest.split_at(rest.partition_point(|&id| id <= last));
            for (id, mut rows) in self.local_rows(batch)? {
                interrupt::check();
                rows.iter_mut().for_each(|found| self.context.complete(&mut found.row));
                // Rows that were left out are within the tolerance of those that were not.
                let unseen = if self.partial.contains(&id) { ruler.cell() } else { 0.0 };
                let is_near = |found: &Found| {
                    index.around(&found.row, ruler.widen(farthest, unseen)).any(|ball| {
                        let (centre, row) = (&balls[ball].centre, &found.row);
                        let gap = self.context.unrounded_gap(centre, row);
                        let gap = gap.or_else(|| ruler.0.metric.between(&centre.vector, &row.vector));
                        gap.is_some_and(|gap| gap <= ruler.widen(balls[ball].reach, unseen))
                    })
                };
                if rows.iter().any(is_near) {
                    kept += rows.len();
                    cells.push((id, rows));
                }
            }
            if kept > most {
                return Err(Setback::Crowded);
            }
        }
        Ok(cells)
    }
}
