//! `recon.emd`.

use std::collections::BTreeSet;

use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;
use recon_core::Result;
use recon_core::assignment::{check_rows, earth_movers_distance};
use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::table::Table;
use recon_core::vector::{Coords, Vector};

use crate::pg::call::{Call, export};
use crate::pg::error::OrRaise;
use crate::table::{self, Arguments, Description, Relation, Scanner, identifiers, read_metric, with_table};
use crate::types::frame::Frame;

export!(emd);

fn emd(call: Call) -> Option<Datum> {
    let metric = read_metric(call).or_raise();
    with_table(
        call.get("a"),
        |relation| describe(call, relation, metric),
        |mut a| {
            let hint = "It is how many of the worst pairs to leave out.";
            let k = call.get::<i32>("k").ok_or_else(|| super::null_argument("k", hint))?;
            let k =
                usize::try_from(k).map_err(|_| Cause::Argument.error(format!("k must be 0 or more, not {k}"), hint))?;
            let mut b = describe(call, table::open(call.get("b"))?, Some(a.metric))?;
            let mut dialect = a.dialect();
            dialect.narrow_to([b.storage.has_srids()]);
            a.speak(dialect.clone());
            b.speak(dialect);
            let sides = [vectors(&a)?, vectors(&b)?];
            check_frames(sides.iter().flatten())?;
            let [ours, theirs] = sides.map(|side| side.into_iter().map(|vector| vector.coords).collect::<Vec<_>>());
            earth_movers_distance(a.metric, &ours, &theirs, k)
        },
    )
    .or_raise()
    .into_datum()
}

fn describe(call: Call, relation: Relation, metric: Option<Metric>) -> Result<Description> {
    let arguments =
        Arguments { vector: identifiers(call, "vector")?, metric, key: Some(Vec::new()), ..Arguments::default() };
    let mut description = Description::new(relation, &arguments)?;
    description.origin.layout.others.clear();
    Ok(description)
}

/// The vectors that are not NULL.
fn vectors(description: &Description) -> Result<Vec<Vector<'static>>> {
    let mut vectors = Vec::new();
    Scanner::new(description, "local", false).fetch(None, &mut |row, _| {
        vectors.extend(Some(row.vector.into_owned()).filter(|vector| !matches!(vector.coords, Coords::Null)));
        check_rows(vectors.len())
    })?;
    Ok(vectors)
}

fn check_frames<'a>(vectors: impl Iterator<Item = &'a Vector<'static>>) -> Result<()> {
    let frames = vectors.map(|vector| Frame::of(vector).map(|frame| (frame.shape, frame.srid)));
    if frames.collect::<Result<BTreeSet<_>>>()?.len() <= 1 {
        return Ok(());
    }
    Err(Cause::Argument.error(
        "arrays of different shapes, or points of different SRIDs, have no distance",
        "Use views that leave one shape or one SRID.",
    ))
}
