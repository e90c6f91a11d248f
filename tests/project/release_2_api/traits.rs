//! Every trait that a public type has, including those that the compiler derives from its fields.

use std::fmt::Debug;
use std::iter::FusedIterator;
use std::panic::{RefUnwindSafe, UnwindSafe};

use mini_mvcc_lsm::{
    BatchOn, Bytes, Estimate, Expiry, IngestOn, Keys, Keyspace, KeyspaceRange, KeyspaceStats, Log,
    LogEntry, Result, Transaction, TransactionOn, Version,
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

// Handles.
implement!([Debug + Send + Unpin] IngestOn<'_>);
implement!([Debug + Send + Sync + Unpin]
    BatchOn<'_>, TransactionOn<&Transaction>, TransactionOn<&mut Transaction>);
implement!([Debug + Send + Sync + Unpin + 'static] Keys, Keyspace, KeyspaceRange, Log);
implement!([Clone] Keyspace, KeyspaceRange);

implement!([Iterator<Item = Result<LogEntry>>] Log);
implement!([DoubleEndedIterator<Item = Result<Bytes>> + FusedIterator] Keys);

// Plain data.
implement!([Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static]
    Estimate, Expiry, KeyspaceStats, LogEntry, Version);
implement!([Eq] Estimate, Expiry, LogEntry, Version);
implement!([Copy] Estimate, Expiry);
implement!([Default] Estimate);
