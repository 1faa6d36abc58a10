//! Standard error: progress, notices, the summary and errors. A failure to write there stops nothing.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use console::{Style, Term, measure_text_width};
use indicatif::{ProgressBar, ProgressStyle};
use recon_core::Error;

use super::visible;

static IS_QUIET: AtomicBool = AtomicBool::new(false);
static HAS_PROGRESS_ENDED: AtomicBool = AtomicBool::new(false);
static PROGRESS: OnceLock<ProgressBar> = OnceLock::new();

pub fn set_quiet(is_quiet: bool) {
    IS_QUIET.store(is_quiet, Ordering::Relaxed);
}

pub fn is_quiet() -> bool {
    IS_QUIET.load(Ordering::Relaxed)
}

/// Says what is being done, if there is a terminal to say it on.
pub fn progress(doing: &str) {
    if !is_quiet() && !HAS_PROGRESS_ENDED.load(Ordering::Relaxed) && io::stderr().is_terminal() {
        let spinner = PROGRESS.get_or_init(|| {
            let style = ProgressStyle::with_template("{spinner} {wide_msg} {decimal_bytes} {elapsed:>4}");
            let spinner = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
            spinner.enable_steady_tick(Duration::from_millis(100));
            spinner
        });
        spinner.set_message(visible(doing));
    }
}

pub fn advance(bytes: u64) {
    PROGRESS.get().inspect(|spinner| spinner.inc(bytes));
}

/// None is shown from here on.
pub fn end_progress() {
    HAS_PROGRESS_ENDED.store(true, Ordering::Relaxed);
    PROGRESS.get().inspect(|spinner| spinner.finish_and_clear());
}

/// Takes the progress off the terminal while something is printed.
pub(super) fn aside<T>(print: impl FnOnce() -> T) -> T {
    match PROGRESS.get().filter(|spinner| !spinner.is_finished()) {
        Some(spinner) => spinner.suspend(print),
        None => print(),
    }
}

pub fn ask_password(side: &str) -> Option<String> {
    let terminal = Some(Term::stderr()).filter(|terminal| terminal.is_term() && io::stdin().is_terminal())?;
    terminal.write_str(&format!("Password for the {side}: ")).and_then(|()| terminal.read_secure_line()).ok()
}

pub fn summary(text: &str) {
    end_progress();
    if !is_quiet() {
        write(&wrapped(text, 0));
    }
}

pub fn notice(message: &str, hint: &str) {
    if !is_quiet() {
        tell("notice", Style::new().cyan(), message, hint);
    }
}

pub fn warning(message: &str, hint: &str) {
    tell("warning", Style::new().yellow(), message, hint);
}

pub fn error(Error { cause, message, hint }: &Error) {
    tell("error", Style::new().red(), &format!("{message} [{}]", cause.sqlstate()), hint);
}

fn tell(level: &str, style: Style, message: &str, hint: &str) {
    for (label, style, text) in [(level, style, message), ("hint", Style::new(), hint)] {
        if !text.is_empty() {
            write(&format!(
                "{} {}",
                style.for_stderr().bold().apply_to(format!("{label}:")),
                wrapped(text, label.len() + 2)
            ));
        }
    }
}

fn write(line: &str) {
    aside(|| writeln!(io::stderr(), "{line}")).ok();
}

/// Breaks text between words for a terminal, given the column that it starts in. A log gets it on one line.
fn wrapped(text: &str, indent: usize) -> String {
    let text = visible(&text.trim_end().replace('\n', " "));
    let Some((_, columns)) = Term::stderr().size_checked() else { return text };
    let (mut lines, mut used) = (String::new(), indent);
    for word in text.split(' ') {
        let length = measure_text_width(word);
        if used > indent && used + 1 + length > columns.into() {
            (lines, used) = (lines + "\n" + &" ".repeat(indent), indent);
        } else if used > indent {
            (lines, used) = (lines + " ", used + 1);
        }
        (lines, used) = (lines + word, used + length);
    }
    lines
}
