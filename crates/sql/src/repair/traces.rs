//! Finds the copies of placeholders that triggers and rules have made, as in an audit table.

use std::collections::BTreeSet;

use ahash::AHashSet;
use recon_core::Result;
use serde::Deserialize;

use super::staging::Staging;
use super::target::{Reach, catalog};
use crate::connection::Returns;
use crate::{Connection, Parameter, Statement};

/// A shorter text than this turns up by chance: timestamps end in six digits.
const SHORTEST_MARK: usize = 8;

/// In lower case.
type Marks = AHashSet<Vec<u8>>;

/// What gets to see an update of the table, or of the tables that follow it by their foreign keys.
#[derive(Deserialize)]
pub struct Witnesses {
    /// Whether any trigger or rule does.
    pub any: bool,
    /// The triggers that may run after the repair has ended, each after its table, and whether it is initially deferred.
    deferrable: Vec<(u32, String, bool)>,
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

impl Written {
    /// Its counts at an earlier time, unless they are known to be the same.
    fn since(&self, before: &[Written]) -> Option<Option<[u64; 2]>> {
        let earlier = before.iter().find(|earlier| earlier.oid == self.oid).map_or(Some([0, 0]), |it| it.counts);
        (self.counts.is_none() || self.counts != earlier).then_some(earlier)
    }
}

impl Witnesses {
    pub fn of(connection: &dyn Connection, reach: &Reach) -> Result<Witnesses> {
        catalog(connection, include_str!("witnesses.sql"), [Parameter::Oids(reach.family.clone())])
    }

    /// A trigger that may have been put off, as its table has events that are still to fire. Where that cannot be seen,
    /// the transaction is the repair's own, and has put off the triggers that are deferred from the start.
    pub fn deferred(
        &self,
        connection: &dyn Connection,
        staging: &dyn Staging,
        before: &[Written],
    ) -> Result<Option<&str>> {
        for &(table, ref name, initially) in &self.deferrable {
            let is_written = |written: &Written| written.oid == table && written.since(before).is_some();
            let is_pending = match staging.has_pending_triggers(table) {
                Some(is_pending) => is_pending,
                None => initially && self.written(connection)?.iter().any(is_written),
            };
            if is_pending {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }

    /// The tables that the transaction has written so far, if it matters.
    pub fn written(&self, connection: &dyn Connection) -> Result<Vec<Written>> {
        if self.any { catalog(connection, include_str!("written.sql"), []) } else { Ok(Vec::new()) }
    }

    /// Says why a table that was written since `before` may hold a placeholder. A NULL has no mark.
    pub fn find(
        &self,
        connection: &dyn Connection,
        reach: &Reach,
        before: &[Written],
        marks: &[Option<String>],
    ) -> Result<Option<String>> {
        let (long, short): (Marks, Marks) = marks
            .iter()
            .flatten()
            .map(|mark| mark.to_ascii_lowercase().into_bytes())
            .partition(|mark| mark.len() >= SHORTEST_MARK);
        for table in self.written(connection)? {
            let Some(earlier) = table.since(before) else { continue };
            let holds = |marks| table.source.as_ref().map(|source| holds(connection, source, marks)).transpose();
            if holds(&long)? == Some(true) {
                return Ok(Some(format!("a trigger or a rule would keep it in {}", table.name)));
            }
            let inserted = table.counts.zip(earlier).is_none_or(|([now, _], [then, _])| now != then);
            let follows = self.unwatched.contains(&table.oid) && !inserted;
            let repaired = reach.family.contains(&table.oid) && !reach.foreign;
            // A short mark that is found may be there by chance, but one that is not found is not there.
            if !(follows || repaired || (marks.iter().all(Option::is_some) && holds(&short)? == Some(false))) {
                return Ok(Some(format!(
                    "a trigger or a rule may keep it in {}, where it cannot be ruled out",
                    table.name
                )));
            }
        }
        Ok(None)
    }
}

/// Whether a row that is no older than this transaction has one of the marks in its text.
fn holds(connection: &dyn Connection, source: &str, marks: &Marks) -> Result<bool> {
    let lengths: BTreeSet<usize> = marks.iter().map(Vec::len).collect();
    let (sql, mut found) = (format!("SELECT to_json(t.*) FROM {source} AS t WHERE age(t.xmin) <= 0"), false);
    let mut search = |row: &[u8]| {
        let row = row.to_ascii_lowercase();
        let is_at = |start: usize, length: usize| {
            let Some(text) = row.get(start..start + length) else { return false };
            marks.contains(text) && (length >= SHORTEST_MARK || !is_inside_number(&row, start, start + length))
        };
        found = found || lengths.iter().any(|&length| (0..row.len()).any(|start| is_at(start, length)));
        Ok(())
    };
    if !marks.is_empty() {
        connection.each(&Statement::write(sql).returning(Returns::Text).under_catalog_path(), &mut search)?;
    }
    Ok(found)
}

/// Whether a stretch of text is digits of a longer number. Zeros before it may be padding.
fn is_inside_number(text: &[u8], start: usize, end: usize) -> bool {
    let before = text[..start].iter().rfind(|&&byte| byte != b'0');
    text[start..end].iter().all(u8::is_ascii_digit) && before.into_iter().chain(text.get(end)).any(u8::is_ascii_digit)
}
