//! Notes, warnings and errors, on stderr.

use std::fmt::Display;
use std::io::Write;

use anstyle::AnsiColor;

use crate::failure::{Failure, Kind};
use crate::text::escaped;

pub fn note(message: impl Display) {
    print(&labelled("note", AnsiColor::Yellow, &message.to_string()));
}

pub fn warn(message: impl Display) {
    print(&labelled("warning", AnsiColor::Magenta, &message.to_string()));
}

pub fn hint(message: impl Display) {
    print(&labelled("hint", AnsiColor::Cyan, &message.to_string()));
}

pub fn print_failure(failure: &Failure) {
    if !failure.message.is_empty() {
        print(&describe(failure));
    }
}

/// The styled lines that report a failure.
pub fn describe(failure: &Failure) -> String {
    let first = match failure.kind {
        Kind::NotFound => labelled("not found", AnsiColor::Yellow, &failure.message),
        _ => labelled("error", AnsiColor::Red, &failure.message),
    };
    match &failure.hint {
        Some(hint) => format!("{first}\n{}", labelled("hint", AnsiColor::Cyan, hint)),
        None => first,
    }
}

fn labelled(label: &str, colour: AnsiColor, message: &str) -> String {
    let style = colour.on_default().bold();
    // A message may quote a path or a script, which must not drive the terminal either.
    format!("{style}{label}:{style:#} {}", escaped(message.as_bytes(), &['\\', '\n']))
}

fn print(lines: &str) {
    // Without stderr there is nowhere left to report to.
    let _ = anstream::stderr().write_all(format!("{lines}\n").as_bytes());
}
