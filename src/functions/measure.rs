//! `recon.measure`.

use pgrx::pg_sys::Datum;
use recon_core::live;
use recon_core::metric::Tolerance;
use serde_json::json;

use super::live::connect;
use crate::pg::call::{Call, export};
use crate::pg::datum::Value;
use crate::pg::error::{OrRaise, warning};
use crate::progress::Stopwatch;
use crate::table::{Arguments, Description, Scanner, with_table};

export!(measure);

fn measure(call: Call) -> Option<Datum> {
    let _stopwatch = Stopwatch::start();
    let describe = |relation| Description::new(relation, &Arguments::read(call, 2, call.get(1), None)?);
    let (found, metric) = with_table(call.get(1), describe, |mut description| {
        let (mut peer, _, settings) = connect(call, 7, &mut description, Tolerance::try_from(0.0)?, rand::random())?;
        let found = live::measure(&mut Scanner::new(&description, "local", false), &mut peer, &settings)?;
        peer.finish().map(|()| (found, description.metric))
    })
    .or_raise();
    warn_of_doubts(&found);
    let details = json!({
        "metric": metric.name(),
        "overlap": found.overlap.is_some(),
        "strict_tolerance": found.strict_tolerance,
        "twins": found.twins,
        "changed": found.changed,
        "drift_max": found.drift_max,
        "local_rows": found.local_rows,
        "remote_rows": found.remote_rows,
    });
    let distances =
        [found.drift_median, found.drift_p99, found.nearest_p1, found.nearest_median, found.suggested_tolerance];
    let row =
        [&[Value::of(found.rows_sampled as i64)][..], &distances.map(Value::of), &[Value::jsonb(&details.to_string())]]
            .concat();
    call.result_set().push(&row);
    None
}

fn warn_of_doubts(found: &live::Measurement) {
    if let (Some(drift), Some(nearest)) = (found.drift_p99, found.overlap) {
        let distances = format!("copies are up to {drift:.3e} apart, and some distinct rows only {nearest:.3e}");
        match found.strict_tolerance {
            None => warning(
                &format!("drift and the distance between distinct rows overlap: {distances}"),
                "No tolerance separates them. The suggested one is above the drift, so a smaller real change goes unseen.",
            ),
            Some(strict) => warning(
                &format!("drift and the distance between distinct rows nearly overlap: {distances}"),
                &format!(
                    "The suggested tolerance keeps a run cheap, and a smaller real change goes unseen. A tolerance of {strict:.3e} separates them, but a run may fetch most rows."
                ),
            ),
        }
    }
    if let Some(near) = found.far_nearer {
        warning(
            &format!(
                "{near} of {} sampled rows are far nearer their copies than the rest, so what is taken for drift may be real changes",
                found.twins
            ),
            "The suggested tolerance takes all of them for equal. To see the rest as changed, use one well below drift_median.",
        );
    }
    if found.twins == 0 && found.rows_sampled > 0 {
        warning(
            "no sampled remote row has a local twin with a position near its own, so drift cannot be measured",
            "Check that these are copies of one table.",
        );
    }
}
