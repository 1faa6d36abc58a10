//! The command line for what a hint tells the user to do.

use std::fmt;

use recon_core::terms::Term;

pub fn on_command_line(term: Term<'_>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let option = |name: &str| name.replace('_', "-");
    match term {
        Term::Diff => f.write_str("robust-recon diff"),
        Term::Sync => f.write_str("robust-recon sync"),
        Term::Measure => f.write_str("robust-recon measure"),
        Term::SketchOfTable | Term::SketchOfVectors | Term::DecodeAgainstTable => f.write_str("the extension"),
        Term::MaxMemory => f.write_str("--max-memory"),
        Term::Name(name) => write!(f, "--{}", option(name)),
        Term::Number(name, value) => write!(f, "--{} {value}", option(name)),
        Term::Text(name, value) => write!(f, "--{} {}", option(name), word(value)),
        Term::Flag("deletes", true) => f.write_str("--deletes"),
        Term::Flag("deletes", false) => f.write_str("no --deletes"),
        Term::Flag(name, true) => write!(f, "no --no-{name}"),
        Term::Flag(name, false) => write!(f, "--no-{name}"),
    }
}

/// Text as one word of a POSIX shell.
pub fn word(text: &str) -> String {
    match !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.,/:=@+".contains(c)) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
