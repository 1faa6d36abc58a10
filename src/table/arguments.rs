//! The arguments that describe a table, as the user gave them.

use std::ffi::c_char;

use pgrx::pg_sys;
use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::{Metric, Tolerance};

use crate::pg::call::Call;
use crate::pg::datum::{c_string, from_c_string};
use crate::pg::error::attempt;

#[derive(Clone, Default)]
pub struct Arguments {
    pub vector: Option<Vec<String>>,
    /// The tolerance that `vector` gives after `WITHIN`. The metric is then the one after it, if any.
    pub within: Option<Tolerance>,
    pub metric: Option<Metric>,
    pub key: Option<Vec<String>>,
    pub ignore: Vec<String>,
    pub filter: Option<String>,
}

impl Arguments {
    /// Reads `vector, metric, key, ignore, filter`.
    pub fn read(call: Call, first: usize) -> Result<Arguments> {
        let part = call.text(first).map(|text| Part::parse(&text)).transpose()?;
        let within = part.as_ref().and_then(|part| part.within);
        Ok(Arguments {
            vector: part.map(|part| part.columns),
            within: within.map(|(tolerance, _)| tolerance),
            metric: match within {
                Some((_, metric)) => metric,
                None => call.text(first + 1).map(|name| name.parse()).transpose()?,
            },
            key: identifiers(call, first + 2, "key")?,
            ignore: identifiers(call, first + 3, "ignore")?.unwrap_or_default(),
            filter: filter(call, first + 4)?,
        })
    }

    /// Reads `vector, ignore, filter`.
    pub fn read_for_decoding(call: Call, first: usize) -> Result<Arguments> {
        let part = call.text(first).map(|text| Part::parse(&text)).transpose()?;
        if part.as_ref().is_some_and(|part| part.within.is_some()) {
            return Err(Cause::Argument.error(
                "vector takes no WITHIN in decoding, as a sketch has its own tolerance",
                "Name only the local columns, or leave vector out.",
            ));
        }
        Ok(Arguments {
            vector: part.map(|part| part.columns),
            ignore: identifiers(call, first + 1, "ignore")?.unwrap_or_default(),
            filter: filter(call, first + 2)?,
            ..Arguments::default()
        })
    }
}

/// `columns [WITHIN tolerance [metric]]`.
struct Part {
    columns: Vec<String>,
    within: Option<(Tolerance, Option<Metric>)>,
}

impl Part {
    fn parse(text: &str) -> Result<Part> {
        // Text that is a list of columns means those, whatever they are called.
        let not_a_list = match split(text, "vector") {
            Ok(columns) => return Ok(Part { columns, within: None }),
            Err(error) => error,
        };
        let (mut rest, mut after) = (text, Vec::new());
        loop {
            let Some((before, word)) = rest.trim_end().rsplit_once(char::is_whitespace) else { return Err(not_a_list) };
            rest = before;
            if word.eq_ignore_ascii_case("within") {
                break;
            }
            after.insert(0, word);
        }
        let (tolerance, metric) = match (after.first().map(|number| number.parse::<f64>()), after.len()) {
            (Some(Ok(tolerance)), 1 | 2) if !rest.trim().is_empty() => (tolerance, after.get(1)),
            _ => {
                return Err(Cause::Argument.error(
                    format!("vector is not columns, WITHIN, a tolerance and at most a metric: '{text}'"),
                    "Write it as in vector => 'embedding WITHIN 1e-4 cosine'.",
                ));
            }
        };
        let within = (tolerance.try_into()?, metric.map(|name| name.parse()).transpose()?);
        Ok(Part { columns: split(rest, "vector")?, within: Some(within) })
    }
}

/// A list of SQL identifiers with commas between them.
pub fn identifiers(call: Call, index: usize, argument: &str) -> Result<Option<Vec<String>>> {
    call.text(index).map(|text| split(&text, argument)).transpose()
}

fn split(text: &str, argument: &str) -> Result<Vec<String>> {
    let hint = "Give column names with commas between them, in double quotes where SQL would need them.";
    let mut list = std::ptr::null_mut();
    // SAFETY: the string is a copy that may be cut up, and the list holds pointers into it.
    let names: Vec<String> = unsafe {
        if !pg_sys::SplitIdentifierString(c_string(text), b',' as c_char, &mut list) {
            return Err(Cause::Argument.error(format!("{argument} is not a list of columns: '{text}'"), hint));
        }
        (0..list.as_ref().map_or(0, |list| list.length as usize))
            .map(|i| from_c_string((*(*list).elements.add(i)).ptr_value.cast()))
            .collect()
    };
    match (1..names.len()).find(|&index| names[..index].contains(&names[index])) {
        Some(index) => {
            Err(Cause::Argument.error(format!("{argument} names the column \"{}\" twice", names[index]), hint))
        }
        None => Ok(names),
    }
}

fn filter(call: Call, index: usize) -> Result<Option<String>> {
    let filter = call.text(index).filter(|filter| !filter.trim().is_empty());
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
