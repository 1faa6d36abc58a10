//! What a repair must know of the columns that it writes.

use recon_core::Result;
use serde::Deserialize;

use super::target::catalog;
use super::views::{Step, Views};
use crate::table::{Attribute, Description};
use crate::{Connection, Parameter};

/// A column as it is written: through a view, the facts are those of the table under it.
#[derive(Deserialize)]
pub struct Facts {
    /// The column's relation and number, then those of each column that a view merely passes on as it.
    #[serde(skip)]
    pub path: Vec<Step>,
    /// The table at the end of the path, and the column's name there.
    pub table: u32,
    pub name: String,
    pub generated: bool,
    /// The names, in that table, of the columns that it is generated from.
    pub sources: Vec<String>,
    pub always_identity: bool,
    /// Whether it is a column of a unique or exclusion constraint.
    pub indexed: bool,
    /// Whether it, its type or its counterpart in a parent may have a default or own a sequence.
    pub defaulted: bool,
}

/// The facts of each of the description's columns.
pub fn facts(connection: &dyn Connection, description: &Description) -> Result<Vec<Facts>> {
    let (mut views, relation) = (Views::new(connection), &description.relation);
    let path = |column: &Attribute| match (relation.oid, column.number) {
        column if relation.kind == 'v' => views.path(column),
        column => Ok(vec![column]),
    };
    let paths: Vec<_> = description.attributes().map(path).collect::<Result<_>>()?;
    let ends = paths.iter().filter_map(|path| path.last());
    let (tables, numbers) = ends.map(|&(table, number)| (table, i64::from(number))).unzip();
    let parameters = [Parameter::Oids(tables), Parameter::Integers(numbers)];
    let facts: Vec<Facts> = catalog(connection, include_str!("facts.sql"), parameters)?;
    Ok(facts.into_iter().zip(paths).map(|(facts, path)| Facts { path, ..facts }).collect())
}

/// What bears on updating a column. Few repairs need to know.
#[derive(Deserialize)]
pub struct Constraints {
    /// The unique and exclusion constraints that cover it and do not wait for the end of the transaction.
    pub indexes: Vec<Index>,
    /// Whether it is in a partition key.
    pub partitions: bool,
    /// Whether any number of rows may hold NULL in it.
    pub nullable: bool,
    /// Whether updating it sets off the action of a foreign key.
    pub acts: bool,
    /// Whether a foreign key follows it, `ON UPDATE CASCADE`.
    pub followed: bool,
    /// Whether a passing value could set off a foreign key's action that the final value would not: through a generated
    /// column, or by moving the row out of a partition that is referenced on its own.
    pub irreversible: bool,
    /// Whether a trigger fires on `UPDATE OF` it.
    pub named_by_trigger: bool,
}

#[derive(Deserialize)]
pub struct Index {
    /// Whether it cannot wait for the end of the statement.
    pub immediate: bool,
    pub nulls_collide: bool,
    /// The names of the columns in which rows that collide are `=`. It may cover others in some other way.
    pub equal: Vec<String>,
}

pub fn constraints(connection: &dyn Connection, facts: &[Facts]) -> Result<Vec<Constraints>> {
    let (tables, names) = facts.iter().map(|facts| (facts.table, facts.name.clone())).unzip();
    catalog(connection, include_str!("columns.sql"), [Parameter::Oids(tables), Parameter::Texts(names)])
}
