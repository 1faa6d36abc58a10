//! Options, wherever they were given, and what they mean.

use clap::ValueEnum;
use recon_core::Result;
use recon_core::metric::Tolerance;
use recon_sql::repair;
use recon_sql::table::{Arguments, Relation, fold_in_utf8, names};
use serde::Deserialize;

#[derive(Clone, Copy, Default, Deserialize, PartialEq, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Options {
    pub tolerance: Option<f64>,
    pub vector: Option<String>,
    pub metric: Option<String>,
    pub key: Option<String>,
    pub ignore: Option<String>,
    pub filter: Option<String>,
    pub source_table: Option<String>,
    pub seed: Option<i64>,
    pub deletes: Option<bool>,
    pub no_inserts: Option<bool>,
    pub no_updates: Option<bool>,
    pub max_changes: Option<i64>,
    pub max_fraction: Option<f64>,
    pub dry_run: Option<bool>,
    pub format: Option<Format>,
    pub quiet: Option<bool>,
    pub timeout: Option<u64>,
    pub max_memory: Option<u32>,
}

/// Those that cannot differ from one table to the next.
pub const OF_THE_RUN: [&str; 5] = ["dry-run", "format", "quiet", "timeout", "max-memory"];

impl Options {
    /// These, and for each that is absent the other's.
    pub fn over(&self, other: &Options) -> Options {
        macro_rules! merged {
            ($($name:ident)*) => { Options { $($name: self.$name.as_ref().or(other.$name.as_ref()).cloned()),* } };
        }
        merged!(tolerance vector metric key ignore filter source_table seed deletes no_inserts no_updates max_changes
                max_fraction dry_run format quiet timeout max_memory)
    }

    pub fn timeout(&self) -> u64 {
        self.timeout.unwrap_or(60)
    }

    /// In bytes.
    pub fn memory(&self) -> usize {
        (self.max_memory.unwrap_or(512).max(1) as usize) << 20
    }

    /// Those that describe a table, less the filter, which a server must check.
    pub fn arguments(&self, relation: &Relation) -> Result<Arguments> {
        let metric = self.metric.as_deref().map(str::parse).transpose()?;
        let is_column = |name: &String| relation.column(name).is_some();
        let (vector, ignore) = (self.vector.as_deref(), self.ignore.as_deref());
        Ok(Arguments {
            tolerance: self.tolerance.map(Tolerance::try_from).transpose()?,
            key: self.key.as_deref().map(|key| names(key, "key", fold_in_utf8)).transpose()?,
            ..Arguments::of_columns(vector, metric, ignore, fold_in_utf8, is_column)?
        })
    }

    pub fn repair(&self) -> Result<repair::Options> {
        let is_on = |flag: Option<bool>| flag.unwrap_or(false);
        repair::Options {
            hiding: None,
            inserts: !is_on(self.no_inserts),
            updates: !is_on(self.no_updates),
            deletes: is_on(self.deletes),
            dry_run: is_on(self.dry_run),
            max_changes: self.max_changes,
            max_fraction: self.max_fraction.or(Some(0.5)),
        }
        .checked()
    }
}
