//! `robust-recon diff`.

use recon_core::Result;

use super::{Verdict, full_copy, summarise};
use crate::compare::Meter;
use crate::job::Job;
use crate::output::Listing;
use crate::pair::{self, Purpose};

pub fn diff(job: &Job) -> Result<Verdict> {
    let (mut meter, mut reports) = (Meter::start(), Vec::new());
    let pairs = pair::open(job, Purpose::List)?;
    for (index, pair) in pairs.iter().enumerate() {
        let mut listing = Listing::new(job, &pair.local, index == 0)?;
        let mut report = pair.diff(job, true, &mut |difference| listing.push(difference))?;
        listing.flush()?;
        meter.charge(job, &mut report);
        reports.push(report);
    }
    let full_copy = full_copy(job, &pairs, &reports)?;
    pair::close(&job.source)?;
    pair::close(&job.target)?;
    reports.last_mut().into_iter().for_each(|last| meter.charge(job, last));
    summarise(&reports, full_copy);
    Ok(Verdict::of(&reports))
}
