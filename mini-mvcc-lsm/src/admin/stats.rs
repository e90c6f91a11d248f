//! What the database holds and what it has been doing.

use std::time::Duration;

use crate::base::config::{Retention, Strategy};
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::db::{Db, Keyspace};
use crate::manifest::{HISTORY_LEVEL, Run};
use crate::mvcc::ReaderInfo;
use crate::tree::{Tree, View};

/// A database's state and counters. Counters start at 0 on each open. Sizes and counts are
/// over all keyspaces; the retention and what follows from it are those of `default`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// See [`Db::latest_ts`].
    pub latest_ts: Timestamp,
    /// See [`Db::durable_ts`].
    pub durable_ts: Timestamp,
    /// See [`Db::oldest_ts`].
    pub oldest_ts: Timestamp,
    /// The timestamp from which all history is being kept.
    pub horizon: Timestamp,
    /// See [`Db::watermark`].
    pub watermark: Timestamp,
    /// Why the watermark is no higher.
    pub watermark_holder: WatermarkHolder,
    /// How far the latest commit is dated ahead of the clock, if by a minute or more. Until then,
    /// history does not age. See [`Db::redate_future_commits`].
    pub future_dated_by: Option<Duration>,
    /// The stored retention.
    pub retention: Retention,
    /// The stored compaction strategy.
    pub strategy: Strategy,
    /// See [`Options::expiry_commits`](crate::Options::expiry_commits).
    pub expiry_commits: bool,
    /// The message of the failure that has stopped writes, or else of one that background work has
    /// met and is still retrying.
    pub failure: Option<String>,

    /// Stored versions of keys, in memory and in tables. Deletes and range deletes count.
    pub versions: u64,
    /// Stored range deletes.
    pub range_deletes: u64,
    /// The size of the tables, value files and logs in use.
    pub disk_bytes: u64,
    /// The logs' part of `disk_bytes`.
    pub wal_bytes: u64,
    /// The value files' part of `disk_bytes`.
    pub value_file_bytes: u64,
    /// The size of the writes that are not yet in tables.
    pub memtable_bytes: u64,
    /// The memory in use for cached blocks, indexes, filters and large values.
    pub cache_bytes: u64,
    /// Every level, from 0 down, empty ones included. The last also counts the tables of history.
    pub levels: Vec<LevelStats>,
    /// The tables of replaced versions, which reads of the present pass by.
    pub history: LevelStats,
    /// Every keyspace, by name.
    pub keyspaces: Vec<KeyspaceStats>,

    /// Open transactions.
    pub open_transactions: u64,
    /// Open snapshots, scans, feeds and transactions.
    pub open_readers: u64,
    /// The open reader with the lowest timestamp.
    pub oldest_reader: Option<ReaderInfo>,

    /// Commits made.
    pub commits: u64,
    /// Commits and locked reads refused with a conflict.
    pub conflicts: u64,
    /// Lock requests and commits that had to wait for a key.
    pub lock_waits: u64,
    /// Deadlocks broken.
    pub deadlocks: u64,
    /// How long writers have been held back for flushes and compactions, added over all writers.
    pub stall_time: Duration,

    /// Bytes written to logs.
    pub wal_bytes_written: u64,
    /// Syncs of the write-ahead log.
    pub wal_syncs: u64,
    /// Bytes written to value files, by commits and by moving values out of files with much garbage.
    pub value_bytes_written: u64,
    /// Memtables flushed.
    pub flushes: u64,
    /// Bytes of the tables that flushes wrote.
    pub flush_bytes_written: u64,
    /// Compactions finished.
    pub compactions: u64,
    /// Bytes of the tables that compactions read.
    pub compaction_bytes_read: u64,
    /// Bytes of the tables that compactions wrote.
    pub compaction_bytes_written: u64,
    /// How long compactions took.
    pub compaction_time: Duration,
    /// Versions that flushes and compactions dropped.
    pub versions_dropped: u64,
    /// Blocks, indexes, filters and large values that reads wanted and the cache did not have.
    pub cache_misses: u64,
}

/// What one keyspace holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyspaceStats {
    /// Its name.
    pub name: String,
    /// The retention in force.
    pub retention: Retention,
    /// Whether that is its own, rather than the database's.
    pub has_own_retention: bool,
    /// See [`Keyspace::oldest_ts`].
    pub oldest_ts: Timestamp,
    /// Stored versions of keys, in memory and in tables. Deletes and range deletes count.
    pub versions: u64,
    /// Stored range deletes.
    pub range_deletes: u64,
    /// The size of its tables, and of its values in value files.
    pub disk_bytes: u64,
    /// The size of its writes that are not yet in tables.
    pub memtable_bytes: u64,
    /// Every level, from 0 down, empty ones included. The last also counts the tables of history.
    pub levels: Vec<LevelStats>,
    /// The tables of replaced versions, which reads of the present pass by.
    pub history: LevelStats,
}

impl KeyspaceStats {
    fn of(view: &View, tree: &Tree) -> Self {
        let (levels, history) = level_stats(tree.record.levels.all_runs());
        let range_deletes = tree.range_deletes.len() as u64;
        Self {
            name: tree.keyspace.name.clone(),
            retention: view.manifest.retention_of(&tree.record),
            has_own_retention: tree.record.retention.is_some(),
            oldest_ts: tree.keyspace.oldest_ts(),
            versions: range_deletes
                + tree.memtables().map(|memtable| memtable.versions()).sum::<u64>()
                + levels.iter().map(|level| level.versions).sum::<u64>(),
            range_deletes,
            disk_bytes: tree.record.bytes(|run| run.bytes_with_values)
                + tree.unflushed_values().bytes(),
            memtable_bytes: tree.memtables().map(|memtable| memtable.bytes() as u64).sum(),
            levels,
            history,
        }
    }
}

/// One level of the tree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LevelStats {
    /// Its number. New tables enter at 0. History has 7.
    pub level: u8,
    /// Its sorted runs. A read looks into at most one table of each; only level 0 and history can have several.
    pub runs: u64,
    /// Its tables.
    pub tables: u64,
    /// Their size on disk.
    pub bytes: u64,
    /// The versions in them.
    pub versions: u64,
}

/// What keeps the watermark where it is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatermarkHolder {
    /// Nothing but the retention.
    Retention,
    /// The pin of this name.
    Pin(String),
    /// An open reader.
    Reader(ReaderInfo),
}

/// What the stored bytes are for, estimated from a sample of each table and memtable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// The latest state.
    pub live_bytes: u64,
    /// Earlier versions and deletes that retention, a pin or a reader still needs.
    pub history_bytes: u64,
    /// What the next compaction may drop.
    pub garbage_bytes: u64,
}

impl Db {
    /// The state and the counters, from memory.
    pub fn stats(&self) -> Stats {
        let engine = &self.engine;
        let (view, metrics) = (engine.view(), engine.metrics());
        let manifest = &view.manifest;
        let readers = engine.readers(engine.default_keyspace());
        let (watermark, oldest_reader) = (readers.watermark, readers.oldest_reader);
        let pin = view.manifest.pins.at(watermark).map(|(name, _)| name.to_owned());
        let reader = oldest_reader.clone().filter(|reader| reader.ts == watermark);
        let holder = pin.map(WatermarkHolder::Pin).or(reader.map(WatermarkHolder::Reader));

        let trees = || view.keyspaces().filter_map(|keyspace| view.tree(keyspace.id));
        let keyspaces: Vec<_> = trees().map(|tree| KeyspaceStats::of(&view, tree)).collect();
        let (levels, history) = level_stats(trees().flat_map(|tree| tree.record.levels.all_runs()));
        let wal_bytes = view.buffers().map(|buffer| buffer.log_bytes()).sum();
        let value_file_bytes = view.value_file_bytes();
        Stats {
            latest_ts: self.latest_ts(),
            durable_ts: self.durable_ts(),
            oldest_ts: self.oldest_ts(),
            horizon: readers.horizon,
            watermark,
            watermark_holder: holder
                .filter(|_| watermark < readers.retention_horizon)
                .unwrap_or(WatermarkHolder::Retention),
            future_dated_by: engine.future_dated_by(),
            retention: manifest.retention,
            strategy: manifest.strategy,
            expiry_commits: !manifest.no_expiry_commits,
            failure: engine.failure().map(|error| error.to_string()),
            versions: keyspaces.iter().map(|keyspace| keyspace.versions).sum(),
            range_deletes: keyspaces.iter().map(|keyspace| keyspace.range_deletes).sum(),
            disk_bytes: wal_bytes + value_file_bytes + manifest.table_bytes(),
            wal_bytes,
            value_file_bytes,
            value_bytes_written: engine.value_bytes_written(),
            memtable_bytes: view.buffers().map(|buffer| buffer.memory_bytes() as u64).sum(),
            cache_bytes: engine.cache().bytes(),
            levels,
            history,
            keyspaces,
            open_transactions: readers.transactions as u64,
            open_readers: readers.readers as u64,
            oldest_reader,
            commits: metrics.commits.get(),
            conflicts: metrics.conflicts.get(),
            lock_waits: metrics.lock_waits.get(),
            deadlocks: metrics.deadlocks.get(),
            stall_time: metrics.stall_time.duration(),
            wal_bytes_written: metrics.wal_bytes_written.get(),
            wal_syncs: metrics.wal_syncs.get(),
            flushes: metrics.flushes.get(),
            flush_bytes_written: metrics.flush_bytes_written.get(),
            compactions: metrics.compactions.get(),
            compaction_bytes_read: metrics.compaction_bytes_read.get(),
            compaction_bytes_written: metrics.compaction_bytes_written.get(),
            compaction_time: metrics.compaction_time.duration(),
            versions_dropped: metrics.versions_dropped.get(),
            cache_misses: engine.cache().misses.get(),
        }
    }

    /// Estimates how much is live data, history and garbage. It reads a few blocks of every table.
    pub fn space(&self) -> Result<Space> {
        let shares = self.engine.sample_space()?;
        Ok(Space {
            live_bytes: shares.live,
            history_bytes: shares.history + shares.movable,
            garbage_bytes: shares.garbage,
        })
    }
}

impl Keyspace {
    /// What it holds, from memory.
    pub fn stats(&self) -> Result<KeyspaceStats> {
        let view = self.engine.view();
        self.state.check_alive()?;
        Ok(view.with_tree(&self.state, |tree| KeyspaceStats::of(&view, tree)))
    }
}

/// Those of the levels, and of history.
fn level_stats<'a>(runs: impl IntoIterator<Item = &'a Run>) -> (Vec<LevelStats>, LevelStats) {
    let mut stats: Vec<_> =
        (0..=HISTORY_LEVEL).map(|level| LevelStats { level, ..LevelStats::default() }).collect();
    for run in runs {
        let level = &mut stats[usize::from(run.slot.level)];
        level.runs += 1;
        level.tables += run.tables().len() as u64;
        level.bytes += run.bytes;
        level.versions += run.versions;
    }
    let history = stats.pop().unwrap_or_default();
    // So that the levels add up to all tables.
    if let Some(last) = stats.last_mut() {
        last.tables += history.tables;
        last.bytes += history.bytes;
        last.versions += history.versions;
    }
    (stats, history)
}
