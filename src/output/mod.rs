//! Where the differences of a run go: into the rows of a result, or into the local table.

mod distributed;
mod listing;
mod missing;
mod purpose;
mod repair;
mod stores;

use recon_core::Result;
use recon_core::difference::Difference;

use crate::report::Report;
pub use listing::Listing;
pub use purpose::Purpose;
pub use repair::read_options;

pub trait Output {
    fn push(&mut self, difference: Difference) -> Result<()>;

    /// Ends the call, once the report has what the comparison found.
    fn finish(self: Box<Self>, mut report: Report) -> Result<()> {
        report.seconds = crate::progress::seconds();
        report.remember();
        Ok(())
    }
}
