//! The grammar of the command line. The shell parses its lines with the same [`Command`].

mod command;
mod export;
mod slips;
mod values;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};

pub use command::{AddArgs, Command, DeleteArgs, ImportArgs, PutArgs, ScanArgs};
pub use export::ExportArgs;
pub use slips::{check_message, with_tips};
pub use values::{Format, KeyspaceArg, MessageArg, Policy, RangeArgs, ScopeArgs, Switch};

use crate::notation::Notation;

pub const DEFAULT_DIRECTORY: &str = "mvcc-lsm.db";

/// A key-value store with transactions that can read its own past
#[derive(Parser)]
#[command(
    name = "mvcc-lsm",
    version,
    max_term_width = 100,
    after_help = "\
WHEN is a timestamp (110), a pin's name, a time (2026-03-01T09:30:00Z, or '2026-03-01 09:30' in local \
time), an age ('10m ago') or now.

Examples:
  mvcc-lsm demo
  mvcc-lsm put colour red
  mvcc-lsm get colour --at '10m ago'
  mvcc-lsm --keyspace orders put 17 paid
  mvcc-lsm help import

Exit status: 0 done, 1 key not found, 2 wrong usage, 3 any other failure."
)]
pub struct Cli {
    /// The database's directory [default: $MVCC_LSM_DB, then ./mvcc-lsm.db]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath, help_heading = "Global options")]
    db: Option<PathBuf>,
    #[command(flatten)]
    pub keyspace: KeyspaceArg,
    #[command(flatten)]
    pub notation: Notation,
    #[command(subcommand)]
    pub program: Program,
}

impl Cli {
    pub fn directory(&self) -> PathBuf {
        self.db.clone().unwrap_or_else(default_directory)
    }
}

/// The database of a command that has no `--db`.
pub fn default_directory() -> PathBuf {
    let from_environment = std::env::var_os("MVCC_LSM_DB").filter(|dir| !dir.is_empty());
    from_environment.map_or_else(|| PathBuf::from(".").join(DEFAULT_DIRECTORY), PathBuf::from)
}

#[derive(Subcommand)]
pub enum Program {
    #[command(flatten)]
    Database(Command),

    /// Run commands and transactions, from the keyboard or a script
    #[command(after_help = "\
A line is `[NAME:] COMMAND`. NAME addresses one of several open transactions. Type `help` in the shell \
for its commands.

Examples:
  mvcc-lsm shell
  mvcc-lsm shell migrate.txt
  printf 'begin\\nput a 1\\nput b 2\\ncommit\\n' | mvcc-lsm shell")]
    Shell(ShellArgs),

    /// Take a short tour on a temporary database
    #[command(after_help = "Examples:\n  mvcc-lsm demo")]
    Demo,

    /// Measure this machine and disk on a temporary database
    #[command(
        after_help = "Examples:\n  mvcc-lsm bench\n  mvcc-lsm bench --rows 2000000 --dir /mnt/ssd"
    )]
    Bench(BenchArgs),

    /// Print a tab-completion script
    #[command(after_help = "\
Examples:
  source <(mvcc-lsm completions bash)
  mvcc-lsm completions fish > ~/.config/fish/completions/mvcc-lsm.fish")]
    Completions {
        /// The shell to print it for
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub struct ShellArgs {
    /// A file of commands [default: standard input]
    #[arg(value_hint = ValueHint::FilePath)]
    pub script: Option<PathBuf>,
    /// Go on after a command of the script fails
    #[arg(long)]
    pub keep_going: bool,
    /// The script's encoding, such as windows-1251 [default: detected]
    #[arg(long, value_name = "NAME", value_parser = values::encoding)]
    pub encoding: Option<&'static encoding_rs::Encoding>,
}

#[derive(Args)]
pub struct BenchArgs {
    /// How many rows to work on
    #[arg(long, value_name = "N", default_value_t = 500_000, value_parser = clap::value_parser!(u32).range(100..))]
    pub rows: u32,
    /// A directory on the disk to measure [default: the one that the database is in]
    #[arg(long, value_hint = ValueHint::DirPath)]
    pub dir: Option<PathBuf>,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;
    use clap::error::ErrorKind;

    use super::{Cli, check_message};

    #[test]
    fn no_flag_takes_the_next_flag_for_its_value() {
        let mut grammar = Cli::command();
        grammar.build();
        for command in grammar.get_subcommands() {
            let flags = command.get_arguments().filter(|arg| arg.is_allow_hyphen_values_set());
            for flag in flags.filter_map(clap::Arg::get_long) {
                let words = ["mvcc-lsm", command.get_name(), &format!("--{flag}"), "--dry-run"]
                    .map(str::to_owned);
                let parsed = Cli::command().try_get_matches_from(&words);
                let is_invalid = parsed.is_err_and(|it| it.kind() == ErrorKind::ValueValidation);
                assert!(is_invalid || check_message(&words).is_err(), "{words:?}");
            }
        }
    }

    #[test]
    fn every_command_has_examples_and_they_parse() {
        Cli::command().debug_assert();
        for command in Cli::command().get_subcommands() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples = help.split_once("Examples:\n").map_or("", |(_, examples)| examples);
            assert!(examples.contains(&format!("mvcc-lsm {}", command.get_name())), "{command}");
            for example in examples.lines().filter(|line| line.starts_with("  mvcc-lsm")) {
                let words = shlex::split(example)
                    .unwrap()
                    .into_iter()
                    .take_while(|word| word != "|" && word != ">");
                Cli::command()
                    .try_get_matches_from(words)
                    .unwrap_or_else(|error| panic!("{example}: {error}"));
            }
        }
    }
}
