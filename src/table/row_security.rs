//! Whether a role sees all of a relation's rows.

use super::Relation;
use crate::foreign::{Policies, warn_of_unchecked};
use crate::pg::backend::Spi;
use crate::pg::error::{OrRaise, attempt};
use crate::pg::scope::with_settings;
use crate::pg::spi::plan;

/// Whether row security applies to this role, here or on a foreign server. It is asked of the side that is copied
/// from, whose every absent row may be deleted, so it warns of what it could not find out.
pub fn hides_rows(relation: &Relation) -> bool {
    let foreign = Policies::under(relation);
    warn_of_unchecked(&relation.display(), &foreign.unchecked);
    foreign.hide_rows || has_policy(relation)
}

/// Whether a policy applies to this role, here or on a table under this view. With `row_security` off, that is
/// exactly when a query is refused. It is only planned, since running it would begin a transaction on a shard,
/// unless the view calls a function that may meet a policy.
pub fn has_policy(relation: &Relation) -> bool {
    let sql = format!("SELECT FROM {} LIMIT 0", relation.sql());
    let refused = || match attempt(|| with_settings(&[("row_security", "off")], || plan(&sql))) {
        Err(thrown) if thrown.sqlstate() != "42501" => thrown.rethrow(),
        outcome => outcome.is_err(),
    };
    (relation.row_security || relation.kind == 'v') && refused()
        || relation.has_policy_in_function(&Spi::default()).or_raise()
}
