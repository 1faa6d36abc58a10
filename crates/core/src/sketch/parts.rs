//! Decoding a sketch of several parts: the local rows are [folded](super::folding) as they are looked up, and the
//! recovered ones are unfolded and judged part by part.

use ahash::AHashMap;

use super::advice::Diagnosis;
use super::classify::pair_by_key;
use super::folding::Folding;
use super::recover::{Accuracy, Attempt, Context, Estimate, NARROW_MARGIN, Recovered, Setback, recover, shortfall};
use super::zeros::restore_zeros;
use super::{Host, Layer, Local, Sketch, Stored};
use crate::Result;
use crate::difference::{Change, Difference, Found};
use crate::metric::Metric;
use crate::riblt::check_growth;
use crate::row::{Address, Layout};
use crate::space::Space;

/// `table` comes with the number of rows on both sides, and the host has a [`Stored`] for each part.
pub fn decode(
    mut difference: Sketch,
    folding: &Folding,
    table: Option<(&mut dyn Local, i64)>,
    host: Host<'_>,
) -> Result<Vec<Difference>> {
    let layer = difference.layers.swap_remove(0);
    let mut diagnosis = Diagnosis::new(&difference, &layer, table.as_ref().map(|&(_, rows)| rows));
    let Layer { names, fine_names, gauges, carried } = layer;
    let (shape, layout) = (difference.shape.folded().into_owned(), host.layout.unwrap_or(difference.shape.layout()));
    let (plan, folded_layout) = (shape.plan(0)?, Folding::layout(layout));
    check_growth(plan.sum_buckets * carried.values.width())?;
    let mut table = table.map(|(table, _)| Folded { table, folding, originals: Vec::new() });
    let names = names.peel();
    let attempt = names.as_deref().ok_or(Setback::Overloaded).and_then(|names| {
        let mut context = Context {
            layout: &folded_layout,
            table: table.as_mut().map(|table| table as &mut dyn Local),
            integers: None,
            strict: true,
            folding: Some(folding),
            complete: host.complete,
        };
        let recovered = recover(names, fine_names, carried, 0, plan, &mut context)?;
        Judge { folding, layout, stored: host.stored, originals: table.as_ref().map(|table| &table.originals[..]) }
            .classify(recovered)
    });
    let failure = match attempt {
        Ok(differences) if differences.len() <= plan.sum_buckets => return Ok(differences),
        Ok(_) => Setback::Overloaded,
        Err(Setback::Error(error)) => return Err(error),
        Err(failure) => failure,
    };
    diagnosis.observe(&gauges, names.as_deref(), &plan);
    Err(diagnosis.explain(failure, &shape))
}

/// The local rows, folded.
struct Folded<'a, 'b> {
    table: &'a mut (dyn Local + 'b),
    folding: &'a Folding,
    /// The rows as they were. A folded row's address is its index here, since those of two shards may be equal.
    originals: Vec<Found>,
}

impl Local for Folded<'_, '_> {
    fn ids(&mut self, layer: usize) -> Result<Vec<u64>> {
        self.table.ids(layer)
    }

    fn rows(&mut self, layer: usize, ids: &[u64]) -> Result<Vec<Found>> {
        let mut rows = self.table.rows(layer, ids)?;
        rows.sort_by_key(|found| found.address);
        let rows = rows.into_iter().map(|found| {
            let folded = Found { row: self.folding.fold(&found.row)?, address: self.originals.len() as Address };
            self.originals.push(found);
            Ok(folded)
        });
        rows.collect()
    }
}

/// A row that is unfolded, with the accuracy of each part in the units of the folding.
struct Unfolded {
    found: Found,
    accuracies: Vec<Accuracy>,
}

struct Judge<'a> {
    folding: &'a Folding,
    layout: &'a Layout,
    stored: &'a [Stored],
    /// Absent without a table.
    originals: Option<&'a [Found]>,
}

impl Judge<'_> {
    fn classify(&self, Recovered { remote, local, .. }: Recovered) -> Attempt<Vec<Difference>> {
        let pairs = match self.layout.is_keyed() {
            true => {
                pair_by_key(&remote, &local, self.layout)?.into_iter().map(|pair| (pair.remote, pair.local)).collect()
            }
            false => pair_exactly(&remote, &local, self.layout),
        };
        let mut remote: Vec<_> = remote.into_iter().map(|x| self.unfold(x).map(Some)).collect::<Attempt<_>>()?;
        let local =
            local.into_iter().map(|y| match self.originals.and_then(|rows| rows.get(y.found.address as usize)) {
                Some(found) => {
                    let accuracies = vec![Accuracy::default(); self.folding.spaces.len()];
                    Ok(Some(Unfolded { found: found.clone(), accuracies }))
                }
                None => self.unfold(y).map(Some),
            });
        let (mut local, mut differences) = (local.collect::<Attempt<Vec<_>>>()?, Vec::new());
        for (x, y) in pairs {
            let (Some(mut x), Some(y)) = (remote[x].take(), local[y].take()) else { continue };
            if let Some(change) = self.change(&mut x, &y)? {
                let ((remote, error), (local, _)) = (self.finish(x), self.finish(y));
                differences.push(Difference::Changed { remote: remote.row, local, change, error });
            }
        }
        let [missing, extra] = [remote, local].map(|rows| rows.into_iter().flatten().map(|row| self.finish(row)));
        differences.extend(missing.map(|(remote, error)| Difference::Missing { remote: remote.row, error }));
        differences.extend(extra.map(|(local, error)| Difference::Extra { local, error }));
        Ok(differences)
    }

    /// No part errs by more than the whole does.
    fn unfold(&self, Estimate { found, accuracy, .. }: Estimate) -> Attempt<Unfolded> {
        let (mut row, placed) = self.folding.unfold(&found.row)?;
        let mut accuracies = Vec::new();
        for (index, (vector, &space)) in row.vectors_mut().zip(&self.folding.spaces).enumerate() {
            let is_rounded = space.metric == Metric::Hamming
                || (placed[index]
                    && self.stored.get(index).is_some_and(|stored| stored.round(&mut vector.coords, space)));
            let bound = accuracy.bound + accuracy.spread;
            accuracies.push(match () {
                _ if !placed[index] => Accuracy::default(),
                // Rounding to bits or integers removes an error below a half, and at worst doubles a larger one.
                _ if is_rounded && space.metric != Metric::Cosine => match bound * Folding::unit(space) < 0.5 {
                    true => Accuracy::default(),
                    false if accuracy.bound > 0.5 => return Err(Setback::Noisy(2.0 * accuracy.bound)),
                    false => Accuracy { bound: 2.0 * accuracy.bound, margin: 2.0 * accuracy.bound, ..accuracy },
                },
                // Under ℓ1 the error of every coordinate can lengthen a distance.
                _ if space.metric == Metric::L1 => Accuracy { margin: accuracy.bound, ..accuracy },
                _ => accuracy,
            });
        }
        Ok(Unfolded { found: Found { row, address: found.address }, accuracies })
    }

    fn change(&self, x: &mut Unfolded, y: &Unfolded) -> Attempt<Option<Change>> {
        let (a, b, mut differing) = (&x.found.row, &y.found.row, Vec::new());
        let parts = self.folding.spaces.iter().zip(a.vectors().zip(b.vectors()));
        for (index, ((&space, (a, b)), (own, other))) in
            parts.zip(x.accuracies.iter_mut().zip(&y.accuracies)).enumerate()
        {
            let distance = space.metric.between(a, b);
            let excess = distance
                .map_or(f64::INFINITY, |distance| space.metric.to_embedded(distance) / Folding::unit(space) - 1.0);
            let (error, margin) = (own.expected + other.expected, own.margin + other.margin);
            // The true distance may then be on the other side of the tolerance by more than the expected error.
            let is_doubtful = excess.abs() + error < margin;
            if is_doubtful && margin > NARROW_MARGIN {
                return Err(Setback::Borderline(shortfall(margin, excess, 1.0)));
            } else if is_doubtful {
                own.expected = margin - excess;
            }
            differing.extend((is_doubtful || !space.tolerance.admits(distance, a, b)).then_some(index));
        }
        let columns = self.layout.differing(&a.record, &b.record);
        Ok((!differing.is_empty() || !columns.is_empty()).then(|| Change {
            columns,
            vector: differing.contains(&0),
            distance: self.folding.spaces[0].metric.between(&a.vector, &b.vector),
            more: differing.iter().filter_map(|index| index.checked_sub(1)).collect(),
        }))
    }

    /// The row as it is reported, and the error of its first part.
    fn finish(&self, Unfolded { mut found, accuracies }: Unfolded) -> (Found, f64) {
        let parts = found.row.vectors_mut().zip(self.folding.spaces.iter().zip(accuracies)).enumerate();
        let errors = parts.map(|(index, (vector, (&space, accuracy)))| {
            let error = distance(space, (accuracy.expected + accuracy.spread).min(1.0).max(accuracy.expected));
            let is_sparse = self.stored.get(index).is_some_and(|stored| stored.sparse);
            if is_sparse { restore_zeros(&mut vector.coords, space, error) } else { error }
        });
        let errors: Vec<f64> = errors.collect();
        (found, errors[0])
    }
}

fn distance(space: Space, units: f64) -> f64 {
    space.metric.from_embedded(units * Folding::unit(space))
}

/// Recovery has paired off the keyless rows that have a tolerance. Where no part has one, this pairs equal rows.
fn pair_exactly(remote: &[Estimate], local: &[Estimate], layout: &Layout) -> Vec<(usize, usize)> {
    let whole = |x: &Estimate| {
        let row = &x.found.row;
        row.vector.coords.is_empty().then(|| (layout.identity(&row.record), row.vector.canonical()))
    };
    let mut spare = AHashMap::<_, Vec<usize>>::new();
    for (index, value) in local.iter().enumerate().filter_map(|(index, y)| Some((index, whole(y)?))) {
        spare.entry(value).or_default().push(index);
    }
    remote.iter().enumerate().filter_map(|(index, x)| Some((index, spare.get_mut(&whole(x)?)?.pop()?))).collect()
}
