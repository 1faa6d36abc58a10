//! Lets the host word what a hint tells the user to do, since only the host knows how its user asks for it.

use std::fmt;
use std::sync::OnceLock;

/// Something that a user can ask of the host. It displays in the host's words.
#[derive(Clone, Copy)]
pub enum Term<'a> {
    /// A live run that lists the differences.
    Diff,
    /// A live run that repairs them.
    Sync,
    Measure,
    SketchOfTable,
    SketchOfVectors,
    DecodeAgainstTable,
    /// The limit on the memory of a run.
    MaxMemory,
    /// An argument with no value.
    Name(&'a str),
    /// An argument with a number for its value.
    Number(&'a str, f64),
    /// An argument with a text for its value.
    Text(&'a str, &'a str),
    /// An argument that is on or off.
    Flag(&'a str, bool),
}

type Wording = fn(Term<'_>, &mut fmt::Formatter<'_>) -> fmt::Result;

static WORDING: OnceLock<Wording> = OnceLock::new();

/// Installs the host's words. Without any, terms are put in plain English.
pub fn install(wording: Wording) {
    WORDING.get_or_init(|| wording);
}

impl fmt::Display for Term<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        WORDING.get().copied().unwrap_or(plain)(*self, f)
    }
}

fn plain(term: Term<'_>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(match term {
        Term::Diff => "comparison",
        Term::Sync => "repair",
        Term::Measure => "measuring",
        Term::SketchOfTable => "sketching a table",
        Term::SketchOfVectors => "sketching vectors",
        Term::DecodeAgainstTable => "decode with the table",
        Term::MaxMemory => "the memory limit",
        Term::Name(name) => name,
        Term::Number(name, value) => return write!(f, "{name} = {value}"),
        Term::Text(name, value) => return write!(f, "{name} = {value:?}"),
        Term::Flag(name, value) => return write!(f, "{name} = {value}"),
    })
}
