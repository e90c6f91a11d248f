//! Every public field with its type, every variant with its fields, and the values of constants.

#![expect(dead_code, reason = "compiling is the check")]

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{
    Bytes, Change, ChangeKind, ConflictKind, Difference, Error, Estimate, Expiry, HistoryEntry,
    KeyspaceStats, LevelStats, Limit, LogEntry, Loss, MAX_MESSAGE_BYTES, Retention, Stats, Version,
};

/// Takes a struct or a variant apart by value, which a `Drop` on its type would forbid.
macro_rules! fields {
    ($owner:ident $(::$variant:ident)? { $($field:ident: $type:ty),* $(,)? }) => {
        let _ = |value: $owner| match value {
            $owner $(::$variant)? { $($field,)* .. } => {
                $(let _: $type = $field;)*
            }
            #[allow(unreachable_patterns, reason = "a struct has no other variant")]
            _ => {}
        };
    };
}

fn structs() {
    fields!(Change { keyspace: String, message: Option<Arc<str>> });
    fields!(Difference {
        keyspace: String,
        old_expires_at: Option<SystemTime>,
        new_expires_at: Option<SystemTime>,
    });
    fields!(Estimate { keys: u64, bytes: u64 });
    fields!(KeyspaceStats {
        name: String,
        retention: Retention,
        has_own_retention: bool,
        oldest_ts: u64,
        versions: u64,
        range_deletes: u64,
        disk_bytes: u64,
        memtable_bytes: u64,
        levels: Vec<LevelStats>,
        history: LevelStats,
    });
    fields!(LogEntry {
        ts: u64,
        time: Option<SystemTime>,
        message: Option<Arc<str>>,
        puts: u64,
        deletes: u64,
    });
    fields!(Loss { keyspace: Option<String> });
    fields!(Stats {
        future_dated_by: Option<Duration>,
        expiry_commits: bool,
        failure: Option<String>,
        value_file_bytes: u64,
        value_bytes_written: u64,
        history: LevelStats,
        keyspaces: Vec<KeyspaceStats>,
    });
    fields!(Version { value: Bytes, ts: u64, expires_at: Option<SystemTime> });
}

fn variants_with_fields() {
    fields!(ChangeKind::Put { expires_at: Option<SystemTime> });
    fields!(HistoryEntry::Version { expires_at: Option<SystemTime> });
    fields!(Error::Conflict { keyspace: String });
    fields!(Error::Deadlock { keyspace: String });
    fields!(Error::LockTimeout { keyspace: String });
    fields!(Error::TooOld { keyspace: String });
    fields!(Error::NotANumber { keyspace: String, key: Bytes });
    fields!(Error::Overflow { keyspace: String, key: Bytes });
    fields!(Error::InvalidKeyspaceName { name: String, reason: String });
    fields!(Error::NoSuchKeyspace { name: String });
    fields!(Error::KeyspaceDropped { name: String });
    fields!(Error::ForeignKeyspace { name: String });
    fields!(Error::KeyspacePinned { name: String, pin: String });
    fields!(Error::Replaced { path: PathBuf });
    fields!(Error::FileLost { file: PathBuf });
}

fn variants_that_a_program_can_make() {
    let _: fn(Duration) -> Expiry = Expiry::After;
    let _: fn(SystemTime) -> Expiry = Expiry::At;
    let _ = [ChangeKind::DropKeyspace];
    let _ = [Error::InvalidDeadline, Error::Forked];
}

#[test]
fn constants_and_variants_without_fields_keep_their_numbers() {
    assert_eq!([MAX_MESSAGE_BYTES, Limit::Message.bytes()], [4096; 2]);
    assert_eq!((ConflictKind::Expired as u8, Limit::Message as u8), (2, 3));
}
