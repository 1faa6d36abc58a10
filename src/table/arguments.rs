//! The arguments that describe a table, as the user gave them.

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::{Metric, Tolerance};

use super::lists::{self, Clause, Handling};
use crate::pg::call::Call;
use crate::pg::datum::c_string;
use crate::pg::error::attempt;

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
    pub key: Option<Vec<String>>,
    pub ignore: Vec<String>,
    /// The columns that are marked `LOCAL`, and the columns and parts that are marked `COPY`.
    pub local: Vec<String>,
    pub copy: Vec<String>,
    pub filter: Option<String>,
}

impl Arguments {
    /// Reads `vector, metric, key, ignore, filter` for a table.
    pub fn read(call: Call, table: Option<Oid>, tolerance: Option<f64>) -> Result<Arguments> {
        let metric = Arguments::metric(call)?;
        Ok(Arguments {
            tolerance: tolerance.map(Tolerance::try_from).transpose()?,
            key: identifiers(call, "key")?,
            filter: filter(call)?,
            ..Arguments::of_columns(call.get("vector"), metric, call.get("ignore"), table)?
        })
    }

    /// Reads `vector, ignore, filter`.
    pub fn read_for_decoding(call: Call, table: Option<Oid>) -> Result<Arguments> {
        let arguments = Arguments::of_columns(call.get("vector"), None, call.get("ignore"), table)?;
        if arguments.has_within()
            || arguments.metric.is_some()
            || arguments.more.iter().any(|part| part.metric.is_some())
        {
            return Err(Cause::Argument.error(
                "vector takes no WITHIN and no metric in decoding, as a sketch has its own",
                "Name only the local columns, or leave vector out.",
            ));
        }
        Ok(Arguments { filter: filter(call)?, ..arguments })
    }

    /// Reads `metric`.
    pub fn metric(call: Call) -> Result<Option<Metric>> {
        call.get::<String>("metric").map(|name| name.parse()).transpose()
    }

    fn of_columns(
        vector: Option<String>,
        metric: Option<Metric>,
        ignore: Option<String>,
        table: Option<Oid>,
    ) -> Result<Arguments> {
        // SAFETY: a catalog lookup, which takes any OID.
        let is_column =
            |name: &String| table.is_some_and(|table| unsafe { pg_sys::get_attnum(table, c_string(name)) } > 0);
        let mut parts = vector.map(|text| lists::clauses(&text, is_column)).transpose()?.unwrap_or_default();
        parts.iter_mut().filter(|part| part.within.is_none()).for_each(|part| part.metric = part.metric.or(metric));
        let ignored = ignore.map(|text| lists::ignored(&text)).transpose()?.unwrap_or_default();
        let marked = |word| ignored.iter().filter(move |(_, handling)| *handling == word).map(|(name, _)| name.clone());
        let copied_parts = parts.iter().filter(|part| part.copy).flat_map(|part| part.columns.clone());
        Ok(Arguments {
            vector: parts.first().map(|part| part.columns.clone()),
            within: parts.first().and_then(|part| part.within),
            metric: parts.first().map_or(metric, |part| part.metric),
            more: parts.iter().skip(1).cloned().collect(),
            ignore: ignored.iter().map(|(name, _)| name.clone()).collect(),
            local: marked(Handling::Local).collect(),
            copy: marked(Handling::Copy).chain(copied_parts).collect(),
            ..Arguments::default()
        })
    }

    pub fn first_tolerance(&self) -> Option<Tolerance> {
        self.within.or(self.tolerance)
    }

    pub fn has_within(&self) -> bool {
        self.within.is_some() || self.more.iter().any(|part| part.within.is_some())
    }
}

/// A list of SQL identifiers with commas between them.
pub fn identifiers(call: Call, argument: &str) -> Result<Option<Vec<String>>> {
    call.get::<String>(argument).map(|text| lists::names(&text, argument)).transpose()
}

fn filter(call: Call) -> Result<Option<String>> {
    let filter = call.get::<String>("filter").filter(|filter| !filter.trim().is_empty());
    filter.as_deref().map(check_filter).transpose()?;
    Ok(filter)
}

/// Refuses text that is not one expression, so that it cannot reach outside the WHERE clause that it is put in. Text
/// that parses both bare and in parentheses has none of its own unbalanced, and no clause or statement after it.
pub(super) fn check_filter(filter: &str) -> Result<()> {
    let parse = |sql: String| {
        // SAFETY: the parser takes any C string.
        unsafe { pg_sys::raw_parser(c_string(&sql), pg_sys::RawParseMode::RAW_PARSE_DEFAULT) };
    };
    attempt(|| [format!("SELECT WHERE {filter}"), format!("SELECT WHERE ({filter}\n)")].map(parse)).map(drop).map_err(
        |thrown| {
            if thrown.is_cancel() {
                thrown.rethrow();
            }
            Cause::Argument.error(
                format!("filter is not one SQL predicate: {}", thrown.message()),
                "Give what would follow WHERE, such as filter => 'tenant = 7'.",
            )
        },
    )
}
