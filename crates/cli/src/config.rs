//! The configuration file: options at its top, and under `[tables.NAME]` those of one table.

use std::ops::Range;
use std::path::Path;

use recon_core::error::Cause;
use recon_core::{Error, Result};
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

use crate::libpq::may_hold_password;
use crate::options::{OF_THE_RUN, Options};

const HINT: &str = "The file is TOML. An option has its name on the command line less the leading dashes, as in \
                    tolerance = 0.01 or ignore = \"updated_at\", and a table's own go under [tables.\"public.items\"].";

#[derive(Default)]
pub struct Config {
    pub top: Options,
    /// In the file's order.
    pub tables: Vec<(String, Options)>,
}

/// What is wrong, and on which line.
type Fault = (usize, String);

impl Config {
    pub fn read(path: &Path) -> Result<Config> {
        let name = Some(path.display().to_string()).filter(|name| !may_hold_password(name));
        let name = name.unwrap_or_else(|| "the configuration file".into());
        let unread = |error| Cause::Argument.error(format!("could not read {name}: {error}"), "Check --config.");
        let faulty =
            |(line, what): Fault| -> Error { Cause::Argument.error(format!("{name}, line {line}: {what}"), HINT) };
        decode(&std::fs::read(path).map_err(unread)?).and_then(|text| parse(&text)).map_err(faulty)
    }
}

fn line_after(text: &str) -> usize {
    text.matches('\n').count() + 1
}

/// UTF-8 or UTF-16, with or without a byte-order mark, and with any kind of line end.
fn decode(bytes: &[u8]) -> std::result::Result<String, Fault> {
    let unit: Option<fn([u8; 2]) -> u16> = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    let (text, is_whole) = match (unit, bytes.as_chunks()) {
        (Some(unit), (pairs, odd)) => {
            let characters = char::decode_utf16(pairs.iter().copied().map(unit));
            let is_whole = odd.is_empty() && characters.clone().all(|character| character.is_ok());
            (characters.map_while(std::result::Result::ok).collect(), is_whole)
        }
        (None, _) => bytes
            .utf8_chunks()
            .next()
            .map_or((String::new(), true), |first| (first.valid().into(), first.invalid().is_empty())),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if is_whole {
        Ok(text)
    } else {
        Err((line_after(&text), "this is neither UTF-8 nor UTF-16: save it as one of them".into()))
    }
}

fn parse(text: &str) -> std::result::Result<Config, Fault> {
    let at = |span: Range<usize>, what: String| (line_after(&text[..text.floor_char_boundary(span.start)]), what);
    let fault = |error: toml::de::Error| at(error.span().unwrap_or_default(), error.message().trim().into());
    let options = |value| Options::deserialize(ValueDeserializer::from(value)).map_err(fault);

    let mut top = DeTable::parse(text).map_err(fault)?;
    let mut tables = Vec::new();
    if let Some(listed) = top.get_mut().remove("tables") {
        let span = listed.span();
        let DeValue::Table(listed) = listed.into_inner() else {
            return Err(at(span, "tables must be sections, such as [tables.items]".into()));
        };
        for (name, value) in listed {
            let keys = || value.get_ref().as_table().into_iter().flatten();
            if let Some((key, _)) = keys().find(|(_, value)| value.get_ref().is_table()) {
                return Err(at(key.span(), format!("a name with a dot needs quotes: [tables.\"{name}.{key}\"]")));
            }
            if let Some((key, _)) = keys().find(|(key, _)| OF_THE_RUN.contains(&&**key.get_ref())) {
                return Err(at(key.span(), format!("{key} is for the whole run, and belongs at the top of the file")));
            }
            tables.push((name.span().start, name.into_inner().into_owned(), options(value)?));
        }
    }
    tables.sort_by_key(|&(place, ..)| place);
    let top = options(Spanned::new(top.span(), DeValue::Table(top.into_inner())))?;
    Ok(Config { top, tables: tables.into_iter().map(|(_, name, options)| (name, options)).collect() })
}
