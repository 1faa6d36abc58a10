//! What the catalog says of a relation.

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use recon_core::row::Column;
use recon_sql::{quote, show};
use serde::Deserialize;

use crate::pg::datum::Value;
use crate::pg::spi::lookup;
use crate::types::Type;

const KINDS: &str = "Name a table, a partitioned table, a view, a materialized view or a foreign table.";

#[derive(Clone, Deserialize)]
pub struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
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
}

#[derive(Clone, Deserialize)]
pub struct Leaf {
    pub oid: u32,
    /// As SQL.
    pub name: String,
    pub kind: char,
    /// An estimate.
    pub rows: u64,
}

impl Attribute {
    pub fn base_type(&self) -> Type {
        Type::new(self.declared.into(), self.modifier)
    }

    pub fn is_generated_from(&self, is_source: impl Fn(&String) -> bool) -> bool {
        !self.sources.is_empty() && self.sources.iter().all(is_source)
    }

    pub fn column(&self) -> Column {
        Column { name: self.name.clone(), class: self.base_type().class() }
    }
}

impl Relation {
    /// Locks the relation against changes to its definition, until the transaction ends.
    pub(super) fn lock(oid: Option<Oid>) -> Result<Oid> {
        let oid = oid.ok_or_else(|| Cause::Argument.error("the table is NULL", KINDS))?;
        // SAFETY: any OID can be locked.
        unsafe { pg_sys::LockRelationOid(oid, pg_sys::AccessShareLock as i32) };
        Ok(oid)
    }

    /// Locks the relation and describes it, unless the active snapshot is older than it.
    pub fn open(oid: Option<Oid>) -> Result<Relation> {
        let (oid, hint) = (Relation::lock(oid)?, KINDS);
        super::snapshot::check_snapshot()?;
        match lookup::<Relation>(include_str!("catalog.sql"), &[Value::of(oid)]) {
            Some(relation) if "rpvmf".contains(relation.kind) => Ok(relation),
            Some(relation) => Err(Cause::Argument.error(format!("{} is no table or view", relation.display()), hint)),
            None => Err(Cause::AbsentTable.error(format!("there is no relation with OID {}", oid.to_u32()), hint)),
        }
    }

    /// The relation whose row type this is.
    pub fn of_row_type(row_type: Oid) -> Result<Oid> {
        // SAFETY: a catalog lookup.
        match unsafe { pg_sys::get_typ_typrelid(row_type) } {
            Oid::INVALID => Err(Cause::Argument.error(
                format!("local must have the row type of a table, not {}", Type::new(row_type, -1).display()),
                "Pass NULL::table_name.",
            )),
            oid => Ok(oid),
        }
    }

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

    pub fn is_unique(&self, key: &[Column]) -> bool {
        self.unique.iter().any(|names| names.iter().all(|name| key.iter().any(|column| column.name == *name)))
    }

    pub fn has_foreign_rows(&self) -> bool {
        self.leaves.iter().any(|leaf| leaf.kind == 'f')
    }
}
