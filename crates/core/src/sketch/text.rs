//! The text form of a sketch, made to survive the tools that people carry it through.

use base64_simd::STANDARD_NO_PAD as BASE64;

use crate::error::Cause;
use crate::terms::Term::SketchOfTable;
use crate::{Error, Result};

const OPENING: &str = "RECON:";
const CLOSING: &str = ":END";

pub fn encode(bytes: &[u8]) -> String {
    let mut text = OPENING.to_string();
    BASE64.encode_append(bytes, &mut text);
    text + CLOSING
}

/// The text must have nothing around or within it.
pub fn decode(text: &[u8]) -> Result<Vec<u8>> {
    let start = opening(text).ok_or_else(|| Error {
        hint: format!("Pass the text that {SketchOfTable} returned. If it went through a file, save that as UTF-8."),
        ..damaged(format_args!("it does not begin with \"{OPENING}\""))
    })?;
    if start > 0 {
        return Err(damaged(format_args!("other text comes before \"{OPENING}\"")));
    }
    let body = &text[OPENING.len()..];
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

/// Where a sketch begins in some text.
pub fn opening(text: &[u8]) -> Option<usize> {
    find(text, OPENING)
}

fn find(text: &[u8], marker: &str) -> Option<usize> {
    text.windows(marker.len()).position(|window| window == marker.as_bytes())
}

fn damaged(what: impl std::fmt::Display) -> Error {
    Error { cause: Cause::DamagedText, ..Error::damaged(what) }
}
