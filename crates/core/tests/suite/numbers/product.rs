//! All that the generator knows of the product: how to give it a case, and read its answer.

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::live::Settings;
use recon_core::memory::Rows;
use recon_core::metric::Metric;
use recon_core::part::{Part, Traits};
use recon_core::row::{Class, Column, Layout, Row, fields, put_field};
use recon_core::sketch::{Format, Origin, Shape, Sketch, decode_difference};
use recon_core::space::Space;
use recon_core::sparse::Sparse;
use recon_core::vector::{Coords, Vector};

use super::case::{Case, Item, Method};

/// In a sparse vector, one coordinate in this many is the case's.
pub const SPACING: usize = 7;

pub struct Reported {
    pub kind: &'static str,
    /// Keyless, its key is 0.
    pub item: Item,
    pub error: f64,
    /// For `changed`, whether the vector did.
    pub moved: bool,
}

pub struct Answer {
    pub rows: Vec<Reported>,
    pub resolution: f64,
}

pub fn run(case: &Case, capacity: usize, seed: u64) -> Result<Answer> {
    let column = |name: &str, class| vec![Column { name: name.into(), class }];
    let key = if case.keyed { column("id", Class::Number) } else { Vec::new() };
    let traits = Traits { sparse: case.is_sparse, ..Traits::default() };
    let part = |index| {
        let space = Space { metric: case.metric, tolerance: (case.tolerance * unit(case, index)).try_into()? };
        Ok(Part { columns: Vec::new(), space, traits })
    };
    let more = (1..case.parts.len()).map(part).collect::<Result<_>>()?;
    let layout = Layout { more, ..Layout::new(key, column("tag", Class::Text)) };
    let [remote, local] = [&case.remote, &case.local].map(|items| Vec::from_iter(items.iter().map(|x| row(case, x))));
    let [remote, local] = [&remote, &local].map(|rows| Rows { layout: &layout, rows });
    let (differences, resolution) = match case.method {
        Method::Live | Method::Sliced => {
            let space = Space { metric: case.metric, tolerance: case.tolerance.try_into()? };
            let memory = if case.method == Method::Sliced { 1 << 13 } else { 1 << 30 };
            (local.diff(remote, &Settings::new(layout.clone(), space, seed, memory))?.differences, case.tolerance)
        }
        method => {
            let tolerance = matches!(method, Method::Sketch | Method::Difference).then_some(case.tolerance);
            let mut shape = Shape::new(tolerance, Some(capacity as i64), Some(case.metric), None, Some(seed as i64))?;
            shape.origin = Some(Origin { layout: layout.clone(), ..Origin::default() });
            if case.is_sparse || case.parts.len() > 1 {
                shape.format = Format::Two(traits);
            }
            let mut sketch = Sketch::from_bytes(&remote.sketch(&shape)?.to_bytes()?)?;
            let decoded = if matches!(method, Method::Sketch | Method::NoTolerance) {
                local.decode(&sketch)?
            } else {
                sketch.subtract(&local.sketch(&shape)?)?;
                decode_difference(sketch, Default::default())?
            };
            (decoded.differences, decoded.resolution)
        }
    };
    Ok(Answer { rows: differences.iter().map(|difference| reported(case, difference)).collect(), resolution })
}

/// What a part's numbers and its tolerance are multiplied by. It is a power of 2, so nothing is rounded.
fn unit(case: &Case, part: usize) -> f64 {
    if matches!(case.metric, Metric::L1 | Metric::L2) { [1.0, 4096.0, 0.125][part] } else { 1.0 }
}

fn vector(case: &Case, part: usize, item: &Item) -> Vector<'static> {
    let xs: Vec<f64> = item.xs[case.parts[part].clone()].iter().map(|x| x * unit(case, part)).collect();
    Vector::from(match case.metric {
        Metric::Hamming => Coords::from_bits(xs.iter().map(|&bit| bit == 1.0)),
        _ if case.is_sparse => {
            let spaced = (0..xs.len() * SPACING).map(|at| if at % SPACING == 0 { xs[at / SPACING] } else { 0.0 });
            Coords::Sparse(Sparse::of(&spaced.collect::<Vec<_>>()))
        }
        _ if xs.iter().all(|&x| f64::from(x as f32) == x) => Coords::F32(xs.iter().map(|&x| x as f32).collect()),
        _ => Coords::F64(xs.into()),
    })
}

fn coordinates(case: &Case, row: &Row<'_>) -> Vec<f64> {
    let (spacing, mut xs) = (if case.is_sparse { SPACING } else { 1 }, Vec::new());
    for (part, vector) in row.vectors().enumerate() {
        for (at, x) in vector.coords.numbers().iter().enumerate() {
            assert!(at % spacing == 0 || *x == 0.0, "a sparse vector has {x} where no row has anything");
            xs.extend((at % spacing == 0).then(|| x / unit(case, part)));
        }
    }
    xs
}

fn row(case: &Case, item: &Item) -> Row<'static> {
    let mut record = Vec::new();
    if case.keyed {
        put_field(&mut record, Some(item.key.to_string().as_bytes()));
    }
    put_field(&mut record, Some(item.tag.to_string().as_bytes()));
    let more = (1..case.parts.len()).map(|part| vector(case, part, item)).collect();
    Row { record: record.into(), vector: vector(case, 0, item), more, ..Row::default() }
}

fn reported(case: &Case, difference: &Difference) -> Reported {
    let row = difference.row();
    let numbers = fields(&row.record).map(|field| str::from_utf8(field.unwrap()).unwrap().parse().unwrap());
    let numbers: Vec<usize> = numbers.collect();
    let (key, tag) = if case.keyed { (numbers[0], numbers[1]) } else { (0, numbers[0]) };
    Reported {
        kind: difference.kind(),
        item: Item { key, tag: tag as u8, xs: coordinates(case, row) },
        error: difference.error(),
        moved: matches!(difference, Difference::Changed { change, .. } if change.vector || !change.more.is_empty()),
    }
}
