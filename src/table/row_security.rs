//! Whether a role sees all of a relation's rows.

use super::Relation;
use crate::foreign::{Policies, warn_of_unchecked};
use crate::pg::error::attempt;
use crate::pg::scope::with_settings;
use crate::pg::spi::Query;

impl Relation {
    /// Whether row security applies to this role, here or on a foreign server. It is asked of the side that is copied
    /// from, whose every absent row may be deleted, so it warns of what it could not find out.
    pub fn hides_rows(&self) -> bool {
        let foreign = Policies::under(self.oid);
        warn_of_unchecked(&self.display(), &foreign.unchecked);
        foreign.hide_rows || self.has_policy()
    }

    /// Whether a policy applies to this role, here or on a table under this view. With `row_security` off, that is
    /// exactly when a query is refused.
    pub fn has_policy(&self) -> bool {
        let sql = format!("SELECT FROM {} LIMIT 0", self.sql());
        let refused = || match attempt(|| with_settings(&[("row_security", "off")], || Query::read(&sql, &[]).run())) {
            Err(thrown) if thrown.sqlstate() != "42501" => thrown.rethrow(),
            outcome => outcome.is_err(),
        };
        (self.row_security || self.kind == 'v') && refused()
    }
}
