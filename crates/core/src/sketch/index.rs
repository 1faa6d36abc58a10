//! Finds the rows that may lie near a given one, in near linear time while few of them lie close together.

use std::collections::BTreeMap;

use crate::metric::Metric;
use crate::random::derive;
use crate::row::{Layout, Row};
use crate::vector::Coords;

/// What rows must share to be a pair: a hash of the other columns, the length, the frame, and a vector with no position.
pub type GroupKey = (u64, usize, Vec<u8>, Option<Vec<u8>>);

pub fn group(row: &Row<'_>, layout: &Layout, metric: Metric) -> GroupKey {
    let exact = metric.magnitude(&row.vector.coords).is_none().then(|| row.vector.canonical());
    (layout.hashes(&row.record, 0).1, row.vector.coords.len(), row.vector.frame.to_vec(), exact)
}

/// Rows by their compared columns, and by where their first part lies.
pub struct RowIndex<'a> {
    layout: &'a Layout,
    metric: Metric,
    /// In the order of the first projection.
    groups: BTreeMap<GroupKey, Vec<(Shadow, usize)>>,
}

impl<'a> RowIndex<'a> {
    /// Rows are known by their place in `rows`.
    pub fn new<'r>(rows: impl Iterator<Item = &'r Row<'static>>, layout: &'a Layout, metric: Metric) -> RowIndex<'a> {
        let mut groups = BTreeMap::<_, Vec<(Shadow, usize)>>::new();
        for (index, row) in rows.enumerate() {
            groups.entry(group(row, layout, metric)).or_default().push((shadow(&row.vector.coords, metric), index));
        }
        groups.values_mut().for_each(|rows| rows.sort_by(|a, b| a.0[0].total_cmp(&b.0[0])));
        RowIndex { layout, metric, groups }
    }

    /// The rows of a group.
    pub fn members(&self, group: &GroupKey) -> impl Iterator<Item = usize> + use<'_> {
        self.groups.get(group).into_iter().flatten().map(|&(_, index)| index)
    }

    /// Whether some row could be the twin of `row`, were their vectors near.
    pub fn has_group_of(&self, row: &Row<'_>) -> bool {
        self.groups.contains_key(&group(row, self.layout, self.metric))
    }

    /// All rows of the group of `row` that are within `distance` of it, and some that are not.
    pub fn around(&self, row: &Row<'_>, distance: f64) -> impl Iterator<Item = usize> + use<'_> {
        let rows = self.groups.get(&group(row, self.layout, self.metric)).map_or(&[][..], Vec::as_slice);
        let own = if rows.is_empty() { Shadow::default() } else { shadow(&row.vector.coords, self.metric) };
        let reach =
            self.metric.to_embedded(distance.max(0.0)) * 1.001 + 1e-9 * own.iter().map(|x| x.abs()).sum::<f64>();
        let window = rows[rows.partition_point(|row| row.0[0] < own[0] - reach)..].iter();
        window
            .take_while(move |row| row.0[0] <= own[0] + reach)
            .filter(move |row| own.iter().zip(row.0).all(|(a, b)| (a - b).abs() <= reach))
            .map(|&(_, index)| index)
    }
}

/// Four projections of a vector, none of which differs between two vectors by more than their embedded distance.
type Shadow = [f64; 4];

fn shadow(coords: &Coords<'_>, metric: Metric) -> Shadow {
    let mut shadow = Shadow::default();
    // Bit strings lie too close in any projection for it to be of use.
    let Some(magnitude) = metric.magnitude(coords).filter(|_| metric != Metric::Hamming) else { return shadow };
    // A sparse vector may have a billion dimensions, and its zeros add nothing.
    let (places, mut xs) = match coords {
        Coords::Sparse(sparse) if metric != Metric::Sphere => (Some(&sparse.indexes), sparse.values.to_vec()),
        _ => (None, coords.numbers().into_owned()),
    };
    match metric {
        Metric::Cosine => _ = crate::metric::normalise(&mut xs, magnitude),
        Metric::Sphere => xs = crate::metric::on_sphere(xs[0], xs[1]).to_vec(),
        _ => {}
    }
    let weight = (xs.len().max(coords.len()) as f64).sqrt().recip();
    for (index, x) in xs.iter().map(|x| x.clamp(-1e300, 1e300) * weight).enumerate() {
        let place = places.map_or(index as u64, |places| places[index].into());
        let mut signs = derive(0, place / 16) >> (4 * (place % 16));
        for sum in &mut shadow {
            *sum += f64::from_bits(x.to_bits() ^ signs << 63);
            signs >>= 1;
        }
    }
    shadow
}
