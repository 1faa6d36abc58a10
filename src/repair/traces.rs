//! Finds the copies of placeholders that triggers and rules have made, as in an audit table.

use std::collections::BTreeSet;

use ahash::AHashSet;
use pgrx::pg_sys;
use serde::Deserialize;

use super::target::{Reach, catalog, oids};
use crate::pg::scope::{with_catalog_path, with_snapshot};
use crate::pg::spi::Query;

/// A shorter text than this turns up by chance: timestamps end in six digits.
const SHORTEST_MARK: usize = 8;

/// In lower case.
type Marks = AHashSet<Vec<u8>>;

/// What gets to see an update of the table, or of the tables that follow it by their foreign keys.
#[derive(Deserialize)]
pub struct Witnesses {
    /// Whether any trigger or rule does.
    pub any: bool,
    /// The triggers that may run after the repair has ended, each after its table.
    deferrable: Vec<(u32, String)>,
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

    /// A trigger that may have been put off, as its table has events that are still to fire.
    pub fn deferred(&self) -> Option<&str> {
        // SAFETY: it only reads the transaction's queue of events.
        let is_pending = |table: u32| unsafe { pg_sys::AfterTriggerPendingOnRel(table.into()) };
        self.deferrable.iter().find(|(table, _)| is_pending(*table)).map(|(_, name)| name.as_str())
    }

    /// The tables that the transaction has written so far, if it matters.
    pub fn written(&self) -> Vec<Written> {
        if self.any { catalog(include_str!("written.sql"), &[]) } else { Vec::new() }
    }

    /// Says why a table that was written since `before` may hold a placeholder. A NULL has no mark.
    pub fn find(&self, reach: &Reach, before: &[Written], marks: &[Option<String>]) -> Result<(), String> {
        let (long, short): (Marks, Marks) = marks
            .iter()
            .flatten()
            .map(|mark| mark.to_ascii_lowercase().into_bytes())
            .partition(|mark| mark.len() >= SHORTEST_MARK);
        for table in self.written() {
            let earlier = before.iter().find(|earlier| earlier.oid == table.oid).map_or(Some([0, 0]), |it| it.counts);
            if table.counts.is_some() && table.counts == earlier {
                continue;
            }
            if table.source.as_ref().is_some_and(|source| holds(source, &long)) {
                return Err(format!("a trigger or a rule would keep it in {}", table.name));
            }
            let inserted = table.counts.zip(earlier).is_none_or(|([now, _], [then, _])| now != then);
            let follows = self.unwatched.contains(&table.oid) && !inserted;
            let repaired = reach.family.contains(&table.oid) && !reach.foreign;
            // A short mark that is found may be there by chance, but one that is not found is not there.
            let is_clear = |source: &String| marks.iter().all(Option::is_some) && !holds(source, &short);
            if !(follows || repaired || table.source.as_ref().is_some_and(is_clear)) {
                return Err(format!("a trigger or a rule may keep it in {}, where it cannot be ruled out", table.name));
            }
        }
        Ok(())
    }
}

/// Whether a row that is no older than this transaction has one of the marks in its text.
fn holds(source: &str, marks: &Marks) -> bool {
    let lengths: BTreeSet<usize> = marks.iter().map(Vec::len).collect();
    let (sql, mut found) = (format!("SELECT to_json(t.*) FROM {source} AS t WHERE age(t.xmin) <= 0"), false);
    let mut search = |row: &[u8]| {
        let row = row.to_ascii_lowercase();
        let is_at = |start: usize, length: usize| {
            let Some(text) = row.get(start..start + length) else { return false };
            marks.contains(text) && (length >= SHORTEST_MARK || !is_inside_number(&row, start, start + length))
        };
        found = found || lengths.iter().any(|&length| (0..row.len()).any(|start| is_at(start, length)));
    };
    if !marks.is_empty() {
        with_snapshot(|| with_catalog_path(|| Query::read(&sql, &[]).each(&mut search)));
    }
    found
}

/// Whether a stretch of text is digits of a longer number. Zeros before it may be padding.
fn is_inside_number(text: &[u8], start: usize, end: usize) -> bool {
    let before = text[..start].iter().rfind(|&&byte| byte != b'0');
    text[start..end].iter().all(u8::is_ascii_digit) && before.into_iter().chain(text.get(end)).any(u8::is_ascii_digit)
}
