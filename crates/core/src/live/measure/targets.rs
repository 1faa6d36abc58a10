//! The distances from one vector to one part of every sampled row.

use ahash::AHashMap;

use crate::metric::Metric;
use crate::sparse::Sparse;
use crate::vector::{Coords, Vector};

/// A difference of sums that is below this share of them has lost too many digits, and is computed again in full.
const CANCELLED: f64 = 1e-4;

/// A product of two sizes within these neither overflows nor vanishes.
const SIZES: std::ops::Range<f64> = 1e-140..1e140;

pub struct Targets<'a> {
    metric: Metric,
    vectors: Vec<Vector<'a>>,
    /// For each dimension, the sparse vectors that are not zero there. A pair then costs only what it has in common.
    postings: AHashMap<u32, Vec<(usize, f64)>>,
    sizes: Vec<Option<f64>>,
}

impl<'a> Targets<'a> {
    pub fn new(metric: Metric, vectors: Vec<Vector<'a>>) -> Targets<'a> {
        let mut postings = AHashMap::<u32, Vec<_>>::new();
        for (target, vector) in vectors.iter().enumerate() {
            let elements = sparse(vector).into_iter().flat_map(Sparse::iter);
            elements.for_each(|(index, x)| postings.entry(index).or_default().push((target, x)));
        }
        let sizes = vectors.iter().map(|vector| size(metric, sparse(vector)?)).collect();
        Targets { metric, vectors, postings, sizes }
    }

    /// Infinite where there is no distance.
    pub fn distances(&self, vector: &Vector<'_>, distances: &mut Vec<f64>) {
        let full = |target: &Vector<'_>| self.metric.between(target, vector).unwrap_or(f64::INFINITY);
        distances.clear();
        let Some((own, own_size)) = sparse(vector).and_then(|own| Some((own, size(self.metric, own)?))) else {
            return distances.extend(self.vectors.iter().map(full));
        };
        distances.resize(self.vectors.len(), 0.0);
        for (index, x) in own.iter() {
            for &(target, y) in self.postings.get(&index).into_iter().flatten() {
                distances[target] +=
                    if self.metric == Metric::L1 { x.abs() + y.abs() - (x - y).abs() } else { 2.0 * x * y };
            }
        }
        for ((shared, target), size) in distances.iter_mut().zip(&self.vectors).zip(&self.sizes) {
            let size = size.filter(|_| target.coords.len() == own.len && target.has_frame_of(vector));
            let quick = size.and_then(|size| {
                let whole =
                    if self.metric == Metric::Cosine { 2.0 * (size * own_size).sqrt() } else { size + own_size };
                let rest = whole - *shared;
                (rest > CANCELLED * whole).then(|| match self.metric {
                    Metric::Cosine => rest / whole,
                    Metric::L1 => rest,
                    _ => rest.sqrt(),
                })
            });
            *shared = quick.unwrap_or_else(|| full(target));
        }
    }
}

fn sparse<'v>(vector: &'v Vector<'v>) -> Option<&'v Sparse<'v>> {
    if let Coords::Sparse(sparse) = &vector.coords { Some(sparse) } else { None }
}

/// The ℓ1 norm or the squared ℓ2 norm, if it is within [`SIZES`].
fn size(metric: Metric, vector: &Sparse<'_>) -> Option<f64> {
    let size = match metric {
        Metric::L1 => vector.values.iter().map(|x| x.abs()).sum(),
        Metric::L2 | Metric::Cosine => vector.values.iter().map(|x| x * x).sum(),
        Metric::Hamming | Metric::Sphere => return None,
    };
    SIZES.contains(&size).then_some(size)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    #[test]
    fn sparse_distances_are_those_of_the_dense_vectors() {
        let mut stream = Stream::new(1, "targets");
        let mut draw = |len: usize| -> Vec<f64> {
            (0..len).map(|_| if stream.below(4) == 0 { stream.below(200) as f64 / 7.0 - 14.0 } else { 0.0 }).collect()
        };
        let mut numbers: Vec<Vec<f64>> = (0..30).map(|index| draw(20 + index / 25)).collect();
        numbers.extend([numbers[0].iter().map(|x| x * 1.000001 + 1e-7).collect(), vec![0.0; 20], vec![1e200; 20]]);
        let vectors: Vec<Vector<'_>> = numbers.iter().map(|xs| Coords::Sparse(Sparse::of(xs)).into()).collect();
        for metric in [Metric::L2, Metric::L1, Metric::Cosine] {
            let (targets, mut found) = (Targets::new(metric, vectors.clone()), Vec::new());
            for (vector, xs) in vectors.iter().zip(&numbers) {
                targets.distances(vector, &mut found);
                for (&found, ys) in found.iter().zip(&numbers) {
                    let dense = metric.distance(&Coords::F64(xs.into()), &Coords::F64(ys.into()));
                    assert!(dense.map_or(found.is_infinite(), |dense| (found - dense).abs() <= 1e-6 * dense + 1e-25));
                }
            }
        }
    }
}
