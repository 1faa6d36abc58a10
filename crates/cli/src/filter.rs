//! Checks a filter, and gives it one clock and one session, so that it passes the same rows on both sides.
//!
//! A row between two values of `now()` would pass on one side only, and be deleted or doubled. So such a call is
//! replaced by its value on the target, and the rest of the text stays as it was written.

use recon_core::Result;
use recon_core::error::Cause;
use recon_core::terms::Term::Text;
use recon_sql::connection::tokens;
use recon_sql::table::Relation;
use recon_sql::table::meaning::{FUNCTIONS, constant};
use recon_sql::{Connection, Statement, quote};

/// Reserved words, so none is a column's name. Those for a time may have a precision after them.
const KEYWORDS: [&str; 9] = [
    "current_date",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "current_role",
    "current_user",
    "session_user",
    "user",
];

/// Refuses text that is not one expression, so that it cannot reach outside the WHERE clause that it is put in. Text
/// that parses both bare and in parentheses has none of its own unbalanced, and no clause or statement after it.
pub fn check(connection: &dyn Connection, relation: &Relation, filter: &str) -> Result<()> {
    // Citus would ask a worker for its plan too, and after an error there could not go on.
    let here_alone = relation.has_citus.then_some(("citus.explain_distributed_queries", "off"));
    for condition in [format!("({filter}\n)"), filter.into()] {
        let plan = format!("EXPLAIN SELECT FROM {} AS {} WHERE {condition}", relation.sql(), quote(&relation.name));
        match connection.attempt(|| connection.run(&Statement::read(plan).under(here_alone)))? {
            Ok(_) => {}
            Err(failure) if failure.sqlstate == "42601" => {
                return Err(Cause::Argument.error(
                    format!("filter is not one SQL predicate: {}", failure.message),
                    format!("Give what would follow WHERE, such as {}.", Text("filter", "tenant = 7")),
                ));
            }
            Err(failure) => return Err(connection.fail(failure)),
        }
    }
    Ok(())
}

pub fn settled(connection: &dyn Connection, filter: &str) -> Result<String> {
    replace_calls(filter, |call| constant(connection, call))
}

fn replace_calls(filter: &str, mut value: impl FnMut(&str) -> Result<String>) -> Result<String> {
    let all: Vec<&str> = tokens(filter).collect();
    let is_blank = |token: &str| token.trim().is_empty() || token.starts_with("--") || token.starts_with("/*");
    let places: Vec<usize> = (0..all.len()).filter(|&at| !is_blank(all[at])).collect();
    let folded: Vec<String> = places.iter().map(|&at| all[at].to_ascii_lowercase()).collect();
    let words: Vec<&str> = folded.iter().map(String::as_str).collect();
    let (mut settled, mut done, mut at) = (String::new(), 0, 0);
    while at < words.len() {
        // After these, any word is a name.
        let is_name = at > 0 && [".", "as"].contains(&words[at - 1]);
        let Some(length) = call_length(&words[at..]).filter(|_| !is_name) else {
            at += 1;
            continue;
        };
        let (start, end) = (places[at], places[at + length - 1] + 1);
        settled += &(all[done..start].concat() + &value(&all[start..end].concat())?);
        (done, at) = (end, at + length);
    }
    Ok(settled + &all[done..].concat())
}

/// How many of these words are a call that reads the clock, the role or a setting, with constants for arguments.
fn call_length(words: &[&str]) -> Option<usize> {
    let is_function = |name: &str| FUNCTIONS.contains(&name.trim_matches('"'));
    let name = match words {
        [keyword, "(", _, ")", ..] if KEYWORDS.contains(keyword) => return Some(4),
        [keyword, ..] if KEYWORDS.contains(keyword) => return Some(1),
        ["pg_catalog", ".", name, "(", ..] if is_function(name) => 4,
        [name, "(", ..] if is_function(name) => 2,
        _ => return None,
    };
    let end = name + words[name..].iter().position(|&word| word == ")")?;
    let is_constant = |at: usize| {
        let is_string = words[at].starts_with(['\'', '$']) || words[at].starts_with("e'");
        is_string || [",", ":", "true", "false"].contains(&words[at]) || words[at - 1] == ":"
    };
    (name..end).all(is_constant).then_some(end + 1)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_calls_with_one_value_are_replaced() {
        let replaced = |filter| super::replace_calls(filter, |call| Ok(format!("<{call}>"))).unwrap();
        for (filter, expected) in [
            ("at > NOW ( ) - interval '1 day'", "at > <NOW ( )> - interval '1 day'"),
            ("pg_catalog.now()<localtimestamp(3)", "<pg_catalog.now()><<localtimestamp(3)>"),
            ("o = user OR o = t.user", "o = <user> OR o = t.user"),
            ("t = current_setting('a.b'::text, true)::int", "t = <current_setting('a.b'::text, true)>::int"),
            ("current_setting(current_setting('a'))", "current_setting(<current_setting('a')>)"),
        ] {
            assert_eq!(replaced(filter), expected);
        }
        for kept in ["'now()' = \"user\" -- now()", "app.now() > now", "current_setting(name) = $$user$$"] {
            assert_eq!(replaced(kept), kept);
        }
    }
}
