//! `json` takes some text that `jsonb` refuses, and a listing is `jsonb`.
//!
//! Trying the conversion would take a subtransaction, which a parallel scan cannot begin.

use crate::pg::datum::can_encode;
use crate::types::json::string;

/// The digits that a `numeric` holds before and after its point.
const MOST_WHOLE_DIGITS: i64 = 131_072;
const MOST_DECIMALS: i64 = 16_383;

/// The value as it is, or if `jsonb` cannot hold it, a string of its text.
pub fn storable(json: String) -> String {
    if fits(&json).is_some() { json } else { string(&json) }
}

fn fits(json: &str) -> Option<()> {
    let (mut rest, mut in_string) = (json, false);
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '\\' if rest.starts_with("\\u") => escapes(rest)?,
            '\\' => 2,
            '0'..='9' if !in_string => number(rest)?,
            _ => first.len_utf8(),
        };
        in_string ^= first == '"';
        rest = rest.get(length..)?;
    }
    Some(())
}

/// The length of the `\u` escapes that the text begins with, if they are characters that this database has.
fn escapes(text: &str) -> Option<usize> {
    let unit = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    let units: Vec<u16> = (0..).step_by(6).map_while(unit).collect();
    let decoded = String::from_utf16(&units).ok()?;
    (!decoded.is_empty() && !decoded.contains('\0') && can_encode(&decoded)).then_some(6 * units.len())
}

/// The length of the number that the text begins with, if `numeric` holds it.
fn number(text: &str) -> Option<usize> {
    let number = text.split(|c| !matches!(c, '0'..='9' | '.' | 'e' | 'E' | '+' | '-')).next()?;
    let (digits, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, decimals) = digits.split_once('.').unwrap_or((digits, ""));
    let exponent = i64::from(exponent.parse::<i32>().ok()?);
    (whole.len() as i64 + exponent <= MOST_WHOLE_DIGITS && decimals.len() as i64 - exponent <= MOST_DECIMALS)
        .then_some(number.len())
}
