//! Values that no row has or is going to get.

use std::ops::Range;

use recon_core::row::Class;

use super::facts::Constraints;
use super::matching::{EQUALS, STAGED, from};
use super::staging::{NUMBER, staged};
use super::writer::Writer;
use crate::types::oid;

/// How far past the greatest value a distinctive number lies: nine digits, which leaves room in an `integer`.
const FAR: Range<i32> = 100_000_000..1_000_000_000;

/// The same in days: centuries, and short of the year 10,000.
const FAR_DAYS: Range<i32> = 100_000..1_000_000;

/// How far into a block that no network uses an address lies. IPv4's has 2²⁸.
const FAR_ADDRESSES: Range<i64> = 1 << 24..1 << 27;

/// The hardware addresses whose first byte is 2, which are never given to a maker, with room left at the end.
const LOCAL_HARDWARE: Range<i64> = 0x0201_0000_0000..0x02ff_0000_0000;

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
        let somewhere = |among: Range<i64>| format!("({STAGED}.{NUMBER} {plus} {})", rand::random_range(among));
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
            // It keeps the family, where a CHECK may be looking.
            (_, oid::INET | oid::CIDR) => format!(
                "(CASE WHEN pg_catalog.family({}) {EQUALS} 6 THEN '100::' ELSE '240.0.0.0' END)::pg_catalog.inet {plus} {}",
                self.column(index),
                somewhere(FAR_ADDRESSES)
            ),
            (_, oid::MACADDR | oid::MACADDR8) => format!(
                "pg_catalog.lpad(pg_catalog.to_hex({}), 12, '0')::pg_catalog.macaddr",
                somewhere(LOCAL_HARDWARE)
            ),
            _ => return None,
        })
    }

    /// The part of a placeholder's text that a copy of it keeps, also when it is cast or put into a longer text.
    pub(super) fn mark(&self, index: usize, placeholder: &str) -> String {
        let of = self.columns[index].base_type();
        let length = match (of.class(), of.oid) {
            (Class::Text, _) => RANDOM_DIGITS,
            (_, oid::TIMESTAMP | oid::TIMESTAMPTZ) => "2000-01-01".len(),
            (_, oid::CIDR) => placeholder.find('/').unwrap_or(usize::MAX),
            _ => usize::MAX,
        };
        placeholder.chars().take(length).collect()
    }
}
