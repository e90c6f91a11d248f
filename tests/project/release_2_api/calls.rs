//! Every function, with its receiver, its arguments and its result.
//!
//! Generic arguments are passed as types about which only the released bound is known, so a
//! narrower bound fails to compile.

#![expect(dead_code, reason = "compiling is the check")]

use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{
    BatchOn, Bytes, Changes, Cursor, Db, Diff, Error, Estimate, Expiry, History, Ingest, IngestOn,
    KeyRange, Keys, Keyspace, KeyspaceRange, KeyspaceStats, LockMode, Log, Options, Result,
    Retention, Scan, Snapshot, Transaction, TransactionOn, TransactionOptions, Version, WriteBatch,
};

/// The new number, and the timestamp.
type Sum = (i64, u64);

/// Coerces each function of a type to the given signature.
macro_rules! signatures {
    ($owner:ident { $($name:ident: $signature:ty;)* }) => {
        $(let _: $signature = $owner::$name;)*
    };
}

/// The reads that snapshots, transactions and the database have had from the start.
macro_rules! first_reads {
    ($owner:ident, $receiver:ty) => {
        signatures!($owner {
            get: fn($receiver, K) -> Result<Option<Bytes>>;
            scan: fn($receiver, R) -> Scan;
            scan_prefix: fn($receiver, K) -> Scan;
        });
    };
}

/// The reads that everything which reads has gained.
macro_rules! added_reads {
    ($owner:ident, $receiver:ty) => {
        signatures!($owner {
            get_version: fn($receiver, K) -> Result<Option<Version>>;
            get_many: fn($receiver, I) -> Result<Vec<Option<Bytes>>>;
            keys: fn($receiver, R) -> Keys;
            cursor: fn($receiver, R) -> Cursor;
        });
    };
}

fn reads<'t, K, R, I>(_: &'t Transaction)
where
    K: AsRef<[u8]>,
    R: Into<KeyRange>,
    I: IntoIterator<Item: AsRef<[u8]>>,
{
    first_reads!(Keyspace, &Keyspace);
    first_reads!(TransactionOn, &TransactionOn<&'t Transaction>);
    first_reads!(TransactionOn, &TransactionOn<&'t mut Transaction>);
    added_reads!(Db, &Db);
    added_reads!(Keyspace, &Keyspace);
    added_reads!(Snapshot, &Snapshot);
    added_reads!(Transaction, &Transaction);
    added_reads!(TransactionOn, &TransactionOn<&'t Transaction>);
    added_reads!(TransactionOn, &TransactionOn<&'t mut Transaction>);
    signatures!(Snapshot {
        time: fn(&Snapshot) -> Result<SystemTime>;
        on: fn(&Snapshot, &Keyspace) -> Snapshot;
        diff: fn(&Snapshot, R, &Snapshot) -> Result<Diff>;
    });
    let _: fn(&Cursor) -> Option<SystemTime> = Cursor::expires_at;
    let _: fn(&Log) -> u64 = Log::oldest_ts;
}

fn database<K, V, R, E, N, M, S>()
where
    K: AsRef<[u8]>,
    V: AsRef<[u8]>,
    R: Into<KeyRange>,
    E: Into<Expiry>,
    N: AsRef<str>,
    M: AsRef<str>,
    S: IntoIterator<Item: Into<KeyspaceRange>>,
{
    signatures!(Db {
        keyspace: fn(&Db, N) -> Result<Keyspace>;
        find_keyspace: fn(&Db, N) -> Option<Keyspace>;
        keyspaces: fn(&Db) -> Vec<Keyspace>;
        drop_keyspace: fn(&Db, N) -> Result<u64>;
        drop_keyspace_with_message: fn(&Db, N, M) -> Result<u64>;

        put_expiring: fn(&Db, K, V, E) -> Result<u64>;
        add: fn(&Db, K, i64) -> Result<Sum>;
        add_expiring: fn(&Db, K, i64, E) -> Result<Sum>;
        append: fn(&Db, K, V) -> Result<u64>;

        snapshot_at_time: fn(&Db, SystemTime) -> Result<Snapshot>;
        redate_future_commits: fn(&Db) -> Result<Option<u64>>;
        all_changes: fn(&Db, R, u64) -> Result<Changes>;
        changes_in: fn(&Db, S, u64) -> Result<Changes>;
        diff_in: fn(&Db, S, u64, u64) -> Result<Diff>;
        revert_in: fn(&Db, S, u64) -> Result<u64>;
        revert_in_with_message: fn(&Db, S, u64, M) -> Result<u64>;
        log: fn(&Db, R) -> Result<Log>;
        log_in: fn(&Db, S) -> Result<Log>;

        estimate: fn(&Db, R) -> Result<Estimate>;
        compact_range: fn(&Db, R) -> Result<()>;
        forget_before: fn(&Db, u64) -> Result<()>;
    });
    signatures!(Options {
        compaction_threads: fn(Options, usize) -> Options;
        expiry_commits: fn(Options, bool) -> Options;
    });
}

fn keyspace<K: AsRef<[u8]>, V: AsRef<[u8]>, R: Into<KeyRange>, E: Into<Expiry>, N: AsRef<str>>() {
    type Swapped = Result<u64, Option<Bytes>>;
    type Value<'a> = Option<&'a [u8]>;
    signatures!(Keyspace {
        check_name: fn(&str) -> Result<()>;
        name: fn(&Keyspace) -> &str;

        put: fn(&Keyspace, K, V) -> Result<u64>;
        put_expiring: fn(&Keyspace, K, V, E) -> Result<u64>;
        delete: fn(&Keyspace, K) -> Result<u64>;
        delete_range: fn(&Keyspace, R) -> Result<u64>;
        add: fn(&Keyspace, K, i64) -> Result<Sum>;
        add_expiring: fn(&Keyspace, K, i64, E) -> Result<Sum>;
        append: fn(&Keyspace, K, V) -> Result<u64>;
        compare_and_swap: fn(&Keyspace, K, Value<'_>, Value<'_>) -> Result<Swapped>;
        begin_ingest: fn(&Keyspace) -> Result<Ingest>;

        get_at: fn(&Keyspace, K, u64) -> Result<Option<Bytes>>;
        snapshot: fn(&Keyspace) -> Snapshot;
        snapshot_at: fn(&Keyspace, u64) -> Result<Snapshot>;
        snapshot_at_time: fn(&Keyspace, SystemTime) -> Result<Snapshot>;
        oldest_ts: fn(&Keyspace) -> u64;
        ts_at: fn(&Keyspace, SystemTime) -> Result<u64>;
        history: fn(&Keyspace, K) -> History;
        changes: fn(&Keyspace, R, u64) -> Result<Changes>;
        diff: fn(&Keyspace, R, u64, u64) -> Result<Diff>;
        revert: fn(&Keyspace, R, u64) -> Result<u64>;
        log: fn(&Keyspace, R) -> Result<Log>;
        pin: fn(&Keyspace, N, u64) -> Result<()>;

        retention: fn(&Keyspace) -> Retention;
        set_retention: fn(&Keyspace, Retention) -> Result<()>;
        inherit_retention: fn(&Keyspace) -> Result<()>;
        compact: fn(&Keyspace) -> Result<()>;
        compact_range: fn(&Keyspace, R) -> Result<()>;
        gc_before: fn(&Keyspace, u64) -> Result<()>;
        forget_before: fn(&Keyspace, u64) -> Result<()>;
        estimate: fn(&Keyspace, R) -> Result<Estimate>;
        stats: fn(&Keyspace) -> Result<KeyspaceStats>;
    });
}

/// The two calls whose type parameters a caller can name.
fn named_parameters<K: AsRef<[u8]>, V: AsRef<[u8]>, T, E: From<Error>>(
    (db, keyspace): (&Db, &Keyspace),
    rows: impl IntoIterator<Item = (K, V)>,
    options: impl Into<TransactionOptions>,
    body: impl FnMut(&mut Transaction) -> Result<T, E>,
) -> (Result<u64>, Result<(T, u64), E>) {
    (Keyspace::ingest::<K, V>(keyspace, rows), Db::transact_committed::<T, E>(db, options, body))
}

/// What `on` returns borrows only its receiver, so the handle of the keyspace may be a temporary.
fn writers<'a, K, V, R, E, M>(_: &'a Transaction)
where
    K: AsRef<[u8]>,
    V: AsRef<[u8]>,
    R: Into<KeyRange>,
    E: Into<Expiry>,
    M: AsRef<str>,
{
    type Writing<'a> = TransactionOn<&'a mut Transaction>;
    signatures!(WriteBatch {
        on: fn(&'a mut WriteBatch, &Keyspace) -> BatchOn<'a>;
        put_expiring: fn(&mut WriteBatch, K, V, E) -> &mut WriteBatch;
        add: fn(&mut WriteBatch, K, i64) -> &mut WriteBatch;
        add_expiring: fn(&mut WriteBatch, K, i64, E) -> &mut WriteBatch;
        append: fn(&mut WriteBatch, K, V) -> &mut WriteBatch;
        message: fn(&mut WriteBatch, M) -> &mut WriteBatch;
    });
    signatures!(BatchOn {
        put: for<'b> fn(&'b mut BatchOn<'a>, K, V) -> &'b mut BatchOn<'a>;
        put_expiring: for<'b> fn(&'b mut BatchOn<'a>, K, V, E) -> &'b mut BatchOn<'a>;
        delete: for<'b> fn(&'b mut BatchOn<'a>, K) -> &'b mut BatchOn<'a>;
        delete_range: for<'b> fn(&'b mut BatchOn<'a>, R) -> &'b mut BatchOn<'a>;
        add: for<'b> fn(&'b mut BatchOn<'a>, K, i64) -> &'b mut BatchOn<'a>;
        add_expiring: for<'b> fn(&'b mut BatchOn<'a>, K, i64, E) -> &'b mut BatchOn<'a>;
        append: for<'b> fn(&'b mut BatchOn<'a>, K, V) -> &'b mut BatchOn<'a>;
    });
    signatures!(Ingest {
        on: fn(&'a mut Ingest, &Keyspace) -> IngestOn<'a>;
        put_expiring: fn(&mut Ingest, K, V, E) -> Result<()>;
        message: fn(&mut Ingest, M) -> &mut Ingest;
    });
    signatures!(IngestOn {
        put: fn(&mut IngestOn<'a>, K, V) -> Result<()>;
        put_expiring: fn(&mut IngestOn<'a>, K, V, E) -> Result<()>;
        delete: fn(&mut IngestOn<'a>, K) -> Result<()>;
    });
    signatures!(Transaction {
        on: fn(&'a Transaction, &Keyspace) -> TransactionOn<&'a Transaction>;
        on_mut: fn(&'a mut Transaction, &Keyspace) -> Writing<'a>;
        put_expiring: fn(&mut Transaction, K, V, E) -> Result<()>;
        add: fn(&mut Transaction, K, i64) -> Result<()>;
        add_expiring: fn(&mut Transaction, K, i64, E) -> Result<()>;
        append: fn(&mut Transaction, K, V) -> Result<()>;
        message: fn(&mut Transaction, M) -> Result<()>;
    });
    signatures!(TransactionOn {
        put: fn(&mut Writing<'a>, K, V) -> Result<()>;
        put_expiring: fn(&mut Writing<'a>, K, V, E) -> Result<()>;
        delete: fn(&mut Writing<'a>, K) -> Result<()>;
        delete_range: fn(&mut Writing<'a>, R) -> Result<()>;
        add: fn(&mut Writing<'a>, K, i64) -> Result<()>;
        add_expiring: fn(&mut Writing<'a>, K, i64, E) -> Result<()>;
        append: fn(&mut Writing<'a>, K, V) -> Result<()>;
        lock: fn(&mut Writing<'a>, K, LockMode) -> Result<()>;
        get_for_update: fn(&mut Writing<'a>, K) -> Result<Option<Bytes>>;
    });
}

fn conversions(keyspace: &Keyspace, range: impl Into<KeyRange>) {
    let _: [KeyspaceRange; 2] = [keyspace.into(), (keyspace, range).into()];
    signatures!(Expiry {
        from: fn(Duration) -> Expiry;
        from: fn(SystemTime) -> Expiry;
    });
}
