//! What to do about columns that differ in most rows.

use recon_core::terms::Term::{Flag, Measure};
use std::collections::BTreeMap;

use recon_core::Result;
use recon_core::live::Unlike;
use serde::Deserialize;

use super::given::{Ignores, the_columns};
use super::lists::Handling;
use super::{Attribute, Description, Relation};
use crate::types::{Type, oid};
use crate::{Connection, Parameter, Statement};

/// What constrains a column's values.
#[derive(Deserialize)]
pub struct Ties {
    pub unique: bool,
    /// Whether it is in a foreign key.
    refers: bool,
    /// Whether a check holds it against other columns.
    checked: bool,
    pub defaulted: bool,
}

impl Relation {
    pub fn ties(&self, connection: &dyn Connection) -> Result<BTreeMap<String, Ties>> {
        connection.one(&Statement::catalog(include_str!("ties.sql")).with([Parameter::Oid(self.oid)]))
    }
}

pub struct Advice<'a> {
    description: &'a Description,
    pub columns: Vec<&'a str>,
    /// The user's, and all of the columns.
    pub ignores: Ignores,
    /// Those that would better be parts.
    pub drifting: Vec<&'a str>,
    /// Those that refer to rows of another table, where neither the remote value nor a default would do.
    stranded: Vec<&'a str>,
}

impl<'a> Advice<'a> {
    pub fn new(
        connection: &dyn Connection,
        description: &'a Description,
        unlike: impl IntoIterator<Item = Unlike>,
    ) -> Result<Advice<'a>> {
        let (ties, attributes) = (description.relation.ties(connection)?, description.attributes().collect::<Vec<_>>());
        let mut unlike: Vec<_> = unlike.into_iter().map(|column| (attributes[column.index], column.drifts)).collect();
        unlike.sort_by_key(|(column, _)| column.number);
        let ignores = description.ignores.clone();
        let mut advice = Advice { description, columns: vec![], ignores, drifting: vec![], stranded: vec![] };
        for (column, drifts) in unlike {
            let Some(ties) = ties.get(&column.name) else { continue };
            let (of, is_keyed) = (column.base_type(), description.layout().is_keyed());
            let is_vector = of.is_default_vector() || (of.is_likely_vector() && of.element().is_some());
            advice.columns.push(&column.name);
            advice.drifting.extend((drifts || (is_vector && !is_bits(of))).then_some(column.name.as_str()));
            advice.stranded.extend((ties.refers && !ties.defaulted).then_some(column.name.as_str()));
            let handling = handling(column, ties, is_keyed && (is_vector || ties.checked));
            advice.ignores = advice.ignores.with([&column.name], handling);
        }
        Ok(advice)
    }

    /// `the column "a" differs`.
    pub fn subject(&self) -> String {
        format!("{} {}", the_columns(&self.columns), if self.columns.len() == 1 { "differs" } else { "differ" })
    }

    pub fn hint(&self) -> String {
        let (ignores, mut sentences) = (self.ignores.without(&self.drifting), Vec::new());
        if !self.drifting.is_empty() {
            let Description { relation, clauses, common_metric, .. } = self.description;
            sentences.push(format!(
                "To compare {} by distance, pass {}. {Measure} suggests a tolerance for each part.",
                the_columns(&self.drifting),
                clauses.with_columns(relation, &self.drifting, *common_metric).argument()
            ));
        }
        if self.drifting.len() < self.columns.len() {
            sentences.push(format!("If each side has values of its own, pass {}.", ignores.argument()));
        }
        if !self.stranded.is_empty() {
            sentences.push(format!(
                "An insert then copies the remote value of {}, which here may refer to another row, or to none. \
                 If the table that it refers to has ids of its own, pass {}, or compare views that have that table's \
                 natural key in its place. Otherwise bring over that table's rows first.",
                the_columns(&self.stranded),
                Flag("inserts", false)
            ));
        }
        sentences.join(" ")
    }
}

/// `follows` is whether the column would be wrong if a repair changed the rest of its row and left it.
fn handling(column: &Attribute, ties: &Ties, follows: bool) -> Handling {
    match column.sources.is_empty() {
        true if column.serial || (ties.defaulted && (ties.unique || ties.refers)) => Handling::Local,
        true if follows => Handling::Copy,
        _ => Handling::Usual,
    }
}

/// Bits beside a vector are most often made from it.
fn is_bits(of: &Type) -> bool {
    [oid::BIT, oid::VARBIT].contains(&of.oid)
}
