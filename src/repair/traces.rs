//! Finds the copies of placeholders that triggers and rules have made, as in an audit table.

use std::collections::BTreeSet;

use ahash::AHashSet;
use serde::Deserialize;

use super::target::{Reach, catalog, oids};
use crate::pg::scope::{with_catalog_path, with_snapshot};
use crate::pg::spi::Query;

/// A shorter text than this turns up by chance: timestamps end in six digits.
const SHORTEST_MARK: usize = 8;

/// What gets to see an update of the table, or of the tables that follow it by their foreign keys.
#[derive(Deserialize)]
pub struct Witnesses {
    /// Whether any trigger or rule does.
    pub any: bool,
    /// A trigger that may run after the repair has ended.
    pub deferrable: Option<String>,
    /// Those of the tables that have no trigger or rule.
    unwatched: Vec<u32>,
}

#[derive(Deserialize)]
pub struct Written {
    oid: u32,
    name: String,
    /// The rows that the transaction has inserted and updated, where they are counted.
    counts: Option<[u64; 2]>,
    /// As SQL, a relation through which the role can read all of its rows.
    source: Option<String>,
}

impl Witnesses {
    pub fn of(reach: &Reach) -> Witnesses {
        catalog(include_str!("witnesses.sql"), &[oids(reach.family.iter().copied())])
    }

    /// The tables that the transaction has written so far, if it matters.
    pub fn written(&self) -> Vec<Written> {
        if self.any { catalog(include_str!("written.sql"), &[]) } else { Vec::new() }
    }

    /// Says why a table that was written since `before` may hold a placeholder. A NULL has no mark.
    pub fn find(&self, reach: &Reach, before: &[Written], marks: &[Option<String>]) -> Result<(), String> {
        let searchable: AHashSet<Vec<u8>> = marks
            .iter()
            .flatten()
            .filter(|mark| mark.len() >= SHORTEST_MARK)
            .map(|mark| mark.to_ascii_lowercase().into_bytes())
            .collect();
        let complete = marks.iter().all(|mark| mark.as_ref().is_some_and(|mark| mark.len() >= SHORTEST_MARK));
        for table in self.written() {
            let earlier = before.iter().find(|earlier| earlier.oid == table.oid).map_or(Some([0, 0]), |it| it.counts);
            if table.counts.is_some() && table.counts == earlier {
                continue;
            }
            if table.source.as_ref().is_some_and(|source| holds(source, &searchable)) {
                return Err(format!("a trigger or a rule would keep it in {}", table.name));
            }
            let inserted = table.counts.zip(earlier).is_none_or(|([now, _], [then, _])| now != then);
            let follows = self.unwatched.contains(&table.oid) && !inserted;
            let repaired = reach.family.contains(&table.oid) && !reach.foreign;
            if !((complete && table.source.is_some()) || follows || repaired) {
                return Err(format!(
                    "a trigger or a rule may keep it in {}, where it cannot be looked for",
                    table.name
                ));
            }
        }
        Ok(())
    }
}

/// Whether a row that is no older than this transaction has one of the marks in its text.
fn holds(source: &str, marks: &AHashSet<Vec<u8>>) -> bool {
    let lengths: BTreeSet<usize> = marks.iter().map(Vec::len).collect();
    let (sql, mut found) = (format!("SELECT to_json(t.*) FROM {source} AS t WHERE age(t.xmin) <= 0"), false);
    let mut search = |row: &[u8]| {
        let row = row.to_ascii_lowercase();
        found = found || lengths.iter().any(|&length| row.windows(length).any(|text| marks.contains(text)));
    };
    if !marks.is_empty() {
        with_snapshot(|| with_catalog_path(|| Query::read(&sql, &[]).each(&mut search)));
    }
    found
}
