//! Whether a shard's columns hold what the coordinator reads from them. postgres_fdw prints a value with the shard's
//! type and reads it with the foreign column's, which may round it, pad it or cut it short.

use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;
use recon_sql::literal;
use serde::Deserialize;

use super::condition::Condition;
use crate::pg::datum::Value;
use crate::pg::spi::lookup;
use crate::table::Description;

const COLUMNS: &str = include_str!("columns.sql");

/// Without a modifier, each type holds every value of those before it in its list, and the core reads them alike.
const WIDENINGS: [&[&str]; 3] = [&["int2", "int4", "int8", "numeric"], &["varchar", "text"], &["text", "varchar"]];

#[derive(Deserialize)]
pub struct Columns {
    /// Whether no view or policy stands before the rows, which could read the session's settings.
    is_plain: bool,
    /// The database's encoding and collation.
    locale: String,
    /// Whether it knows what its text's bytes mean, which `SQL_ASCII` does not.
    is_encoded: bool,
    /// With their versions.
    extensions: BTreeMap<String, String>,
    by_name: BTreeMap<String, Declared>,
}

#[derive(Deserialize)]
struct Declared {
    shown: String,
    locale: Option<String>,
    is_deterministic: bool,
    /// Its type and those inside it, without domains.
    components: Vec<Component>,
}

#[derive(Deserialize, PartialEq)]
struct Component {
    name: String,
    modifier: i32,
    /// Those of an enum in order, or the locale of `money`.
    labels: Vec<String>,
}

impl Columns {
    pub fn here(relation: u32) -> Columns {
        lookup(COLUMNS, &[Value::of(Oid::from(relation))]).expect("the query returns one row")
    }

    /// The query for a table of another server.
    pub fn query(table: &str) -> String {
        COLUMNS.replace("$1", &format!("{}::regclass", literal(table)))
    }

    /// Says why not, unless the compared columns of the shard read here as they are there.
    pub fn check_values(&self, shard: &Columns, description: &Description) -> Result<(), String> {
        if self.is_encoded != shard.is_encoded {
            return Err("one of the two databases has the encoding SQL_ASCII".into());
        }
        for name in description.attributes().map(|column| &column.name) {
            let (here, there) = self.pair(shard, name)?;
            let is_widened = !description.origin.vector.contains(name) && here.widens(there);
            if !(is_widened || here.keeps(there, |own, other| other.iter().all(|label| own.contains(label)))) {
                return Err(here.mismatch(there, name));
            }
        }
        Ok(())
    }

    /// Says why not, unless the condition passes the same rows on the shard as here.
    pub fn check_condition(&self, shard: &Columns, condition: &Condition) -> Result<(), String> {
        for name in &condition.columns {
            let (here, there) = self.pair(shard, name)?;
            if !(here.keeps(there, |own, other| own == other) || (here.locale.is_some() && here.widens(there))) {
                return Err(here.mismatch(there, name));
            }
            let is_bytewise = here.is_deterministic && there.is_deterministic && !condition.collates;
            if !is_bytewise && here.locale != there.locale {
                return Err(format!("the column \"{name}\" has another collation there"));
            }
        }
        if let Some(name) =
            condition.extensions.iter().find(|&name| self.extensions.get(name) != shard.extensions.get(name))
        {
            return Err(format!("the filter uses the extension {name}, which is not of the same version there"));
        }
        if condition.collates && self.locale != shard.locale {
            return Err("its database has another collation or encoding".into());
        }
        if condition.is_zoned && !shard.is_plain {
            return Err("the filter needs this session's time zone, which would reach a view or a policy there".into());
        }
        Ok(())
    }

    fn pair<'a>(&'a self, shard: &'a Columns, name: &str) -> Result<(&'a Declared, &'a Declared), String> {
        self.by_name.get(name).zip(shard.by_name.get(name)).ok_or_else(|| format!("it has no column \"{name}\" there"))
    }
}

impl Declared {
    /// Whether this is the shard's type, with no limit that the shard's lacks.
    fn keeps(&self, shard: &Declared, labels_fit: impl Fn(&[String], &[String]) -> bool) -> bool {
        self.components.len() == shard.components.len()
            && self.components.iter().zip(&shard.components).all(|(here, there)| {
                here.name == there.name
                    && [-1, there.modifier].contains(&here.modifier)
                    && labels_fit(&here.labels, &there.labels)
            })
    }

    /// Whether this is a larger type of number or of text.
    fn widens(&self, shard: &Declared) -> bool {
        let ([here], [there]) = (&self.components[..], &shard.components[..]) else { return false };
        let is_longer =
            here.name == "varchar" && there.name == "varchar" && (0..=here.modifier).contains(&there.modifier);
        let follows =
            |names: &&[&str]| names.iter().skip_while(|&&name| name != there.name).any(|&name| name == here.name);
        is_longer || (here.modifier == -1 && WIDENINGS.iter().any(follows))
    }

    fn mismatch(&self, shard: &Declared, name: &str) -> String {
        match self.shown == shard.shown {
            true => format!("the type {} of the column \"{name}\" is defined otherwise there", self.shown),
            false => format!("the column \"{name}\" is {} here and {} there", self.shown, shard.shown),
        }
    }
}
