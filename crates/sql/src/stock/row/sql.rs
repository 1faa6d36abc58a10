//! Expressions that the others are made of.

use crate::connection::CATALOG_PATH;
use crate::table::{Description, Relation};
use crate::types::{Type, oid};
use crate::{literal, quote};

/// An item for FROM with one row. Citus allows a subquery without one, or a function there, only what is immutable.
pub const ONCE: &str = "pg_catalog.generate_series(1,1) AS \"recon once\"";

/// Puts an operand in place of each `#` of a template, and has each name after an `@` be that of `pg_catalog`. A
/// function of the user's could otherwise be taken for a better match of the argument's type.
pub fn fill(template: &str, operand: &str) -> String {
    template.replace('@', "pg_catalog.").replace('#', operand)
}

pub fn column(description: &Description, name: &str) -> String {
    format!("{}.{}", description.alias, quote(name))
}

/// Text that compares and matches by its bytes.
pub fn bytewise(text: &str) -> String {
    fill("((#) COLLATE @\"C\")", text)
}

/// The bytes of text in UTF-8. Those of a SQL_ASCII database have no known meaning, and are left as they are.
pub fn utf8(text: &str, relation: &Relation) -> String {
    fill(if relation.encoding == "SQL_ASCII" { "@convert_to(#,'SQL_ASCII')" } else { "@convert_to(#,'UTF8')" }, text)
}

pub fn replace_all(text: &str, pattern: &str, replacement: &str) -> String {
    format!("pg_catalog.regexp_replace({text},{},{},'g')", literal(pattern), literal(replacement))
}

/// Drops the zeros that end the fraction of each number in a text.
pub fn without_trailing_zeros(text: &str) -> String {
    replace_all(text, "([.][0-9]*[1-9])0+(?![0-9])|[.]0+(?![0-9])", r"\1")
}

/// Drops the sign of each -0 in a text.
pub fn without_negative_zeros(text: &str) -> String {
    replace_all(text, "-0(?![0-9.])", "0")
}

/// The binary form of a value in hex, less what it says of an array's storage and of OIDs. A row's send function
/// finds that of any type, in any schema.
pub fn sent_in_hex(value: &str, is_array: bool) -> String {
    match is_array {
        true => fill("@encode(@overlay(@array_send(#),@int8send(0),5),'hex')", value),
        false => fill("CASE WHEN # IS NOT NULL THEN @encode(@substr(@record_send(ROW(#)),13),'hex') END", value),
    }
}

/// What the type's output function gives under fixed settings. A cast to `text` may give something else.
pub fn printed(value: &str, of: &Type) -> String {
    let text = fill("CASE WHEN @num_nulls(#)=0 THEN @concat(#) END", value);
    let mut settings = Vec::new();
    if of.holds(&may_print_times) {
        settings.extend([("DateStyle", "ISO,YMD"), ("TimeZone", "GMT"), ("IntervalStyle", "postgres")]);
    }
    if of.needs_full_pinning() {
        settings.extend([("lc_monetary", "C"), ("search_path", CATALOG_PATH), ("quote_all_identifiers", "off")]);
    }
    bytewise(&if settings.is_empty() { text } else { under(&settings, &text) })
}

fn may_print_times(of: &Type) -> bool {
    match of.oid < oid::FIRST_UNFIXED {
        true => [oid::DATE, oid::TIMESTAMP, oid::TIMESTAMPTZ, oid::INTERVAL].contains(&of.oid),
        false => of.vector_kind().is_none() && !["citext", "cube", "hstore", "ltree"].contains(&of.name.as_str()),
    }
}

/// Evaluates text under other settings, and puts the session's back. An array's elements are evaluated in order.
fn under(settings: &[(&str, &str)], text: &str) -> String {
    let list = |item: &dyn Fn(usize, &str, &str) -> String| {
        (1..).zip(settings).map(|(place, (name, value))| item(place, name, value)).collect::<Vec<_>>().join(",")
    };
    format!(
        "(SELECT (ARRAY[{},{text},{}])[{}] FROM (SELECT ARRAY[{}] OFFSET 0) AS _recon(_before))",
        list(&|_, name, value| format!("pg_catalog.set_config('{name}','{value}',true)")),
        list(&|place, name, _| format!("pg_catalog.set_config('{name}',_before[{place}],true)")),
        settings.len() + 1,
        list(&|_, name, _| format!("pg_catalog.current_setting('{name}')")),
    )
}
