//! The shell: statements from the keyboard or a script, against one open database.

mod completion;
mod editor;
mod session;
mod statement;
mod transactions;

use std::io::IsTerminal;
use std::path::Path;

pub use session::Session;

use crate::args::ShellArgs;
use crate::failure::{Failure, Kind, Result};
use crate::input::{Lines, Source};
use crate::interrupt;
use crate::output::{self, Output};
use crate::store::Store;

pub fn run(args: &ShellArgs, store: &mut Store, out: &mut Output) -> Result {
    // A script that is not there should leave no new database behind.
    let script = (args.script.is_some() || !std::io::stdin().is_terminal())
        .then(|| Source::open(args.script.as_deref().unwrap_or(Path::new("-"))))
        .transpose()?;
    let mut session = Session::start(store, out.notation)?;
    let ran = match script {
        Some(script) => run_script(script, args, &mut session, out),
        None => editor::run(&mut session, out),
    };
    for transaction in session.transactions.descriptions() {
        output::note(format!("{transaction} was still open, and is rolled back"));
    }
    ran
}

fn run_script(
    script: Source,
    args: &ShellArgs,
    session: &mut Session<'_>,
    out: &mut Output,
) -> Result {
    let mut lines = Lines::new(script, args.encoding, out.notation.hex)?;
    // A script is run for its writes, and half of them must not pass for all.
    out.ignore_closed_pipe();
    let mut outcome = Ok(());
    let mut guess = None;
    while !session.ended
        && let Some(line) = lines.next_line()?
    {
        if guess.is_none() {
            guess = lines.guess().inspect(|guess| output::note(guess));
        }
        let failure = session.execute(&line.text, out)?;
        if failure.as_ref().is_none_or(|failure| failure.kind != Kind::Interrupted) {
            // The statement ran to its end in spite of any Ctrl-C, but the script must not.
            interrupt::check().map_err(|stop| {
                stop.hint(format!("the script ran up to and including line {}", line.number))
            })?;
        }
        let Some(failure) = failure else { continue };
        let failure = failure.at_line(line.number);
        if !out.notation.json || out.is_closed() {
            output::print_failure(&failure);
        }
        if failure.kind == Kind::NotFound {
            continue;
        }
        let stop = !args.keep_going || failure.kind == Kind::Interrupted;
        // It has been reported. What is left of it is the exit status.
        let reported = Err(Failure::new(failure.kind, ""));
        if stop {
            return reported;
        }
        outcome = outcome.and(reported);
    }
    outcome
}
