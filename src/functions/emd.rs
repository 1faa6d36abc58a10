//! `recon.emd`.

use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;
use recon_core::Result;
use recon_core::emd::{check_rows, earth_movers_distance};
use recon_core::error::Cause;
use recon_core::metric::Metric;
use recon_core::table::Table;
use recon_core::vector::Coords;

use crate::pg::call::{Call, export};
use crate::pg::error::OrRaise;
use crate::pg::scope::with_snapshot;
use crate::table::{Arguments, Description, Relation, Scanner, identifiers};

export!(emd);

fn emd(call: Call) -> Option<Datum> {
    with_snapshot(|| {
        let hint = "It is how many of the worst pairs to leave out.";
        let k = call.get::<i32>(2).ok_or_else(|| super::null_argument("k", hint))?;
        let k = usize::try_from(k).map_err(|_| Cause::Argument.error(format!("k must be 0 or more, not {k}"), hint))?;
        let (a, metric) = vectors(call, 0, call.text(4).map(|name| name.parse()).transpose()?)?;
        earth_movers_distance(metric, &a, &vectors(call, 1, Some(metric))?.0, k)
    })
    .or_raise()
    .into_datum()
}

/// The vectors of the table at `index` that are not NULL.
fn vectors(call: Call, index: usize, metric: Option<Metric>) -> Result<(Vec<Coords<'static>>, Metric)> {
    let arguments =
        Arguments { vector: identifiers(call, 3, "vector")?, metric, key: Some(Vec::new()), ..Arguments::default() };
    let mut description = Description::new(Relation::open(call.get(index))?, arguments, false)?;
    description.origin.layout.others.clear();
    let mut vectors = Vec::new();
    Scanner::new(&description, "local", false).fetch(None, &mut |row, _| {
        vectors.extend(Some(row.vector.into_owned().coords).filter(|coords| !matches!(coords, Coords::Null)));
        check_rows(vectors.len())
    })?;
    Ok((vectors, description.metric))
}
