//! Distances, in the units of pgvector's operators, and the tolerance that they are held against.

use serde::{Deserialize, Serialize};

use crate::error::Cause;
use crate::sparse::Sparse;
use crate::terms::Term::{Measure, Text};
use crate::vector::{Coords, Vector};
use crate::{Error, Result, simd};

/// The mean radius of WGS 84 in metres, which is PostGIS's sphere.
pub const EARTH_RADIUS: f64 = 6_371_008.771_415_059;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Metric {
    L2,
    L1,
    Cosine,
    Hamming,
    /// Metres along the Earth's surface between points given as longitude and latitude in degrees.
    Sphere,
}

impl std::str::FromStr for Metric {
    type Err = Error;

    fn from_str(name: &str) -> Result<Metric> {
        let lower = name.trim().to_lowercase();
        let all = [Metric::L2, Metric::L1, Metric::Cosine, Metric::Hamming, Metric::Sphere];
        all.into_iter().find(|metric| metric.name() == lower).ok_or_else(|| {
            if lower == "ip" || lower == "<#>" || lower.contains("inner") || lower.contains("dot") {
                Cause::Argument.error(
                    format!("metric \"{name}\" is an inner product, which is no distance"),
                    format!(
                        "Use {}. On vectors of unit length it orders pairs as the inner product does.",
                        Text("metric", "cosine")
                    ),
                )
            } else {
                Cause::Argument
                    .error(format!("unknown metric \"{name}\""), "The metrics are l2, l1, cosine, hamming and sphere.")
            }
        })
    }
}

impl Metric {
    pub fn name(self) -> &'static str {
        match self {
            Metric::L2 => "l2",
            Metric::L1 => "l1",
            Metric::Cosine => "cosine",
            Metric::Hamming => "hamming",
            Metric::Sphere => "sphere",
        }
    }

    /// The largest absolute coordinate, or `None` for a vector that has no position under this metric.
    #[inline]
    pub fn magnitude(self, coords: &Coords<'_>) -> Option<f64> {
        let largest = match (coords, self) {
            _ if coords.is_empty() => return None,
            (Coords::Bits { .. }, Metric::Hamming) => return Some(1.0),
            (Coords::Bits { .. } | Coords::Null, _) | (_, Metric::Hamming) => return None,
            (_, Metric::Sphere) if coords.len() != 2 => return None,
            (Coords::F32(xs), _) => f64::from(simd::largest_f32(xs)),
            (Coords::F64(xs) | Coords::Sparse(Sparse { values: xs, .. }), _) => simd::largest_f64(xs),
        };
        (largest.is_finite() && (largest > 0.0 || self != Metric::Cosine)).then_some(largest)
    }

    /// As [`Metric::distance`], and `None` when the frames differ.
    pub fn between(self, a: &Vector<'_>, b: &Vector<'_>) -> Option<f64> {
        if a.has_frame_of(b) { self.distance(&a.coords, &b.coords) } else { None }
    }

    /// `None` when either vector has no position, or their lengths differ.
    pub fn distance(self, a: &Coords<'_>, b: &Coords<'_>) -> Option<f64> {
        if a.len() != b.len() {
            return None;
        }
        let quick = match (a, b) {
            (Coords::F32(x), Coords::F32(y)) => self.ordinary_distance(x, y),
            (Coords::F64(x), Coords::F64(y)) => self.ordinary_distance(x, y),
            _ => None,
        };
        quick.or_else(|| self.careful_distance(a, b))
    }

    /// The textbook formula, where its result shows that nothing overflowed, vanished or cancelled.
    #[inline]
    fn ordinary_distance<T: Copy + Into<f64>>(self, x: &[T], y: &[T]) -> Option<f64> {
        let ordinary = |sum: f64| (1e-140..1e140).contains(&sum).then_some(sum);
        match self {
            Metric::L2 => ordinary(simd::squared_distance(x, y)).map(f64::sqrt),
            Metric::L1 => ordinary(simd::absolute_distance(x, y)),
            Metric::Cosine => {
                let lengths = (ordinary(simd::dot(x, x))? * ordinary(simd::dot(y, y))?).sqrt();
                Some(1.0 - simd::dot(x, y) / lengths).filter(|&distance| distance > 1e-6)
            }
            Metric::Hamming | Metric::Sphere => None,
        }
    }

    fn careful_distance(self, a: &Coords<'_>, b: &Coords<'_>) -> Option<f64> {
        let magnitudes = (self.magnitude(a)?, self.magnitude(b)?);
        if let (Coords::Bits { bytes: x, .. }, Coords::Bits { bytes: y, .. }) = (a, b) {
            return Some(f64::from(simd::differing_bits(x, y)));
        }
        let (x, y) = match (a, b) {
            (Coords::Sparse(_), _) | (_, Coords::Sparse(_)) if self != Metric::Sphere => {
                let (x, y) = a.sparse().align(&b.sparse());
                (x.into(), y.into())
            }
            _ => (a.numbers(), b.numbers()),
        };
        Some(match self {
            Metric::L2 | Metric::Hamming => euclidean(&x, &y),
            Metric::L1 => simd::absolute_distance(&x, &y),
            Metric::Cosine => {
                let (mut x, mut y) = (x.into_owned(), y.into_owned());
                normalise(&mut x, magnitudes.0);
                normalise(&mut y, magnitudes.1);
                simd::squared_distance(&x, &y) / 2.0
            }
            Metric::Sphere => self.from_embedded(euclidean(&on_sphere(x[0], x[1]), &on_sphere(y[0], y[1]))),
        })
    }

    /// A distance as it appears between embedded points: in ℓ1 for [`Metric::L1`], else in ℓ2.
    pub fn to_embedded(self, distance: f64) -> f64 {
        match self {
            Metric::L2 | Metric::L1 => distance,
            Metric::Cosine => (2.0 * distance).sqrt(),
            Metric::Hamming => distance.sqrt(),
            Metric::Sphere => {
                2.0 * EARTH_RADIUS * libm::sin((distance / (2.0 * EARTH_RADIUS)).min(std::f64::consts::FRAC_PI_2))
            }
        }
    }

    /// The inverse of [`Metric::to_embedded`].
    pub fn from_embedded(self, length: f64) -> f64 {
        match self {
            Metric::L2 | Metric::L1 => length,
            Metric::Cosine => length * length / 2.0,
            Metric::Hamming => length * length,
            Metric::Sphere => 2.0 * EARTH_RADIUS * libm::asin((length / (2.0 * EARTH_RADIUS)).min(1.0)),
        }
    }
}

/// The ℓ2 distance, rescaled where squares would overflow or vanish.
fn euclidean(x: &[f64], y: &[f64]) -> f64 {
    let squared = simd::squared_distance(x, y);
    if (1e-280..1e280).contains(&squared) {
        return squared.sqrt();
    }
    let gaps = || x.iter().zip(y).map(|(x, y)| (x - y).abs());
    match gaps().fold(0.0, f64::max) {
        widest if widest == 0.0 || widest.is_infinite() => widest,
        widest => widest * gaps().map(|gap| (gap / widest).powi(2)).sum::<f64>().sqrt(),
    }
}

/// Scales to unit length, and returns the logarithm of the length it had.
pub(crate) fn normalise(xs: &mut [f64], magnitude: f64) -> f64 {
    let mut log_length = 0.0;
    if !(1e-100..1e100).contains(&magnitude) {
        xs.iter_mut().for_each(|x| *x /= magnitude);
        log_length = libm::log(magnitude);
    }
    let length = simd::dot(xs, xs).sqrt();
    let scale = length.recip();
    xs.iter_mut().for_each(|x| *x *= scale);
    log_length + libm::log(length)
}

pub(crate) fn on_sphere(longitude: f64, latitude: f64) -> [f64; 3] {
    let (sin_lon, cos_lon) = libm::sincos(longitude.to_radians());
    let (sin_lat, cos_lat) = libm::sincos(latitude.to_radians());
    [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat].map(|x| x * EARTH_RADIUS)
}

/// A finite distance that is not negative. Zero asks for exact equality.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Tolerance(f64);

impl TryFrom<f64> for Tolerance {
    type Error = Error;

    fn try_from(distance: f64) -> Result<Tolerance> {
        if distance.is_finite() && distance >= 0.0 {
            return Ok(Tolerance(distance + 0.0));
        }
        Err(Cause::Argument.error(
            format!("tolerance must be a finite distance of 0 or more, not {distance}"),
            format!("Give the largest distance at which two vectors count as equal. {Measure} suggests one."),
        ))
    }
}

impl Tolerance {
    pub fn get(self) -> f64 {
        self.0
    }

    pub fn is_exact(self) -> bool {
        self.0 == 0.0
    }

    /// Whether two vectors count as equal, given their [`Metric::distance`].
    pub fn admits(self, distance: Option<f64>, a: &Vector<'_>, b: &Vector<'_>) -> bool {
        match distance {
            _ if !a.has_frame_of(b) => false,
            Some(distance) if distance > 0.0 || !self.is_exact() => distance <= self.0,
            _ => a.coords.len() == b.coords.len() && a.canonical() == b.canonical(),
        }
    }
}
