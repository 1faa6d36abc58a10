//! Pairs of tables with planted differences, and the brute-force answer for them.

use std::collections::BTreeMap;

use recon_core::difference::Difference;
use recon_core::live::Settings;
use recon_core::memory::Rows;
use recon_core::metric::Metric;
use recon_core::random::Stream;
use recon_core::row::{Class, Column, Layout, Row, put_field};
use recon_core::sketch::{Format, Origin, Shape};
use recon_core::space::Space;
use recon_core::vector::Coords;

pub struct World {
    pub layout: Layout,
    pub metric: Metric,
    pub tolerance: f64,
    pub dimensions: usize,
    pub remote: Vec<Row<'static>>,
    pub local: Vec<Row<'static>>,
    pub stream: Stream,
    next_id: usize,
}

/// The distance by its textbook formula, sharing no code with the product.
pub fn distance(metric: Metric, a: &Row, b: &Row) -> f64 {
    let (x, y) = (a.vector.coords.numbers(), b.vector.coords.numbers());
    let sum = |term: fn(f64, f64) -> f64| x.iter().zip(y.iter()).map(|(&x, &y)| term(x, y)).sum::<f64>();
    match metric {
        Metric::L2 => sum(|x, y| (x - y) * (x - y)).sqrt(),
        Metric::L1 | Metric::Hamming => sum(|x, y| (x - y).abs()),
        Metric::Cosine => 1.0 - sum(|x, y| x * y) / (sum(|x, _| x * x) * sum(|_, y| y * y)).sqrt(),
        Metric::Sphere => {
            let half = |i: usize| ((x[i] - y[i]).to_radians() / 2.0).sin().powi(2);
            2.0 * 6_371_008.771_4
                * (half(1) + x[1].to_radians().cos() * y[1].to_radians().cos() * half(0)).sqrt().asin()
        }
    }
}

impl World {
    /// `rows` common rows that lie `drift` apart.
    pub fn new(
        keyed: bool,
        metric: Metric,
        dimensions: usize,
        tolerance: f64,
        rows: usize,
        drift: f64,
        seed: u64,
    ) -> World {
        let column = |name: &str, class| vec![Column { name: name.into(), class }];
        let layout =
            Layout::new(if keyed { column("id", Class::Number) } else { Vec::new() }, column("tag", Class::Text));
        let stream = Stream::new(seed, "world");
        let mut world =
            World { layout, metric, tolerance, dimensions, remote: vec![], local: vec![], stream, next_id: 0 };
        (0..rows).for_each(|_| world.add_moved(drift));
        world
    }

    pub fn fresh(&mut self, tag: &str) -> Row<'static> {
        self.next_id += 1;
        let (stream, dimensions) = (&mut self.stream, self.dimensions);
        let coords = match self.metric {
            Metric::Hamming => Coords::from_bits((0..dimensions).map(|_| stream.word() & 1 == 1)),
            Metric::Sphere => {
                Coords::F64(vec![stream.uniform() * 360.0 - 180.0, stream.uniform() * 170.0 - 85.0].into())
            }
            _ => Coords::F64(
                (0..dimensions).map(|_| stream.normal() * if dimensions < 8 { 30.0 } else { 0.2 }).collect(),
            ),
        };
        Row { record: self.record(tag).into(), vector: coords.into(), ..Row::default() }
    }

    fn record(&self, tag: &str) -> Vec<u8> {
        let mut record = Vec::new();
        if self.layout.is_keyed() {
            put_field(&mut record, Some(self.next_id.to_string().as_bytes()));
        }
        put_field(&mut record, Some(tag.as_bytes()));
        record
    }

    /// A copy of the row, `by` away in a random direction.
    pub fn moved(&mut self, row: &Row<'static>, by: f64) -> Row<'static> {
        let start = row.vector.coords.numbers().into_owned();
        let at = |coords: Coords<'static>| Row { vector: coords.into(), ..row.clone() };
        if self.metric == Metric::Hamming {
            let first = self.stream.below(start.len());
            let flipped = |i: usize| (i + first) % start.len() < by.round() as usize;
            return at(Coords::from_bits(start.iter().enumerate().map(|(i, &bit)| (bit == 1.0) != flipped(i))));
        }
        let direction: Vec<f64> = start.iter().map(|_| self.stream.normal()).collect();
        let along = |step: f64| at(Coords::F64(start.iter().zip(&direction).map(|(x, d)| x + step * d).collect()));
        let mut step = if by == 0.0 { 0.0 } else { 1e-3 };
        for _ in 0..if by == 0.0 {
            0
        } else if matches!(self.metric, Metric::L1 | Metric::L2) {
            1
        } else {
            4
        } {
            let ratio = by / distance(self.metric, row, &along(step));
            step *= if self.metric == Metric::Cosine { ratio.sqrt() } else { ratio };
        }
        along(step)
    }

    pub fn add_moved(&mut self, by: f64) {
        let row = self.fresh("");
        let twin = self.moved(&row, by);
        self.remote.push(row);
        self.local.push(twin);
    }

    /// Differences of every kind that use up `capacity`.
    pub fn plant(&mut self, mut capacity: usize) {
        let pair = if self.layout.is_keyed() { 1 } else { 2 };
        while capacity > 0 {
            let (row, kind) = (self.fresh("old"), self.stream.below(if capacity >= pair { 4 } else { 2 }));
            match kind {
                0 => self.remote.push(row),
                1 => self.local.push(row),
                2 => {
                    self.remote.push(Row { record: self.record("new").into(), ..row.clone() });
                    self.local.push(row);
                }
                _ => {
                    let vector = self.fresh("").vector;
                    self.remote.push(Row { vector, ..row.clone() });
                    self.local.push(row);
                }
            }
            capacity -= if kind < 2 { 1 } else { pair };
        }
    }

    pub fn sides(&self) -> (Rows<'_>, Rows<'_>) {
        (Rows { layout: &self.layout, rows: &self.remote }, Rows { layout: &self.layout, rows: &self.local })
    }

    pub fn shape(&self, tolerance: Option<f64>, capacity: usize, seed: u64) -> Shape {
        let mut shape =
            Shape::new(tolerance, Some(capacity as i64), Some(self.metric), None, Some(seed as i64)).unwrap();
        shape.origin = Some(Origin { layout: self.layout.clone(), ..Origin::default() });
        if !self.layout.more.is_empty() {
            shape.format = Format::Two(Default::default());
        }
        shape
    }

    pub fn settings(&self, seed: u64) -> Settings {
        let space = Space { metric: self.metric, tolerance: self.tolerance.try_into().unwrap() };
        Settings::new(self.layout.clone(), space, seed, 1 << 30)
    }

    fn near(&self, a: &Row, b: &Row) -> bool {
        let same = a.vector.coords.numbers() == b.vector.coords.numbers();
        a.record == b.record && (same || self.tolerance > 0.0 && distance(self.metric, a, b) <= self.tolerance)
    }

    /// The rows that differ, by kind.
    pub fn expected(&self) -> Vec<(&'static str, &Row<'static>)> {
        let mut expected = Vec::new();
        for (kind, own, other) in [("missing", &self.remote, &self.local), ("extra", &self.local, &self.remote)] {
            let keys: BTreeMap<_, _> = other.iter().map(|row| (self.layout.identity(&row.record), row)).collect();
            for (index, row) in own.iter().enumerate() {
                if !self.layout.is_keyed() {
                    let mut others = other.iter().cycle().skip(index).take(other.len());
                    expected.extend((!others.any(|other| self.near(row, other))).then_some((kind, row)));
                } else if let Some(twin) = keys.get(&self.layout.identity(&row.record)) {
                    expected.extend((kind == "missing" && !self.near(row, twin)).then_some(("changed", row)));
                } else {
                    expected.push((kind, row));
                }
            }
        }
        expected
    }

    /// Asserts that `found` is the brute-force answer with vectors no farther off than `within`, and returns the sums
    /// of the true and the reported errors.
    pub fn check(&self, found: &[Difference], within: f64) -> (f64, f64) {
        let mut expected = self.expected();
        assert_eq!(found.len(), expected.len(), "number of differences");
        let mut errors = (0.0, 0.0);
        for difference in found {
            let off = |index: usize| {
                let (kind, row) = expected[index];
                let same = row.vector.coords.numbers() == difference.row().vector.coords.numbers();
                let alike = kind == difference.kind() && row.record == difference.row().record;
                if !alike {
                    f64::INFINITY
                } else if same {
                    0.0
                } else {
                    distance(self.metric, row, difference.row()).abs()
                }
            };
            let nearest = (0..expected.len()).min_by(|&a, &b| off(a).total_cmp(&off(b))).unwrap();
            assert!(off(nearest) <= within, "a {} row is off by {}", difference.kind(), off(nearest));
            errors = (errors.0 + off(nearest), errors.1 + difference.error());
            expected.swap_remove(nearest);
        }
        errors
    }
}

/// Metric, dimensions, tolerance and a small drift, covering every hash family.
pub const SPACES: [(Metric, usize, f64, f64); 8] = [
    (Metric::L2, 48, 0.01, 1e-6),
    (Metric::L2, 2, 0.001, 2e-6),
    (Metric::L1, 40, 0.05, 1e-5),
    (Metric::L1, 2, 0.001, 2e-6),
    (Metric::Cosine, 48, 1e-4, 1e-12),
    (Metric::Sphere, 2, 10.0, 0.01),
    (Metric::Hamming, 256, 10.0, 0.0),
    (Metric::L2, 24, 0.0, 0.0),
];
