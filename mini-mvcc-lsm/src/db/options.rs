//! How a database is opened.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::Db;
use crate::base::clock::{Clock, SystemClock};
use crate::base::config::{Config, Durability, Retention, Strategy};
use crate::base::error::{Error, Result};
use crate::engine::Engine;
use crate::fs::{Fs, OsFs};

/// Settings for opening a [`Db`]. Only retention, the compaction strategy and
/// [`expiry_commits`](Self::expiry_commits) are stored; the rest may differ from one open to the next.
///
/// ```
/// use mini_mvcc_lsm::{Durability, Options, Retention};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Options::new()
///     .cache_bytes(512 << 20)
///     .durability(Durability::Buffered)
///     .retention(Retention::Timestamps(1000))
///     .open(dir.path())?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) config: Config,
    pub(crate) fs: Arc<dyn Fs>,
    pub(crate) clock: Arc<dyn Clock>,
}

impl Default for Options {
    fn default() -> Self {
        Self { config: Config::default(), fs: Arc::new(OsFs), clock: Arc::new(SystemClock) }
    }
}

impl Db {
    /// Opens the database in the directory `path` with default [`Options`], creating it if absent.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The memory for cached blocks, indexes and filters. 256 MiB by default.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.config.cache_bytes = bytes;
        self
    }

    /// The size at which recent writes are flushed to a table. 64 MiB by default. While flushing
    /// lags, recent writes may take up to three times this much memory.
    pub fn memtable_bytes(mut self, bytes: usize) -> Self {
        self.config.memtable_bytes = bytes;
        self
    }

    /// The size at which a table file ends and the next begins. The memtable's size by default.
    pub fn table_bytes(mut self, bytes: usize) -> Self {
        self.config.table_bytes = Some(bytes);
        self
    }

    /// The unit of compression, caching and reading, before compression. 4 KiB by default.
    pub fn block_bytes(mut self, bytes: usize) -> Self {
        self.config.block_bytes = bytes;
        self
    }

    /// How many tables are kept open. 128 by default. Logs, the lock and files being written take
    /// about ten more descriptors.
    pub fn max_open_files(mut self, files: usize) -> Self {
        self.config.max_open_files = files;
        self
    }

    /// How many compactions may run side by side. By default half as many as there are cores, but at least
    /// 2 and at most 16. Flushes, and quick merges of level 0, have threads of their own.
    pub fn compaction_threads(mut self, threads: usize) -> Self {
        self.config.compaction_threads = Some(threads);
        self
    }

    /// The durability of commits that do not choose their own. [`Durability::Sync`] by default.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.config.durability = durability;
        self
    }

    /// Stores this retention in the database. Without it, the stored one stays.
    pub fn retention(mut self, retention: Retention) -> Self {
        self.config.retention = Some(retention);
        self
    }

    /// The retention of a database that this open creates. [`Retention::None`] by default.
    pub fn initial_retention(mut self, retention: Retention) -> Self {
        self.config.initial_retention = retention;
        self
    }

    /// Stores this compaction strategy in the database. Without it, the stored one stays; a new
    /// database gets [`Strategy::Leveled`].
    pub fn strategy(mut self, strategy: Strategy) -> Self {
        self.config.strategy = Some(strategy);
        self
    }

    /// Stores whether an idle database may make an empty commit, when that lets it free the space of
    /// expired values. A read of the latest timestamp sees them until there is a later commit.
    ///
    /// A new database may. Turn it off if you choose your own timestamps.
    pub fn expiry_commits(mut self, allowed: bool) -> Self {
        self.config.expiry_commits = Some(allowed);
        self
    }

    /// Opens without the lock and changes no file, so it works beside a writer in another process
    /// and on read-only media. The handle stays at the moment of opening until [`Db::refresh`].
    /// Stored settings that are given here are not applied.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.config.read_only = read_only;
        self
    }

    /// Whether a missing database is created, as by default, or is [`Error::NoDatabase`].
    pub fn create_if_missing(mut self, create: bool) -> Self {
        self.config.create_if_missing = create;
        self
    }

    /// How long to wait for another writer to close before [`Error::Locked`]. No time by default.
    pub fn open_timeout(mut self, timeout: Duration) -> Self {
        self.config.open_timeout = timeout;
        self
    }

    /// How long to wait for a locked key before [`Error::LockTimeout`]. 30 seconds by default.
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        self.config.lock_timeout = timeout;
        self
    }

    /// Opens the database in the directory `path`, recovering it if it was not closed.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        self.check()?;
        let engine =
            Engine::open(path.as_ref(), &self.config, self.fs.clone(), self.clock.clone())?;
        Ok(Db::new(Arc::new(engine)))
    }

    pub(crate) fn check(&self) -> Result<()> {
        let config = &self.config;
        let reason = if !(1..=1 << 32).contains(&(config.memtable_bytes as u64)) {
            "memtable_bytes must be between 1 byte and 4 GiB"
        } else if !(1..=16 << 20).contains(&config.block_bytes) {
            "block_bytes must be between 1 byte and 16 MiB"
        } else if config.table_bytes == Some(0) {
            "table_bytes must be at least 1"
        } else if config.compaction_threads.is_some_and(|threads| !(1..=256).contains(&threads)) {
            "compaction_threads must be between 1 and 256"
        } else if config.max_open_files == 0 {
            "max_open_files must be at least 1"
        } else {
            return Ok(());
        };
        Err(Error::InvalidOption { reason: reason.to_owned() })
    }
}
