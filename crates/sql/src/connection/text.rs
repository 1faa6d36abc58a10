//! A statement as text alone, for a connection that has no parameters.

use std::borrow::Cow;

use super::{Parameter, Statement};
use crate::literal;

impl Parameter {
    /// An expression of the value and its type, which no setting changes.
    pub fn sql(&self) -> String {
        fn array(numbers: &[impl ToString]) -> String {
            format!("'{{{}}}'", numbers.iter().map(ToString::to_string).collect::<Vec<_>>().join(","))
        }
        let (value, of) = match self {
            Parameter::Boolean(value) => return value.to_string(),
            Parameter::Bytes(bytes) => {
                return format!("pg_catalog.decode('{}','base64')", base64_simd::STANDARD.encode_to_string(bytes));
            }
            Parameter::Integer(number) => (format!("'{number}'"), "int8"),
            Parameter::Integers(numbers) => (array(numbers), "int8[]"),
            Parameter::Oid(oid) => (format!("'{oid}'"), "oid"),
            Parameter::Oids(oids) => (array(oids), "oid[]"),
            Parameter::Text(text) => (literal(text), "text"),
            Parameter::Texts(texts) => {
                (format!("ARRAY[{}]", texts.iter().map(|text| literal(text)).collect::<Vec<_>>().join(",")), "text[]")
            }
        };
        format!("({value}::pg_catalog.{of})")
    }
}

impl Statement {
    /// The SQL to send, as short as is safe.
    pub fn compact(&self) -> Cow<'_, str> {
        if !self.is_laid_out {
            return Cow::Borrowed(&self.sql);
        }
        self.sql.lines().map(str::trim).filter(|line| !line.starts_with("--")).collect::<Vec<_>>().join(" ").into()
    }

    /// The same, with each parameter in place of its `$n`.
    pub fn inlined(&self) -> Cow<'_, str> {
        let sql = self.compact();
        if self.parameters.is_empty() {
            return sql;
        }
        let mut out = String::with_capacity(sql.len());
        for token in tokens(&sql) {
            let number = token.strip_prefix('$').and_then(|digits| digits.parse::<usize>().ok());
            match number.and_then(|number| self.parameters.get(number.checked_sub(1)?)) {
                Some(parameter) => out += &parameter.sql(),
                None => out += token,
            }
        }
        out.into()
    }
}

/// The strings, names, comments, parameters and other characters that SQL is made of.
pub fn tokens(mut sql: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let (token, rest) = (!sql.is_empty()).then(|| sql.split_at(token_length(sql)))?;
        sql = rest;
        Some(token)
    })
}

/// The length of the string, name, comment, parameter or other character that `sql` begins with, as PostgreSQL reads it
/// under `standard_conforming_strings`.
fn token_length(sql: &str) -> usize {
    let bytes = sql.as_bytes();
    let is_word = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii();
    let run = |from: usize, is: &dyn Fn(u8) -> bool| from + bytes[from..].iter().take_while(|&&byte| is(byte)).count();
    let through = |from: usize, end: &str| sql[from..].find(end).map_or(sql.len(), |at| from + at + end.len());
    match bytes {
        // A doubled quote reads as the end of one token and the start of another.
        [b'\'' | b'"', ..] => through(1, &sql[..1]),
        [b'e' | b'E', b'\'', ..] => {
            let mut at = 2;
            loop {
                match bytes.get(at..).unwrap_or_default() {
                    [b'\\', ..] | [b'\'', b'\'', ..] => at += 2,
                    [b'\'', ..] | [] => break sql.len().min(at + 1),
                    _ => at += 1,
                }
            }
        }
        [b'-', b'-', ..] => run(2, &|byte| !b"\n\r".contains(&byte)),
        [b'/', b'*', ..] => {
            let (mut at, mut depth) = (2, 1);
            while depth > 0 && at < sql.len() {
                match &bytes[at..] {
                    [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
                    [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
                    _ => at += 1,
                }
            }
            at
        }
        [b'$', b'0'..=b'9', ..] => run(1, &|byte| byte.is_ascii_digit()),
        [b'$', ..] => match run(1, &is_word) {
            end if bytes.get(end) == Some(&b'$') => through(end + 1, &sql[..=end]),
            end => end,
        },
        &[first, ..] if is_word(first) => run(1, &|byte| is_word(byte) || byte == b'$'),
        _ => 1,
    }
}

#[cfg(test)]
mod tests {
    use super::{Parameter, Statement};

    #[test]
    fn only_a_parameter_is_replaced() {
        let inlined = |sql: String| Statement::read(sql).with([Parameter::Boolean(true)]).inlined().into_owned();
        for kept in [
            "'$1'",
            "'a''$1'",
            r"'\'",
            r"E'\'$1''\'$1'",
            r#""$1""$1""#,
            "é$1",
            "$$ $1 $$",
            "$é$ $$ $1 $é$",
            "-- '$1\n",
            "/* /* ' */ $1 */",
            "$10",
            "$0",
        ] {
            assert_eq!(inlined(format!("$1 {kept} =$1")), format!("true {kept} =true"));
        }
        for unfinished in ["'$1", r"E'$1\", "/* $1", "$a$ $1", "$"] {
            assert_eq!(inlined(unfinished.into()), unfinished);
        }
    }
}
