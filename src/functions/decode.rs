//! `recon.decode`, `recon.missing` and `recon.apply`.

use pgrx::pg_sys::{Datum, Oid};
use recon_core::difference::Difference;
use recon_core::error::Cause;
use recon_core::metric::{Metric, Tolerance};
use recon_core::row::{Layout, Row, fields, put_field};
use recon_core::sketch::{self, Decoded, Format, Host, Shape, Sketch};
use recon_core::space::Space;
use recon_core::table::Table;
use recon_core::{Error, Result};
use recon_sql::repair::Source;
use recon_sql::types::jsonb;

use super::required_sketch;
use crate::omissions::{Doubt, Omissions};
use crate::output::{Listing, Output, Purpose};
use crate::peer::reads_clock;
use crate::pg::backend::Spi;
use crate::pg::call::{Call, export};
use crate::pg::error::OrRaise;
use crate::progress::Stopwatch;
use crate::report::Report;
use crate::shards::Sketcher;
use crate::table::{Completion, Derived, Description, Scanner, of_row_type, read_decoding_arguments, with_table};
use crate::types::frame::Framing;

export!(decode, missing, apply, decode_difference);

fn decode(call: Call) -> Option<Datum> {
    against_table(call, call.get("rel"), Purpose::List).or_raise();
    None
}

fn missing(call: Call) -> Option<Datum> {
    against_table(call, Some(of_row_type(call.type_of("local")).or_raise()), Purpose::MissingRows).or_raise();
    None
}

fn apply(call: Call) -> Option<Datum> {
    against_table(call, call.get("rel"), Purpose::repair(call, Source::Sketch).or_raise()).or_raise();
    None
}

fn against_table(call: Call, table: Option<Oid>, purpose: Purpose) -> Result<()> {
    let (_stopwatch, mut report) = (Stopwatch::start(), Report::begin("sketch"));
    let bytes = required_sketch(call, "remote")?;
    let mut remote = Sketch::from_bytes(bytes)?;
    let omitted = Omissions::take(&mut remote.shape);
    let (given, arguments) = (remote.shape.clone(), read_decoding_arguments(call, table)?);
    let describe = |relation| Description::for_sketch(relation, &given, arguments.clone());
    with_table(table, describe, |description| {
        let purpose = purpose.under_row_security(remote.row_security, &description)?;
        purpose.begin_shards(&description)?;
        remote.shape.metric = Some(description.metric);
        let shape = remote.shape.clone();
        // Without a tolerance, no rounding by a local type is reason for a warning.
        let space =
            Space { metric: description.metric, tolerance: shape.tolerance.map_or(Tolerance::try_from(f64::MAX), Ok)? };
        let needs_places = purpose.needs_places(description.layout());
        let output = purpose.output(call, &Scanner::new(&description, "local", needs_places), space)?;

        let (sketched, with_room) = (description.for_format(shape.format), Omissions::with_room(&shape));
        let mut sketcher = Sketcher::open(&Scanner::new(&sketched, "local", needs_places), &with_room);
        let mut own = sketcher.sketch(shape.tolerance.is_some())?;
        let own_omitted = Omissions::part(&mut own, &shape);
        let doubt = match Omissions::arise_in(&shape) && remote.dimensions > 0 {
            true => omitted.doubt_against(&own_omitted, &description.storage),
            false => Doubt::none(),
        };
        let completion = match shape.format {
            Format::One => Completion::of_unframed(&Spi::default(), &description, doubt.srid)?,
            Format::Two(_) => Completion::new(&Spi::default(), &description)?,
        };
        (report.local_rows, report.remote_rows) = (Some(own.rows), Some(remote.rows));
        let dimensions = (remote.dimensions, own.dimensions);
        let complete = |row: &mut Row<'static>| {
            frame_whole_vector(&shape, &completion, row);
            read_json_as_jsonb(shape.layout(), description.layout(), row);
        };
        let stored: Vec<_> = description.parts().map(|part| part.storage.stored()).collect();
        let host = Host { stored: &stored, complete: Some(&complete), layout: Some(description.layout()) };
        report.parts(&description.origin.vector, space, description.layout());
        let derived = Derived::in_sketch(&description, space.tolerance.is_exact());
        let uncarried = shape.origin.as_ref().map_or(&[][..], |origin| &origin.uncarried);
        let mut decoded = sketch::decode(remote, own, &mut sketcher, host)
            .map_err(|error| derived.blame(with_dimensions(error, dimensions), uncarried))?;
        let resolved = Space { tolerance: decoded.resolution.min(f64::MAX).try_into()?, ..space };
        derived.forgive(&mut decoded.differences, resolved, uncarried, &mut |visit| {
            Scanner::new(&sketched, "local", false).fetch(None, &mut |row, _| {
                let mut row = row.into_owned();
                complete(&mut row);
                visit(row)
            })
        })?;
        derived.check_serials(&decoded.differences, resolved, uncarried)?;
        let shards = sketcher.traffic();
        drop(sketcher);
        if !shards.is_empty() {
            report.detail("shard_bytes", shards.iter().map(|shard| shard.sent + shard.received).collect::<Vec<_>>());
        }
        let is_placed = |difference: &&Difference| space.metric.magnitude(&difference.row().vector.coords).is_some();
        if decoded.differences.iter().filter(is_placed).any(|difference| purpose.takes_vector(difference)) {
            doubt.check_writing(&shape)?;
        }
        if decoded.differences.iter().any(|difference| purpose.takes_vector(difference)) {
            omitted.check_derived(&description.relation, &arguments.ignore)?;
        }
        if purpose.deletes()
            && decoded.differences.iter().any(|difference| matches!(difference, Difference::Extra { .. }))
        {
            check_filter_is_timeless(&shape)?;
        }
        doubt.warn(&shape);
        deliver(decoded, bytes, &completion, output, report)
    })
}

fn decode_difference(call: Call) -> Option<Datum> {
    let (_stopwatch, report) = (Stopwatch::start(), Report::begin("sketch"));
    let bytes = required_sketch(call, "difference").or_raise();
    let mut difference = Sketch::from_bytes(bytes).or_raise();
    let doubt = Omissions::take(&mut difference.shape).doubt();
    let shape = difference.shape.clone();
    let mut listing = Listing::new(call, shape.layout(), None);
    if let Some(origin) = &shape.origin {
        listing = listing.with_first_part(&origin.vector);
    }
    let exact = shape.tolerance.is_some_and(Tolerance::is_exact);
    let framing = Framing::new(None, shape.metric.unwrap_or(Metric::L2), exact);
    let completion = Completion::without_table((shape.format == Format::One).then_some(framing));
    let complete = |row: &mut Row<'static>| frame_whole_vector(&shape, &completion, row);
    let decoded =
        sketch::decode_difference(difference, Host { complete: Some(&complete), ..Host::default() }).or_raise();
    doubt.warn(&shape);
    deliver(decoded, bytes, &completion, Box::new(listing), report).or_raise();
    None
}

/// A row that passes the filter here and now, and did not when the sketch was made, would be deleted though both have it.
fn check_filter_is_timeless(shape: &Shape) -> Result<()> {
    match shape.filter().filter(|filter| reads_clock(filter)) {
        Some(filter) => Err(Cause::Argument.error(
            format!("deletes are refused: the filter {filter:?} reads the clock, so it passed other rows when the sketch was made"),
            "Make the sketch with the time written as a constant, or use recon.sync(), which gives both sides one time.",
        )),
        None => Ok(()),
    }
}

/// In format 1 only the vectors that travel whole have a frame to be compared by.
fn frame_whole_vector(shape: &Shape, completion: &Completion, row: &mut Row<'static>) {
    let is_placed = shape.metric.is_some_and(|metric| metric.magnitude(&row.vector.coords).is_some());
    if shape.format == Format::One && !(is_placed && Omissions::arise_in(shape)) {
        completion.row(row);
    }
}

/// A sketch holds `json` as it was written. Against a `jsonb` column it is compared as `jsonb` prints it.
fn read_json_as_jsonb(sketched: &Layout, compared: &Layout, row: &mut Row<'static>) {
    if sketched.columns().eq(compared.columns()) {
        return;
    }
    let mut record = Vec::new();
    let mut columns = sketched.columns().zip(compared.columns());
    for field in fields(&row.record) {
        match columns.next().is_none_or(|(a, b)| a == b) {
            true => put_field(&mut record, field),
            false => put_field(&mut record, field.map(jsonb::field).as_deref()),
        }
    }
    row.record = record.into();
}

/// Vectors of different lengths always differ, which is the likely cause when the sketch is of another table or model.
fn with_dimensions(error: Error, (remote, local): (usize, usize)) -> Error {
    if error.cause != Cause::Limit || remote == local || remote.min(local) == 0 {
        return error;
    }
    Error { message: format!("{error}; its vectors have {remote} dimensions, and the local ones {local}"), ..error }
}

fn deliver(
    decoded: Decoded,
    sketch: &[u8],
    completion: &Completion,
    mut output: Box<dyn Output + '_>,
    mut report: Report,
) -> Result<()> {
    (report.traffic.received, report.resolution) = (sketch.len() as u64, decoded.resolution);
    report.detail("largest_error", decoded.differences.iter().map(|difference| difference.error()).fold(0.0, f64::max));
    for mut difference in decoded.differences {
        crate::pg::check_for_interrupts();
        completion.difference(&mut difference);
        report.count(&difference);
        output.push(difference)?;
    }
    output.finish(report)
}
