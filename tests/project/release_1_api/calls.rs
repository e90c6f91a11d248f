//! Every function, with its receiver, its arguments and its result.
//!
//! Generic arguments are passed as types about which only the released bound is known, so a
//! narrower bound fails to compile, as `Send` or `'static` would.

#![expect(dead_code, reason = "compiling is the check")]

use std::ops::Bound;
use std::path::Path;
use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{
    Bytes, Changes, Cursor, Db, Diff, Durability, Error, History, Ingest, Isolation, KeyRange,
    Limit, LockMode, Options, Pin, Result, Retention, SalvageReport, Savepoint, Scan, Snapshot,
    Space, Stats, Strategy, Transaction, TransactionOptions, VerifyReport, WriteBatch,
};

/// Coerces each function of a type to the given signature.
macro_rules! signatures {
    ($owner:ident { $($name:ident: $signature:ty;)* }) => {
        $(let _: $signature = $owner::$name;)*
    };
}

// Each argument has a type parameter of its own, since a caller may mix them.
fn database<K, V, R, P, N, O>()
where
    K: AsRef<[u8]>,
    V: AsRef<[u8]>,
    R: Into<KeyRange>,
    P: AsRef<Path>,
    N: AsRef<str>,
    O: Into<TransactionOptions>,
{
    type Swapped = Result<u64, Option<Bytes>>;
    type Value<'a> = Option<&'a [u8]>;
    signatures!(Db {
        open: fn(P) -> Result<Db>;
        path: fn(&Db) -> &Path;
        close: fn(&Db) -> Result<()>;
        refresh: fn(&Db) -> Result<u64>;
        resume: fn(&Db) -> Result<()>;
        sync: fn(&Db) -> Result<()>;

        get: fn(&Db, K) -> Result<Option<Bytes>>;
        get_at: fn(&Db, K, u64) -> Result<Option<Bytes>>;
        scan: fn(&Db, R) -> Scan;
        scan_prefix: fn(&Db, K) -> Scan;
        cursor: fn(&Db, R) -> Cursor;
        snapshot: fn(&Db) -> Snapshot;
        snapshot_at: fn(&Db, u64) -> Result<Snapshot>;

        put: fn(&Db, K, V) -> Result<u64>;
        delete: fn(&Db, K) -> Result<u64>;
        delete_range: fn(&Db, R) -> Result<u64>;
        write: fn(&Db, WriteBatch) -> Result<u64>;
        write_at: fn(&Db, WriteBatch, u64) -> Result<u64>;
        begin_ingest: fn(&Db) -> Result<Ingest>;
        begin: fn(&Db) -> Transaction;
        begin_with: fn(&Db, O) -> Transaction;
        compare_and_swap: fn(&Db, K, Value<'_>, Value<'_>) -> Result<Swapped>;

        latest_ts: fn(&Db) -> u64;
        durable_ts: fn(&Db) -> u64;
        oldest_ts: fn(&Db) -> u64;
        watermark: fn(&Db) -> u64;
        ts_at: fn(&Db, SystemTime) -> Result<u64>;
        time_of: fn(&Db, u64) -> Result<Option<SystemTime>>;
        history: fn(&Db, K) -> History;
        changes: fn(&Db, R, u64) -> Result<Changes>;
        diff: fn(&Db, R, u64, u64) -> Result<Diff>;
        revert: fn(&Db, R, u64) -> Result<u64>;
        pin: fn(&Db, N, u64) -> Result<()>;
        unpin: fn(&Db, N) -> Result<u64>;
        pins: fn(&Db) -> Vec<Pin>;

        retention: fn(&Db) -> Retention;
        set_retention: fn(&Db, Retention) -> Result<()>;
        flush: fn(&Db) -> Result<()>;
        compact: fn(&Db) -> Result<()>;
        gc_before: fn(&Db, u64) -> Result<()>;
        settle: fn(&Db) -> Result<()>;
        reclaim: fn(&Db) -> Result<()>;
        stats: fn(&Db) -> Stats;
        space: fn(&Db) -> Result<Space>;
        verify: fn(&Db) -> Result<VerifyReport>;
        checkpoint: fn(&Db, P) -> Result<u64>;
    });
}

/// The two calls whose type parameters a caller can name.
fn named_parameters<K: AsRef<[u8]>, V: AsRef<[u8]>, T, E: From<Error>>(
    db: &Db,
    rows: impl IntoIterator<Item = (K, V)>,
    options: impl Into<TransactionOptions>,
    body: impl FnMut(&mut Transaction) -> Result<T, E>,
) -> (Result<u64>, Result<T, E>) {
    (Db::ingest::<K, V>(db, rows), Db::transact::<T, E>(db, options, body))
}

fn options<P: AsRef<Path>, Q: AsRef<Path>>() {
    signatures!(Options {
        new: fn() -> Options;
        cache_bytes: fn(Options, usize) -> Options;
        memtable_bytes: fn(Options, usize) -> Options;
        table_bytes: fn(Options, usize) -> Options;
        block_bytes: fn(Options, usize) -> Options;
        max_open_files: fn(Options, usize) -> Options;
        durability: fn(Options, Durability) -> Options;
        retention: fn(Options, Retention) -> Options;
        initial_retention: fn(Options, Retention) -> Options;
        strategy: fn(Options, Strategy) -> Options;
        read_only: fn(Options, bool) -> Options;
        create_if_missing: fn(Options, bool) -> Options;
        open_timeout: fn(Options, Duration) -> Options;
        lock_timeout: fn(Options, Duration) -> Options;
        open: fn(&Options, P) -> Result<Db>;
        verify: fn(&Options, P) -> Result<VerifyReport>;
        salvage: fn(&Options, P, Q) -> Result<SalvageReport>;
    });
    signatures!(TransactionOptions {
        new: fn(Isolation) -> TransactionOptions;
        read_only: fn(TransactionOptions, bool) -> TransactionOptions;
        lock_writes: fn(TransactionOptions, bool) -> TransactionOptions;
        lock_timeout: fn(TransactionOptions, Duration) -> TransactionOptions;
        durability: fn(TransactionOptions, Durability) -> TransactionOptions;
        max_retries: fn(TransactionOptions, u32) -> TransactionOptions;
    });
}

fn writers<K: AsRef<[u8]>, V: AsRef<[u8]>, R: Into<KeyRange>>() {
    signatures!(WriteBatch {
        new: fn() -> WriteBatch;
        put: fn(&mut WriteBatch, K, V) -> &mut WriteBatch;
        delete: fn(&mut WriteBatch, K) -> &mut WriteBatch;
        delete_range: fn(&mut WriteBatch, R) -> &mut WriteBatch;
        durability: fn(&mut WriteBatch, Durability) -> &mut WriteBatch;
        time: fn(&mut WriteBatch, SystemTime) -> &mut WriteBatch;
        len: fn(&WriteBatch) -> usize;
        is_empty: fn(&WriteBatch) -> bool;
        size_bytes: fn(&WriteBatch) -> usize;
    });
    signatures!(Ingest {
        put: fn(&mut Ingest, K, V) -> Result<()>;
        delete: fn(&mut Ingest, K) -> Result<()>;
        time: fn(&mut Ingest, SystemTime) -> &mut Ingest;
        commit: fn(Ingest) -> Result<u64>;
        commit_at: fn(Ingest, u64) -> Result<u64>;
    });
    signatures!(Transaction {
        id: fn(&Transaction) -> u64;
        read_ts: fn(&Transaction) -> u64;
        isolation: fn(&Transaction) -> Isolation;
        get: fn(&Transaction, K) -> Result<Option<Bytes>>;
        scan: fn(&Transaction, R) -> Scan;
        scan_prefix: fn(&Transaction, K) -> Scan;
        put: fn(&mut Transaction, K, V) -> Result<()>;
        delete: fn(&mut Transaction, K) -> Result<()>;
        delete_range: fn(&mut Transaction, R) -> Result<()>;
        lock: fn(&mut Transaction, K, LockMode) -> Result<()>;
        get_for_update: fn(&mut Transaction, K) -> Result<Option<Bytes>>;
        savepoint: fn(&mut Transaction) -> Savepoint;
        rollback_to: fn(&mut Transaction, Savepoint) -> Result<()>;
        release: fn(&mut Transaction, Savepoint) -> Result<()>;
        commit: fn(Transaction) -> Result<u64>;
        rollback: fn(Transaction);
    });
}

fn readers<K: AsRef<[u8]>, R: Into<KeyRange>>() {
    type Entry<'a> = (&'a [u8], &'a [u8]);
    signatures!(Snapshot {
        ts: fn(&Snapshot) -> u64;
        get: fn(&Snapshot, K) -> Result<Option<Bytes>>;
        scan: fn(&Snapshot, R) -> Scan;
        scan_prefix: fn(&Snapshot, K) -> Scan;
        cursor: fn(&Snapshot, R) -> Cursor;
    });
    signatures!(Cursor {
        entry: fn(&Cursor) -> Option<Entry<'_>>;
        seek: fn(&mut Cursor, K) -> Result<()>;
        seek_first: fn(&mut Cursor) -> Result<()>;
        seek_last: fn(&mut Cursor) -> Result<()>;
        next: fn(&mut Cursor) -> Result<()>;
        prev: fn(&mut Cursor) -> Result<()>;
    });
    signatures!(Changes {
        position: fn(&Changes) -> u64;
        wait: fn(&mut Changes, Duration) -> Result<bool>;
    });
}

fn small_types<K: AsRef<[u8]>>() {
    signatures!(KeyRange {
        prefix: fn(K) -> KeyRange;
        start: fn(&KeyRange) -> &[u8];
        end: fn(&KeyRange) -> Option<&[u8]>;
        contains: fn(&KeyRange, K) -> bool;
        is_empty: fn(&KeyRange) -> bool;
    });
    signatures!(KeyRange {
        from: fn((Bound<K>, Bound<K>)) -> KeyRange;
        from: fn(std::ops::Range<K>) -> KeyRange;
        from: fn(std::ops::RangeInclusive<K>) -> KeyRange;
        from: fn(std::ops::RangeFrom<K>) -> KeyRange;
        from: fn(std::ops::RangeTo<K>) -> KeyRange;
        from: fn(std::ops::RangeToInclusive<K>) -> KeyRange;
        from: fn(std::ops::RangeFull) -> KeyRange;
    });
    let _: fn(&KeyRange) -> KeyRange = |borrowed| KeyRange::from(borrowed);
    let _: fn(Isolation) -> TransactionOptions = TransactionOptions::from;
    let _: fn(&str) -> Result<()> = Pin::check_name;
    let _: fn(&Error) -> bool = Error::is_retryable;
    let _: fn(Limit) -> usize = Limit::bytes;
    let _: fn(&VerifyReport) -> bool = VerifyReport::is_ok;
}
