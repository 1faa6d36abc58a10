//! Columns that this side generates from the parts, and that a sketch carries all the same.
//!
//! They are not compared. But the sketch's sums cover them, so rows that differ in them are recovered, and then dropped.

use std::collections::BTreeMap;

use recon_core::difference::Difference;
use recon_core::error::Cause;
use recon_core::row::{Row, fields, put_field};
use recon_core::space::Space;
use recon_core::{Error, interrupt};

use super::description::is_in_part;
use super::given::{Ignores, the_columns};
use super::{Description, Handling};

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

    /// Adds to a failure for want of capacity that these columns may have taken it. `uncarried` is the sketch's.
    pub fn blame(&self, error: Error, uncarried: &[String]) -> Error {
        if error.cause != Cause::Limit || self.columns.is_empty() {
            return error;
        }
        let names: Vec<_> = self.columns.iter().map(|&index| &self.description.layout().others[index].name).collect();
        let hint = format!(
            "The sketch carries {}, which this side generates from the vector, and rows that differ there use capacity: \
             make it with {}. {}",
            the_columns(&names),
            Ignores::behind(uncarried).with(&names, Handling::Usual).argument(),
            error.hint
        );
        Error { hint, ..error }
    }

    /// Takes these columns out of the differences. `first` is the space of the first part.
    pub fn forgive(&self, differences: &mut Vec<Difference>, first: Space) {
        match self.description.layout().is_keyed() {
            _ if self.columns.is_empty() => {}
            true => differences.retain_mut(|difference| {
                let Difference::Changed { change, .. } = difference else { return true };
                change.columns.retain(|index| !self.columns.contains(index));
                change.vector || !change.columns.is_empty() || !change.more.is_empty()
            }),
            false => self.drop_twins(differences, first),
        }
    }

    /// Without a key, a row that differs in them alone is both missing and extra.
    fn drop_twins(&self, differences: &mut Vec<Difference>, first: Space) {
        let layout = self.description.layout();
        let rest = |row: &Row<'_>| {
            let (identity, mut rest) = (layout.identity(&row.record), Vec::new());
            let others = fields(&identity).enumerate().filter(|(index, _)| !self.columns.contains(index));
            others.for_each(|(_, field)| put_field(&mut rest, field));
            rest
        };
        let (extra, missing): (Vec<usize>, Vec<usize>) =
            (0..differences.len()).partition(|&at| matches!(differences[at], Difference::Extra { .. }));
        let (mut groups, mut kept) = (BTreeMap::<_, Vec<usize>>::new(), vec![true; differences.len()]);
        extra.into_iter().for_each(|at| groups.entry(rest(differences[at].row())).or_default().push(at));
        for at in missing {
            interrupt::check();
            let remote = differences[at].row();
            let is_twin = |other: &mut usize| {
                let pairs = remote.vectors().zip(differences[*other].row().vectors());
                layout.spaces(first).zip(pairs).all(|(space, (a, b))| space.near(a, b))
            };
            if let Some(twin) = groups.get_mut(&rest(remote)).and_then(|group| group.extract_if(.., is_twin).next()) {
                (kept[at], kept[twin]) = (false, false);
            }
        }
        let mut kept = kept.into_iter();
        differences.retain(|_| kept.next() == Some(true));
    }
}
