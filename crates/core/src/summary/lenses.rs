//! The lanes and the cell of a row that has several parts.
//!
//! Each part is divided by its own radius and projected with its own weights, and the lanes are added. Their variance
//! is then the sum of the parts' squared distances in radii, so one part beyond its tolerance moves them as far as a
//! lone vector beyond it would.

use crate::lsh::{Cells, Projection};
use crate::random::{derive, hash, mix};
use crate::row::{Layout, Row};
use crate::simd::LANES;
use crate::space::{Embedder, Space};

pub struct Lenses {
    lenses: Vec<Lens>,
    scratch: Vec<u8>,
}

struct Lens {
    space: Space,
    embedder: Embedder,
    projection: Projection,
    cells: Option<Cells>,
}

pub struct Gathered {
    /// A hash of all that twins share exactly, with the parts that have no place.
    pub exact: u64,
    /// The cells of the other parts together.
    pub cell: u64,
    /// In radii.
    pub lanes: [f64; LANES],
}

impl Lenses {
    /// `None` if rows have one part. With `miss`, the chance that a part beyond its tolerance keeps its cell, they get
    /// cells too.
    pub fn new(layout: &Layout, first: Space, miss: Option<f64>, seed: u64) -> Option<Lenses> {
        let lenses = layout.spaces(first).zip(0..).map(|(space, index)| {
            let seed = derive(!seed, index);
            let cells = miss.map(|miss| Cells::new(space, miss, seed));
            Lens { space, embedder: Embedder::new(space), projection: Projection::new(seed), cells }
        });
        (!layout.more.is_empty()).then(|| Lenses { lenses: lenses.collect(), scratch: Vec::new() })
    }

    /// `record` is the hash of the row's record. With `tight`, lanes that are close prove that every part is.
    pub fn gather(&mut self, row: &Row<'_>, record: u64, tight: bool) -> Gathered {
        let mut all = Gathered { exact: record, cell: 0, lanes: [0.0; LANES] };
        for (Lens { space, embedder, projection, cells }, vector) in self.lenses.iter_mut().zip(row.vectors()) {
            let Some(point) = embedder.place(&vector.coords) else {
                self.scratch.clear();
                vector.write_canonical(&mut self.scratch);
                all.exact = hash(&self.scratch, all.exact);
                continue;
            };
            all.exact = vector.exact_part(all.exact, point.dimensions());
            all.cell = mix(all.cell ^ cells.as_mut().map_or(0, |cells| cells.finest(&point)));
            let lanes = cells.as_ref().and_then(Cells::lanes).unwrap_or_else(|| projection.lanes(&point));
            let scale = if tight { space.slack(point.dimensions()) } else { 1.0 } / space.radius();
            all.lanes.iter_mut().zip(lanes).for_each(|(sum, lane)| *sum += lane * scale);
        }
        all
    }

    pub fn is_outsized(&self, row: &Row<'_>) -> bool {
        self.lenses.iter().zip(row.vectors()).any(|(lens, vector)| lens.embedder.is_outsized(&vector.coords))
    }
}
