//! The arguments that describe a table, as the user gave them.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::{Metric, Tolerance};
use recon_core::terms::Term::{Measure, Number};

use super::lists::{self, Clause, Fold, Handling};

#[derive(Clone, Default)]
pub struct Arguments {
    /// The columns of the first part.
    pub vector: Option<Vec<String>>,
    /// The first part's own tolerance, after `WITHIN`.
    pub within: Option<Tolerance>,
    /// The first part's metric: its own, or else the argument.
    pub metric: Option<Metric>,
    /// The other parts, with their metrics chosen in the same way.
    pub more: Vec<Clause>,
    /// For the parts that have none of their own.
    pub tolerance: Option<Tolerance>,
    /// The argument `metric`, which a part that a hint adds would take.
    pub common_metric: Option<Metric>,
    pub key: Option<Vec<String>>,
    pub ignore: Vec<String>,
    /// The columns that are marked `LOCAL`, and the columns and parts that are marked `COPY`.
    pub local: Vec<String>,
    pub copy: Vec<String>,
    /// The host must have checked that it is one predicate.
    pub filter: Option<String>,
}

impl Arguments {
    /// Reads the arguments `vector` and `ignore`. `is_column` knows the table's columns.
    pub fn of_columns(
        vector: Option<&str>,
        metric: Option<Metric>,
        ignore: Option<&str>,
        fold: Fold,
        is_column: impl Fn(&String) -> bool,
    ) -> Result<Arguments> {
        let mut parts = vector.map(|text| lists::clauses(text, fold, is_column)).transpose()?.unwrap_or_default();
        parts.iter_mut().filter(|part| part.within.is_none()).for_each(|part| part.metric = part.metric.or(metric));
        let ignored = ignore.map(|text| lists::ignored(text, fold)).transpose()?.unwrap_or_default();
        let marked = |word| ignored.iter().filter(move |(_, handling)| *handling == word).map(|(name, _)| name.clone());
        let copied_parts = parts.iter().filter(|part| part.copy).flat_map(|part| part.columns.clone());
        Ok(Arguments {
            vector: parts.first().map(|part| part.columns.clone()),
            within: parts.first().and_then(|part| part.within),
            metric: parts.first().map_or(metric, |part| part.metric),
            common_metric: metric,
            more: parts.iter().skip(1).cloned().collect(),
            ignore: ignored.iter().map(|(name, _)| name.clone()).collect(),
            local: marked(Handling::Local).collect(),
            copy: marked(Handling::Copy).chain(copied_parts).collect(),
            ..Arguments::default()
        })
    }

    /// The first part's `WITHIN`, or else `tolerance`.
    pub fn first_tolerance(&self) -> Option<Tolerance> {
        self.within.or(self.tolerance)
    }

    /// The same, which `what` cannot do without.
    pub fn required_tolerance(&self, what: &str) -> Result<Tolerance> {
        self.first_tolerance().ok_or_else(|| match &self.vector {
            Some(first) if !self.more.is_empty() => super::no_tolerance(first),
            _ => Cause::Argument.error(
                format!("{what} needs a tolerance, which {Measure} can suggest"),
                format!("Run {Measure} on the table, or pass {} to compare exactly.", Number("tolerance", 0.0)),
            ),
        })
    }

    /// Whether every part's tolerance is 0.
    pub fn is_exact(&self) -> bool {
        let more = self.more.iter().map(|part| part.within.or(self.tolerance));
        more.chain([self.first_tolerance()]).all(|tolerance| tolerance.is_some_and(Tolerance::is_exact))
    }

    pub fn has_within(&self) -> bool {
        self.within.is_some() || self.more.iter().any(|part| part.within.is_some())
    }
}
