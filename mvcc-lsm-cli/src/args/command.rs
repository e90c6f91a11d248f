//! The commands that work on a database, on the command line and in the shell alike.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand, ValueHint};
use mini_mvcc_lsm::Timestamp;

use super::export::ExportArgs;
use super::values::{self, Format, KeyspaceArg, MessageArg, Policy, RangeArgs, ScopeArgs, Switch};
use crate::failure::{Failure, Result};

#[derive(Subcommand)]
pub enum Command {
    /// Set a key, and print the commit's timestamp
    #[command(
        override_usage = "mvcc-lsm put [OPTIONS] <KEY> <VALUE>\n       mvcc-lsm put [OPTIONS] <KEY> --file <F>",
        after_help = "\
Examples:
  mvcc-lsm put colour red
  mvcc-lsm put price/tea 4 -m 'spring prices'
  mvcc-lsm put session/9 token --ttl 10m
  mvcc-lsm put logo --file logo.png
  mvcc-lsm put options -- --verbose"
    )]
    Put(PutArgs),

    /// Add to the number in a key, and print the sum
    #[command(after_help = "\
An absent or expired key counts as 0. A key that has a value keeps its deadline, or its lack of one.

Examples:
  mvcc-lsm add visits 1
  mvcc-lsm add stock/tea -3
  mvcc-lsm add requests/ann 1 --ttl 1m")]
    Add(AddArgs),

    /// Append to a key's value, and print the commit's timestamp
    #[command(after_help = "\
An absent key counts as empty.

Examples:
  mvcc-lsm append tags ,urgent")]
    Append {
        /// The key to append to
        #[arg(allow_negative_numbers = true)]
        key: OsString,
        /// What goes on the end of its value
        #[arg(allow_negative_numbers = true)]
        text: OsString,
        #[command(flatten)]
        message: MessageArg,
    },

    /// Print a key's value, now or in the past
    #[command(after_help = "\
Examples:
  mvcc-lsm get colour
  mvcc-lsm get colour --at '10m ago'
  mvcc-lsm get logo --raw > logo.png")]
    Get {
        /// The key to read
        #[arg(allow_negative_numbers = true)]
        key: OsString,
        /// Read at a timestamp, pin, time or age
        #[arg(long, value_name = "WHEN")]
        at: Option<String>,
        /// Print the exact bytes, with no newline
        #[arg(long)]
        raw: bool,
    },

    /// Delete a key or a range, and print the commit's timestamp
    #[command(after_help = "\
Examples:
  mvcc-lsm delete colour
  mvcc-lsm delete --prefix session/
  mvcc-lsm delete --from log/2024 --to log/2026")]
    Delete(DeleteArgs),

    /// List keys and values in key order
    #[command(after_help = "\
Examples:
  mvcc-lsm scan --prefix user/
  mvcc-lsm scan --reverse --limit 10
  mvcc-lsm scan --at '2026-03-01 09:30' --count")]
    Scan(ScanArgs),

    /// List a key's versions, newest first
    #[command(after_help = "Examples:\n  mvcc-lsm history colour")]
    History {
        /// The key to trace
        #[arg(allow_negative_numbers = true)]
        key: OsString,
    },

    /// List the commits, newest first, with their messages
    #[command(after_help = "\
A line has the timestamp, the time, +PUTS, -DELETES and the message. The numbers count the writes into \
the range, and a range delete counts as one.

Examples:
  mvcc-lsm log --limit 20
  mvcc-lsm log --prefix price/ --since '7d ago'")]
    #[command(mut_arg("all_keyspaces", |flag| flag.help("Cover every keyspace, and count their writes together")))]
    Log {
        #[command(flatten)]
        scope: ScopeArgs,
        /// Stop after N commits
        #[arg(short = 'n', long, value_name = "N")]
        limit: Option<usize>,
        /// List only the commits after this timestamp, pin, time or age
        #[arg(long, value_name = "WHEN")]
        since: Option<String>,
    },
    /// List every write after a moment, in commit order
    #[command(after_help = "\
Examples:
  mvcc-lsm changes --since '1h ago'
  mvcc-lsm changes --prefix order/ --since now --follow
  mvcc-lsm changes --since 110 --all-keyspaces")]
    Changes {
        #[command(flatten)]
        scope: ScopeArgs,
        /// Start after this timestamp, pin, time or age
        #[arg(long, value_name = "WHEN")]
        since: String,
        /// Keep printing new commits until Ctrl-C
        #[arg(long)]
        follow: bool,
    },

    /// List the keys that differ between two moments
    #[command(after_help = "\
A line starts with + for a key that was added, - for one removed, and ~ for one changed. With \
--cells, a changed field of a JSON object is `~ KEY FIELD OLD NEW`.

Examples:
  mvcc-lsm diff before-import
  mvcc-lsm diff before-import --cells
  mvcc-lsm diff 110 120 --prefix user/")]
    Diff {
        /// The old state: a timestamp, pin, time or age
        #[arg(value_name = "WHEN")]
        old: String,
        /// The new state [default: now]
        #[arg(value_name = "WHEN")]
        new: Option<String>,
        #[command(flatten)]
        scope: ScopeArgs,
        /// Where both values are JSON objects, list each changed field instead of the whole
        #[arg(long)]
        cells: bool,
    },

    /// Put a past state back, as a new commit
    #[command(after_help = "\
History is kept, so a revert can be reverted.

Examples:
  mvcc-lsm revert --at before-import --dry-run
  mvcc-lsm revert --at '1h ago' --prefix price/
  mvcc-lsm revert --at before-import --all-keyspaces")]
    Revert {
        /// The state to restore: a timestamp, pin, time or age
        #[arg(long, value_name = "WHEN")]
        at: String,
        #[command(flatten)]
        scope: ScopeArgs,
        /// List what would change, and write nothing
        #[arg(long)]
        dry_run: bool,
        /// In that list, show each changed field, as `diff --cells` does
        #[arg(long, requires = "dry_run")]
        cells: bool,
        #[command(flatten)]
        message: MessageArg,
    },
    /// Name a moment and keep it readable, whatever the retention
    #[command(
        after_help = "Examples:\n  mvcc-lsm pin before-import\n  mvcc-lsm pin march --at 2026-03-01T00:00:00Z"
    )]
    Pin {
        /// A name that does not read as a number or a time
        name: String,
        /// The timestamp, pin, time or age to hold [default: now]
        #[arg(long, value_name = "WHEN")]
        at: Option<String>,
    },

    /// Remove a pin
    #[command(after_help = "Examples:\n  mvcc-lsm unpin before-import")]
    Unpin {
        /// The pin's name
        name: String,
    },

    /// List the pins
    #[command(after_help = "Examples:\n  mvcc-lsm pins")]
    Pins,

    /// List the keyspaces
    #[command(after_help = "\
A keyspace is a separately sorted set of keys. The first write with --keyspace NAME creates it.

Examples:
  mvcc-lsm keyspaces")]
    Keyspaces,

    /// Remove a keyspace with all its history, for good, and print the commit's timestamp
    #[command(after_help = "\
To empty a keyspace and keep its past, use `delete --prefix ''` in it.

Examples:
  mvcc-lsm drop-keyspace cache")]
    DropKeyspace {
        /// The keyspace's name
        #[arg(allow_negative_numbers = true)]
        name: String,
        #[command(flatten)]
        message: MessageArg,
    },
    /// Show or set how much history is kept
    #[command(after_help = "\
A keyspace follows the database's retention until it is given its own with --keyspace. A bare \
number counts timestamps, not days.

Examples:
  mvcc-lsm retention
  mvcc-lsm retention 30d
  mvcc-lsm retention 1000 --dry-run
  mvcc-lsm retention none --keyspace cache")]
    Retention {
        /// none, forever, a number of timestamps, a duration such as 12h or 30d, or for a keyspace inherit
        #[arg(value_parser = values::policy)]
        policy: Option<Policy>,
        /// Say which history the policy would give up, and change nothing
        #[arg(long, requires = "policy")]
        dry_run: bool,
    },

    /// Show or set whether the database may make an empty commit to free expired values
    #[command(after_help = "\
Expired values keep their space until there is a later commit. Turn this off if you choose your own \
timestamps, so that the database never takes one.

Examples:
  mvcc-lsm expiry-commits
  mvcc-lsm expiry-commits off")]
    ExpiryCommits {
        /// The setting to store; a new database has it on
        #[arg(ignore_case = true)]
        setting: Option<Switch>,
    },

    /// Move recent writes from the log into a table
    #[command(after_help = "Examples:\n  mvcc-lsm flush")]
    Flush,

    /// Rewrite all tables without the versions that no one can see
    #[command(after_help = "Examples:\n  mvcc-lsm compact\n  mvcc-lsm compact --keyspace cache")]
    Compact,

    /// Give up the history before a moment, for good; pins keep theirs
    #[command(after_help = "\
It covers every keyspace, unless --keyspace names one.

Examples:
  mvcc-lsm gc --before '30d ago'
  mvcc-lsm gc --before now --keyspace cache")]
    Gc {
        /// The oldest timestamp, pin, time or age that stays readable
        #[arg(long, value_name = "WHEN")]
        before: String,
    },

    /// Date the commits that lie in the future at the present; check the clock first
    #[command(after_help = "\
Commit times never decrease, so after one commit under a clock that was ahead, all later ones carry \
its time and history stops ageing.

Examples:
  mvcc-lsm redate")]
    Redate,

    /// Load JSON, CSV or TSV, also from gzip; a bad row changes nothing
    #[command(after_help = "\
Without --key, rows are as `export` writes them: {\"key\":\"a\",\"value\":\"x\"}. After the format row \
of `export --all-keyspaces`, each goes into the keyspace that it names.

Examples:
  mvcc-lsm import dump.jsonl
  mvcc-lsm import sessions.jsonl --ttl 12h
  mvcc-lsm import users.csv --key id --prefix user/
  mvcc-lsm import users.json.gz --key id --prefix user/ --replace --dry-run
  mvcc-lsm import prices.csv --key sku --value price --prefix price/ --replace")]
    Import(ImportArgs),

    /// Print a state as JSON Lines, CSV or TSV, or all history as JSON Lines
    #[command(after_help = "\
Examples:
  mvcc-lsm export --at before-import > state.jsonl
  mvcc-lsm export --format csv --prefix price/ --at '1d ago' > prices.csv
  mvcc-lsm export --history --all-keyspaces | mvcc-lsm --db copy.db import -")]
    Export(ExportArgs),

    /// Show what is stored, the levels, and what holds history back
    #[command(after_help = "Examples:\n  mvcc-lsm stats\n  mvcc-lsm stats --json")]
    Stats,

    /// Check every checksum, and list all damage
    #[command(after_help = "Examples:\n  mvcc-lsm verify")]
    Verify,

    /// Copy the database with its history and pins, also while it is in use
    #[command(
        after_help = "The copy is a database: use it with --db.\n\nExamples:\n  mvcc-lsm backup /mnt/backups/monday"
    )]
    Backup {
        /// A new or empty directory
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },

    /// Copy what is readable of a damaged database, and say what is lost
    #[command(
        after_help = "The original is left untouched.\n\nExamples:\n  mvcc-lsm salvage rescued.db"
    )]
    Salvage {
        /// A new or empty directory
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },
}

impl Command {
    /// The message that a writing command has been given.
    pub fn message(&self) -> Option<&str> {
        match self {
            Self::Put(PutArgs { message, .. })
            | Self::Add(AddArgs { message, .. })
            | Self::Delete(DeleteArgs { message, .. })
            | Self::Import(ImportArgs { message, .. })
            | Self::Append { message, .. }
            | Self::Revert { message, .. }
            | Self::DropKeyspace { message, .. } => message.message.as_deref(),
            _ => None,
        }
    }

    /// The parser cannot see these conflicts where `--keyspace` comes before the command.
    pub fn check_against(&self, keyspace: &KeyspaceArg) -> Result {
        match self {
            Self::Changes { scope, .. }
            | Self::Log { scope, .. }
            | Self::Diff { scope, .. }
            | Self::Revert { scope, .. }
            | Self::Export(ExportArgs { scope, .. })
                if scope.all_keyspaces && keyspace.checked()?.is_some() =>
            {
                Err(Failure::usage("--all-keyspaces cannot be used with --keyspace"))
            }
            Self::DropKeyspace { name, .. }
                if keyspace.checked()?.is_some_and(|flag| flag != *name) =>
            {
                Err(Failure::usage("--keyspace names another keyspace than the one to drop")
                    .hint("leave out --keyspace; drop-keyspace drops the one that follows it"))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Args)]
pub struct PutArgs {
    /// The key to set
    #[arg(allow_negative_numbers = true)]
    pub key: OsString,
    /// Its new value
    #[arg(allow_negative_numbers = true, required_unless_present = "file")]
    pub value: Option<OsString>,
    /// Take the value's exact bytes from a file; - is standard input
    #[arg(long, value_name = "F", conflicts_with = "value", value_hint = ValueHint::FilePath)]
    pub file: Option<PathBuf>,
    /// Commit at this timestamp, which must be above the latest
    #[arg(long, value_name = "TS", value_parser = values::timestamp)]
    pub at: Option<Timestamp>,
    /// Let the value expire this long after the commit, such as 90s, 12h or 30d
    #[arg(long, value_name = "DURATION", value_parser = values::lifetime, allow_hyphen_values = true)]
    pub ttl: Option<Duration>,
    #[command(flatten)]
    pub message: MessageArg,
}

#[derive(Args)]
pub struct AddArgs {
    /// The key that holds the number
    #[arg(allow_negative_numbers = true)]
    pub key: OsString,
    /// A whole number
    #[arg(allow_negative_numbers = true, value_name = "N")]
    pub amount: i64,
    /// If the key is absent or expired, let it expire this long after the commit, such as 90s
    #[arg(long, value_name = "DURATION", value_parser = values::lifetime, allow_hyphen_values = true)]
    pub ttl: Option<Duration>,
    #[command(flatten)]
    pub message: MessageArg,
}

#[derive(Args)]
#[command(group = ArgGroup::new("what").args(["key", "prefix", "from", "to"]).required(true).multiple(true))]
pub struct DeleteArgs {
    /// The key to delete
    #[arg(allow_negative_numbers = true, conflicts_with_all = ["prefix", "from", "to"])]
    pub key: Option<OsString>,
    #[command(flatten)]
    pub range: RangeArgs,
    /// Commit at this timestamp, which must be above the latest
    #[arg(long, value_name = "TS", value_parser = values::timestamp)]
    pub at: Option<Timestamp>,
    #[command(flatten)]
    pub message: MessageArg,
}

#[derive(Args)]
pub struct ScanArgs {
    #[command(flatten)]
    pub range: RangeArgs,
    /// Read at a timestamp, pin, time or age
    #[arg(long, value_name = "WHEN")]
    pub at: Option<String>,
    /// Start from the last key
    #[arg(long)]
    pub reverse: bool,
    /// Stop after N rows
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
    /// Leave out the values
    #[arg(long)]
    pub keys_only: bool,
    /// Print only the number of rows
    #[arg(long)]
    pub count: bool,
}

#[derive(Args, Default)]
pub struct ImportArgs {
    /// The file to load; - is standard input
    #[arg(value_hint = ValueHint::FilePath)]
    pub file: PathBuf,
    /// The column, or JSON field, that holds the key
    #[arg(long, value_name = "COLUMN")]
    pub key: Option<String>,
    /// The one that holds the value [default: the whole row, as a JSON object]
    #[arg(long, value_name = "COLUMN", requires = "key")]
    pub value: Option<String>,
    /// Put P before every key
    #[arg(long, value_name = "P")]
    pub prefix: Option<OsString>,
    /// Make the prefix, or the whole keyspace, equal the file, writing only the differences
    #[arg(long)]
    pub replace: bool,
    /// List what would be added, changed and deleted, as `diff` does, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// In that list, show each changed field, as `diff --cells` does
    #[arg(long, requires = "dry_run")]
    pub cells: bool,
    /// Let each value with no deadline of its own expire this long after its commit, such as 12h
    #[arg(long, value_name = "DURATION", value_parser = values::lifetime, allow_hyphen_values = true)]
    pub ttl: Option<Duration>,
    /// The file's format [default: detected]
    #[arg(long, ignore_case = true)]
    pub format: Option<Format>,
    /// The file's encoding, such as windows-1251 [default: detected]
    #[arg(long, value_name = "NAME", value_parser = values::encoding)]
    pub encoding: Option<&'static encoding_rs::Encoding>,
    /// The character between cells, or tab [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = values::delimiter)]
    pub delimiter: Option<char>,
    /// Take quotation marks in cells as ordinary text
    #[arg(long)]
    pub no_quotes: bool,
    /// Ignore the first N lines
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    pub skip: u64,
    #[command(flatten)]
    pub message: MessageArg,
}
