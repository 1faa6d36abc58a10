//! Min-cost matching between recovered rows, near linear while few of them lie close together.

use std::collections::BTreeMap;

use super::index::{RowIndex, group};
use super::recover::Estimate;
use crate::metric::Metric;
use crate::random::derive;
use crate::row::Layout;
use crate::{assignment, interrupt};

/// A limit that no distance is within, for a row that is to have no partner.
pub const UNREACHABLE: f64 = -1.0;

pub struct Pair {
    pub remote: usize,
    pub local: usize,
}

/// Pairs as many rows as possible, at the least total distance, each with one that has equal fields and lies within
/// its `limit`.
pub fn pair_up(
    remote: &[Estimate],
    local: &[Estimate],
    layout: &Layout,
    metric: Metric,
    limit: impl Fn(&Estimate) -> f64,
) -> Vec<Pair> {
    let index = RowIndex::new(local.iter().map(|estimate| &estimate.found.row), layout, metric);
    let (mut exact, mut edges) = (BTreeMap::<_, Vec<usize>>::new(), Vec::new());
    for (x, estimate) in remote.iter().enumerate() {
        interrupt::check();
        let (limit, row, first) = (limit(estimate), &estimate.found.row, edges.len());
        if metric.magnitude(&row.vector.coords).is_none() {
            exact.entry(group(row, layout, metric)).or_default().push(x);
            continue;
        }
        for y in (limit >= 0.0).then(|| index.around(row, limit)).into_iter().flatten() {
            let distance = metric.distance(&row.vector.coords, &local[y].found.row.vector.coords);
            edges.extend(distance.filter(|&distance| distance <= limit).map(|distance| (x, y, distance)));
        }
        if edges.len() > first + MOST_EDGES {
            // Among ties, rows start at different places, so that a crowd of copies still pairs off.
            let turn = |edge: &(usize, usize, f64)| derive(x as u64, edge.1 as u64);
            edges[first..].sort_by(|a, b| a.2.total_cmp(&b.2).then(turn(a).cmp(&turn(b))));
            edges.truncate(first + MOST_EDGES);
        }
    }
    let mut pairs = Vec::new();
    for (group, remotes) in exact {
        pairs.extend(remotes.into_iter().zip(index.members(&group)).map(|(remote, local)| Pair { remote, local }));
    }
    components(edges).for_each(|edges| match_component(&edges, &mut pairs));
    pairs
}

/// A row keeps this many of its nearest candidates, which bounds memory when very many rows lie together.
const MOST_EDGES: usize = 256;

type Edge = (usize, usize, f64);

/// Splits edges between remote and local rows into connected groups.
fn components(edges: Vec<Edge>) -> impl Iterator<Item = Vec<Edge>> {
    fn root(parents: &mut BTreeMap<usize, usize>, mut node: usize) -> usize {
        while let Some(&parent) = parents.get(&node) {
            let next = parents.get(&parent).copied().unwrap_or(parent);
            parents.insert(node, next);
            node = next;
        }
        node
    }
    let mut parents = BTreeMap::new();
    for &(remote, local, _) in &edges {
        let (a, b) = (root(&mut parents, 2 * remote), root(&mut parents, 2 * local + 1));
        if a != b {
            parents.insert(a, b);
        }
    }
    let mut groups = BTreeMap::<usize, Vec<Edge>>::new();
    edges.into_iter().for_each(|edge| groups.entry(root(&mut parents, 2 * edge.0)).or_default().push(edge));
    groups.into_values()
}

fn match_component(edges: &[Edge], pairs: &mut Vec<Pair>) {
    let nodes =
        |side: fn(&Edge) -> usize| Vec::from_iter(std::collections::BTreeSet::from_iter(edges.iter().map(side)));
    let (remotes, locals) = (nodes(|edge| edge.0), nodes(|edge| edge.1));
    let longest = edges.iter().fold(f64::MIN_POSITIVE, |longest, edge| edge.2.max(longest));
    let costs: ahash::AHashMap<_, _> = edges.iter().map(|&(x, y, distance)| ((x, y), distance / longest)).collect();
    let cost = |row: usize, column: usize| costs.get(&(remotes[row], *locals.get(column)?)).copied();
    // A row left without a pair costs more than all pairs together.
    let unpaired = remotes.len() as f64 + 1.0;
    let columns = assignment::assign(remotes.len(), locals.len().max(remotes.len()), |row, column| {
        cost(row, column).unwrap_or(unpaired)
    });
    let matched = columns.into_iter().enumerate().filter(|&(row, column)| cost(row, column).is_some());
    pairs.extend(matched.map(|(row, column)| Pair { remote: remotes[row], local: locals[column] }));
}
