//! Keeps the sequence behind a copied column from handing out a value that was copied.

use pgrx::pg_sys::Oid;
use recon_core::row::{Class, Row, fields};
use serde::Deserialize;

use super::target::Facts;
use crate::pg::datum::Value;
use crate::pg::error::warning;
use crate::pg::scope::with_catalog_path;
use crate::pg::spi::{Query, lookup};
use crate::table::Description;

#[derive(Deserialize)]
struct Sequence {
    oid: u32,
    /// As SQL, and as a literal.
    name: String,
    literal: String,
    increment: i64,
    min: i64,
    max: i64,
    may_read: bool,
    may_use: bool,
    may_set: bool,
    /// The copied value that is farthest along it.
    #[serde(skip)]
    farthest: Option<i64>,
}

/// By the index of their column.
pub struct Sequences(Vec<(usize, Sequence)>);

impl Sequences {
    pub fn new(description: &Description, facts: &[Facts]) -> Sequences {
        let sql = "SELECT json_build_object(
                       'oid', $1::int8, 'name', $1::regclass, 'literal', quote_literal($1::regclass),
                       'increment', seqincrement, 'min', seqmin, 'max', seqmax,
                       'may_read', has_sequence_privilege($1, 'SELECT'), 'may_use', has_sequence_privilege($1, 'USAGE'),
                       'may_set', has_sequence_privilege($1, 'UPDATE'))
                   FROM pg_sequence WHERE seqrelid = $1";
        let columns = description.layout().columns().chain(&description.copied).zip(facts).enumerate();
        let numbers = columns.filter(|(_, (column, _))| column.class == Class::Number);
        Sequences(
            numbers
                .filter_map(|(index, (_, facts))| Some((index, lookup(sql, &[Value::of(Oid::from(facts.sequence?))])?)))
                .collect(),
        )
    }

    /// Notes the values of a row's columns that are `written`.
    pub fn observe(&mut self, row: &Row<'_>, written: impl Fn(usize) -> bool) {
        for (index, sequence) in self.0.iter_mut().filter(|(index, _)| written(*index)) {
            let field = fields(&row.record).chain(fields(&row.ignored)).nth(*index).flatten();
            let value = field.and_then(|text| str::from_utf8(Class::Number.canonical(text)).ok()?.parse::<i64>().ok());
            // A value outside its range is one that the sequence never hands out.
            let values = value
                .filter(|value| (sequence.min..=sequence.max).contains(value))
                .into_iter()
                .chain(sequence.farthest);
            sequence.farthest = if sequence.increment > 0 { values.max() } else { values.min() };
        }
    }

    /// `setval` is not rolled back, so this only ever moves a sequence on.
    pub fn advance(&self) {
        self.0.iter().for_each(|(_, sequence)| sequence.advance());
    }
}

impl Sequence {
    fn advance(&self) {
        let Some(farthest) = self.farthest else { return };
        let (name, literal, oid) = (&self.name, &self.literal, Value::of(Oid::from(self.oid)));
        // The value that the next one will be an increment past.
        let last = match (self.may_read, self.may_set, self.may_use) {
            (true, ..) => format!("(SELECT last_value::numeric - CASE WHEN is_called THEN 0 ELSE $3 END FROM {name})"),
            (_, true, _) => "nextval($1)::numeric".into(),
            (_, _, true) => "pg_sequence_last_value($1)::numeric".into(),
            _ => "NULL::numeric".into(),
        };
        // Whole increments keep sequences apart that share a range by odd and even values.
        let goal = format!("least(greatest(last + floor(($2 - last) / $3) * $3, {}), {})::int8", self.min, self.max);
        let action = if self.may_set {
            format!("setval($1, {goal})")
        } else {
            format!("coalesce(CASE WHEN last IS NOT NULL THEN {goal} END, $2)")
        };
        let sql = format!(
            "SELECT to_json({action}) FROM (SELECT {last} AS last OFFSET 0) AS s WHERE (($2 - last) / $3 >= 1) IS NOT FALSE"
        );
        let parameters = [oid, Value::of(farthest), Value::of(self.increment)];
        let goal: Option<i64> = with_catalog_path(|| Query::write(&sql, &parameters).json());
        if let Some(goal) = goal.filter(|_| !self.may_set) {
            warning(
                &format!(
                    "the sequence {name} may hand out values that were just copied, until someone with the right to runs SELECT setval({literal}, {goal})"
                ),
                &format!(
                    "Run SELECT setval({literal}, {goal}) unless it is already past that, or grant this role UPDATE on the sequence."
                ),
            );
        }
    }
}
