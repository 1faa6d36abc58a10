//! A unique value that moved from one row to another.
//!
//! PostgreSQL checks a unique index row by row, so no order of updates can swap two values. The rows that hold a value
//! which another row wants are first given a placeholder, as a person would do by hand.

use pgrx::pg_sys;
use recon_core::row::Class;

use super::stage::{GROUP, NUMBER, staged};
use super::statement::{EQUALS, STAGED, Writer, equality, from};
use crate::pg::quote;
use crate::pg::spi::Query;

impl Writer<'_> {
    /// Parks what needs it. Parked rows no longer look unchanged, so this returns the updates whose rows were.
    pub(super) fn park(&mut self) -> Option<Vec<i64>> {
        let (stage, alias) = (self.stage, &self.scanner.description.alias);
        let groups_writing = |index: usize| {
            let groups =
                stage.groups.iter().filter(|(columns, _)| columns.contains(&index) && stage.facts[index].unique);
            groups.map(|(_, group)| group.to_string()).collect::<Vec<_>>().join(", ")
        };
        let columns: Vec<_> = (0..self.columns.len())
            .map(|index| (index, groups_writing(index)))
            .filter(|(_, groups)| !groups.is_empty())
            .collect();
        if columns.is_empty() {
            return None;
        }
        let source = format!(
            "{}, {} WHERE {} FOR NO KEY UPDATE OF {alias}",
            self.table,
            from(&stage.updates),
            self.finds_updated_row()
        );
        self.locked = Some(self.numbers(&source, true));
        for (index, groups) in columns {
            let (Some(placeholder), Some(equals)) = (self.placeholder(index), equality(self.columns[index])) else {
                continue;
            };
            let own = self.column(index);
            // An index on an expression such as lower(email) makes values collide that are not equal.
            let wanted = match self.columns[index].base_type().class() {
                Class::Text => format!(
                    "pg_catalog.lower({own}::pg_catalog.text) {EQUALS} ANY (SELECT pg_catalog.lower({}::pg_catalog.text)",
                    staged(index)
                ),
                _ => format!("{own} {equals} ANY (SELECT {}", staged(index)),
            };
            let sql = format!(
                "UPDATE {} SET {} = {placeholder} FROM {} WHERE {STAGED}.{GROUP} {EQUALS} ANY (ARRAY[{groups}]) AND {} AND {wanted} FROM {})",
                self.table,
                quote(&self.columns[index].name),
                from(&stage.updates),
                self.finds_updated_row(),
                quote(stage.updates.name()),
            );
            Query::write(&sql, &self.parameters()).over(&stage.stores()).run();
        }
        self.locked.take()
    }

    /// An expression for a value that no row has or is going to get.
    fn placeholder(&self, index: usize) -> Option<String> {
        let (of, plus, random) =
            (self.columns[index].base_type(), "OPERATOR(pg_catalog.+)", "pg_catalog.gen_random_uuid()");
        let beyond = |step: String| {
            let staged =
                format!("(SELECT pg_catalog.max({}) FROM {})", staged(index), quote(self.stage.updates.name()));
            format!(
                "GREATEST((SELECT pg_catalog.max({}) FROM {}), {staged}) {plus} {step}",
                self.column(index),
                self.table
            )
        };
        let ordinal = format!("({STAGED}.{NUMBER} {plus} 1)::pg_catalog.int4");
        Some(match (of.class(), of.oid) {
            _ if self.stage.facts[index].nullable => "NULL".into(),
            // The old text stays at the end, where a CHECK on its form may be looking.
            (Class::Text, _) => {
                let text = format!(
                    "pg_catalog.concat(pg_catalog.left(pg_catalog.md5({random}::pg_catalog.text), 12), {})",
                    self.column(index)
                );
                if of.modifier < 0 { text } else { format!("pg_catalog.left({text}, {})", of.modifier - 4) }
            }
            (Class::Number | Class::Float4 | Class::Float8, _) | (_, pg_sys::DATEOID) => beyond(ordinal),
            (_, pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID) => {
                beyond(format!("pg_catalog.make_interval(days => {ordinal})"))
            }
            (_, pg_sys::UUIDOID) => random.into(),
            (_, pg_sys::BYTEAOID) => format!("pg_catalog.uuid_send({random})"),
            _ => return None,
        })
    }
}
