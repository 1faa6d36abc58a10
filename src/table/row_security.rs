//! Whether a role sees all of a relation's rows.

use super::Relation;
use crate::pg::error::attempt;
use crate::pg::scope::with_settings;
use crate::pg::spi::Query;

impl Relation {
    /// Whether a policy applies to this role, here or on a table under this view. With `row_security` off, that is
    /// exactly when a query is refused.
    pub fn hides_rows(&self) -> bool {
        let sql = format!("SELECT FROM {} LIMIT 0", self.sql());
        let refused = || match attempt(|| with_settings(&[("row_security", "off")], || Query::read(&sql, &[]).run())) {
            Err(thrown) if thrown.sqlstate() != "42501" => thrown.rethrow(),
            outcome => outcome.is_err(),
        };
        (self.row_security || self.kind == 'v') && refused()
    }
}
