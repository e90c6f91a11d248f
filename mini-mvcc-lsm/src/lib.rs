//! An embedded key-value engine: an LSM tree with multi-version concurrency control.
//!
//! Every commit gets a [`Timestamp`], and any timestamp that [`Retention`] keeps can be read again.
//! Start at [`Db`]. A [`Keyspace`] keeps one kind of data apart, with a retention of its own.
//!
//! ```
//! use mini_mvcc_lsm::{Isolation, Options, Retention};
//!
//! # let dir = tempfile::tempdir()?;
//! let db = Options::new().retention(Retention::Forever).open(dir.path())?;
//!
//! let before = db.put("colour", "red")?;
//! db.transact(Isolation::Serializable, |txn| txn.put("colour", "green"))?;
//!
//! assert_eq!(db.get("colour")?.unwrap(), "green");
//! assert_eq!(db.get_at("colour", before)?.unwrap(), "red");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// The layers, from the bottom up. A module uses only the layers before its own, and its own layer
// without cycles.

// Base: bytes and I/O.
mod base;
mod fs;
mod util;

// Files: one format each.
mod batch;
mod memtable;
mod table;
mod value;
mod wal;

// Tree: sorted versions.
mod iter;
mod manifest;
mod tree;

// Policy: which versions and files must live.
mod compaction;
mod mvcc;

// Coordination: ordering, threads and durability.
mod background;
mod commit;
mod engine;
mod lock;
mod recovery;

// API: what users call.
mod admin;
mod db;
mod history;
mod snapshot;
mod txn;

#[cfg(feature = "testing")]
pub mod testing;

pub use bytes::Bytes;

pub use admin::{
    Estimate, KeyspaceStats, LevelStats, Loss, SalvageReport, Space, Stats, VerifyReport,
    WatermarkHolder,
};
pub use base::config::{Durability, Retention, Strategy};
pub use base::deadline::Expiry;
pub use base::error::{ConflictKind, Error, Limit, Result};
pub use base::key::{
    MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_MESSAGE_BYTES, MAX_VALUE_BYTES, Timestamp,
};
pub use base::range::KeyRange;
pub use batch::WriteBatch;
pub use db::{BatchOn, Db, Ingest, IngestOn, Keyspace, Options};
pub use history::{
    Change, ChangeKind, Changes, Diff, Difference, History, HistoryEntry, KeyspaceRange, Log,
    LogEntry, Pin,
};
pub use lock::LockMode;
pub use mvcc::{ReaderInfo, ReaderKind};
pub use snapshot::{Cursor, Keys, Scan, Snapshot, Version};
pub use txn::{Isolation, Savepoint, Transaction, TransactionOn, TransactionOptions};
