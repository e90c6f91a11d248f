//! `mvcc-lsm`, the command line of mini-mvcc-lsm.
//!
//! `args` parses a command, `commands` runs it against a `store`, and `output` prints the result.
//! The `shell` goes through the same three for each of its lines.

// The layers, from the bottom up. A module uses only the layers before its own, and its own layer
// without cycles.

// Base: text, times and failures.
mod clock;
mod failure;
mod interrupt;
mod json_text;
mod notation;
mod text;

// Input and output: arguments, files and results.
mod args;
mod input;
mod output;

// Database: opening and closing it, and finding a keyspace or a timestamp in it.
mod expiry_hold;
mod housekeeping;
mod keyspaces;
mod store;
mod undo;
mod when;

// Commands: what each one does.
mod bench;
mod commands;
mod diff_list;
mod import;

// Shell: many commands on one open database.
mod demo;
mod shell;

#[cfg(test)]
mod parser_checks;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use args::{Cli, Program};
use failure::{Kind, Result};
use output::Output;
use store::Store;

fn main() -> ExitCode {
    let words = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let words = Vec::from_iter(words);
    if let Err(failure) = args::check_message(&words) {
        output::print_failure(&failure);
        return ExitCode::from(failure.status());
    }
    let cli = Cli::try_parse().unwrap_or_else(|error| args::with_tips(error, &words).exit());
    let mut out = Output::new(cli.notation);
    let mut store = Store::new(cli.directory());

    let ran = run(&cli, &mut store, &mut out);
    // The result goes out first: a commit stands even if the housekeeping after it fails.
    let printed = out.flush();
    let closed = store.close();

    let mut status = 0;
    for failure in [ran.and(printed), closed].into_iter().filter_map(Result::err) {
        output::print_failure(&failure);
        if failure.kind == Kind::Interrupted {
            interrupt::pass_on();
        }
        status = status.max(failure.status());
    }
    ExitCode::from(status)
}

fn run(cli: &Cli, store: &mut Store, out: &mut Output) -> Result {
    store.select(cli.keyspace.checked()?);
    match &cli.program {
        Program::Database(command) => {
            command.check_against(&cli.keyspace)?;
            commands::run(command, store, out, None)
        }
        Program::Shell(args) => shell::run(args, store, out),
        Program::Demo => demo::run(out),
        Program::Bench(args) => bench::run(args, store.directory(), out),
        Program::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "mvcc-lsm", &mut script);
            out.bytes(&script)
        }
    }
}
