//! Every way a call can fail.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use crate::base::key::{
    MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_MESSAGE_BYTES, MAX_VALUE_BYTES, Timestamp,
};

/// The result of a call into the engine.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A failed write changed nothing, unless the error is [`Error::CommitUnknown`].
///
/// A message includes its causes, so there is no chain of sources to print.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Another commit got there first. Run the transaction again.
    #[error("conflict: \"{}\"{} was written at timestamp {ts}, and this transaction {}", show(key), within(keyspace), kind.verb())]
    #[non_exhaustive]
    Conflict {
        /// The name of the keyspace.
        keyspace: String,
        /// The key that both touched. Where two ranges met, the first key that they share.
        key: Bytes,
        /// The timestamp of the commit that won.
        ts: Timestamp,
        /// Whether this transaction wrote the key or only read it.
        kind: ConflictKind,
    },

    /// This transaction was the youngest in a cycle of lock waits. Its locks are released; run it
    /// again.
    #[error("deadlock while waiting for the lock on \"{}\"{}", show(key), within(keyspace))]
    #[non_exhaustive]
    Deadlock {
        /// The name of the keyspace.
        keyspace: String,
        /// The key that it was waiting for.
        key: Bytes,
    },

    /// A key stayed locked for longer than the lock timeout.
    #[error("timed out waiting for the lock on \"{}\"{}", show(key), within(keyspace))]
    #[non_exhaustive]
    LockTimeout {
        /// The name of the keyspace.
        keyspace: String,
        /// The locked key.
        key: Bytes,
        /// The ids of the transactions that held it.
        holders: Vec<u64>,
    },

    /// The savepoint was released, was rolled back past, or belongs to another transaction.
    #[error("the savepoint no longer exists, or belongs to another transaction")]
    InvalidSavepoint,

    /// The history needed for this read has been collected.
    #[error(
        "timestamp {ts} has been garbage-collected{}; the oldest readable one is {oldest}",
        within(keyspace)
    )]
    #[non_exhaustive]
    TooOld {
        /// The name of the keyspace.
        keyspace: String,
        /// The timestamp asked for. For a clock time, the latest one that it can have meant.
        ts: Timestamp,
        /// The oldest timestamp from which everything is readable.
        oldest: Timestamp,
    },

    /// The timestamp is above the latest commit.
    #[error("timestamp {ts} is in the future; the latest one is {latest}")]
    #[non_exhaustive]
    TooNew {
        /// The timestamp asked for.
        ts: Timestamp,
        /// The latest commit.
        latest: Timestamp,
    },

    /// A commit asked for a timestamp that is not above the latest.
    #[error("cannot write at timestamp {ts}: it must be above the latest one, {latest}")]
    #[non_exhaustive]
    TimestampTaken {
        /// The timestamp asked for.
        ts: Timestamp,
        /// The latest commit.
        latest: Timestamp,
    },

    /// The latest commit has the highest possible timestamp.
    #[error("the database has run out of timestamps")]
    TimestampsExhausted,

    /// A key, value or commit is over its limit.
    #[error("{} of {size} bytes is over the limit of {} bytes", limit.noun(), limit.bytes())]
    #[non_exhaustive]
    TooLarge {
        /// The limit that was passed.
        limit: Limit,
        /// The size that was offered.
        size: usize,
    },

    /// An `add` met a value that is not a 64-bit integer in decimal text.
    #[error(
        "cannot add to \"{}\"{}: its value is not a whole number of 64 bits",
        show(key),
        within(keyspace)
    )]
    #[non_exhaustive]
    NotANumber {
        /// The name of the keyspace.
        keyspace: String,
        /// The key.
        key: Bytes,
    },

    /// The result of an `add` does not fit in an `i64`.
    #[error("cannot add to \"{}\"{}: the sum does not fit in 64 bits", show(key), within(keyspace))]
    #[non_exhaustive]
    Overflow {
        /// The name of the keyspace.
        keyspace: String,
        /// The key.
        key: Bytes,
    },

    /// An [`Expiry`](crate::Expiry) lies before 1970, or at the end of the year 9999 or later.
    #[error("a deadline must lie between 1970-01-01 and 9999-12-30")]
    InvalidDeadline,

    /// An ingested key was not above the one before it.
    #[error("ingested keys must rise, but \"{}\" is not above the key before it", show(key))]
    #[non_exhaustive]
    OutOfOrder {
        /// The offending key.
        key: Bytes,
    },

    /// The text cannot name a pin.
    #[error("{name:?} cannot name a pin: {reason}")]
    #[non_exhaustive]
    InvalidPinName {
        /// The refused name.
        name: String,
        /// What is wrong with it.
        reason: String,
    },

    /// A pin of this name exists.
    #[error("the pin {name:?} exists already, at timestamp {ts}")]
    #[non_exhaustive]
    PinExists {
        /// The name.
        name: String,
        /// The timestamp that it holds.
        ts: Timestamp,
    },

    /// No pin has this name.
    #[error("there is no pin named {name:?}")]
    #[non_exhaustive]
    NoSuchPin {
        /// The name.
        name: String,
    },

    /// The text cannot name a keyspace, or not for this call.
    #[error("cannot use {name:?} as a keyspace here: {reason}")]
    #[non_exhaustive]
    InvalidKeyspaceName {
        /// The refused name.
        name: String,
        /// What is wrong with it.
        reason: String,
    },

    /// No keyspace has this name.
    #[error("there is no keyspace named {name:?}")]
    #[non_exhaustive]
    NoSuchKeyspace {
        /// The name.
        name: String,
    },

    /// The keyspace has been dropped. A new one of the same name needs a new handle.
    #[error("the keyspace {name:?} has been dropped")]
    #[non_exhaustive]
    KeyspaceDropped {
        /// The name of the keyspace.
        name: String,
    },

    /// The handle comes from another database, or from another opening of this one.
    #[error("this handle of the keyspace {name:?} belongs to another open database")]
    #[non_exhaustive]
    ForeignKeyspace {
        /// The name of the keyspace.
        name: String,
    },

    /// A keyspace cannot be dropped while a pin holds rows of it.
    #[error("the pin {pin:?} holds rows of the keyspace {name:?}; unpin it first")]
    #[non_exhaustive]
    KeyspacePinned {
        /// The name of the keyspace.
        name: String,
        /// The name of the pin.
        pin: String,
    },

    /// A setting in [`Options`](crate::Options) is out of range, or a call lists one keyspace twice.
    #[error("invalid option: {reason}")]
    #[non_exhaustive]
    InvalidOption {
        /// The setting and its range.
        reason: String,
    },

    /// There is no database here, and the options do not allow creating one.
    #[error("there is no database at {}", path.display())]
    #[non_exhaustive]
    NoDatabase {
        /// The directory.
        path: PathBuf,
    },

    /// Another writer has the database open.
    #[error("{} is open for writing in {}", path.display(), process(*pid))]
    #[non_exhaustive]
    Locked {
        /// The directory.
        path: PathBuf,
        /// The process that holds it, if known.
        pid: Option<u32>,
    },

    /// A copy was aimed at a directory that holds something already.
    #[error("{} is not empty", path.display())]
    #[non_exhaustive]
    TargetNotEmpty {
        /// The directory.
        path: PathBuf,
    },

    /// The directory is a backup or a salvage that never finished.
    #[error("{} is a copy that was interrupted, not a whole database", path.display())]
    #[non_exhaustive]
    IncompleteCopy {
        /// The directory.
        path: PathBuf,
    },

    /// The database or the transaction is read-only.
    #[error("cannot write through a read-only database or transaction")]
    ReadOnly,

    /// The writer removed a file that this read-only handle needs. Call
    /// [`Db::refresh`](crate::Db::refresh) and read again.
    #[error("the writer has removed {} since this reader last caught up", file.display())]
    #[non_exhaustive]
    Stale {
        /// The file.
        file: PathBuf,
    },

    /// The database that a read-only handle follows is gone, or its path leads to another one, such as
    /// a restored backup. The handle stays where it was.
    #[error("the database at {} was replaced or removed after it was opened; open it again", path.display())]
    #[non_exhaustive]
    Replaced {
        /// The directory.
        path: PathBuf,
    },

    /// Something else removed or changed a file of the database while this handle was writing it, so
    /// further commits would not be found again. Nothing in the directory is touched from then on.
    #[error(
        "{} was removed or replaced while the database was open; move it back and resume, or reopen, or save what is left with a checkpoint",
        file.display()
    )]
    #[non_exhaustive]
    FileLost {
        /// The file.
        file: PathBuf,
    },

    /// A process tried to write through a handle that it inherited by `fork`.
    #[error(
        "this handle was opened by the parent process; a forked child must open the database itself"
    )]
    Forked,

    /// The database has been closed.
    #[error("the database is closed")]
    Closed,

    /// The commit reached the log but could not be made safe: after a reopen or
    /// [`Db::resume`](crate::Db::resume) it is either wholly there or wholly absent.
    #[error("the commit at timestamp {ts} may or may not have been stored: {cause}")]
    #[non_exhaustive]
    CommitUnknown {
        /// The timestamp that it has if it was stored.
        ts: Timestamp,
        /// What went wrong.
        cause: Box<Error>,
    },

    /// An earlier failure stopped all writes. Reads go on. Mend the cause, then call
    /// [`Db::resume`](crate::Db::resume) or reopen.
    #[error("writes have stopped after an earlier failure: {cause}")]
    #[non_exhaustive]
    Stopped {
        /// The first failure.
        cause: Box<Error>,
    },

    /// Background work panicked.
    #[error("background work panicked: {message}")]
    #[non_exhaustive]
    Panicked {
        /// The panic's message.
        message: String,
    },

    /// A file is damaged or missing.
    #[error("{} is damaged at offset {offset}: {reason}", file.display())]
    #[non_exhaustive]
    Corruption {
        /// The file.
        file: PathBuf,
        /// Where the damaged part starts.
        offset: u64,
        /// What was found.
        reason: String,
    },

    /// A file was written by a newer release.
    #[error("{} needs a newer release: it uses {feature} {number}", file.display())]
    #[non_exhaustive]
    UnsupportedFormat {
        /// The file.
        file: PathBuf,
        /// What this release does not know, such as `"format version"`.
        feature: String,
        /// Which one of those.
        number: u64,
    },

    /// The operating system refused a file operation.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// The operation, as a verb.
        action: String,
        /// The file or directory.
        path: PathBuf,
        /// The system's error.
        cause: Arc<io::Error>,
    },
}

impl Error {
    /// Whether running the same transaction again may succeed: a conflict or a deadlock.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Conflict { .. } | Self::Deadlock { .. })
    }

    pub(crate) fn corruption(file: &Path, offset: u64, reason: &'static str) -> Self {
        Self::Corruption { file: file.to_owned(), offset, reason: reason.to_owned() }
    }

    /// What this error means if no writer can have removed a file.
    pub(crate) fn when_nothing_moved(self) -> Self {
        match self {
            Self::Stale { file } => Self::corruption(&file, 0, "the file is missing"),
            other => other,
        }
    }

    pub(crate) fn is_io(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == kind)
    }
}

/// What the losing transaction did with the key of an [`Error::Conflict`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConflictKind {
    /// It wrote or deleted the key, or asked for it with `get_for_update`.
    Write,
    /// It read the key, or scanned a range that holds it.
    Read,
    /// It is serializable, and a value that it read has expired since.
    Expired,
}

impl ConflictKind {
    fn verb(self) -> &'static str {
        match self {
            Self::Write => "writes it too",
            Self::Read => "read it, or a range that holds it",
            Self::Expired => "read it before it expired",
        }
    }
}

/// The limit behind an [`Error::TooLarge`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// [`MAX_KEY_BYTES`].
    Key,
    /// [`MAX_VALUE_BYTES`].
    Value,
    /// [`MAX_BATCH_BYTES`].
    Batch,
    /// [`MAX_MESSAGE_BYTES`].
    Message,
}

impl Limit {
    /// The largest size allowed.
    pub fn bytes(self) -> usize {
        match self {
            Self::Key => MAX_KEY_BYTES,
            Self::Value => MAX_VALUE_BYTES,
            Self::Batch => MAX_BATCH_BYTES,
            Self::Message => MAX_MESSAGE_BYTES,
        }
    }

    pub(crate) fn check(self, size: usize) -> Result<()> {
        if size > self.bytes() { Err(Error::TooLarge { limit: self, size }) } else { Ok(()) }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Key => "a key",
            Self::Value => "a value",
            Self::Batch => "a commit",
            Self::Message => "a message",
        }
    }
}

/// Names the operation and the path in an I/O error.
pub(crate) trait IoContext<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::Io {
            action: action.to_owned(),
            path: path.to_owned(),
            cause: Arc::new(cause),
        })
    }
}

/// A key as one short line: text stays text, and nothing in it can drive a terminal.
fn show(key: &[u8]) -> String {
    const MOST: usize = 200;
    let mut shown = String::new();
    for chunk in key[..key.len().min(MOST)].utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '\\' {
                shown.extend(c.escape_default())
            } else {
                shown.push(c)
            }
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    if key.len() > MOST {
        shown.push('…');
    }
    shown
}

/// Names a keyspace after something that is in it. The default one goes without saying.
fn within(keyspace: &str) -> String {
    if keyspace == "default" { String::new() } else { format!(" in the keyspace {keyspace:?}") }
}

fn process(pid: Option<u32>) -> String {
    pid.map_or_else(|| "another process".to_owned(), |pid| format!("process {pid}"))
}

#[cfg(test)]
mod tests {
    use super::show;

    #[test]
    fn keys_in_messages_stay_text_and_cannot_drive_a_terminal() {
        assert_eq!(show("café".as_bytes()), "café");
        assert_eq!(show(b"a\n\x1b[0m\xff"), "a\\n\\u{1b}[0m\\xff");
    }
}
