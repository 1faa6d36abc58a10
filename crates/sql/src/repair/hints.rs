//! Says which argument would get a repair past a constraint or a trigger that refuses it.

use recon_core::Result;
use recon_core::terms::Term::{Flag, Sync};

use super::Source;
use super::clashes::Clash;
use super::writer::{Writer, breaks_foreign_key};
use crate::Failure;
use crate::table::given::{list, the_columns};
use crate::table::{Description, Handling};

const GENERATED_ALWAYS: &str = "428C9";
const NOT_NULL_VIOLATION: &str = "23502";
const CHECK_VIOLATION: &str = "23514";

/// The classes that a trigger raises when it refuses a row: a triggered action, data, integrity, and PL/pgSQL's own.
const REFUSALS: [&str; 4] = ["09", "22", "23", "P0"];

impl Writer<'_> {
    /// Warns of what a dry run will not meet, or of what a real one will meet only when its transaction commits.
    pub(super) fn warn_of_refusals(&self, dry_run: bool) -> Result<()> {
        let mut clashes = self.clashes(|rule| dry_run || rule.deferred)?;
        clashes.retain(|clash| clash.is_broken == Some(true));
        if !clashes.is_empty() {
            let rules: Vec<_> = clashes.iter().map(|clash| clash.rule.name.as_str()).collect();
            let (table, columns) = (self.name(), the_columns(&self.names(&clashes)));
            let fails = if dry_run { "would fail" } else { "will fail at commit, as things stand" };
            let (side, rules) = (self.stage.source.side(), rules.join(", "));
            self.connection.warning(
                &format!("the repair of {table} {fails}: the {side} values of {columns} break {rules}"),
                &self.hint_at_local(&clashes),
            );
        }
        if dry_run && let Some(hint) = self.hint_at_default()? {
            let message = format!("the repair of {} would fail: an insert leaves NULL where none may be", self.name());
            self.connection.warning(&message, &hint);
        }
        Ok(())
    }

    pub(super) fn explain(&self, failure: Failure) -> Result<Failure> {
        let is_live = self.stage.source != Source::Sketch;
        let hint = match failure.sqlstate.as_str() {
            GENERATED_ALWAYS => self.hint_at_identity(),
            NOT_NULL_VIOLATION => self.hint_at_default()?,
            _ if breaks_foreign_key(&failure) => {
                let hint = self.hint_at_clash(true)?.or_else(|| self.hint_at_cascade());
                hint.or_else(|| self.hint_at_rules()).or_else(|| self.hint_at_shard())
            }
            CHECK_VIOLATION if is_live => self.hint_at_copy(),
            CHECK_VIOLATION => self.hint_at_recovery(),
            state if is_live && self.stage.opaque && REFUSALS.contains(&&state[..2]) => self.hint_at_copy(),
            _ => None,
        };
        Ok(failure.or_hint(&hint.unwrap_or_default()))
    }

    /// For a repair that a foreign key has refused, or else a unique index. Rules that cannot be tested are suspected
    /// only if no other is broken.
    pub(super) fn hint_at_clash(&self, refers: bool) -> Result<Option<String>> {
        let mut clashes = self.clashes(|_| true)?;
        let is_known = clashes.iter().any(|clash| clash.is_broken == Some(true));
        clashes.retain(|clash| clash.is_broken == is_known.then_some(true));
        Ok(clashes.iter().any(|clash| clash.rule.refers == refers).then(|| self.hint_at_local(&clashes)))
    }

    /// For deletes whose actions come back into the table, and may take a row that another is to refer to.
    fn hint_at_cascade(&self) -> Option<String> {
        (self.reach.circular && self.stage.deletes.rows > 0).then(|| {
            format!("If both sides have the row that is referred to, a foreign key's action took it along with a row that the \
             repair deletes. Move the rows that should stay to another parent first, or pass {}.", Flag("deletes", false))
        })
    }

    fn hint_at_rules(&self) -> Option<String> {
        self.runs_commands_apart().then(|| {
            "A table with rules, or on Citus, takes its deletes, updates and inserts as separate statements, and a foreign key is checked \
             after each. If the finished repair would not break it, make it NO ACTION and INITIALLY DEFERRED."
                .into()
        })
    }

    fn hint_at_shard(&self) -> Option<String> {
        (self.reach.postgres_fdw && self.stage.rows() > 1).then(|| {
            "postgres_fdw writes each row by a statement of its own, and the foreign server checks a foreign key after each. \
             If the finished repair would not break it, make it NO ACTION and INITIALLY DEFERRED, or repair the table on its \
             own server."
                .into()
        })
    }

    fn names(&self, clashes: &[Clash]) -> Vec<&String> {
        let clashing = self.copied().filter(|at| clashes.iter().any(|clash| clash.copied.contains(at)));
        clashing.map(|at| &self.columns[at].name).collect()
    }

    fn hint_at_local(&self, clashes: &[Clash]) -> String {
        let names = self.names(clashes);
        let mut hint = format!(
            "A repair copies {} from the {} row. If each side has values of its own, pass {}, and an insert takes \
             the default.",
            the_columns(&names),
            self.stage.source.side(),
            self.description.ignores.with(&names, Handling::Local).argument()
        );
        let bare = self.copied().filter(|&at| !self.stage.facts[at].defaulted).map(|at| &self.columns[at].name);
        let bare: Vec<_> = bare.filter(|name| names.contains(name)).collect();
        if !bare.is_empty() {
            hint += &format!(" Set one first for {}, which would else be NULL.", the_columns(&bare));
        }
        for parent in clashes.iter().filter_map(|clash| clash.rule.parent.as_ref()) {
            hint += &format!(" If {parent} merely lacks rows, repair it first.");
        }
        hint
    }

    /// For a check that may refuse a number for the error with which a sketch recovers it.
    fn hint_at_recovery(&self) -> Option<String> {
        (!self.description.origin.vector.is_empty()).then(|| {
            format!("With a tolerance, a sketch recovers numbers only approximately. If the check refuses them for that, use {Sync}.")
        })
    }

    /// For inserts that leave out a column which must have a value and has no default: one that is `LOCAL`, or that a
    /// sketch does not carry.
    fn hint_at_default(&self) -> Result<Option<String>> {
        let description = self.description;
        let columns = description.relation.columns.iter().filter(|column| column.not_null).map(|column| &column.name);
        let is_local = |name: &&String| description.ignores.handling(name) == Some(Handling::Local);
        let is_uncarried =
            |name: &String| self.stage.source == Source::Sketch && description.origin.uncarried.contains(name);
        let mut bare: Vec<_> = columns.filter(|name| is_local(name) || is_uncarried(name)).collect();
        // A trigger may give it its value.
        if bare.is_empty() || self.insert().is_none() || description.relation.has_triggers {
            return Ok(None);
        }
        let ties = description.relation.ties(self.connection)?;
        bare.retain(|name| ties.get(*name).is_some_and(|ties| !ties.defaulted));
        if !bare.iter().all(is_local) {
            let columns = the_columns(&bare);
            return Ok(Some(format!(
                "The sketch does not carry {columns}, and there is no default. Set one, or use {Sync}."
            )));
        }
        Ok((!bare.is_empty()).then(|| {
            format!(
                "LOCAL leaves {} to a default, and there is none. Set one, or copy the {} value with {}.",
                the_columns(&bare),
                self.stage.source.side(),
                description.ignores.with(&bare, Handling::Usual).argument()
            )
        }))
    }

    /// For updates that leave some ignored column, or some part that is within its tolerance, as it is.
    fn hint_at_copy(&self) -> Option<String> {
        let (description, facts) = (self.description, &self.stage.facts);
        let is_left =
            |at: usize| !facts[at].generated && self.stage.groups.keys().any(|written| !written.contains(&at));
        let ignored = self.copied().filter(|&at| is_left(at) && !facts[at].indexed && !self.columns[at].serial);
        let parts = (self.copied().end..facts.len()).filter(|&at| is_left(at));
        let arguments =
            with_copy(description, &ignored.chain(parts).map(|at| &self.columns[at].name).collect::<Vec<_>>())?;
        Some(format!(
            "An update writes only what differs. If more must change with it, mark that COPY, as in {arguments}."
        ))
    }

    fn hint_at_identity(&self) -> Option<String> {
        let is_updated = |at: &usize| self.stage.groups.keys().any(|written| written.contains(at));
        let fixed = (0..self.columns.len()).filter(|at| self.stage.facts[*at].always_identity && is_updated(at));
        let names: Vec<_> = fixed.map(|at| &self.columns[at].name).collect();
        (!names.is_empty()).then(|| {
            format!(
                "No update can write {}. Leave it out with {}, or alter it with SET GENERATED BY DEFAULT.",
                list(&names),
                self.description.ignores.with(&names, Handling::Usual).argument()
            )
        })
    }
}

/// The arguments that mark these ignored columns, and the parts that these columns are in, `COPY`.
pub(super) fn with_copy(description: &Description, names: &[&String]) -> Option<String> {
    let is_ignored = |name: &&&String| description.copied.iter().any(|column| column.name == ***name);
    let ignored: Vec<_> = names.iter().filter(is_ignored).collect();
    let clauses = description.clauses.amended(|_, clause| {
        clause.copy |= clause.columns.iter().any(|name| names.contains(&name));
    });
    let parts = (ignored.len() < names.len()).then(|| clauses.argument());
    let ignores = (!ignored.is_empty()).then(|| description.ignores.with(ignored, Handling::Copy).argument());
    (!names.is_empty()).then(|| parts.into_iter().chain(ignores).collect::<Vec<_>>().join(", "))
}
