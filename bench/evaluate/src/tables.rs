//! A remote and a local table in memory, and the product's two modes run on them.

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::live::Settings;
use recon_core::memory::{Rows, Run};
use recon_core::metric::Metric;
use recon_core::row::{Class, Column, Layout, Row, put_field};
use recon_core::sketch::{Decoded, Host, Origin, Shape, Sketch, decode_difference};
use recon_core::space::Space;

use crate::data::{Twins, Values, distance};

/// Row `i` of one side is the twin of row `i` of the other, up to `common`. The later rows have no twins.
pub struct Tables {
    pub metric: Metric,
    pub layout: Layout,
    pub common: usize,
    pub remote: Vec<Row<'static>>,
    pub local: Vec<Row<'static>>,
}

/// The local table after a repair: the rows that it lost, and the points that it gained.
#[derive(Default)]
pub struct Edits {
    pub deleted: Vec<usize>,
    pub inserted: Vec<Values>,
    pub bytes: usize,
}

pub fn space(metric: Metric, tolerance: f64) -> Space {
    Space { metric, tolerance: tolerance.try_into().expect("tolerances here are finite and positive") }
}

pub fn points<'a>(rows: &'a [Row<'static>]) -> impl ExactSizeIterator<Item = &'a Values> + Clone {
    rows.iter().map(|row| &row.vector.coords)
}

pub fn bare(point: Values) -> Row<'static> {
    Row { vector: point.into(), ..Row::default() }
}

/// The bytes of rows sent whole.
pub fn copy_bytes<'a>(rows: impl IntoIterator<Item = &'a Row<'static>>) -> usize {
    let mut bytes = Vec::new();
    rows.into_iter().for_each(|row| row.write(&mut bytes));
    bytes.len()
}

impl Tables {
    pub fn keyless(metric: Metric, twins: Vec<Twins>, missing: Vec<Values>, extra: Vec<Values>) -> Tables {
        let common = twins.len();
        let (remote, local): (Vec<Values>, Vec<Values>) = twins.into_iter().unzip();
        let rows = |twins: Vec<Values>, own: Vec<Values>| twins.into_iter().chain(own).map(bare).collect();
        Tables { metric, layout: Layout::default(), common, remote: rows(remote, missing), local: rows(local, extra) }
    }

    /// Of `twins`, the last `missing` are only remote, and the `extra` before them only local.
    pub fn split(metric: Metric, mut twins: Vec<Twins>, missing: usize, extra: usize) -> Tables {
        let missing = twins.drain(twins.len() - missing..).map(|twins| twins.0).collect();
        let extra = twins.drain(twins.len() - extra..).map(|twins| twins.1).collect();
        Tables::keyless(metric, twins, missing, extra)
    }

    /// Gives the rows a key, which twins share.
    pub fn keyed(mut self) -> Tables {
        self.layout.key.push(Column { name: "id".into(), class: Class::Number });
        let offsets = [0, self.remote.len()];
        for (rows, offset) in [&mut self.remote, &mut self.local].into_iter().zip(offsets) {
            for (index, row) in rows.iter_mut().enumerate() {
                let id = if index < self.common { index } else { index + offset };
                put_field(row.record.to_mut(), Some(id.to_string().as_bytes()));
            }
        }
        self
    }

    pub fn dimensions(&self) -> usize {
        self.remote[0].vector.coords.len()
    }

    /// The distance between each pair of twins.
    pub fn drifts(&self) -> impl Iterator<Item = f64> {
        points(&self.remote).zip(points(&self.local)).take(self.common).map(|(a, b)| distance(self.metric, a, b))
    }

    fn side<'a>(&'a self, rows: &'a [Row<'static>]) -> Rows<'a> {
        Rows { layout: &self.layout, rows }
    }

    /// The remote side's sketch.
    pub fn sketch(&self, tolerance: Option<f64>, capacity: usize, seed: u64) -> Sketch {
        let shape = Shape::new(tolerance, Some(capacity as i64), Some(self.metric), None, Some(seed as i64));
        let mut shape = shape.expect("settings here are in range");
        shape.origin = Some(Origin { layout: self.layout.clone(), ..Origin::default() });
        self.side(&self.remote).sketch(&shape).expect("sketches here are within the limits")
    }

    pub fn decode(&self, sketch: &Sketch) -> Result<Decoded> {
        self.side(&self.local).decode(sketch)
    }

    /// Decodes the remote sketch less the local one, without either table.
    pub fn decode_difference(&self, mut sketch: Sketch) -> Result<Decoded> {
        sketch.subtract(&self.side(&self.local).sketch(&sketch.shape)?)?;
        decode_difference(sketch, Host::default())
    }

    pub fn live(&self, tolerance: f64, seed: u64) -> Run {
        let settings = Settings::new(self.layout.clone(), space(self.metric, tolerance), seed, 1 << 30);
        self.side(&self.local).diff(self.side(&self.remote), &settings).expect("a live run in memory cannot fail")
    }
}

pub fn sketch_bytes(sketch: &Sketch) -> usize {
    sketch.to_bytes().expect("sketches here are within the limits").len()
}

impl Edits {
    /// Applies keyless differences, with deletes.
    pub fn of(differences: Vec<Difference>, bytes: usize) -> Edits {
        let mut repair = Edits { bytes, ..Edits::default() };
        for difference in differences {
            match difference {
                Difference::Extra { local, .. } => repair.deleted.push(local.address as usize),
                missing => repair.inserted.push(missing.row().vector.coords.clone()),
            }
        }
        repair
    }

    /// Whether each of the local rows is still there.
    pub fn kept(&self, tables: &Tables) -> Vec<bool> {
        let mut kept = vec![true; tables.local.len()];
        self.deleted.iter().for_each(|&index| kept[index] = false);
        kept
    }

    pub fn rows<'a>(&'a self, tables: &'a Tables) -> Vec<&'a Values> {
        let kept = points(&tables.local).zip(self.kept(tables)).filter(|row| row.1).map(|row| row.0);
        kept.chain(&self.inserted).collect()
    }
}
