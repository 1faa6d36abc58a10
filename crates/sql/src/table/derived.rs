//! Columns that this side fills in itself, and that a sketch carries all the same.
//!
//! Those that it generates from the parts are not compared. But the sketch's sums cover them, so rows that differ in them
//! are recovered, and then dropped.

use recon_core::difference::Difference;
use recon_core::error::Cause;
use recon_core::row::{Row, fields, put_field};
use recon_core::sketch::RowIndex;
use recon_core::space::Space;
use recon_core::{Error, Result, interrupt};

use super::description::is_in_part;
use super::given::{Ignores, the_columns};
use super::{Description, Handling};

/// Visits every local row, in the form that differences have.
pub type Scan<'s> = &'s mut dyn FnMut(&mut dyn FnMut(Row<'static>) -> Result<()>) -> Result<()>;

/// Rows, each after its place among the differences.
type Placed = Vec<(usize, Row<'static>)>;

/// Some of a description's exactly compared columns.
pub struct Derived<'a> {
    description: &'a Description,
    /// Indexes into the layout's `others`.
    columns: Vec<usize>,
}

impl<'a> Derived<'a> {
    /// `exact` is whether the first part's tolerance is 0.
    pub fn in_sketch(description: &'a Description, exact: bool) -> Derived<'a> {
        let Description { relation, origin, .. } = description;
        let is_exact = exact && origin.layout.more.iter().all(|part| part.space.tolerance.is_exact());
        let columns = (0..origin.layout.others.len()).filter(|&index| {
            let own = relation.column(&origin.layout.others[index].name);
            !is_exact && own.is_some_and(|own| own.is_generated_from(|source| is_in_part(origin, source)))
        });
        Derived { description, columns: columns.collect() }
    }

    /// Whether there is no such column.
    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }

    /// Whether the field at this index of a record is one of them.
    pub fn has(&self, field: usize) -> bool {
        field.checked_sub(self.description.layout().key.len()).is_some_and(|other| self.columns.contains(&other))
    }

    /// The row with NULL in these columns.
    pub fn blank(&self, row: Row<'static>) -> Row<'static> {
        let mut record = Vec::new();
        fields(&row.record).enumerate().for_each(|(at, field)| put_field(&mut record, field.filter(|_| !self.has(at))));
        Row { record: record.into(), ..row }
    }

    /// Adds to a failure for want of capacity that these columns may have taken it. `uncarried` is the sketch's.
    pub fn blame(&self, error: Error, uncarried: &[String]) -> Error {
        if error.cause != Cause::Limit || self.is_empty() {
            return error;
        }
        let hint = format!(
            "The sketch carries {}, which this side generates from the vector, and rows that differ there use capacity: \
             make it with {}. {}",
            the_columns(&self.names()),
            self.ignoring(uncarried),
            error.hint
        );
        Error { hint, ..error }
    }

    /// Takes these columns out of the differences. `first` is the space of the first part. Without a key, a row that
    /// differs in them alone is both missing and extra, and rows that could be paired in more than one way are refused.
    pub fn forgive(
        &self,
        differences: &mut Vec<Difference>,
        first: Space,
        uncarried: &[String],
        scan: Scan<'_>,
    ) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        if self.description.layout().is_keyed() {
            differences.retain_mut(|difference| {
                let Difference::Changed { change, .. } = difference else { return true };
                change.columns.retain(|index| !self.columns.contains(index));
                change.vector || !change.columns.is_empty() || !change.more.is_empty()
            });
            return Ok(());
        }
        let mut is_twin = self.twins(differences, first).into_iter();
        differences.retain(|_| is_twin.next() == Some(false));
        if !self.may_pair_more(differences, first, scan)? {
            return Ok(());
        }
        Err(Cause::Limit.error(
            format!("rows that lie close together cannot be paired off, as the sketch carries {}, which this side generates", the_columns(&self.names())),
            format!("Make the sketch with {}.", self.ignoring(uncarried)),
        ))
    }

    /// Refuses keyless rows that differ only in columns that are serial here, and were not where the sketch was made. A
    /// repair would replace each, and with it the number that other rows refer to.
    pub fn check_serials(&self, differences: &[Difference], first: Space, uncarried: &[String]) -> Result<()> {
        let Derived { description, columns } = self;
        let (layout, relation) = (description.layout(), &description.relation);
        let is_serial = |&index: &usize| relation.column(&layout.others[index].name).is_some_and(|own| own.serial);
        let serials = Derived { description, columns: (0..layout.others.len()).filter(is_serial).collect() };
        let both = Derived { description, columns: [&columns[..], &serials.columns].concat() };
        if layout.is_keyed() || serials.is_empty() || !both.twins(differences, first).contains(&true) {
            return Ok(());
        }
        Err(Cause::Argument.error(
            format!(
                "some rows differ only in {}, which the sketch carries and this side numbers itself",
                the_columns(&serials.names())
            ),
            format!("Make the sketch with {}, or with a key.", serials.ignoring(uncarried)),
        ))
    }

    fn names(&self) -> Vec<&String> {
        self.columns.iter().map(|&index| &self.description.layout().others[index].name).collect()
    }

    fn ignoring(&self, uncarried: &[String]) -> String {
        Ignores::behind(uncarried).with(self.names(), Handling::Usual).argument()
    }

    /// The missing rows and the extra ones, blanked.
    fn sides(&self, differences: &[Difference]) -> (Placed, Placed) {
        let rows = differences.iter().map(|difference| self.blank(difference.row().clone())).enumerate();
        rows.partition(|&(at, _)| matches!(differences[at], Difference::Missing { .. }))
    }

    /// For each difference, whether it was paired with one of the other kind that is equal but for these columns.
    fn twins(&self, differences: &[Difference], first: Space) -> Vec<bool> {
        let (layout, (missing, extra)) = (self.description.layout(), self.sides(differences));
        let index = RowIndex::new(extra.iter().map(|(_, row)| row), layout, first.metric);
        let mut is_twin = vec![false; differences.len()];
        for (at, row) in &missing {
            interrupt::check();
            let mut around = index.around(row, first.tolerance.get()).map(|found| &extra[found]);
            if let Some((twin, _)) = around.find(|(twin, other)| !is_twin[*twin] && layout.near(first, row, other)) {
                (is_twin[*at], is_twin[*twin]) = (true, true);
            }
        }
        is_twin
    }

    /// More pairs can be made only along a chain from a missing row to an extra one, which begins at a local row near it.
    fn may_pair_more(&self, differences: &[Difference], first: Space, scan: Scan<'_>) -> Result<bool> {
        let (layout, (mut missing, extra)) = (self.description.layout(), self.sides(differences));
        let extra = RowIndex::new(extra.iter().map(|(_, row)| row), layout, first.metric);
        missing.retain(|(_, row)| extra.has_group_of(row));
        let (index, mut found) = (RowIndex::new(missing.iter().map(|(_, row)| row), layout, first.metric), false);
        if !missing.is_empty() {
            scan(&mut |row| {
                let row = self.blank(row);
                found = found
                    || index.around(&row, first.tolerance.get()).any(|at| layout.near(first, &missing[at].1, &row));
                Ok(())
            })?;
        }
        Ok(found)
    }
}
