//! The shell at a terminal: a prompt, line editing and history.

use std::io::IsTerminal;
use std::path::PathBuf;

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{Behavior, CompletionType, Config, Editor};

use super::Session;
use super::completion::Completions;
use crate::failure::{Failure, Result};
use crate::interrupt;
use crate::output::{self, Output};
use crate::text::escaped;

const HISTORY_LINES: usize = 2000;

pub fn run(session: &mut Session<'_>, out: &mut Output) -> Result {
    let mut editor = editor().map_err(terminal_failure)?;
    let mut history = history_file();
    if let Some(file) = history.as_ref().filter(|file| file.exists())
        && let Err(error) = editor.load_history(file)
    {
        output::note(format!("cannot read {}: {error}", file.display()));
    }
    let (directory, latest) = (session.db.path().display(), session.db.latest_ts());
    output::note(format!(
        "{directory} is at timestamp {latest}; `help` lists the commands, Tab completes, Ctrl-D leaves"
    ));

    while !session.ended {
        editor.set_helper(Some(Completions::of(session)));
        let line = match editor.readline(&prompt(session)) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(terminal_failure(error)),
        };
        editor.add_history_entry(&line).map_err(terminal_failure)?;
        if let Some(Err(error)) = history.as_ref().map(|file| editor.append_history(file)) {
            output::note(format!("history is not being saved: {error}"));
            history = None;
        }
        // A paste may bring several lines at once.
        for line in line.lines() {
            interrupt::forget();
            if let Some(failure) = session.execute(line, out)?.filter(|_| !out.notation.json) {
                output::print_failure(&failure);
            }
            if session.ended || interrupt::pressed() {
                break;
            }
        }
    }
    Ok(())
}

fn editor() -> rustyline::Result<Editor<Completions, FileHistory>> {
    // The prompt stays out of results that are sent elsewhere.
    let behavior =
        if std::io::stdout().is_terminal() { Behavior::Stdio } else { Behavior::PreferTerm };
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .history_ignore_space(true)
        .behavior(behavior);
    Editor::with_config(config.max_history_size(HISTORY_LINES)?.build())
}

/// Shows the keyspace in use and the open transactions, the unnamed one as `*`.
fn prompt(session: &Session<'_>) -> String {
    let open: Vec<_> =
        session.transactions.names().map(|name| if name.is_empty() { "*" } else { name }).collect();
    let keyspace = session.keyspace.as_ref().map(|name| escaped(name.as_bytes(), &[]));
    let keyspace = keyspace.map(|name| format!(":{name}")).unwrap_or_default();
    if open.is_empty() {
        format!("mvcc-lsm{keyspace}> ")
    } else {
        format!("mvcc-lsm{keyspace} [{}]> ", open.join(" "))
    }
}

/// `None` if there is no place for one.
fn history_file() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let directory =
        state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("mvcc-lsm");
    std::fs::create_dir_all(&directory).ok().map(|()| directory.join("history"))
}

fn terminal_failure(error: ReadlineError) -> Failure {
    Failure::other("io", format!("cannot use the terminal: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notation::Notation;
    use crate::store::Store;

    #[test]
    fn the_prompt_shows_the_keyspace_without_its_control_characters() {
        let directory = tempfile::tempdir().unwrap();
        let mut store = Store::temporary(directory.path().to_owned());
        let mut session = Session::start(&mut store, Notation::default()).unwrap();
        assert_eq!(prompt(&session), "mvcc-lsm> ");
        session.keyspace = Some("a\x1b[2J".to_owned());
        assert_eq!(prompt(&session), r"mvcc-lsm:a\x1b[2J> ");
    }
}
