//! What a function does with the differences.

use recon_core::Result;
use recon_core::difference::Difference;
use recon_core::row::Layout;
use recon_core::space::Space;
use recon_sql::repair::{Options, Source, lock};

use super::distributed::WritingShards;
use super::missing::MissingRows;
use super::repair::{Writing, read_options};
use super::{Listing, Output};
use crate::pg::backend::Spi;
use crate::pg::call::Call;
use crate::table::{Description, Scanner, begin_shards, begin_shards_for_repair};

pub enum Purpose {
    List,
    MissingRows,
    Repair(Options, Source),
}

impl Purpose {
    /// Reads the arguments of a repair of `rel`, and waits for any other repair of it.
    pub fn repair(call: Call, source: Source) -> Result<Purpose> {
        let options = read_options(call)?;
        if let Some(table) = call.get::<pgrx::pg_sys::Oid>("rel").filter(|_| !options.dry_run) {
            lock(&Spi::default(), table.into())?;
        }
        Ok(Purpose::Repair(options, source))
    }

    /// Has the shards of the local table take their snapshots, if it is on Citus.
    pub fn begin_shards(&self, description: &Description) -> Result<()> {
        match self {
            Purpose::Repair(..) => begin_shards_for_repair(description),
            Purpose::List | Purpose::MissingRows => begin_shards(description),
        }
    }

    pub fn deletes(&self) -> bool {
        matches!(self, Purpose::Repair(options, _) if options.deletes)
    }

    /// Whether rows must be addressed by their place, because nothing else tells copies apart.
    pub fn needs_places(&self, layout: &Layout) -> bool {
        self.deletes() && !layout.is_keyed()
    }

    /// Whether the remote vector of a difference would be put in a row of the local table.
    pub fn takes_vector(&self, difference: &Difference) -> bool {
        match (self, difference) {
            (Purpose::MissingRows, Difference::Missing { .. }) => true,
            (Purpose::Repair(options, _), Difference::Missing { .. }) => options.inserts,
            (Purpose::Repair(options, _), Difference::Changed { change, .. }) => options.updates && change.vector,
            _ => false,
        }
    }

    /// See [`Options::under_row_security`].
    pub fn under_row_security(&self, hidden: bool, description: &Description) -> Result<Purpose> {
        Ok(match self {
            Purpose::Repair(options, source) => {
                Purpose::Repair(options.under_row_security(hidden, description, *source)?, *source)
            }
            Purpose::List => Purpose::List,
            Purpose::MissingRows => Purpose::MissingRows,
        })
    }

    pub fn output<'a>(&self, call: Call, scanner: &Scanner<'a>, space: Space) -> Result<Box<dyn Output + 'a>> {
        let description = scanner.description;
        Ok(match self {
            Purpose::List => Box::new(Listing::new(call, description.layout(), Some(description))),
            Purpose::MissingRows => Box::new(MissingRows::new(call, description)),
            Purpose::Repair(options, source) if description.is_repaired_on_citus(&Spi::default())? => {
                Box::new(WritingShards::new(call, description, options.clone(), space, *source)?)
            }
            Purpose::Repair(options, source) => Box::new(Writing::new(call, scanner, options.clone(), space, *source)?),
        })
    }
}
