//! `recon.sketch_table`.

use pgrx::pg_sys::Datum;
use recon_core::Result;
use recon_core::error::Cause;
use recon_core::sketch::{Shape, Sketch};

use super::sketch_type::to_datum;
use crate::pg::call::{Call, export};
use crate::pg::error::OrRaise;
use crate::pg::scope::with_snapshot;
use crate::progress::Stopwatch;
use crate::shards::Parts;
use crate::table::{Arguments, Description, Relation, Scanner};

export!(sketch_table);

fn sketch_table(call: Call) -> Option<Datum> {
    let _stopwatch = Stopwatch::start();
    to_datum(&with_snapshot(|| sketch(call)).or_raise())
}

fn sketch(call: Call) -> Result<Sketch> {
    let (tolerance, capacity, seed) = (call.get::<f64>(1), call.get::<i32>(2).map(i64::from), call.get::<i64>(8));
    let mut arguments = Arguments::read(call, 3)?;
    let mut shape = Shape::new(tolerance, capacity, arguments.metric, None, seed)?;
    let mut bound = false;
    if let Some(bytes) = call.bytes(9) {
        let model = Sketch::from_bytes(bytes)?;
        bound = !model.is_blank();
        agree("tolerance", tolerance.map(Some), model.shape.tolerance.map(|tolerance| tolerance.get()))?;
        agree("capacity", capacity, model.shape.capacity() as i64)?;
        agree("seed", seed, model.shape.seed as i64)?;
        model
            .shape
            .metric
            .map_or(Ok(()), |metric| agree("metric", arguments.metric.map(|metric| metric.name()), metric.name()))?;
        shape = model.shape;
        arguments.metric = arguments.metric.or(shape.metric);
    }

    let relation = Relation::open(call.get(0))?;
    let description = if bound {
        let key: Vec<_> = shape.layout().key.iter().map(|column| column.name.clone()).collect();
        agree(
            "key",
            arguments.key.take().map(|mut key| {
                key.sort();
                key
            }),
            key,
        )?;
        agree("filter", arguments.filter.as_deref().map(|filter| Some(filter.trim())), shape.filter().map(str::trim))?;
        Description::for_sketch(relation, &shape, arguments)?
    } else {
        let description =
            Description::new(relation, arguments, shape.tolerance.is_some_and(|tolerance| tolerance.is_exact()))?;
        description.check_ignored(&[])?;
        shape.origin = Some(description.origin.clone());
        description
    };
    shape.metric = Some(description.metric);
    let mut sketch = Parts::open(&Scanner::new(&description, "sketched", false), &shape).sketch(false)?;
    sketch.row_security = description.relation.hides_rows();
    Ok(sketch)
}

/// Refuses an argument that was given and contradicts the shape.
fn agree<T: PartialEq + serde::Serialize>(name: &str, given: Option<T>, of_shape: T) -> Result<()> {
    match given.filter(|given| *given != of_shape) {
        Some(given) => Err(Cause::Argument.error(
            format!(
                "{name} {} contradicts the shape, which has {}",
                serde_json::json!(given),
                serde_json::json!(of_shape)
            ),
            format!("Leave {name} out: shape supplies every setting."),
        )),
        None => Ok(()),
    }
}
