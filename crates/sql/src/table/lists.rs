//! The grammar of the arguments that name columns.
//!
//! ```text
//! key     name [, ...]
//! ignore  name [LOCAL | COPY] [, ...]
//! vector  name [, ...] [WITHIN tolerance] [metric] [COPY] [; ...]
//! ```

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::metric::{Metric, Tolerance};
use recon_core::terms::Term::Text;

/// A part of `vector`, as it was written.
#[derive(Clone, Default)]
pub struct Clause {
    pub columns: Vec<String>,
    pub within: Option<Tolerance>,
    pub metric: Option<Metric>,
    pub copy: bool,
}

/// What a repair does with an ignored column.
#[derive(Clone, Copy, PartialEq)]
pub enum Handling {
    /// A live insert copies it.
    Usual,
    Local,
    Copy,
}

/// Makes a name of an identifier, given whether it was quoted, as a database would: that depends on its encoding.
pub type Fold = fn(&str, bool) -> String;

/// The most bytes that PostgreSQL keeps of a name.
const LONGEST_NAME: usize = 63;

pub fn fold_in_utf8(identifier: &str, is_quoted: bool) -> String {
    fold_as_written(&identifier[..identifier.floor_char_boundary(LONGEST_NAME)], is_quoted)
}

/// For names that are already a database's, or that one is yet to cut.
pub(super) fn fold_as_written(identifier: &str, is_quoted: bool) -> String {
    if is_quoted { identifier.into() } else { identifier.to_ascii_lowercase() }
}

/// The names in a list of SQL identifiers; `None` if it is no such list. An unquoted one may hold any character but the
/// separator and white space, as in a `regclass`.
pub(super) fn split(text: &str, separator: char, fold: Fold) -> Option<Vec<String>> {
    let is_space = |c: char| c.is_ascii_whitespace() || c == '\x0b';
    let (mut names, mut rest) = (Vec::new(), text.trim_start_matches(is_space));
    if rest.is_empty() {
        return Some(names);
    }
    loop {
        let end = match rest.strip_prefix('"') {
            Some(quoted) => {
                let mut end = quoted.find('"')?;
                while quoted[end + 1..].starts_with('"') {
                    end += 2 + quoted[end + 2..].find('"')?;
                }
                names.push(fold(&quoted[..end].replace("\"\"", "\""), true));
                end + 2
            }
            None => {
                let end = rest.find(|c| c == separator || is_space(c)).unwrap_or(rest.len());
                names.push(fold(Some(&rest[..end]).filter(|name| !name.is_empty())?, false));
                end
            }
        };
        rest = match rest[end..].trim_start_matches(is_space) {
            "" => return Some(names),
            rest => rest.strip_prefix(separator)?.trim_start_matches(is_space),
        };
    }
}

/// SQL identifiers with commas between them.
pub fn names(text: &str, argument: &str, fold: Fold) -> Result<Vec<String>> {
    let malformed = || Cause::Argument.error(format!("{argument} is not a list of columns: '{text}'"), LIST_HINT);
    let names = split(text, ',', fold).ok_or_else(malformed)?;
    check_distinct(names.iter().collect(), argument).map(|()| names)
}

const LIST_HINT: &str = "Give column names with commas between them, in double quotes where SQL would need them.";

fn check_distinct(names: Vec<&String>, argument: &str) -> Result<()> {
    match (1..names.len()).find(|&index| names[..index].contains(&names[index])) {
        Some(index) => {
            Err(Cause::Argument.error(format!("{argument} names the column \"{}\" twice", names[index]), LIST_HINT))
        }
        None => Ok(()),
    }
}

pub fn ignored(text: &str, fold: Fold) -> Result<Vec<(String, Handling)>> {
    if let Ok(names) = names(text, "ignore", fold) {
        return Ok(names.into_iter().map(|name| (name, Handling::Usual)).collect());
    }
    let malformed = || {
        Cause::Argument.error(
            format!("ignore is not a list of columns, each with at most LOCAL or COPY after it: '{text}'"),
            format!("Write it as in {}.", Text("ignore", "id LOCAL, created_at, updated_at COPY")),
        )
    };
    let items = pieces(text, ',').into_iter().map(|item| {
        let (name, words) = names_and_words(item);
        let handling = match &words[..] {
            [] => Handling::Usual,
            [word] if word.eq_ignore_ascii_case("local") => Handling::Local,
            [word] if word.eq_ignore_ascii_case("copy") => Handling::Copy,
            _ => return Err(malformed()),
        };
        Ok((names(name, "ignore", fold)?.pop().ok_or_else(malformed)?, handling))
    });
    let items: Vec<_> = items.collect::<Result<_>>()?;
    check_distinct(items.iter().map(|(name, _)| name).collect(), "ignore").map(|()| items)
}

/// There is at least one clause. Text that is a list of columns of which `is_column` knows all means those, even if a
/// name holds a semicolon.
pub fn clauses(text: &str, fold: Fold, is_column: impl Fn(&String) -> bool) -> Result<Vec<Clause>> {
    let parts = pieces(text, ';');
    if let Ok(columns) = names(text, "vector", fold)
        && (parts.len() == 1 || columns.iter().all(is_column))
    {
        return Ok(vec![Clause { columns, ..Clause::default() }]);
    }
    let clauses: Vec<Clause> = parts.into_iter().map(|part| clause(part, text, fold)).collect::<Result<_>>()?;
    check_distinct(clauses.iter().flat_map(|clause| &clause.columns).collect(), "vector").map(|()| clauses)
}

fn clause(part: &str, whole: &str, fold: Fold) -> Result<Clause> {
    let malformed = || {
        Cause::Argument.error(
            format!("vector is not a list of columns, or of parts with semicolons between them: '{whole}'"),
            format!(
                "Write it as in {}.",
                Text("vector", "embedding; title_embedding WITHIN 1e-4 cosine; lon, lat WITHIN 25 sphere")
            ),
        )
    };
    let (list, mut words) = names_and_words(part);
    let copy = words.pop_if(|word| word.eq_ignore_ascii_case("copy")).is_some();
    let (within, metric) = match &words[..] {
        [within, tolerance, rest @ ..] if within.eq_ignore_ascii_case("within") => {
            (Some(tolerance.parse::<f64>().map_err(|_| malformed())?.try_into()?), rest)
        }
        rest => (None, rest),
    };
    let metric = match metric {
        [] => None,
        // After a bare list, a stray word is more likely a name without its comma.
        [name] => Some(name.parse().map_err(|error| if within.is_some() { error } else { malformed() })?),
        _ => return Err(malformed()),
    };
    let columns = names(list, "vector", fold)?;
    if columns.is_empty() { Err(malformed()) } else { Ok(Clause { columns, within, metric, copy }) }
}

/// Each character with its place, and whether it is outside double quotes.
fn scan(text: &str) -> impl Iterator<Item = (usize, char, bool)> {
    text.char_indices().scan(true, |outside, (at, c)| {
        *outside ^= c == '"';
        Some((at, c, *outside))
    })
}

fn pieces(text: &str, separator: char) -> Vec<&str> {
    let ends = scan(text).filter(|&(_, c, outside)| outside && c == separator).map(|(at, ..)| at);
    let mut start = 0;
    ends.chain([text.len()]).map(|end| &text[std::mem::replace(&mut start, end + 1)..end]).collect()
}

/// A list ends at the first white space that has no comma beside it.
fn names_and_words(text: &str) -> (&str, Vec<&str>) {
    let text = text.trim();
    let ends_list = |&(at, c, outside): &(usize, char, bool)| {
        outside
            && c.is_whitespace()
            && !text[..at].trim_end().ends_with(',')
            && !text[at..].trim_start().starts_with(',')
    };
    let (list, words) = text.split_at(scan(text).find(ends_list).map_or(text.len(), |(at, ..)| at));
    (list, words.split_whitespace().collect())
}
