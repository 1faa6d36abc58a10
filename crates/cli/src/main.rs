//! `robust-recon`: compares and repairs two copies of a table from outside, so that neither server needs anything.
//!
//! The source is the remote side of a stock run, and the target is its local side. All that decides which rows differ
//! and how they are written is in `recon_core` and `recon_sql`.

mod arguments;
mod commands;
mod compare;
mod config;
mod filter;
mod interrupt;
mod job;
mod libpq;
mod options;
mod output;
mod pair;
mod session;
mod terms;

use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, Parser};
use recon_core::Result;

use arguments::{Command, Invocation};
use commands::Verdict;
use job::Job;
use output::say;

/// What a shell reports of a command that a closed pipe has ended.
const CLOSED_PIPE: u8 = 141;

fn main() -> ExitCode {
    recon_core::terms::install(terms::on_command_line);
    let invocation = Invocation::try_parse().unwrap_or_else(|error| without_passwords(error).exit());
    let outcome = interrupt::catching(|| run(invocation));
    say::end_progress();
    ExitCode::from(match outcome {
        Ok(Verdict::Same) => 0,
        Ok(Verdict::Different) => 1,
        Err(_) if output::is_closed() => CLOSED_PIPE,
        Err(error) => {
            say::error(&error);
            2
        }
    })
}

fn run(invocation: Invocation) -> Result<Verdict> {
    match invocation {
        Invocation::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Invocation::command(), "robust-recon", &mut script);
            output::print(&String::from_utf8_lossy(&script)).map(|()| Verdict::Same)
        }
        Invocation::Run(command) => {
            let job = Job::new(&command)?;
            match *command {
                Command::Diff { .. } => commands::diff(&job),
                Command::Sync { .. } => commands::sync(&job),
                Command::Measure { .. } => commands::measure(&job, &command),
            }
        }
    }
}

/// A connection may have been taken for something else, and would then be repeated.
fn without_passwords(mut error: clap::Error) -> clap::Error {
    for kind in [ContextKind::InvalidArg, ContextKind::InvalidValue, ContextKind::InvalidSubcommand] {
        if matches!(error.get(kind), Some(ContextValue::String(text)) if libpq::may_hold_password(text)) {
            error.insert(kind, ContextValue::String("(a connection)".into()));
            error.remove(ContextKind::Suggested);
        }
    }
    error
}
