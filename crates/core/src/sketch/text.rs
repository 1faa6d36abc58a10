//! The text form of a sketch, made to survive the tools that people carry it through.

use base64_simd::STANDARD_NO_PAD as BASE64;

use crate::error::Cause;
use crate::{Error, Result};

const OPENING: &str = "RECON:";
const CLOSING: &str = ":END";

pub fn encode(bytes: &[u8]) -> String {
    let mut text = OPENING.to_string();
    BASE64.encode_append(bytes, &mut text);
    text + CLOSING
}

/// Accepts white space and a byte-order mark anywhere, a mail's quoting, and the frame that psql draws round a value.
pub fn decode(text: &[u8]) -> Result<Vec<u8>> {
    let mut joined = Vec::with_capacity(text.len());
    for line in text.split(|&byte| byte == b'\n' || byte == b'\r') {
        let line = trim(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line));
        if is_rule(line) && find(&joined, OPENING).is_none() {
            // Whatever came before a rule was psql's title and column name.
            joined.clear();
        } else if !is_rule(line) && !is_footer(line) {
            // In expanded display a bar parts the column's name from the value.
            let value = line.iter().rposition(|&byte| byte == b'|').map_or(line, |bar| trim(&line[bar + 1..]));
            joined.extend(value.iter().filter(|byte| !byte.is_ascii_whitespace()));
        }
    }
    let start = find(&joined, OPENING).ok_or_else(|| Error {
        hint: "Pass the text that recon.sketch_table() returned. If it went through a file, save that as UTF-8.".into(),
        ..damaged(format_args!("it does not begin with \"{OPENING}\""))
    })?;
    // Unaligned display has no rule under the column's name, but ends in a footer.
    if start > 0 && !text.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().is_some_and(is_footer) {
        return Err(damaged(format_args!("other text comes before \"{OPENING}\"")));
    }
    let body = &joined[start + OPENING.len()..];
    let end = find(body, CLOSING).ok_or_else(|| damaged(format_args!("it is cut off before \"{CLOSING}\"")))?;
    if end + CLOSING.len() < body.len() {
        return Err(damaged(format_args!("more text follows \"{CLOSING}\"")));
    }
    let bytes = BASE64.decode_to_vec(&body[..end]).map_err(|_| damaged("characters were lost or altered"))?;
    super::Sketch::from_bytes(&bytes).map_err(|error| match error.cause {
        Cause::Damaged => Error { cause: Cause::DamagedText, ..error },
        _ => error,
    })?;
    Ok(bytes)
}

/// Takes off padding, quoting, borders, and the dots with which psql marks a wrapped line.
fn trim(line: &[u8]) -> &[u8] {
    let content = |byte: &u8| !(byte.is_ascii_whitespace() || b".|>".contains(byte));
    let start = line.iter().position(content).unwrap_or(line.len());
    &line[start..line.iter().rposition(content).map_or(start, |last| last + 1)]
}

fn is_rule(line: &[u8]) -> bool {
    let ruled = |byte: &u8| b"-+".contains(byte);
    (line.contains(&b'-') && line.iter().all(ruled)) || line.starts_with(b"-[ ") || line.starts_with(b"+-[ ")
}

/// "(1 row)", in any language.
fn is_footer(line: &[u8]) -> bool {
    line.starts_with(b"(1 ") && line.ends_with(b")")
}

fn find(text: &[u8], marker: &str) -> Option<usize> {
    text.windows(marker.len()).position(|window| window == marker.as_bytes())
}

fn damaged(what: impl std::fmt::Display) -> Error {
    Error { cause: Cause::DamagedText, ..Error::damaged(what) }
}
