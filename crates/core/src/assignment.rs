//! Min-cost matching, and the earth mover's distance that it defines.

use crate::error::{Cause, zeroed};
use crate::metric::Metric;
use crate::vector::Coords;
use crate::{Result, interrupt};

/// The most rows a side, since the time is cubic in them.
pub const MAX_ROWS: usize = 5000;

/// Gives each of `rows` its own one of `columns` (no fewer) at the least total `cost`, which must be finite.
///
/// This is the shortest augmenting path method of Jonker and Volgenant. It is written here because the crates for it
/// want the whole matrix in memory and cannot be cancelled.
pub fn assign(rows: usize, columns: usize, cost: impl Fn(usize, usize) -> f64) -> Vec<usize> {
    const FREE: usize = usize::MAX;
    let (mut row_price, mut column_price) = (vec![0.0; rows], vec![0.0; columns]);
    let (mut column_of, mut row_of) = (vec![FREE; rows], vec![FREE; columns]);
    let mut reached_from = vec![FREE; columns];
    for start in 0..rows {
        // Dijkstra's search from `start` to a free column. The columns in `order[..open]` are not yet settled.
        let mut distance = vec![f64::INFINITY; columns];
        let mut order: Vec<usize> = (0..columns).collect();
        let (mut open, mut row, mut length) = (columns, start, 0.0);
        let mut column = loop {
            interrupt::check();
            let mut best = (0, f64::INFINITY);
            for (index, &column) in order[..open].iter().enumerate() {
                let through = length + cost(row, column) - row_price[row] - column_price[column];
                if through < distance[column] {
                    (distance[column], reached_from[column]) = (through, row);
                }
                if distance[column] < best.1 || (distance[column] == best.1 && row_of[column] == FREE) {
                    best = (index, distance[column]);
                }
            }
            open -= 1;
            order.swap(best.0, open);
            length = best.1;
            match row_of[order[open]] {
                FREE => break order[open],
                next => row = next,
            }
        };
        row_price[start] += length;
        for &settled in &order[open + 1..] {
            row_price[row_of[settled]] += length - distance[settled];
            column_price[settled] -= length - distance[settled];
        }
        while column != FREE {
            let row = reached_from[column];
            row_of[column] = row;
            std::mem::swap(&mut column_of[row], &mut column);
        }
    }
    column_of
}

/// Refuses a side that has grown past [`MAX_ROWS`].
pub fn check_rows(rows: usize) -> Result<()> {
    if rows <= MAX_ROWS {
        return Ok(());
    }
    Err(Cause::Limit.error(
        format!("the earth mover's distance takes at most {MAX_ROWS} rows a side"),
        "Compute it on a view of part of each table.",
    ))
}

/// The paper's `EMD_k`: the least total distance over which `a` can be paired with `b`, leaving out `k` pairs.
pub fn earth_movers_distance(metric: Metric, a: &[Coords<'_>], b: &[Coords<'_>], k: usize) -> Result<f64> {
    let n = a.len();
    check_rows(n.max(b.len()))?;
    if n != b.len() {
        return Err(Cause::Argument.error(
            format!("the earth mover's distance needs as many vectors on each side, not {n} and {}", b.len()),
            "Compare tables or views with equal numbers of vectors.",
        ));
    }
    let mut costs: Vec<f64> = zeroed(n * n)?;
    for (costs, x) in costs.chunks_mut(n.max(1)).zip(a) {
        interrupt::check();
        for (cost, y) in costs.iter_mut().zip(b) {
            *cost = metric.distance(x, y).filter(|&distance| distance < 1e300).ok_or_else(|| {
                Cause::Argument.error(
                    format!("two vectors, of {} and {} dimensions, have no finite distance", x.len(), y.len()),
                    "Use a view that leaves out vectors of other lengths and those with no position.",
                )
            })?;
        }
    }
    // A row that is left out goes to one of k further columns, for nothing.
    let cost = |row: usize, column: usize| if column < n { costs[row * n + column] } else { 0.0 };
    Ok(assign(n, n + k.min(n), cost).into_iter().enumerate().fold(0.0, |sum, (row, column)| sum + cost(row, column)))
}
