//! Errors as values.

use std::fmt;

use crate::terms::Term::{MaxMemory, Text};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A bad or absent argument, or sketches whose settings differ.
    Argument,
    /// The text form of a sketch is cut or altered.
    DamagedText,
    /// Bytes do not follow the format.
    Damaged,
    /// Drift is too large for a sketch's tolerance.
    Drift,
    /// Over capacity, or past a limit.
    Limit,
    /// A guard stopped a repair.
    Guard,
    /// The role may not do this.
    Privilege,
    AbsentTable,
    AbsentColumn,
    TypeMismatch,
    DuplicateKey,
    /// Something must be installed or upgraded first.
    Prerequisite,
    /// A repair that the relation cannot take.
    Unsupported,
    /// The table changed in a way that the run's snapshot cannot see through. A new snapshot would do.
    Serialization,
    /// The peer cannot be reached.
    Unreachable,
    /// The peer went away or fell silent.
    Disconnected,
    /// The peer went away while it committed, and may or may not have.
    Unresolved,
    /// The peer sent something that the protocol does not allow.
    Protocol,
    /// A server's own error, with its SQLSTATE, where a connection returns those as values.
    Server([u8; 5]),
}

#[derive(Clone, Debug)]
pub struct Error {
    pub cause: Cause,
    /// What went wrong, with the values involved.
    pub message: String,
    /// What to do about it.
    pub hint: String,
}

impl Cause {
    pub fn sqlstate(&self) -> &str {
        match self {
            Cause::Argument => "22023",
            Cause::DamagedText => "22P02",
            Cause::Damaged => "22P03",
            Cause::Drift => "22000",
            Cause::Limit => "54000",
            Cause::Guard => "P0003",
            Cause::Privilege => "42501",
            Cause::AbsentTable => "42P01",
            Cause::AbsentColumn => "42703",
            Cause::TypeMismatch => "42804",
            Cause::DuplicateKey => "21000",
            Cause::Prerequisite => "55000",
            Cause::Unsupported => "0A000",
            Cause::Serialization => "40001",
            Cause::Unreachable => "08001",
            Cause::Disconnected => "08006",
            Cause::Unresolved => "08007",
            Cause::Protocol => "08P01",
            Cause::Server(code) => str::from_utf8(code).unwrap_or("XX000"),
        }
    }

    pub fn error(self, message: impl Into<String>, hint: impl Into<String>) -> Error {
        Error { cause: self, message: message.into(), hint: hint.into() }
    }
}

impl Error {
    /// For a sketch's bytes or text that cannot be read.
    pub fn damaged(what: impl fmt::Display) -> Error {
        Cause::Damaged.error(format!("damaged sketch: {what}"), "Copy the whole sketch again, or make a new one.")
    }

    /// For a message or an answer that breaks the protocol.
    pub fn protocol(what: impl fmt::Display) -> Error {
        Cause::Protocol.error(
            format!("invalid message between the servers: {what}"),
            "Check that both sides run robust_recon and that nothing alters the connection.",
        )
    }

    pub fn duplicate_key(side: &str, key: impl fmt::Display) -> Error {
        Cause::DuplicateKey.error(
            format!("the key is not unique on the {side} side: {key} names more than one row"),
            format!(
                "Give columns that are unique on both sides as key, or {} to compare without a key.",
                Text("key", "")
            ),
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// A zeroed vector whose size came from outside. A failed allocation is an error here, where `vec!` would abort.
pub fn zeroed<T: Clone + Default>(len: usize) -> Result<Vec<T>> {
    let mut items = Vec::new();
    reserve(&mut items, len)?;
    items.resize(len, T::default());
    Ok(items)
}

/// `Vec::reserve` that reports a failed allocation.
pub fn reserve<T>(items: &mut Vec<T>, more: usize) -> Result<()> {
    items.try_reserve(more).map_err(|_| {
        Cause::Limit.error(
            format!("out of memory: could not grow a buffer of {} items by {more}", items.len()),
            format!("Lower the capacity or {MaxMemory}, or narrow the table with filter."),
        )
    })
}
