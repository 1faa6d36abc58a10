//! All that the generator knows of the product: how to give it a case, and read its answer.

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::live::Settings;
use recon_core::memory::Rows;
use recon_core::metric::Metric;
use recon_core::row::{Class, Column, Layout, Row, fields, put_field};
use recon_core::sketch::{Origin, Shape, Sketch, decode_difference};
use recon_core::space::Space;
use recon_core::vector::Coords;

use super::case::{Case, Item, Method};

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
    let layout = Layout::new(key, column("tag", Class::Text));
    let [remote, local] = [&case.remote, &case.local].map(|items| Vec::from_iter(items.iter().map(|x| row(case, x))));
    let [remote, local] = [&remote, &local].map(|rows| Rows { layout: &layout, rows });
    let (differences, resolution) = match case.method {
        Method::Live | Method::Sliced => {
            let space = Space { metric: case.metric, tolerance: case.tolerance.try_into()? };
            let memory = if case.method == Method::Sliced { 1 << 13 } else { 1 << 30 };
            (local.diff(remote, &Settings { layout: layout.clone(), space, seed, memory })?.differences, case.tolerance)
        }
        method => {
            let tolerance = matches!(method, Method::Sketch | Method::Difference).then_some(case.tolerance);
            let mut shape = Shape::new(tolerance, Some(capacity as i64), Some(case.metric), None, Some(seed as i64))?;
            shape.origin = Some(Origin { layout: layout.clone(), ..Origin::default() });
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

fn row(case: &Case, item: &Item) -> Row<'static> {
    let mut record = Vec::new();
    if case.keyed {
        put_field(&mut record, Some(item.key.to_string().as_bytes()));
    }
    put_field(&mut record, Some(item.tag.to_string().as_bytes()));
    let coords = match case.metric {
        Metric::Hamming => Coords::from_bits(item.xs.iter().map(|&bit| bit == 1.0)),
        _ if item.xs.iter().all(|&x| f64::from(x as f32) == x) => {
            Coords::F32(item.xs.iter().map(|&x| x as f32).collect())
        }
        _ => Coords::F64(item.xs.clone().into()),
    };
    Row { record: record.into(), vector: coords.into(), ..Row::default() }
}

fn reported(case: &Case, difference: &Difference) -> Reported {
    let row = difference.row();
    let numbers = fields(&row.record).map(|field| str::from_utf8(field.unwrap()).unwrap().parse().unwrap());
    let numbers: Vec<usize> = numbers.collect();
    let (key, tag) = if case.keyed { (numbers[0], numbers[1]) } else { (0, numbers[0]) };
    Reported {
        kind: difference.kind(),
        item: Item { key, tag: tag as u8, xs: row.vector.coords.numbers().into_owned() },
        error: difference.error(),
        moved: matches!(difference, Difference::Changed { change, .. } if change.vector),
    }
}
