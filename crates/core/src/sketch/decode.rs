//! Decoding: what it takes and gives, whether rows have one part or several.

use super::folding::Folding;
use super::resolution::Scale;
use super::{Format, Local, Shape, Sketch, emd};
use crate::Result;
use crate::difference::Difference;
use crate::metric::Metric;
use crate::row::{Layout, Row};
use crate::simd;
use crate::space::Space;
use crate::vector::Coords;

pub struct Decoded {
    pub differences: Vec<Difference>,
    /// Differences below this distance may have gone unseen.
    pub resolution: f64,
    /// The layer that decoded, counted from the finest.
    pub layer: usize,
}

/// What a local type holds of a vector.
#[derive(Clone, Copy, Default)]
pub struct Stored {
    /// The least and greatest coordinate, if it holds integers.
    pub integers: Option<(f64, f64)>,
    /// Whether it holds only the elements that are not zero.
    pub sparse: bool,
}

impl Stored {
    /// Rounds coordinates if it holds integers, and says whether it does.
    pub(super) fn round(&self, coords: &mut Coords<'static>, space: Space) -> bool {
        let Some((least, greatest)) = self.integers else { return false };
        let numbers = coords.numbers();
        let scale = if space.metric == Metric::Cosine { scale_for_rounding(&numbers, space, greatest) } else { 1.0 };
        *coords = Coords::F64(numbers.iter().map(|x| (x * scale).round().clamp(least, greatest) + 0.0).collect());
        true
    }
}

/// A vector whose length is not known has unit length, and rounding would leave nothing of its direction. This
/// lengthens it until rounding turns it by an eighth of the radius at most, or a coordinate reaches `greatest`.
fn scale_for_rounding(numbers: &[f64], space: Space, greatest: f64) -> f64 {
    let (room, rounded) = (space.radius() / 8.0, numbers.iter().map(|x| x.round()).collect::<Vec<_>>());
    let is_unit = (simd::dot(numbers, numbers) - 1.0).abs() < 1e-9;
    if !is_unit || simd::squared_distance(numbers, &rounded).sqrt() <= room {
        return 1.0;
    }
    ((numbers.len() as f64).sqrt() / 2.0 / room).min(greatest / simd::largest_f64(numbers))
}

/// What only the host knows of its vectors.
#[derive(Clone, Copy, Default)]
pub struct Host<'a> {
    /// One for each part, or none.
    pub stored: &'a [Stored],
    /// Puts a recovered row in the form that it is compared in, which may say more than the sketch's format does.
    pub complete: Option<&'a dyn Fn(&mut Row<'static>)>,
    /// What to compare completed rows by, if not the sketch's own layout.
    pub layout: Option<&'a Layout>,
}

impl Host<'_> {
    /// One for each part of a sketch. A part that was sparse there is sparse, whatever holds it here.
    fn stored_under(&self, shape: &Shape) -> Vec<Stored> {
        let first = if let Format::Two(traits) = shape.format { traits.sparse } else { false };
        let sparse = [first].into_iter().chain(shape.layout().more.iter().map(|part| part.traits.sparse));
        let stored = self.stored.iter().copied().chain(std::iter::repeat(Stored::default()));
        sparse.zip(stored).map(|(sparse, stored)| Stored { sparse: sparse || stored.sparse, ..stored }).collect()
    }
}

/// Decodes a remote sketch, given the sketch of the local rows under its shape, and a way to look those rows up.
pub fn decode(mut remote: Sketch, own: Sketch, local: &mut dyn Local, host: Host<'_>) -> Result<Decoded> {
    let rows = remote.rows.saturating_add(own.rows);
    let scale = Scale::of(&own)?;
    remote.subtract(&own)?;
    drop(own);
    run(remote, Some((local, rows)), scale, host)
}

/// Decodes a remote sketch less a local one, without either table.
pub fn decode_difference(difference: Sketch, host: Host<'_>) -> Result<Decoded> {
    run(difference, None, Scale::default(), host)
}

fn run(difference: Sketch, table: Option<(&mut dyn Local, i64)>, scale: Scale, host: Host<'_>) -> Result<Decoded> {
    let (shape, plans, stored) = (&difference.shape, difference.shape.plans()?, host.stored_under(&difference.shape));
    let resolution = shape.tolerance.unwrap_or(plans[0].space.tolerance).get();
    if difference.layers.is_empty() {
        return Ok(Decoded { differences: Vec::new(), resolution, layer: 0 });
    }
    if let Some(folding) = Folding::of(shape) {
        let differences = super::parts::decode(difference, &folding, table, Host { stored: &stored, ..host })?;
        return Ok(Decoded { differences, resolution, layer: 0 });
    }
    emd::decode(difference, plans, table, scale, Host { stored: &stored, ..host })
}
