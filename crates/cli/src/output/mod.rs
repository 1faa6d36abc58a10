//! All that is printed. Results go to standard output, and [`say`] has standard error.
//!
//! Text from a server passes through [`visible`] or [`one_line`], so that it cannot drive the terminal.

mod grid;
mod histogram;
mod listing;
pub mod say;
mod shown;

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use console::Term;
pub use grid::Grid;
pub use histogram::histograms;
use indicatif::{DecimalBytes, HumanCount};
pub use listing::Listing;
use recon_core::Result;
use recon_core::error::Cause;
use serde::Serialize;

static IS_CLOSED: AtomicBool = AtomicBool::new(false);

pub fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    // The reader of a pipe may write to the terminal at any time, in the middle of our progress.
    if !out.is_terminal() && !std::fs::metadata("/dev/stdout").is_ok_and(|out| out.is_file()) {
        say::end_progress();
    }
    say::aside(|| out.write_all(text.as_bytes()).and_then(|()| out.flush())).map_err(|error| {
        IS_CLOSED.store(error.kind() == io::ErrorKind::BrokenPipe, Ordering::Relaxed);
        Cause::Limit.error(format!("could not write the output: {error}"), "Check where it is sent.")
    })
}

/// Whether the reader of standard output has gone.
pub fn is_closed() -> bool {
    IS_CLOSED.load(Ordering::Relaxed)
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(&(one_line(&serde_json::to_string(value).expect("our values have only text for keys"), &[]) + "\n"))
}

/// The columns of the terminal, if standard output is one.
fn terminal_width() -> Option<usize> {
    Term::stdout().size_checked().map(|(_, columns)| columns.into())
}

pub fn width() -> usize {
    terminal_width().unwrap_or(80)
}

/// Controls, and the characters that break lines or turn the direction of text.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str, is_escaped: impl Fn(char) -> bool) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        match is_escaped(character) {
            true => out += &format!("\\u{:04x}", u32::from(character)),
            false => out.push(character),
        }
    }
    out
}

pub fn visible(text: &str) -> String {
    escaped(text, is_unsafe)
}

/// The same JSON value on one line, without unsafe characters or any of `also`. All of those can only be in strings,
/// and line breaks and tabs only between them.
fn one_line(json: &str, also: &[char]) -> String {
    escaped(&json.replace(['\n', '\r', '\t'], " "), |character| is_unsafe(character) || also.contains(&character))
}

pub fn amount(count: u64) -> String {
    HumanCount(count).to_string()
}

pub fn bytes(count: u64) -> String {
    DecimalBytes(count).to_string()
}

/// A distance to three significant digits.
pub fn rounded(distance: f64) -> String {
    let short: f64 = format!("{distance:.2e}").parse().unwrap_or(distance);
    if short == 0.0 || (1e-3..1e6).contains(&short) { short.to_string() } else { format!("{short:e}") }
}
