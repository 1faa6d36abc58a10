//! Values that no row has or is going to get.

use std::ops::Range;

use recon_core::row::Class;

use super::facts::Constraints;
use super::matching::{STAGED, from};
use super::staging::{NUMBER, staged};
use super::writer::Writer;
use crate::types::oid;

/// How far past the greatest value a distinctive number lies: nine digits, which leaves room in an `integer`.
const FAR: Range<i32> = 100_000_000..1_000_000_000;

/// The same in days: centuries, and short of the year 10,000.
const FAR_DAYS: Range<i32> = 100_000..1_000_000;

/// The random hexadecimal digits that a text begins with.
const RANDOM_DIGITS: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// NULL or the next value, which constraints are the likeliest to allow.
    Plain,
    /// A value that is not met by chance, so that it can be searched for.
    Distinctive,
}

impl Writer<'_> {
    /// An expression for a placeholder in a column, if it can have one.
    pub(super) fn placeholder(&self, index: usize, constraints: &Constraints, style: Style) -> Option<String> {
        // A row that follows its parent to NULL refers to it no more, and would stay behind.
        let null = (constraints.nullable && !constraints.followed).then(|| "NULL".to_string());
        match style {
            Style::Plain => null.or_else(|| self.unused_value(index, style)),
            Style::Distinctive => self.unused_value(index, style).or(null),
        }
    }

    fn unused_value(&self, index: usize, style: Style) -> Option<String> {
        let (of, plus, random) =
            (self.columns[index].base_type(), "OPERATOR(pg_catalog.+)", "pg_catalog.gen_random_uuid()");
        let beyond = |step: String| {
            let [updates, inserts] = [&self.stage.updates, &self.stage.inserts]
                .map(|store| format!("(SELECT pg_catalog.max({}) FROM {})", staged(index), from(store)));
            let own = format!("(SELECT pg_catalog.max({}) FROM {})", self.column(index), self.table);
            format!("GREATEST({own}, {updates}, {inserts}) {plus} {step}")
        };
        let step = |far: Range<i32>| {
            let gap = if style == Style::Distinctive { rand::random_range(far) } else { 1 };
            format!("({STAGED}.{NUMBER} {plus} {gap})::pg_catalog.int4")
        };
        Some(match (of.class(), of.oid) {
            // The old text stays at the end, where a CHECK on its form may be looking.
            (Class::Text, _) => {
                let text = format!(
                    "pg_catalog.concat(pg_catalog.left(pg_catalog.md5({random}::pg_catalog.text), {RANDOM_DIGITS}), {})",
                    self.column(index)
                );
                if of.modifier < 0 { text } else { format!("pg_catalog.left({text}, {})", of.modifier - 4) }
            }
            (Class::Number | Class::Float4 | Class::Float8, _) => beyond(step(FAR)),
            (_, oid::DATE) => beyond(step(FAR_DAYS)),
            (_, oid::TIMESTAMP | oid::TIMESTAMPTZ) => {
                beyond(format!("pg_catalog.make_interval(days => {})", step(FAR_DAYS)))
            }
            (_, oid::UUID) => random.into(),
            (_, oid::BYTEA) => format!("pg_catalog.uuid_send({random})"),
            _ => return None,
        })
    }

    /// The part of a placeholder's text that a copy of it keeps, also when it is cast or put into a longer text.
    pub(super) fn mark(&self, index: usize, placeholder: &str) -> String {
        let of = self.columns[index].base_type();
        let length = match (of.class(), of.oid) {
            (Class::Text, _) => RANDOM_DIGITS,
            (_, oid::TIMESTAMP | oid::TIMESTAMPTZ) => "2000-01-01".len(),
            _ => usize::MAX,
        };
        placeholder.chars().take(length).collect()
    }
}
