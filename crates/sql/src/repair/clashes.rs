//! Finds the unique and foreign keys that would refuse the remote values of ignored columns.

use recon_core::Result;
use serde::Deserialize;

use super::matching::{EQUALS, STAGED, from};
use super::stage::Store;
use super::staging::{NUMBER, staged};
use super::target::catalog;
use super::writer::Writer;
use crate::Parameter;

/// A unique index, an exclusion constraint or a foreign key.
#[derive(Deserialize)]
pub struct Rule {
    table: u32,
    pub name: String,
    pub refers: bool,
    columns: Vec<String>,
    /// Whether a query of this role's can tell that a row breaks it.
    testable: bool,
    pub deferred: bool,
    /// For a foreign key: the table that it refers to, and for each column its counterpart and their operator, as SQL.
    pub parent: Option<String>,
    comparisons: Vec<String>,
}

/// A rule that covers copied columns.
pub struct Clash {
    pub rule: Rule,
    /// The indexes of those columns.
    pub copied: Vec<usize>,
    /// Whether a staged row breaks it, if that can be told.
    pub is_broken: Option<bool>,
}

impl Writer<'_> {
    pub(super) fn copied(&self) -> std::ops::Range<usize> {
        let description = self.description;
        let start = description.layout().columns().count();
        start..start + description.copied.len()
    }

    /// Tests the staged rows against the rules that `wanted` picks.
    pub(super) fn clashes(&self, wanted: impl Fn(&Rule) -> bool) -> Result<Vec<Clash>> {
        let facts = &self.stage.facts;
        if self.copied().is_empty() {
            return Ok(Vec::new());
        }
        let tables = Parameter::Oids(self.copied().map(|at| facts[at].table).collect());
        let rules: Vec<Rule> = catalog(self.connection, include_str!("clashes.sql"), [tables])?;
        let mut clashes = Vec::new();
        for rule in rules.into_iter().filter(wanted) {
            let place = |name: &String| facts.iter().position(|facts| facts.table == rule.table && facts.name == *name);
            let places: Vec<usize> = rule.columns.iter().filter_map(place).collect();
            let copied: Vec<usize> =
                places.iter().copied().filter(|at| self.copied().contains(at) && !facts[*at].generated).collect();
            if !copied.is_empty() {
                let is_testable = rule.testable && places.len() == rule.columns.len();
                let is_broken = if is_testable { self.is_broken(&rule, &places, &copied)? } else { None };
                clashes.push(Clash { is_broken, copied, rule });
            }
        }
        Ok(clashes)
    }

    fn is_broken(&self, rule: &Rule, places: &[usize], copied: &[usize]) -> Result<Option<bool>> {
        let (stage, is_updated) =
            (self.stage, |at: &usize| self.stage.groups.keys().flatten().any(|other| other == at));
        let condition = match &rule.parent {
            Some(parent) => Some(orphaned(parent, &rule.comparisons, places)),
            None => self.held(places, places.iter().any(is_updated)),
        };
        let Some(condition) = condition else { return Ok(None) };
        let mut sources =
            vec![format!("{} WHERE NOT {STAGED}.{NUMBER} {EQUALS} ANY ($1) AND {condition}", from(&stage.inserts))];
        if copied.iter().all(is_updated) {
            sources.push(format!("{} WHERE {condition}", from(&stage.updates)));
        }
        self.if_possible(|| {
            sources.iter().try_fold(false, |any, source| Ok(any || self.exists(&format!("{source} LIMIT 1"))?))
        })
    }

    /// The condition that a row which keeps them has a staged row's values in these columns.
    fn held(&self, places: &[usize], are_updated: bool) -> Option<String> {
        let same = |&at: &usize| {
            Some(format!("{} {} {STAGED}.{}", self.column(at), self.reach.equals[at].as_ref()?, staged(at)))
        };
        let mut conditions: Vec<String> = places.iter().map(same).collect::<Option<_>>()?;
        let stays = |store: &Store| format!("NOT EXISTS (SELECT FROM {} WHERE {})", from(store), self.unchanged(store));
        conditions.extend((self.stage.deletes.rows > 0).then(|| stays(&self.stage.deletes)));
        conditions.extend(are_updated.then(|| stays(&self.stage.updates)));
        Some(format!("EXISTS (SELECT FROM {} WHERE {})", self.table, conditions.join(" AND ")))
    }
}

/// The condition that a staged row refers to no row of `parent`.
fn orphaned(parent: &str, comparisons: &[String], places: &[usize]) -> String {
    let values = places.iter().map(|&at| format!("{STAGED}.{}", staged(at)));
    let given: Vec<_> = values.clone().map(|value| format!("{value} IS NOT NULL")).collect();
    let same: Vec<_> = comparisons.iter().zip(values).map(|(left, value)| format!("parent.{left} {value}")).collect();
    format!("{} AND NOT EXISTS (SELECT FROM {parent} AS parent WHERE {})", given.join(" AND "), same.join(" AND "))
}
