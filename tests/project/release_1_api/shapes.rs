//! Every public field with its type, and every variant with its fields.

#![expect(dead_code, reason = "compiling is the check")]

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{
    Bytes, Change, ChangeKind, ConflictKind, Difference, Error, HistoryEntry, KeyRange, LevelStats,
    Limit, Loss, Pin, ReaderInfo, ReaderKind, Result, Retention, SalvageReport, Space, Stats,
    Strategy, Timestamp, VerifyReport, WatermarkHolder,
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

fn aliases() {
    let _: fn(Timestamp) -> u64 = std::convert::identity;
    let _: fn(Result<u8>) -> std::result::Result<u8, Error> = std::convert::identity;
    let _: fn(Result<u8, i8>) -> std::result::Result<u8, i8> = std::convert::identity;
}

fn structs() {
    fields!(Change { ts: u64, time: Option<SystemTime>, kind: ChangeKind, ends_commit: bool });
    fields!(Difference { key: Bytes, old: Option<Bytes>, new: Option<Bytes> });
    fields!(Pin { name: String, ts: u64, time: Option<SystemTime> });
    fields!(ReaderInfo { kind: ReaderKind, ts: u64, age: Duration });
    fields!(Stats {
        latest_ts: u64,
        durable_ts: u64,
        oldest_ts: u64,
        horizon: u64,
        watermark: u64,
        watermark_holder: WatermarkHolder,
        retention: Retention,
        strategy: Strategy,
        versions: u64,
        range_deletes: u64,
        disk_bytes: u64,
        wal_bytes: u64,
        memtable_bytes: u64,
        cache_bytes: u64,
        levels: Vec<LevelStats>,
        open_transactions: u64,
        open_readers: u64,
        oldest_reader: Option<ReaderInfo>,
        commits: u64,
        conflicts: u64,
        lock_waits: u64,
        deadlocks: u64,
        stall_time: Duration,
        wal_bytes_written: u64,
        wal_syncs: u64,
        flushes: u64,
        flush_bytes_written: u64,
        compactions: u64,
        compaction_bytes_read: u64,
        compaction_bytes_written: u64,
        compaction_time: Duration,
        versions_dropped: u64,
        cache_misses: u64,
    });
    fields!(LevelStats { level: u8, runs: u64, tables: u64, bytes: u64, versions: u64 });
    fields!(Space { live_bytes: u64, history_bytes: u64, garbage_bytes: u64 });
    fields!(VerifyReport { files: u64, bytes: u64, versions: u64, problems: Vec<Error> });
    fields!(SalvageReport { versions: u64, latest_ts: u64, losses: Vec<Loss> });
    fields!(Loss { keys: KeyRange, first_ts: u64, last_ts: u64, cause: Error });
}

fn variants_with_fields() {
    fields!(ChangeKind::Put { key: Bytes, value: Bytes });
    fields!(ChangeKind::Delete { key: Bytes });
    fields!(ChangeKind::DeleteRange { range: KeyRange });
    fields!(HistoryEntry::Version { ts: u64, time: Option<SystemTime>, value: Option<Bytes> });
    fields!(HistoryEntry::Gap { first: u64, last: u64 });
    fields!(Error::Conflict { key: Bytes, ts: u64, kind: ConflictKind });
    fields!(Error::Deadlock { key: Bytes });
    fields!(Error::LockTimeout { key: Bytes, holders: Vec<u64> });
    fields!(Error::TooOld { ts: u64, oldest: u64 });
    fields!(Error::TooNew { ts: u64, latest: u64 });
    fields!(Error::TimestampTaken { ts: u64, latest: u64 });
    fields!(Error::TooLarge { limit: Limit, size: usize });
    fields!(Error::OutOfOrder { key: Bytes });
    fields!(Error::InvalidPinName { name: String, reason: String });
    fields!(Error::PinExists { name: String, ts: u64 });
    fields!(Error::NoSuchPin { name: String });
    fields!(Error::InvalidOption { reason: String });
    fields!(Error::NoDatabase { path: PathBuf });
    fields!(Error::Locked { path: PathBuf, pid: Option<u32> });
    fields!(Error::TargetNotEmpty { path: PathBuf });
    fields!(Error::IncompleteCopy { path: PathBuf });
    fields!(Error::Stale { file: PathBuf });
    fields!(Error::CommitUnknown { ts: u64, cause: Box<Error> });
    fields!(Error::Stopped { cause: Box<Error> });
    fields!(Error::Panicked { message: String });
    fields!(Error::Corruption { file: PathBuf, offset: u64, reason: String });
    fields!(Error::UnsupportedFormat { file: PathBuf, feature: String, number: u64 });
    fields!(Error::Io { action: String, path: PathBuf, cause: Arc<io::Error> });
}

fn variants_that_a_program_can_make() {
    let _: fn(u64) -> Retention = Retention::Timestamps;
    let _: fn(Duration) -> Retention = Retention::Age;
    let _: fn(String) -> WatermarkHolder = WatermarkHolder::Pin;
    let _: fn(ReaderInfo) -> WatermarkHolder = WatermarkHolder::Reader;
    let _ = [WatermarkHolder::Retention];
    let _ = [Retention::None, Retention::Forever];
    let _ = [Error::InvalidSavepoint, Error::TimestampsExhausted, Error::ReadOnly, Error::Closed];
}
