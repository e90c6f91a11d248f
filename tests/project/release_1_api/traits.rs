//! Every trait that a public type has, including those that the compiler derives from its fields.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::iter::FusedIterator;
use std::panic::{RefUnwindSafe, UnwindSafe};

use mini_mvcc_lsm::{
    Bytes, Change, ChangeKind, Changes, ConflictKind, Cursor, Db, Diff, Difference, Durability,
    Error, History, HistoryEntry, Ingest, Isolation, KeyRange, LevelStats, Limit, LockMode, Loss,
    Options, Pin, ReaderInfo, ReaderKind, Result, Retention, SalvageReport, Savepoint, Scan,
    Snapshot, Space, Stats, Strategy, Transaction, TransactionOptions, VerifyReport,
    WatermarkHolder, WriteBatch,
};

/// Compiles only if each type meets the bounds.
macro_rules! implement {
    ([$($bounds:tt)+] $($type:ty),+) => {
        const _: () = {
            const fn check<T: $($bounds)+>() {}
            $(check::<$type>();)+
        };
    };
}

// Handles and reports.
implement!([Debug + Send + Unpin + 'static] Ingest);
implement!([Debug + Send + Sync + Unpin + 'static]
    Changes, Cursor, Db, Diff, Error, History, Loss, Options, SalvageReport, Scan, Snapshot,
    Transaction, VerifyReport, WriteBatch);
implement!([Clone] Db, Error, Loss, Options, SalvageReport, Snapshot, VerifyReport, WriteBatch);
implement!([Default] Options, SalvageReport, VerifyReport, WriteBatch);
implement!([Display + std::error::Error] Error);

implement!([Iterator<Item = Result<Change>>] Changes);
implement!([Iterator<Item = Result<Difference>>] Diff);
implement!([Iterator<Item = Result<HistoryEntry>>] History);
implement!([DoubleEndedIterator<Item = Result<(Bytes, Bytes)>> + FusedIterator] Scan);

// Plain data.
implement!([Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static]
    Bytes, Change, ChangeKind, ConflictKind, Difference, Durability, HistoryEntry, Isolation,
    KeyRange, LevelStats, Limit, LockMode, Pin, ReaderInfo, ReaderKind, Retention, Savepoint, Space,
    Stats, Strategy, TransactionOptions, WatermarkHolder);
implement!([Eq]
    Bytes, Change, ChangeKind, ConflictKind, Difference, Durability, HistoryEntry, Isolation,
    KeyRange, LevelStats, Limit, LockMode, Pin, ReaderInfo, ReaderKind, Retention, Savepoint, Space,
    Strategy, WatermarkHolder);
implement!([Copy]
    ConflictKind, Durability, Isolation, Limit, LockMode, ReaderKind, Retention, Savepoint, Space,
    Strategy);
implement!([Default]
    Bytes, Durability, Isolation, KeyRange, LevelStats, Retention, Space, Strategy,
    TransactionOptions);
implement!([Hash] Bytes, KeyRange);
implement!([Ord + AsRef<[u8]> + std::ops::Deref<Target = [u8]> + From<Vec<u8>> + Into<Vec<u8>>] Bytes);
