//! Reads the arguments of an SQL function that describe a table.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, Oid};
use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::{Metric, Tolerance};
use serde::{Deserialize, Serialize};

use super::{Arguments, names};
use crate::pg::call::Call;
use crate::pg::datum::{c_string, from_c_string};
use crate::pg::error::attempt;

/// The arguments that describe a table, as text that can be stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct Given {
    pub tolerance: Option<f64>,
    pub vector: Option<String>,
    pub metric: Option<String>,
    pub key: Option<String>,
    pub ignore: Option<String>,
    pub filter: Option<String>,
}

impl Given {
    pub fn read(call: Call, tolerance: Option<f64>) -> Given {
        let [vector, metric, key, ignore] = ["vector", "metric", "key", "ignore"].map(|name| call.get(name));
        Given { tolerance, vector, metric, key, ignore, filter: filter(call) }
    }

    pub fn arguments(&self, table: Option<Oid>) -> Result<Arguments> {
        let metric = self.metric.as_ref().map(|name| name.parse()).transpose()?;
        Ok(Arguments {
            tolerance: self.tolerance.map(Tolerance::try_from).transpose()?,
            key: self.key.as_ref().map(|text| names(text, "key", fold)).transpose()?,
            filter: checked(self.filter.clone())?,
            ..columns([&self.vector, &self.ignore], metric, table)?
        })
    }
}

/// Reads `vector`, `metric`, `key`, `ignore` and `filter` for a table.
pub fn read_arguments(call: Call, table: Option<Oid>, tolerance: Option<f64>) -> Result<Arguments> {
    Given::read(call, tolerance).arguments(table)
}

/// Reads `vector`, `ignore` and `filter`.
pub fn read_decoding_arguments(call: Call, table: Option<Oid>) -> Result<Arguments> {
    let arguments = columns([&call.get("vector"), &call.get("ignore")], None, table)?;
    if arguments.has_within() || arguments.metric.is_some() || arguments.more.iter().any(|part| part.metric.is_some()) {
        return Err(Cause::Argument.error(
            "vector takes no WITHIN and no metric in decoding, as a sketch has its own",
            "Name only the local columns, or leave vector out.",
        ));
    }
    Ok(Arguments { filter: checked(filter(call))?, ..arguments })
}

pub fn read_metric(call: Call) -> Result<Option<Metric>> {
    call.get::<String>("metric").map(|name| name.parse()).transpose()
}

fn columns([vector, ignore]: [&Option<String>; 2], metric: Option<Metric>, table: Option<Oid>) -> Result<Arguments> {
    // SAFETY: a catalog lookup, which takes any OID.
    let is_column = |name: &String| table.is_some_and(|table| unsafe { pg_sys::get_attnum(table, c_string(name)) } > 0);
    Arguments::of_columns(vector.as_deref(), metric, ignore.as_deref(), fold, is_column)
}

/// A list of SQL identifiers with commas between them.
pub fn identifiers(call: Call, argument: &str) -> Result<Option<Vec<String>>> {
    call.get::<String>(argument).map(|text| names(&text, argument, fold)).transpose()
}

/// The name that this database makes of an identifier.
fn fold(identifier: &str, is_quoted: bool) -> String {
    let name = c_string(identifier);
    // SAFETY: the name is a C string of our own, which may be cut short.
    unsafe {
        let len = CStr::from_ptr(name).count_bytes() as c_int;
        if is_quoted {
            pg_sys::truncate_identifier(name, len, false);
        }
        from_c_string(if is_quoted { name } else { pg_sys::downcase_truncate_identifier(name, len, false) })
    }
}

fn filter(call: Call) -> Option<String> {
    call.get::<String>("filter").filter(|filter| !filter.trim().is_empty())
}

fn checked(filter: Option<String>) -> Result<Option<String>> {
    filter.as_deref().map(check_filter).transpose()?;
    Ok(filter)
}

/// Refuses text that is not one expression, so that it cannot reach outside the WHERE clause that it is put in. Text
/// that parses both bare and in parentheses has none of its own unbalanced, and no clause or statement after it.
pub fn check_filter(filter: &str) -> Result<()> {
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
