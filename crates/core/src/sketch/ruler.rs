//! Lengths: distances in the form in which they add. Cosine distances and arcs become chords, and bits stay bits.

use crate::metric::Metric;
use crate::space::Space;

/// Converts between a metric's distances, which need not add, and lengths, which do.
#[derive(Clone, Copy)]
pub struct Ruler(pub Space);

impl Ruler {
    pub fn length(self, distance: f64) -> f64 {
        if self.0.metric == Metric::Hamming { distance } else { self.0.metric.to_embedded(distance) }
    }

    pub fn distance(self, length: f64) -> f64 {
        if self.0.metric == Metric::Hamming { length } else { self.0.metric.from_embedded(length) }
    }

    /// No two rows that share a cell are farther apart than this length.
    pub fn cell(self) -> f64 {
        if self.0.metric == Metric::Hamming { self.0.tolerance.get().floor() } else { self.0.radius() }
    }

    /// A distance with a length added to it, which may be negative.
    pub fn widen(self, distance: f64, length: f64) -> f64 {
        if length == 0.0 { distance } else { self.distance((self.length(distance) + length).max(0.0)) }
    }
}
