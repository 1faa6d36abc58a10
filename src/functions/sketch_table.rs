//! `recon.sketch_table`.

use std::collections::BTreeSet;

use pgrx::pg_sys::Datum;
use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::{Metric, Tolerance};
use recon_core::sketch::{Format, Shape, Sketch};

use super::sketch_type::to_datum;
use crate::omissions::Omissions;
use crate::pg::call::{Call, export};
use crate::pg::error::OrRaise;
use crate::progress::Stopwatch;
use crate::shards::Sketcher;
use crate::table::{Description, Scanner, begin_shards, hides_rows, no_tolerance, read_arguments, with_table};

export!(sketch_table);

fn sketch_table(call: Call) -> Option<Datum> {
    let _stopwatch = Stopwatch::start();
    to_datum(&sketch(call).or_raise())
}

fn sketch(call: Call) -> Result<Sketch> {
    let mut arguments = read_arguments(call, call.get("rel"), call.get("tolerance"))?;
    let tolerance = arguments.first_tolerance().map(Tolerance::get);
    let (capacity, seed) = (call.get::<i32>("capacity").map(i64::from), call.get::<i64>("seed"));
    let mut shape = Shape::new(tolerance, capacity, arguments.metric, None, seed)?;
    let (mut bound, mut derived) = (false, BTreeSet::new());
    if let Some(bytes) = call.get("shape") {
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
        derived = Omissions::take(&mut shape).derived;
        arguments.metric = arguments.metric.or(shape.metric);
        if !bound {
            let plain = arguments.more.iter_mut().filter(|clause| clause.within.is_none());
            plain.for_each(|clause| clause.metric = clause.metric.or(shape.metric));
        }
    }
    if bound {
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
        for (clause, part) in arguments.more.iter().zip(&shape.layout().more) {
            agree("tolerance", clause.within.or(arguments.tolerance).map(Tolerance::get), part.space.tolerance.get())?;
            agree("metric", clause.metric.map(Metric::name), part.space.metric.name())?;
        }
        if arguments.has_within() && shape.format == Format::One {
            return Err(Cause::Argument.error(
                "WITHIN makes a sketch of format 2, and the shape has format 1",
                "Leave WITHIN out, or make the shape with it too.",
            ));
        }
    }

    if arguments.within.is_none() {
        arguments.tolerance = shape.tolerance;
    }
    if let (Some(first), None, false) = (&arguments.vector, shape.tolerance, arguments.more.is_empty()) {
        return Err(no_tolerance(first));
    }
    let describe = |relation| match bound {
        true => Description::for_sketch(relation, &shape, arguments.clone()),
        false => Description::new(relation, &arguments),
    };
    with_table(call.get("rel"), describe, |description| {
        let mut shape = shape.clone();
        if !bound {
            description.check_ignored(&[])?;
            shape.origin = Some(description.origin.clone());
            derived = description.derived(&arguments).map(|column| column.name.clone()).collect();
            if arguments.has_within() || description.is_new() {
                description.dialect().complete(&mut shape);
            }
        }
        shape.metric = Some(description.metric);
        sketch_rows(&description.for_format(shape.format), &shape, derived)
    })
}

fn sketch_rows(description: &Description, shape: &Shape, derived: BTreeSet<String>) -> Result<Sketch> {
    begin_shards(description)?;
    let mut sketch =
        Sketcher::open(&Scanner::new(description, "sketched", false), &Omissions::with_room(shape)).sketch(false)?;
    sketch.row_security |= hides_rows(description)?;
    let mut omissions = Omissions::part(&mut sketch, shape).beyond_the_usual(&description.storage);
    omissions.derived = derived;
    omissions.note_in(&mut sketch.shape.origin);
    if shape.origin.is_some() { omissions.doubt() } else { omissions.doubt_without_notes() }.warn(shape);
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
