//! Min-cost matching between recovered rows, near linear while few of them lie close together.

use std::collections::BTreeMap;

use super::recover::Estimate;
use crate::metric::Metric;
use crate::random::derive;
use crate::row::Layout;
use crate::vector::Coords;
use crate::{emd, interrupt};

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
    let mut groups = BTreeMap::<_, [Vec<(Shadow, usize)>; 2]>::new();
    for (side, rows) in [remote, local].into_iter().enumerate() {
        for (index, row) in rows.iter().map(|estimate| &estimate.found.row).enumerate() {
            let shadow = shadow(&row.vector.coords, metric);
            let exact = shadow.is_none().then(|| row.vector.canonical());
            let group = (layout.hashes(&row.record, 0).1, row.vector.coords.len(), &row.vector.frame, exact);
            groups.entry(group).or_default()[side].push((shadow.unwrap_or_default(), index));
        }
    }
    let mut pairs = Vec::new();
    for ((.., exact), [remotes, mut locals]) in groups {
        if exact.is_some() {
            pairs.extend(remotes.iter().zip(&locals).map(|(&(_, remote), &(_, local))| Pair { remote, local }));
            continue;
        }
        locals.sort_by(|a, b| a.0[0].total_cmp(&b.0[0]));
        let mut edges = Vec::new();
        for &(shadow, x) in &remotes {
            interrupt::check();
            let (limit, coords) = (limit(&remote[x]), &remote[x].found.row.vector.coords);
            let reach = metric.to_embedded(limit.max(0.0)) * 1.001 + 1e-9 * shadow.iter().map(|x| x.abs()).sum::<f64>();
            let window = locals[locals.partition_point(|local| local.0[0] < shadow[0] - reach)..].iter();
            let first = edges.len();
            for &(other, y) in window.take_while(|local| local.0[0] <= shadow[0] + reach) {
                if shadow.iter().zip(other).all(|(a, b)| (a - b).abs() <= reach) {
                    let distance = metric.distance(coords, &local[y].found.row.vector.coords);
                    edges.extend(distance.filter(|&distance| distance <= limit).map(|distance| (x, y, distance)));
                }
            }
            if edges.len() > first + MOST_EDGES {
                // Among ties, rows start at different places, so that a crowd of copies still pairs off.
                let turn = |edge: &(usize, usize, f64)| derive(x as u64, edge.1 as u64);
                edges[first..].sort_by(|a, b| a.2.total_cmp(&b.2).then(turn(a).cmp(&turn(b))));
                edges.truncate(first + MOST_EDGES);
            }
        }
        components(edges).for_each(|edges| match_component(&edges, &mut pairs));
    }
    pairs
}

/// A row keeps this many of its nearest candidates, which bounds memory when very many rows lie together.
const MOST_EDGES: usize = 256;

/// Four projections of a vector, none of which differs between two vectors by more than their embedded distance.
type Shadow = [f64; 4];

fn shadow(coords: &Coords<'_>, metric: Metric) -> Option<Shadow> {
    let magnitude = metric.magnitude(coords)?;
    let mut xs = coords.numbers().into_owned();
    match metric {
        Metric::Cosine => _ = crate::metric::normalise(&mut xs, magnitude),
        Metric::Sphere => xs = crate::metric::on_sphere(xs[0], xs[1]).to_vec(),
        _ => {}
    }
    let (mut shadow, weight) = (Shadow::default(), (xs.len() as f64).sqrt().recip());
    for (index, x) in xs.iter().enumerate() {
        let (signs, x) = (derive(0, index as u64), x.clamp(-1e300, 1e300) * weight);
        shadow.iter_mut().enumerate().for_each(|(axis, sum)| *sum += if signs >> axis & 1 == 1 { -x } else { x });
    }
    Some(shadow)
}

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
    let columns = emd::assign(remotes.len(), locals.len().max(remotes.len()), |row, column| {
        cost(row, column).unwrap_or(unpaired)
    });
    let matched = columns.into_iter().enumerate().filter(|&(row, column)| cost(row, column).is_some());
    pairs.extend(matched.map(|(row, column)| Pair { remote: remotes[row], local: locals[column] }));
}
