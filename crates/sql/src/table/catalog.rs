//! What the catalog says of a relation.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::LazyLock;

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::row::Column;
use serde::Deserialize;

use super::Distribution;
use crate::types::Type;
use crate::{Connection, Parameter, Statement, quote, show};

pub const KINDS_HINT: &str = "Name a table, a partitioned table, a view, a materialized view or a foreign table.";

pub(super) static RELATION: LazyLock<String> = LazyLock::new(|| query(false));
static PLAIN_RELATION: LazyLock<String> = LazyLock::new(|| query(true));

fn query(is_plain: bool) -> String {
    include_str!("catalog.sql").replace("is_plain", &is_plain.to_string())
}

#[derive(Clone, Deserialize)]
pub struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// That of its database, such as `UTF8`.
    pub encoding: String,
    /// Whether its database has Citus, and what that does with it.
    pub has_citus: bool,
    #[serde(skip)]
    pub distribution: Option<Distribution>,
    /// Set once Citus's shards have begun: how many rows of theirs pass the filter. The coordinator has no estimate.
    #[serde(skip)]
    pub(super) counted: Rc<OnceCell<u64>>,
    /// `relkind`.
    pub kind: char,
    pub row_security: bool,
    pub has_rules: bool,
    pub has_triggers: bool,
    /// Whether the role may read the whole table, and so its system columns.
    pub readable: bool,
    /// The primary key, else the replica identity index.
    pub key: Vec<String>,
    /// Sets of columns that an index keeps unique.
    unique: Vec<Vec<String>>,
    pub columns: Vec<Attribute>,
    /// The relations that hold its rows, by OID: itself, or its partitions and children.
    pub leaves: Vec<Leaf>,
}

#[derive(Clone, Deserialize)]
pub struct Attribute {
    pub name: String,
    pub number: i16,
    pub declared: u32,
    pub modifier: i32,
    pub not_null: bool,
    pub serial: bool,
    /// For a generated column, those that it is generated from.
    pub sources: Vec<String>,
    pub readable: bool,
    #[serde(skip)]
    base: Type,
}

#[derive(Clone, Deserialize)]
pub struct Leaf {
    pub oid: u32,
    /// As SQL.
    pub name: String,
    pub kind: char,
    /// Whether it is stored in the usual way. Another access method, such as `columnar`, may not find a row by its place.
    pub is_heap: bool,
    /// An estimate.
    pub rows: u64,
}

impl Attribute {
    /// Its type without domains.
    pub fn base_type(&self) -> &Type {
        &self.base
    }

    /// Whether it is generated, and from such columns alone.
    pub fn is_generated_from(&self, is_source: impl Fn(&String) -> bool) -> bool {
        !self.sources.is_empty() && self.sources.iter().all(is_source)
    }

    pub fn column(&self) -> Column {
        Column { name: self.name.clone(), class: self.base_type().class() }
    }
}

impl Relation {
    /// For a host that can look a column's type up by itself, from its OID and modifier, for less than a query costs.
    /// `is_plain` promises an ordinary table with no child, rule, trigger, generated column or constraint that is NOT VALID.
    pub fn read(
        connection: &dyn Connection,
        oid: u32,
        is_plain: bool,
        type_of: fn(u32, i32) -> Type,
    ) -> Result<Relation> {
        let query = if is_plain { &PLAIN_RELATION } else { &RELATION };
        let relation: Option<Relation> = connection.json(&Statement::catalog(query).with([Parameter::Oid(oid)]))?;
        let absent = || Cause::AbsentTable.error(format!("there is no relation with OID {oid}"), KINDS_HINT);
        relation.ok_or_else(absent)?.complete(connection, |oid, modifier| Ok(type_of(oid, modifier)))
    }

    /// Adds the columns' types and the distribution, and refuses a relation that has no rows to compare.
    pub(super) fn complete(
        mut self,
        connection: &dyn Connection,
        type_of: impl Fn(u32, i32) -> Result<Type>,
    ) -> Result<Relation> {
        if !"rpvmf".contains(self.kind) {
            return Err(Cause::Argument.error(format!("{} is no table or view", self.display()), KINDS_HINT));
        }
        for column in &mut self.columns {
            column.base = type_of(column.declared, column.modifier)?;
        }
        if self.has_citus {
            self.distribution = Distribution::read(connection, self.oid)?;
        }
        Ok(self)
    }

    /// About how many rows it has, or 0 if that is not known.
    pub fn rows(&self) -> u64 {
        let distributed = self.counted.get().copied().unwrap_or(0);
        self.leaves.iter().fold(distributed, |rows, leaf| leaf.rows.saturating_add(rows))
    }

    /// Its qualified name, quoted.
    pub fn sql(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }

    /// The name for a message, quoted only where SQL would need it.
    pub fn display(&self) -> String {
        format!("{}.{}", show(&self.schema), show(&self.name))
    }

    pub fn column(&self, name: &str) -> Option<&Attribute> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// Whether an index already keeps rows from sharing these columns, NULLs included.
    pub fn is_unique(&self, key: &[Column]) -> bool {
        self.unique.iter().any(|names| names.iter().all(|name| key.iter().any(|column| column.name == *name)))
    }

    /// Whether rows are told by their `tableoid` and `ctid`: where that is cheap, or possible and `needed`.
    pub fn has_places(&self, needed: bool) -> bool {
        let is_cheap = self.readable && self.leaves.iter().all(|leaf| leaf.is_heap) && !self.is_distributed();
        self.kind != 'v' && (needed || is_cheap) && !self.distribution.as_ref().is_some_and(|it| it.is_replicated)
    }

    pub fn has_foreign_rows(&self) -> bool {
        self.leaves.iter().any(|leaf| leaf.kind == 'f')
    }
}
