//! `recon.decode`, `recon.missing` and `recon.apply`.

use pgrx::pg_sys::Datum;
use recon_core::error::Cause;
use recon_core::metric::Tolerance;
use recon_core::sketch::{self, Decoded, Host, Sketch};
use recon_core::space::Space;
use recon_core::{Error, Result};

use super::required_sketch;
use crate::output::{Listing, Output, Purpose};
use crate::pg::call::{Call, export};
use crate::pg::error::OrRaise;
use crate::pg::quote;
use crate::pg::scope::with_snapshot;
use crate::progress::Stopwatch;
use crate::repair::{self, Options};
use crate::report::Report;
use crate::shards::Parts;
use crate::table::{Arguments, Description, Relation, Scanner};
use crate::types::storage::{Kind, spelling};

export!(decode, missing, apply, decode_difference);

fn decode(call: Call) -> Option<Datum> {
    against_table(call, || Relation::open(call.get(1)), Purpose::List)
}

fn missing(call: Call) -> Option<Datum> {
    against_table(call, || Relation::of_row_type(call.type_of(1)), Purpose::MissingRows)
}

fn apply(call: Call) -> Option<Datum> {
    let options = Options::read(call, 5).or_raise();
    repair::lock(call.get(1), &options);
    against_table(call, || Relation::open(call.get(1)), Purpose::Repair(options))
}

fn against_table(call: Call, relation: impl FnOnce() -> Result<Relation>, purpose: Purpose) -> Option<Datum> {
    let (_stopwatch, mut report) = (Stopwatch::start(), Report::begin("sketch"));
    with_snapshot(|| {
        let bytes = required_sketch(call, 0)?;
        let mut remote = Sketch::from_bytes(bytes)?;
        let mut description =
            Description::for_sketch(relation()?, &remote.shape, Arguments::read_for_decoding(call, 2)?)?;
        purpose.check_row_security(remote.row_security, &description)?;
        description.storage.srid = local_srid(&description);
        remote.shape.metric = Some(description.metric);
        let shape = remote.shape.clone();
        // Without a tolerance, no rounding by a local type is reason for a warning.
        let space =
            Space { metric: description.metric, tolerance: shape.tolerance.map_or(Tolerance::try_from(f64::MAX), Ok)? };

        let scanner = Scanner::new(&description, "local", purpose.needs_places(description.layout()));
        let output = purpose.output(call, &scanner, space)?;
        let mut parts = Parts::open(&scanner, &shape);
        let own = parts.sketch(shape.tolerance.is_some())?;
        (report.local_rows, report.remote_rows) = (Some(own.rows), Some(remote.rows));
        let dimensions = (remote.dimensions, own.dimensions);
        let decoded =
            sketch::decode(remote, own, &mut parts, Host { integers: description.storage.integers(), frame: None })
                .map_err(|error| with_dimensions(error, dimensions))?;
        let shards = parts.traffic();
        drop(parts);
        if !shards.is_empty() {
            report.detail("shard_bytes", shards.iter().map(|shard| shard.sent + shard.received).collect::<Vec<_>>());
        }
        deliver(decoded, bytes, output, report)
    })
    .or_raise();
    None
}

fn decode_difference(call: Call) -> Option<Datum> {
    let (_stopwatch, report) = (Stopwatch::start(), Report::begin("sketch"));
    let bytes = required_sketch(call, 0).or_raise();
    let difference = Sketch::from_bytes(bytes).or_raise();
    let shape = difference.shape.clone();
    let mut listing = Listing::new(call, shape.layout(), None);
    if shape.origin.as_ref().is_some_and(|origin| origin.vector.is_empty()) {
        listing = listing.without_vector();
    }
    deliver(sketch::decode_difference(difference, Host::default()).or_raise(), bytes, Box::new(listing), report)
        .or_raise();
    None
}

/// Vectors of different lengths always differ, which is the likely cause when the sketch is of another table or model.
fn with_dimensions(error: Error, (remote, local): (usize, usize)) -> Error {
    if error.cause != Cause::Limit || remote == local || remote.min(local) == 0 {
        return error;
    }
    Error { message: format!("{error}; its vectors have {remote} dimensions, and the local ones {local}"), ..error }
}

fn deliver(decoded: Decoded, sketch: &[u8], mut output: Box<dyn Output + '_>, mut report: Report) -> Result<()> {
    (report.traffic.received, report.resolution) = (sketch.len() as u64, decoded.resolution);
    report.detail("largest_error", decoded.differences.iter().map(|difference| difference.error()).fold(0.0, f64::max));
    for difference in decoded.differences {
        crate::pg::check_for_interrupts();
        report.count(&difference);
        output.push(difference)?;
    }
    output.finish(report)
}

/// A recovered point is only coordinates. In a column that allows any SRID, it takes that of a row that is there.
fn local_srid(description: &Description) -> u32 {
    if description.storage.kind != Kind::Geometry {
        return 0;
    }
    let row = Scanner::new(description, "local", false)
        .any_row(&format!("{} IS NOT NULL", quote(&description.origin.vector[0])));
    row.and_then(|row| spelling::srid(&row.vector)).unwrap_or(0)
}
