//! Follows columns through the views that merely pass them on.
//!
//! Only a view's stored query says where its columns come from, and SQL has that as the text of a `pg_node_tree`.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use recon_core::Result;

use crate::{Connection, Parameter, Statement};

/// A relation, and the number of one of its columns.
pub type Step = (u32, i16);

pub struct Views<'a> {
    connection: &'a dyn Connection,
    /// For each relation that was asked about, the origin of each column that has one. A table's have none.
    origins: BTreeMap<u32, BTreeMap<i16, Step>>,
}

impl<'a> Views<'a> {
    pub fn new(connection: &'a dyn Connection) -> Self {
        Views { connection, origins: BTreeMap::new() }
    }

    pub fn origins(&mut self, relation: u32) -> Result<&BTreeMap<i16, Step>> {
        let sql = "SELECT to_json(ev_action::text) FROM pg_rewrite JOIN pg_class ON pg_class.oid = ev_class
                   WHERE ev_class = $1 AND ev_type = '1' AND relkind = 'v'";
        Ok(match self.origins.entry(relation) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let tree = self.connection.json::<String>(&Statement::catalog(sql).with([Parameter::Oid(relation)]))?;
                unknown.insert(origins(&tree.unwrap_or_default()))
            }
        })
    }

    /// The column, and then each that a view passes on as it.
    pub fn path(&mut self, mut column: Step) -> Result<Vec<Step>> {
        let mut path = vec![column];
        // Views can be made to select from one another.
        while let Some(&next) = self.origins(column.0)?.get(&column.1).filter(|next| !path.contains(next)) {
            path.push(next);
            column = next;
        }
        Ok(path)
    }
}

/// Reads the target entries of the outermost query.
fn origins(tree: &str) -> BTreeMap<i16, Step> {
    let (mut origins, mut depth, mut tokens) = (BTreeMap::new(), 0, tokens(tree));
    let (mut number, mut table) = (None, None);
    while let Some(token) = tokens.next() {
        match (token, depth) {
            ("{", _) => depth += 1,
            ("}", _) => depth -= 1,
            // A name may look like a field's.
            (":resname", _) => drop(tokens.next()),
            (":resno", 2) => number = tokens.next().and_then(|digits| digits.parse::<i16>().ok()),
            (":resorigtbl", 2) => table = tokens.next().and_then(|digits| digits.parse().ok()).filter(|&oid| oid != 0),
            (":resorigcol", 2) => {
                let column = tokens.next().and_then(|digits| digits.parse().ok()).filter(|&column| column > 0);
                origins.extend(number.take().zip(table.take().zip(column)));
            }
            _ => {}
        }
    }
    origins
}

/// Brackets, and the words between them, in which a backslash protects the next character.
fn tokens(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches([' ', '\n', '\t']);
        let mut is_protected = false;
        let ends = |c: char| {
            let ends = !is_protected && " \n\t(){}".contains(c);
            is_protected = !is_protected && c == '\\';
            ends
        };
        let token;
        (token, rest) = rest.split_at_checked(rest.find(ends).unwrap_or(rest.len()).max(1))?;
        Some(token)
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_outer_entries_count_whatever_they_are_called() {
        let entry = |number, name, table| {
            format!("{{TARGETENTRY :expr {{VAR}} :resno {number} :resname {name} :resorigtbl {table} :resorigcol 7}}")
        };
        let (inner, outer) = (entry(4, "a", 40), [entry(1, r"\}\ é\\", 10), entry(2, ":resno", 20), entry(3, "c", 0)]);
        let tree = format!("({{QUERY :rtable ({{RTE {{QUERY ({inner})}}}}) :targetList ({})}})", outer.join(" "));
        assert_eq!(super::origins(&tree), [(1, (10, 7)), (2, (20, 7))].into());
    }
}
