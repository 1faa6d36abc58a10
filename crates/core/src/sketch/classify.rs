//! Sorts recovered rows into missing, extra and changed, and drops those that only drifted.

use std::collections::BTreeMap;

use super::pairing::{Pair, pair_up};
use super::recover::{Attempt, Estimate, NARROW_MARGIN, Recovered, Setback, shortfall};
use super::ruler::Ruler;
use crate::Error;
use crate::difference::{Change, Difference};
use crate::metric::{Metric, Tolerance};
use crate::row::Layout;
use crate::space::Space;

/// `strict` says that the space's tolerance is the user's. If not, a pair differs when the remote estimate is surely
/// nearer the remote vector than the local one is. Also returns the distance below which a difference may be unseen.
pub fn classify(recovered: Recovered, layout: &Layout, space: Space, strict: bool) -> Attempt<(Vec<Difference>, f64)> {
    let Recovered { remote, local, mut blur, .. } = recovered;
    let (metric, ruler) = (space.metric, Ruler(space));
    let local_error = local.iter().fold(0.0, |most, local| local.accuracy.bound.max(most));
    let local_margin = local.iter().fold(0.0, |most, local| local.accuracy.margin.max(most));
    let threshold = |remote: &Estimate| match strict {
        true => space.tolerance.get(),
        // Keyless, the pair is only a guess, and what matters is that the rows cannot be twins.
        false if metric == Metric::Hamming => {
            (remote.accuracy.bound + local_error) * if layout.is_keyed() { 2.0 } else { 1.0 }
        }
        false => {
            metric.from_embedded(2.0 * (metric.to_embedded(remote.accuracy.bound) + metric.to_embedded(local_error)))
        }
    };
    let pairs = match layout.is_keyed() {
        true => pair_by_key(&remote, &local, layout)?,
        // Recovery has paired these off.
        false if strict && !space.tolerance.is_exact() => Vec::new(),
        false => {
            pair_up(&remote, &local, layout, metric, |remote| threshold(remote) + remote.accuracy.margin + local_margin)
        }
    };

    let (mut remote, mut local): (Vec<_>, Vec<_>) =
        (remote.into_iter().map(Some).collect(), local.into_iter().map(Some).collect());
    let mut differences = Vec::new();
    for pair in pairs {
        let (Some(mut x), Some(y)) = (remote[pair.remote].take(), local[pair.local].take()) else { continue };
        let (a, b) = (&x.found.row, &y.found.row);
        let distance = metric.between(&a.vector, &b.vector);
        let (error, margin) = (x.accuracy.expected + y.accuracy.expected, x.accuracy.margin + y.accuracy.margin);
        let mut vector = !Tolerance::try_from(threshold(&x).min(f64::MAX))?.admits(distance, &a.vector, &b.vector);
        let excess = distance.map_or(f64::INFINITY, |distance| distance - space.tolerance.get());
        // The true distance may then be on the other side of the tolerance by more than the expected error.
        if strict && excess.abs() + error < margin {
            if margin > NARROW_MARGIN * space.tolerance.get() {
                return Err(Setback::Borderline(shortfall(margin, excess, space.tolerance.get())));
            }
            (vector, x.accuracy.expected) = (true, margin - excess);
        }
        if let (Some(distance), false) = (distance, vector) {
            let errors = ruler.length(x.accuracy.expected) + ruler.length(y.accuracy.expected);
            blur = blur.max(ruler.length(distance) + errors);
        }
        let columns = layout.differing(&a.record, &b.record);
        if !layout.is_keyed() && vector {
            (remote[pair.remote], local[pair.local]) = (Some(x), Some(y));
        } else if vector || !columns.is_empty() {
            let (change, error) = (Change { columns, vector, distance, more: Vec::new() }, x.accuracy.expected);
            differences.push(Difference::Changed { remote: x.found.row, local: y.found, change, error });
        }
    }
    let missing = |x: Estimate| Difference::Missing { remote: x.found.row, error: x.accuracy.error(ruler) };
    differences.extend(remote.into_iter().flatten().map(missing));
    differences.extend(
        local.into_iter().flatten().map(|y| Difference::Extra { local: y.found, error: y.accuracy.error(ruler) }),
    );
    Ok((differences, if strict { space.tolerance.get() } else { ruler.distance(blur).max(space.tolerance.get()) }))
}

pub fn pair_by_key(remote: &[Estimate], local: &[Estimate], layout: &Layout) -> Attempt<Vec<Pair>> {
    let index = |side: &str, rows: &[Estimate]| {
        let mut keys = BTreeMap::new();
        for (index, record) in rows.iter().map(|estimate| &estimate.found.row.record).enumerate() {
            if keys.insert(layout.identity(record), index).is_some() {
                return Err(Error::duplicate_key(side, layout.show_key(record)));
            }
        }
        Ok(keys)
    };
    let locals = index("local", local)?;
    Ok(index("remote", remote)?
        .iter()
        .filter_map(|(key, &remote)| Some(Pair { remote, local: *locals.get(key)? }))
        .collect())
}
