//! The grammar of a shell line: `[NAME:] COMMAND`.

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use mini_mvcc_lsm::Isolation;

use crate::args::{self, Command, ExportArgs, KeyspaceArg, MessageArg, ScanArgs, ScopeArgs};
use crate::failure::{Failure, Result};
use crate::notation::Notation;

const SEE_HELP: &str = "`help` lists the commands, and `help COMMAND` explains one";

#[derive(Parser)]
#[command(name = "", no_binary_name = true, about = None, long_about = None, max_term_width = 100, override_usage = "[NAME:] COMMAND", after_help = "\
NAME addresses one of several open transactions. Without it, a command belongs to the unnamed \
transaction if one is open, and otherwise commits by itself. Quote as in sh; # starts a comment.

Examples:
  t1: begin serializable
  t1: put greeting 'hello, world'
  t1: commit")]
pub struct Statement {
    #[command(flatten)]
    pub keyspace: KeyspaceArg,
    #[command(flatten)]
    pub notation: Notation,
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Subcommand)]
pub enum Action {
    #[command(flatten)]
    Database(Command),
    #[command(flatten)]
    Control(Control),
    /// Work in a keyspace from here on, as if each line had --keyspace
    Use {
        /// The keyspace; without it, the shell goes back to naming none
        #[arg(allow_negative_numbers = true)]
        name: Option<String>,
    },
    /// Leave the shell, rolling back what is open
    #[command(alias = "quit")]
    Exit,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    /// A write or a lock.
    Write,
}

impl Action {
    /// What it does in the statement's keyspace through the transaction that it belongs to.
    pub fn access(&self) -> Option<Access> {
        match self {
            Self::Database(
                Command::Put(_) | Command::Add(_) | Command::Append { .. } | Command::Delete(_),
            )
            | Self::Control(Control::Lock { .. }) => Some(Access::Write),
            Self::Database(
                Command::Get { at: None, .. }
                | Command::Scan(ScanArgs { at: None, .. })
                | Command::Export(ExportArgs {
                    at: None,
                    history: false,
                    scope: ScopeArgs { all_keyspaces: false, .. },
                    ..
                }),
            ) => Some(Access::Read),
            _ => None,
        }
    }
}

#[derive(Subcommand)]
pub enum Control {
    /// Open a transaction
    Begin {
        /// Its isolation level
        #[arg(default_value = "snapshot", ignore_case = true)]
        level: Level,
        /// Refuse writes
        #[arg(long)]
        read_only: bool,
    },
    /// Commit the transaction, and print the timestamp
    Commit {
        #[command(flatten)]
        message: MessageArg,
    },
    /// Discard the transaction
    Rollback,
    /// Mark the transaction's writes so far
    Savepoint {
        /// A name for the mark
        name: String,
    },
    /// Undo the writes made since a savepoint, which stays
    RollbackTo {
        /// The savepoint
        name: String,
    },
    /// Forget a savepoint and those after it, and keep the writes
    Release {
        /// The savepoint
        name: String,
    },
    /// Lock a key until the transaction ends, or report who holds it
    Lock {
        /// The key to lock
        #[arg(allow_negative_numbers = true)]
        key: OsString,
        /// Keep out writers, but allow other shared locks
        #[arg(long)]
        shared: bool,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Level {
    ReadCommitted,
    #[value(alias = "repeatable-read")]
    Snapshot,
    Serializable,
}

impl From<Level> for Isolation {
    fn from(level: Level) -> Self {
        match level {
            Level::ReadCommitted => Self::ReadCommitted,
            Level::Snapshot => Self::Snapshot,
            Level::Serializable => Self::Serializable,
        }
    }
}

pub enum Parsed {
    /// A blank line or a comment.
    Nothing,
    Help(String),
    Statement(Box<Statement>),
}

/// The parser, built once: building takes longer than most statements.
pub struct Grammar(pub clap::Command);

impl Grammar {
    pub fn new() -> Self {
        // Usage and examples are written for the command line, where the program's name comes first.
        let mut grammar = Statement::command().mut_subcommands(|command| {
            let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let fits = |line: &&str| {
                !line.contains(" > ") && !line.contains(" | ") && !line.contains("--follow")
            };
            let examples: Vec<_> =
                examples.lines().filter(fits).map(|line| line.replace("mvcc-lsm ", "")).collect();
            let command = command.override_usage(None);
            if examples.len() > 1 {
                command.after_help(examples.join("\n"))
            } else {
                command.after_help(None)
            }
        });
        grammar.build();
        Self(grammar)
    }

    /// Parses what follows the transaction's name.
    pub fn parse(&mut self, text: &str) -> Result<Parsed> {
        let words = shlex::split(text).ok_or_else(|| {
            Failure::usage("a quote is not closed, or the line ends in a backslash")
                .hint("quote as in sh: \"it's\" or 'say \"hi\"'")
        })?;
        if words.is_empty() {
            return Ok(Parsed::Nothing);
        }
        args::check_message(&words)?;
        match self
            .0
            .try_get_matches_from_mut(&words)
            .and_then(|matches| Statement::from_arg_matches(&matches))
        {
            Ok(statement) => Ok(Parsed::Statement(Box::new(statement))),
            Err(error) if error.kind() == ErrorKind::DisplayHelp => {
                Ok(Parsed::Help(error.render().ansi().to_string()))
            }
            Err(error) if error.kind() == ErrorKind::MissingSubcommand => {
                Err(Failure::usage("the line has no command").hint(SEE_HELP))
            }
            Err(error)
                if error
                    .get(ContextKind::InvalidArg)
                    .is_some_and(|arg| arg.to_string() == "--db") =>
            {
                Err(Failure::usage("a shell stays on the database that it was started on"))
            }
            Err(error) => Err(condensed(&args::with_tips(error, &words).to_string())),
        }
    }
}

/// The parser's paragraphs as one line and a hint.
fn condensed(error: &str) -> Failure {
    let mut paragraphs = error
        .split("\n\n")
        .map(|paragraph| paragraph.split_whitespace().collect::<Vec<_>>().join(" "));
    let message = paragraphs.next().unwrap_or_default().replace("subcommand", "command");
    let hint = match paragraphs.next() {
        Some(tip) if tip.starts_with("tip: ") => {
            tip.replace("tip: ", "").replace("subcommand", "command")
        }
        Some(usage) if usage.starts_with("Usage: ") && !usage.contains("[NAME:]") => {
            usage.replacen('U', "u", 1)
        }
        _ => SEE_HELP.to_owned(),
    };
    Failure::usage(message.trim_start_matches("error: ")).hint(hint)
}

/// Splits `NAME:` off a line. The name is empty if there is none.
pub fn split_name(line: &str) -> (&str, &str) {
    let is_name = |name: &str| {
        !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '-')
    };
    line.trim_start().split_once(':').filter(|(name, _)| is_name(name)).unwrap_or(("", line))
}
