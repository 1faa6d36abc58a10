//! The SQL that makes values of the table's types from the texts of a batch.

use recon_core::Result;

use super::batch;
use crate::repair::store_columns;
use crate::repair::target::catalog;
use crate::table::{Attribute, Description};
use crate::types::{Type, oid};
use crate::{Connection, Parameter, literal, quote};

pub struct Typing<'a> {
    description: &'a Description,
    /// The schemas whose types the role can write, and cannot name.
    closed: Vec<String>,
}

impl<'a> Typing<'a> {
    pub fn new(connection: &dyn Connection, description: &'a Description) -> Result<Self> {
        let schemas = description.attributes().map(|column| column.base_type().schema.clone());
        let schemas: Vec<_> = schemas.filter(|schema| schema != "pg_catalog").collect();
        let sql = "SELECT to_json(ARRAY(SELECT s FROM unnest($1) AS s WHERE NOT has_schema_privilege(s, 'USAGE')))";
        let closed = if schemas.is_empty() { schemas } else { catalog(connection, sql, [Parameter::Texts(schemas)])? };
        Ok(Typing { description, closed })
    }

    /// The columns of a store, over a batch's `r`.
    pub fn columns(&self) -> String {
        let values = self.description.attributes().enumerate().map(|(at, column)| self.value(&batch::text(at), column));
        let named = batch::own_columns().into_iter().chain(values).zip(store_columns(self.description));
        named.map(|(value, name)| format!("{value} AS {name}")).collect::<Vec<_>>().join(", ")
    }

    /// The value of a text in the widest type of its class, if the role can name that.
    pub fn wide(&self, text: &str, of: &Type) -> Option<String> {
        match of.class().name() {
            "number" => Some(format!("{text}::pg_catalog.numeric")),
            "number[]" => Some(format!("{text}::pg_catalog.numeric[]")),
            "text" => Some(text.into()),
            _ => self.can_name(of).then(|| format!("{text}::{}", of.sql())),
        }
    }

    fn can_name(&self, of: &Type) -> bool {
        !self.closed.contains(&of.schema)
    }

    /// The value that an assignment would make of a text. A cast would cut a string short, where an assignment fails.
    fn value(&self, text: &str, column: &Attribute) -> String {
        let of = column.base_type();
        let is_string = |of: &Type| [oid::VARCHAR, oid::BPCHAR, oid::BIT, oid::VARBIT].contains(&of.oid);
        let Some(wide) = self.wide(text, of).filter(|_| self.can_name(of)) else { return self.read_as(text, column) };
        let unmodified = format!("{wide}::{}", of.sql());
        match of.modifier {
            // PostgreSQL 14 does not read the octal escape by which later ones spell a byte past ASCII.
            _ if of.oid == oid::CHAR => format!(
                "CASE WHEN pg_catalog.octet_length({text}) OPERATOR(pg_catalog.=) 4 \
                 THEN (pg_catalog.get_byte(pg_catalog.decode({text}, 'escape'), 0) OPERATOR(pg_catalog.-) 256)::{} \
                 ELSE {unmodified} END",
                of.sql()
            ),
            0.. if is_string(of) => format!("{}({unmodified}, {}, false)", of.sql(), of.modifier),
            0.. if of.element().is_some_and(is_string) => self.read_as(text, column),
            0.. => format!("{unmodified}::{}", of.modified_sql),
            _ => unmodified,
        }
    }

    /// Reads a text as a field of the table's row type, which applies the column's modifier and names no other type.
    /// The row that is filled in is not itself NULL, or the domains of the other columns would be checked.
    fn read_as(&self, text: &str, column: &Attribute) -> String {
        let relation = &self.description.relation;
        let nulls = relation.columns.iter().map(|column| format!("(NULL::{}).{}", relation.sql(), quote(&column.name)));
        format!(
            "CASE WHEN {text} IS NOT NULL THEN \
             (pg_catalog.jsonb_populate_record(ROW({})::{}, pg_catalog.jsonb_build_object({}, {text}))).{} END",
            nulls.collect::<Vec<_>>().join(", "),
            relation.sql(),
            literal(&column.name),
            quote(&column.name)
        )
    }
}
