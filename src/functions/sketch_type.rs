//! The type `recon.sketch`, whose datum is the stored format, and the functions that need no table.

use pgrx::pg_sys::{self, Datum};
use recon_core::Result;
use recon_core::metric::Metric;
use recon_core::sketch::{Shape, Sketch, text};
use recon_core::space::Space;
use serde_json::json;

use crate::omissions::Omissions;
use crate::pg::call::{Call, export};
use crate::pg::datum::{self, Value};
use crate::pg::error::OrRaise;
use crate::table::read_metric;

export!(sketch_in, sketch_out, sketch_receive, sketch_from_bytea, empty_sketch, add, subtract, describe);

pub fn to_datum(sketch: &Sketch) -> Option<Datum> {
    Some(datum::from_bytes(&sketch.to_bytes().or_raise()))
}

fn sketch_in(call: Call) -> Option<Datum> {
    let text: &std::ffi::CStr = call.get(0)?;
    Some(datum::from_bytes(&text::decode(&super::unwrapping::bare(text.to_bytes())).or_raise()))
}

fn sketch_out(call: Call) -> Option<Datum> {
    Some(datum::terminated(text::encode(call.get(0)?).as_bytes()).into())
}

fn sketch_receive(call: Call) -> Option<Datum> {
    // SAFETY: a receive function's first argument is a buffer, of which it takes all that is left.
    let bytes = unsafe {
        let buffer = &mut *call.datum(0)?.cast_mut_ptr::<pg_sys::StringInfoData>();
        let start = std::mem::replace(&mut buffer.cursor, buffer.len) as usize;
        &std::slice::from_raw_parts(buffer.data.cast::<u8>(), buffer.len as usize)[start..]
    };
    checked(bytes)
}

fn sketch_from_bytea(call: Call) -> Option<Datum> {
    checked(call.get(0)?)
}

fn checked(bytes: &[u8]) -> Option<Datum> {
    Sketch::from_bytes(bytes).or_raise();
    Some(datum::from_bytes(bytes))
}

fn empty_sketch(call: Call) -> Option<Datum> {
    let integer = |name: &str| call.get::<i32>(name).map(i64::from);
    let metric = read_metric(call).or_raise();
    let shape = Shape::new(call.get("tolerance"), integer("capacity"), metric, integer("levels"), call.get("seed"));
    to_datum(&Sketch::empty(shape.or_raise()))
}

fn add(call: Call) -> Option<Datum> {
    combine(call, Sketch::add)
}

fn subtract(call: Call) -> Option<Datum> {
    combine(call, Sketch::subtract)
}

fn combine(call: Call, operation: fn(&mut Sketch, &Sketch) -> Result<()>) -> Option<Datum> {
    let mut sketch = Sketch::from_bytes(call.get("a")?).or_raise();
    operation(&mut sketch, &Sketch::from_bytes(call.get("b")?).or_raise()).or_raise();
    to_datum(&sketch)
}

fn describe(call: Call) -> Option<Datum> {
    let bytes: &[u8] = call.get(0)?;
    let Sketch { mut shape, rows, dimensions, row_security, .. } = Sketch::peek(bytes).or_raise();
    Omissions::take(&mut shape);
    let plans: Vec<_> = (0..if shape.tolerance.is_some() { 1 } else { shape.levels() })
        .map(|layer| shape.plan(layer).or_raise())
        .collect();
    let (layout, origin) = (shape.layout(), shape.origin.clone().unwrap_or_default());
    let first = Space {
        metric: shape.metric.unwrap_or(Metric::L2),
        tolerance: shape.tolerance.unwrap_or(plans[0].space.tolerance),
    };
    let mut details = json!({
        "key": layout.key.iter().map(|column| &column.name).collect::<Vec<_>>(),
        "vector": origin.vector,
        "columns": serde_json::Map::from_iter(layout.columns().map(|column| (column.name.clone(), column.class.name().into()))),
        "ignored": origin.uncarried,
        "filter": origin.filter,
        "row_security": row_security,
        "resolutions": plans.iter().map(|plan| shape.tolerance.unwrap_or(plan.space.tolerance).get()).collect::<Vec<_>>(),
        // Release 0.1.0 named these keys for the buckets.
        "name_cells": plans[0].name_buckets(),
        "sum_cells": plans[0].sum_buckets,
    });
    if let Some(parts) = recon_sql::report::parts(&origin.vector, first, layout) {
        details["parts"] = parts;
    }
    call.result_row(&[
        Value::of(i32::from(shape.format.number())),
        shape.metric.map_or(Value::null(pg_sys::TEXTOID), |metric| Value::text(metric.name())),
        Value::of(Some(dimensions as i32).filter(|&dimensions| dimensions > 0)),
        Value::of(shape.tolerance.map(|tolerance| tolerance.get())),
        Value::of(shape.capacity() as i32),
        Value::of(shape.levels() as i32),
        Value::of(shape.seed as i64),
        Value::of(rows),
        Value::of(bytes.len() as i64),
        Value::jsonb(&details.to_string()),
    ])
}
