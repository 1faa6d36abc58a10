//! `recon.measure`.

use pgrx::pg_sys::Datum;
use recon_core::Result;
use recon_core::live::Measurement;
use recon_core::metric::Tolerance;
use recon_sql::report::{Findings, STAND_IN};

use super::run::connect;
use crate::peer::Older;
use crate::pg::backend::Spi;
use crate::pg::call::{Call, export};
use crate::pg::datum::Value;
use crate::pg::error::OrRaise;
use crate::progress::Stopwatch;
use crate::shards::shortlists;
use crate::table::{Description, Scanner, begin_shards, read_arguments, with_table};

export!(measure);

fn measure(call: Call) -> Option<Datum> {
    let _stopwatch = Stopwatch::start();
    let (found, description, protocol) = sample(call).or_raise();
    let findings = Findings::new(&Spi::default(), &description, &found, protocol).or_raise();
    let mut result = call.result_set();
    for part in findings.parts {
        let distances =
            [part.drift_median, part.drift_p99, part.nearest_p1, part.nearest_median, part.suggested_tolerance];
        let (sampled, details) = (Value::of(part.rows_sampled as i64), Value::jsonb(&part.details.to_string()));
        result.push(&[&[sampled][..], &distances.map(Value::of), &[details]].concat());
    }
    None
}

fn sample(call: Call) -> Result<(Measurement, Description, &'static str)> {
    let arguments = read_arguments(call, call.get("rel"), Some(STAND_IN))?;
    let describe = |relation| Description::new(relation, &arguments);
    with_table(call.get("rel"), describe, |mut description| {
        let mut peer = connect(call, &mut description, Tolerance::try_from(0.0)?, rand::random(), Older::Either)?;
        begin_shards(&description)?;
        let (sample, mut scanner) = (peer.sample()?, Scanner::new(&description, "local", false));
        let found = match shortlists(&scanner, &sample)? {
            Some(lists) => sample.measure_shortlists(&lists),
            None => sample.measure(&mut scanner),
        }?;
        peer.finish().map(|()| (found, description, peer.protocol()))
    })
}
