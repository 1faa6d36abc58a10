//! Keeps a sparse vector sparse: the drift of other rows reaches coordinates at which the recovered row has nothing.

use crate::difference::Difference;
use crate::metric::Metric;
use crate::simd;
use crate::space::Space;
use crate::vector::Coords;

/// An error is seldom more than this many times what is expected of it, even when a few coordinates hold all of it.
const ERRORS: f64 = 3.0;

/// An error that is a large share of the tolerance passes the proof only when it is spread over many coordinates, and is
/// then within this factor of what is expected.
const LEFT: f64 = 1.5;

/// Makes zeros of the smallest coordinates, while all of them together are no longer than the vector's `error` could
/// be, and while that cannot carry it beyond the tolerance. Returns its error then.
pub fn restore_zeros(coords: &mut Coords<'static>, space: Space, error: f64) -> f64 {
    let (Coords::F64(numbers), Metric::L1 | Metric::L2 | Metric::Cosine, true) = (coords, space.metric, error > 0.0)
    else {
        return error;
    };
    let (metric, numbers) = (space.metric, numbers.to_mut());
    let unit = if metric == Metric::Cosine { simd::dot(numbers, numbers).sqrt() } else { 1.0 };
    let (expected, radius) = (metric.to_embedded(error), space.radius());
    // Under cosine a vector must keep a direction.
    let most = if metric == Metric::Cosine { 0.5 } else { f64::INFINITY };
    // What is left of the error lies in other coordinates than what is removed, so under ℓ2 their squares add.
    let left = (LEFT * expected).min(radius);
    let room = if metric == Metric::L1 { radius - left } else { ((radius - left) * (radius + left)).sqrt() };
    let budget = (ERRORS * expected).min(room).min(most);
    let mut order: Vec<usize> = (0..numbers.len()).filter(|&index| numbers[index] != 0.0).collect();
    order.sort_unstable_by(|&a, &b| numbers[a].abs().total_cmp(&numbers[b].abs()));
    let mut removed = 0.0f64;
    for index in order {
        let size = numbers[index].abs() / unit;
        let more = if metric == Metric::L1 { removed + size } else { removed.hypot(size) };
        if more > budget {
            break;
        }
        (removed, numbers[index]) = (more, 0.0);
    }
    metric.from_embedded(expected.max(removed))
}

/// The same for the vector of a difference that was recovered, and not looked up.
pub fn restore_zeros_of(difference: &mut Difference, space: Space) {
    let (row, error) = match difference {
        Difference::Missing { remote, error } | Difference::Changed { remote, error, .. } => (remote, error),
        Difference::Extra { local, error } => (&mut local.row, error),
    };
    *error = restore_zeros(&mut row.vector.coords, space, *error);
}
