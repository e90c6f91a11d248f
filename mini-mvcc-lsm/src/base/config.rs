//! The settings that the layers share.

use std::time::Duration;

/// How safe a commit is when it returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// On stable storage before it is visible or acknowledged. Concurrent commits share one sync.
    #[default]
    Sync,
    /// In the kernel's hands. It survives a killed process; a power cut may lose the most recent
    /// commits, but never part of one.
    Buffered,
}

/// How much history the database keeps. Pins and open readers keep what they see in any case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retention {
    /// Only the latest state.
    #[default]
    None,
    /// Everything, until [`Db::gc_before`](crate::Db::gc_before).
    Forever,
    /// Back to the latest timestamp minus this many.
    Timestamps(u64),
    /// Back to the state of this long ago.
    Age(Duration),
}

/// How tables are merged in the background.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Levels that grow tenfold. The least space and the fewest tables to read.
    #[default]
    Leveled,
    /// Runs of similar size merged whole. Writes less, at the cost of space and reads.
    Tiered,
}

/// The sizes of memtables and tables, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    pub memtable: usize,
    pub table: u64,
    /// How many times larger each level is than the one above.
    pub fanout: u64,
}

/// Everything that can be chosen at open, apart from the filesystem and the clock.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub cache_bytes: usize,
    pub memtable_bytes: usize,
    pub table_bytes: Option<usize>,
    pub block_bytes: usize,
    pub fanout: u64,
    /// A value of this size or more goes into a value file.
    pub large_value_bytes: usize,
    pub max_open_files: usize,
    pub durability: Durability,
    pub retention: Option<Retention>,
    pub initial_retention: Retention,
    pub strategy: Option<Strategy>,
    pub expiry_commits: Option<bool>,
    pub read_only: bool,
    pub create_if_missing: bool,
    pub open_timeout: Duration,
    pub lock_timeout: Duration,
    pub background_threads: bool,
    pub compaction_threads: Option<usize>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cache_bytes: 256 << 20,
            memtable_bytes: 64 << 20,
            table_bytes: None,
            block_bytes: 4 << 10,
            fanout: 10,
            large_value_bytes: 4 << 10,
            max_open_files: 128,
            durability: Durability::default(),
            retention: None,
            initial_retention: Retention::default(),
            strategy: None,
            expiry_commits: None,
            read_only: false,
            create_if_missing: true,
            open_timeout: Duration::ZERO,
            lock_timeout: Duration::from_secs(30),
            background_threads: true,
            compaction_threads: None,
        }
    }
}

impl Config {
    pub(crate) fn compaction_threads(&self) -> usize {
        let by_cores =
            || std::thread::available_parallelism().map_or(0, |cores| cores.get() / 2).clamp(2, 16);
        self.compaction_threads.unwrap_or_else(by_cores)
    }

    pub(crate) fn sizes(&self) -> Sizes {
        Sizes {
            memtable: self.memtable_bytes,
            table: self.table_bytes.unwrap_or(self.memtable_bytes) as u64,
            fanout: self.fanout,
        }
    }
}
