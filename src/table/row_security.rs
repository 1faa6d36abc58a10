//! Whether a role sees all of a relation's rows.

use recon_core::Result;

use super::{Description, Relation, begin_shards};
use crate::foreign::{Policies, warn_of_unchecked};
use crate::pg::backend::Spi;
use crate::pg::error::attempt;
use crate::pg::scope::with_settings;
use crate::pg::spi::plan;

/// Whether row security applies to this role, here or on a foreign server. It is asked of the side that is copied
/// from, whose every absent row may be deleted, so it warns of what it could not find out.
pub fn hides_rows(description: &Description) -> Result<bool> {
    let relation = &description.relation;
    let foreign = Policies::under(relation);
    warn_of_unchecked(&relation.display(), &foreign.unchecked);
    begin_shards(description)?;
    Ok(foreign.hide_rows || has_policy(relation) || description.has_policy_in_function(&Spi::default(), &[])?)
}

/// Whether a policy applies to this role, here or on a table under this view. With `row_security` off, that is
/// exactly when a query is refused. It is only planned, since running it would begin a transaction on a shard.
pub fn has_policy(relation: &Relation) -> bool {
    let sql = format!("SELECT FROM {} LIMIT 0", relation.sql());
    let refused = || match attempt(|| with_settings(&[("row_security", "off")], || plan(&sql))) {
        Err(thrown) if thrown.sqlstate() != "42501" => thrown.rethrow(),
        outcome => outcome.is_err(),
    };
    relation.has_policy_on_workers() || (relation.row_security || relation.kind == 'v') && refused()
}
