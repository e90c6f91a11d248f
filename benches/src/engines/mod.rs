//! What a workload asks of an engine, and each engine's most direct way to do it.

#[cfg(feature = "fjall")]
pub mod fjall;
pub mod ours;
#[cfg(feature = "rocksdb")]
pub mod rocksdb;
#[cfg(feature = "surrealkv")]
pub mod surrealkv;

use std::path::Path;

use anyhow::Result;
use mvcc_lsm_benches::{Batch, Version};

pub const MEMTABLE_BYTES: usize = 64 << 20;
pub const BLOCK_BYTES: usize = 4 << 10;

/// The settings that differ between workloads. They mean the same for every engine.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub cache_bytes: usize,
    /// Whether a commit waits for the disk. Otherwise it reaches the kernel before it returns.
    pub sync: bool,
    /// Whether the moments of [`Engine::write_version`] stay readable.
    pub history: bool,
    /// Whether a peer is asked to keep large values apart from their keys, as this engine always does.
    pub separation: bool,
    /// Whether counters are read while they are raised.
    #[cfg_attr(not(feature = "rocksdb"), expect(dead_code, reason = "only RocksDB needs to know"))]
    pub reads_counters: bool,
}

impl Setup {
    pub const DEFAULT: Self = Self {
        cache_bytes: 512 << 20,
        sync: false,
        history: false,
        separation: false,
        reads_counters: false,
    };
}

impl Default for Setup {
    fn default() -> Self {
        Self::DEFAULT
    }
}

/// Reads lend their bytes to a closure, so no engine is made to copy. Each get and scan stands alone
/// and sees the latest commit.
pub trait Engine: Sized + Sync {
    /// What it takes to read the past.
    type Moment<'a>
    where
        Self: 'a;

    fn open(dir: &Path, setup: Setup) -> Result<Self>;

    fn put(&self, key: &[u8], value: &[u8]) -> Result<()>;

    fn delete(&self, key: &[u8]) -> Result<()>;

    /// Raises a counter of decimal text by one, without a transaction. False if the engine has no such call.
    fn add_one(&self, _key: &[u8]) -> Result<bool> {
        Ok(false)
    }

    /// Commits the rows atomically.
    fn write(&self, batch: &Batch) -> Result<()>;

    /// Commits the rows and keeps the state after them readable. Versions must rise.
    fn write_version(&self, batch: &Batch, version: Version) -> Result<Self::Moment<'_>>;

    fn get<T>(&self, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> Result<T>) -> Result<T>;

    fn get_at(
        &self,
        key: &[u8],
        moment: &Self::Moment<'_>,
        read: impl FnOnce(Option<&[u8]>) -> Result<()>,
    ) -> Result<()>;

    /// Visits the rows from `start` on, until `visit` gives `false`.
    fn scan(&self, start: &[u8], visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<()>;

    /// One transaction that reads each key and writes what `change` puts into its last argument,
    /// given the key's index and value. Gives `false` after a conflict.
    fn update(
        &self,
        keys: [&[u8]; 2],
        change: impl FnMut(usize, Option<&[u8]>, &mut Vec<u8>) -> Result<()>,
        buffer: &mut Vec<u8>,
    ) -> Result<bool>;

    /// Flushes, and merges all tables into one sorted run.
    fn compact(&self) -> Result<()>;

    fn close(self) -> Result<()>;
}
