//! Why a command failed: what happened, what to do about it, and the exit status.

use std::fmt::Display;
use std::io;
use std::path::Path;

use mini_mvcc_lsm::{ConflictKind, Error, Timestamp};

use crate::text::{DEFAULT_KEYSPACE, in_keyspace, quoted, shell_word};

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

const TAKE_THE_NEXT: &str =
    "the past cannot be rewritten; leave out --at to take the next timestamp";

#[derive(Debug)]
pub struct Failure {
    pub kind: Kind,
    /// Empty if there is nothing, or nothing more, to tell the user.
    pub message: String,
    pub hint: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    NotFound,
    Usage,
    /// Nobody reads the output any more.
    ClosedPipe,
    Interrupted,
    /// The directory holds none.
    NoDatabase,
    /// Worth another try once the reader has caught up with the writer.
    Stale,
    /// A key is locked by the transactions with these ids.
    KeyLocked(Vec<u64>),
    /// The keyspace has no history at `ts`, only from `oldest` on.
    TooOld {
        keyspace: String,
        ts: Timestamp,
        oldest: Timestamp,
    },
    /// Anything else, by the name that JSON gives it.
    Other(&'static str),
}

impl Failure {
    pub fn new(kind: Kind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), hint: None }
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(Kind::Usage, message)
    }

    pub fn other(code: &'static str, message: impl Display) -> Self {
        Self::new(Kind::Other(code), message)
    }

    /// Something is wrong with the content of a file.
    pub fn bad_input(message: impl Display) -> Self {
        Self::other("bad_input", message)
    }

    /// What the library would answer to a write at `ts`.
    pub fn timestamp_taken(ts: Timestamp, latest: Timestamp) -> Self {
        let message =
            format!("cannot write at timestamp {ts}: it must be above the latest one, {latest}");
        Self::other("timestamp_taken", message).hint(TAKE_THE_NEXT)
    }

    pub fn file(action: &str, path: &Path, cause: &io::Error) -> Self {
        Self::other("io", format!("cannot {action} {}: {cause}", path.display()))
    }

    pub fn temporary_file(cause: io::Error) -> Self {
        Self::file("use temporary files in", &std::env::temp_dir(), &cause)
            .hint("set TMPDIR to a directory that has room")
    }

    pub fn hint(self, hint: impl Display) -> Self {
        Self { hint: Some(hint.to_string()), ..self }
    }

    pub fn at_line(self, line: u64) -> Self {
        Self { message: format!("line {line}: {}", self.message), ..self }
    }

    pub fn status(&self) -> u8 {
        match self.kind {
            Kind::ClosedPipe => 0,
            Kind::NotFound => 1,
            Kind::Usage => 2,
            _ => 3,
        }
    }

    pub fn code(&self) -> &'static str {
        match self.kind {
            Kind::NotFound => "not_found",
            Kind::Usage => "usage",
            Kind::ClosedPipe => "io",
            Kind::Interrupted => "interrupted",
            Kind::NoDatabase => "failed",
            Kind::Stale => "stale",
            Kind::KeyLocked(_) => "locked",
            Kind::TooOld { .. } => "too_old",
            Kind::Other(code) => code,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = match &error {
            // Nothing here waits for a key, so nothing has timed out.
            Error::LockTimeout { key, keyspace, .. } => {
                format!("{}{} is locked", quoted(key), in_keyspace(keyspace))
            }
            _ => error.to_string(),
        };
        Self {
            kind: kind_of(&error),
            message,
            hint: hint_with_names(&error).or_else(|| hint_for(&error).map(str::to_owned)),
        }
    }
}

/// Whether `error` is about one of the files that hold large values.
pub fn is_in_a_value_file(error: &Error) -> bool {
    matches!(error, Error::Corruption { file, .. } | Error::Io { path: file, .. } if file.extension() == Some("val".as_ref()))
}

fn kind_of(error: &Error) -> Kind {
    Kind::Other(match error {
        Error::NoDatabase { .. } => return Kind::NoDatabase,
        Error::Stale { .. } => return Kind::Stale,
        Error::LockTimeout { holders, .. } => return Kind::KeyLocked(holders.clone()),
        Error::InvalidPinName { .. } | Error::InvalidKeyspaceName { .. } => return Kind::Usage,
        Error::Conflict { .. } => "conflict",
        Error::Deadlock { .. } => "deadlock",
        Error::TooOld { keyspace, ts, oldest, .. } => {
            return Kind::TooOld { keyspace: keyspace.clone(), ts: *ts, oldest: *oldest };
        }
        Error::TooNew { .. } => "too_new",
        Error::TimestampTaken { .. } | Error::TimestampsExhausted => "timestamp_taken",
        Error::TooLarge { .. } => "too_large",
        Error::NotANumber { .. } => "not_a_number",
        Error::Overflow { .. } => "overflow",
        Error::InvalidDeadline => "invalid_deadline",
        Error::PinExists { .. } => "pin_exists",
        Error::NoSuchPin { .. } => "no_such_pin",
        Error::NoSuchKeyspace { .. } => "no_such_keyspace",
        Error::KeyspaceDropped { .. } => "keyspace_dropped",
        Error::KeyspacePinned { .. } => "keyspace_pinned",
        Error::TargetNotEmpty { .. } => "not_empty",
        Error::ReadOnly => "read_only",
        Error::CommitUnknown { .. } => "commit_unknown",
        Error::Stopped { .. } => "stopped",
        Error::Replaced { .. } => "replaced",
        Error::FileLost { .. } => "file_lost",
        Error::Corruption { .. } => "corruption",
        Error::Io { .. } => "io",
        _ => "failed",
    })
}

/// The hints whose commands take a name from the error.
fn hint_with_names(error: &Error) -> Option<String> {
    Some(match error {
        Error::TooOld { keyspace, .. } if keyspace != DEFAULT_KEYSPACE => format!(
            "keep more history with `mvcc-lsm retention --keyspace {}`, or hold a point with `mvcc-lsm pin`",
            shell_word(keyspace)
        ),
        Error::KeyspacePinned { name, pin, .. } => format!(
            "the drop is refused until `mvcc-lsm unpin {}`; to keep the pin, keep the keyspace too, and clear its present rows with `mvcc-lsm delete --prefix '' --keyspace {}`",
            shell_word(pin),
            shell_word(name)
        ),
        _ => return None,
    })
}

fn hint_for(error: &Error) -> Option<&'static str> {
    Some(match error {
        Error::Conflict { kind: ConflictKind::Expired, .. } => {
            "nothing was written; run the transaction again, and it will find that key absent"
        }
        Error::Conflict { .. } | Error::Deadlock { .. } => {
            "nothing was written; run the transaction again"
        }
        Error::TooOld { .. } => {
            "keep more history with `mvcc-lsm retention`, or hold a point with `mvcc-lsm pin`"
        }
        Error::TooNew { .. } => "`now` names the latest commit",
        Error::TimestampTaken { .. } => TAKE_THE_NEXT,
        Error::InvalidDeadline => "give a shorter --ttl, which counts from the commit's time",
        Error::InvalidPinName { .. } => {
            "choose a name such as before-import, and give the moment with --at"
        }
        Error::PinExists { .. } => "choose another name, or free this one with `mvcc-lsm unpin`",
        Error::NoSuchPin { .. } => "`mvcc-lsm pins` lists them",
        Error::InvalidKeyspaceName { name, .. } if name == DEFAULT_KEYSPACE => {
            "`mvcc-lsm delete --prefix '' --keyspace default` empties it"
        }
        Error::NoSuchKeyspace { .. } => "`mvcc-lsm keyspaces` lists them",
        Error::KeyspaceDropped { .. } => {
            "a drop is final; a write under the same name starts a new, empty keyspace"
        }
        Error::NoDatabase { .. } => {
            "name the directory with --db DIR or MVCC_LSM_DB, or start one here with `mvcc-lsm put KEY VALUE`"
        }
        Error::TargetNotEmpty { .. } => "name a new or an empty directory",
        Error::IncompleteCopy { .. } => "remove it and make the copy again",
        Error::Stale { .. } => {
            "the output so far is right but not complete; run the command again, or on a backup"
        }
        Error::CommitUnknown { .. } => {
            "mend the cause; `mvcc-lsm stats` then shows whether that timestamp exists"
        }
        Error::Stopped { .. } => {
            "mend the cause and start again; every acknowledged commit is safe"
        }
        Error::Corruption { .. } if is_in_a_value_file(error) => {
            "only large values in that file are affected: other keys still read, and `scan --keys-only` lists all; `mvcc-lsm verify` lists all damage, and `mvcc-lsm salvage DIR` copies the rest and names the lost keys"
        }
        Error::Corruption { .. } => {
            "`mvcc-lsm verify` lists all damage, and `mvcc-lsm salvage DIR` copies what can still be read"
        }
        Error::Replaced { .. } => {
            "the output so far is from the database that was there before; run the command again"
        }
        Error::UnsupportedFormat { .. } => "install a newer mvcc-lsm",
        Error::Io { cause, .. } => match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                "free some disk space and try again"
            }
            io::ErrorKind::NotADirectory | io::ErrorKind::AlreadyExists => {
                "a database is a directory, not a file"
            }
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
                "check the permissions, or name another directory with --db DIR"
            }
            _ => return None,
        },
        _ => return None,
    })
}
