//! Small pairs of tables that never change. The golden files were made from them, and the fuzzers start from them.

use recon_core::live::Settings;
use recon_core::memory::Rows;
use recon_core::metric::Metric;
use recon_core::random::derive;
use recon_core::row::{Class, Column, Layout, Row, put_field};
use recon_core::sketch::{Origin, Shape};
use recon_core::space::Space;
use recon_core::vector::Coords;

/// A name, whether there is a key, the metric, the dimensions and the tolerance.
pub const CASES: [(&str, bool, Metric, usize, f64); 8] = [
    ("keyed-l2", true, Metric::L2, 24, 0.01),
    ("keyless-l2", false, Metric::L2, 24, 0.01),
    ("keyless-l2-plane", false, Metric::L2, 2, 0.01),
    ("keyless-l1", false, Metric::L1, 24, 0.05),
    ("keyed-cosine", true, Metric::Cosine, 24, 0.001),
    ("keyless-sphere", false, Metric::Sphere, 2, 100.0),
    ("keyed-hamming", true, Metric::Hamming, 96, 5.0),
    ("keyed-exact", true, Metric::L2, 4, 0.0),
];

pub struct Fixture {
    layout: Layout,
    space: Space,
    remote: Vec<Row<'static>>,
    local: Vec<Row<'static>>,
}

impl Fixture {
    /// The remote side has rows 0 to 99, the local side 2 to 100, and row 50 differs in its vector.
    pub fn new(case: usize) -> Fixture {
        let (_, keyed, metric, dimensions, tolerance) = CASES[case];
        let id = vec![Column { name: "id".into(), class: Class::Number }];
        let layout = if keyed { Layout::new(id, vec![]) } else { Layout::new(vec![], id) };
        let row = |id: u64, seed: u64, drift: f32| {
            let words = (0..dimensions).map(|axis| derive(seed, axis as u64));
            let coords = match metric {
                _ if id == 7 => Coords::Null,
                Metric::Hamming => Coords::from_bits(words.map(|word| word & 1 == 1)),
                _ => Coords::F32(words.map(|word| (word % 4096) as f32 / 1024.0 - 2.0 + drift).collect()),
            };
            let mut record = Vec::new();
            put_field(&mut record, Some(id.to_string().as_bytes()));
            Row { record: record.into(), vector: coords.into(), ..Row::default() }
        };
        let drift = if tolerance > 0.0 { 1e-5 } else { 0.0 };
        Fixture {
            layout,
            space: Space { metric, tolerance: tolerance.try_into().unwrap() },
            remote: (0..100).map(|id| row(id, id, 0.0)).collect(),
            local: (2..=100).map(|id| row(id, if id == 50 { 999 } else { id }, drift)).collect(),
        }
    }

    pub fn remote(&self) -> Rows<'_> {
        Rows { layout: &self.layout, rows: &self.remote }
    }

    pub fn local(&self) -> Rows<'_> {
        Rows { layout: &self.layout, rows: &self.local }
    }

    pub fn shape(&self, with_tolerance: bool) -> Shape {
        let tolerance = with_tolerance.then_some(self.space.tolerance.get());
        let mut shape = Shape::new(tolerance, Some(5), Some(self.space.metric), None, Some(1)).unwrap();
        shape.origin = Some(Origin { layout: self.layout.clone(), ..Origin::default() });
        shape
    }

    pub fn settings(&self) -> Settings {
        Settings::new(self.layout.clone(), self.space, 1, 1 << 20)
    }
}
