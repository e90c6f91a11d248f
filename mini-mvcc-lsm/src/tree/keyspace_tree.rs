//! What one keyspace holds, and lookups in it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use bytes::Bytes;

use super::RangeDeletes;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::{KeyspaceId, KeyspaceState};
use crate::base::range::KeyRange;
use crate::iter::{Leaf, Merge, RunCursor};
use crate::manifest::KeyspaceRecord;
use crate::memtable::{ChunkCursor, ListCursor, Memtable};
use crate::table::ReadPlan;
use crate::util::filter::HashedKey;

/// Stored versions in order, visible or not.
pub(crate) type Versions = Merge<Leaf>;

/// The LSM tree of one keyspace, as it stands in one [`View`](super::View).
#[derive(Clone)]
pub(crate) struct Tree {
    pub keyspace: Arc<KeyspaceState>,
    pub record: Arc<KeyspaceRecord>,
    /// Its part of the active write buffer, once it has been written to.
    pub active: Option<Memtable>,
    pub frozen: Option<Memtable>,
    /// All of them, flushed or not.
    pub range_deletes: RangeDeletes,
    /// How many of its range deletes jobs have paid to have judged.
    pub prune_credit: Arc<AtomicUsize>,
}

/// The write that decides a key at some timestamp.
pub(crate) struct Version {
    pub ts: Timestamp,
    pub value: Option<Bytes>,
    pub by_range_delete: bool,
}

impl Tree {
    pub(crate) fn empty(keyspace: Arc<KeyspaceState>) -> Self {
        let (record, range_deletes, prune_credit) = Default::default();
        Self { keyspace, record, active: None, frozen: None, range_deletes, prune_credit }
    }

    #[inline]
    pub(crate) fn id(&self) -> KeyspaceId {
        self.keyspace.id
    }

    /// Newest first.
    #[inline]
    pub(crate) fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        self.active.iter().chain(&self.frozen)
    }

    /// The value of `key` at `ts`. It is a copy, and keeps no block or chunk alive.
    #[inline]
    pub(crate) fn get(&self, key: &[u8], ts: Timestamp) -> Result<Option<Bytes>> {
        let read = |entry: Entry<'_>| {
            entry
                .live_value()
                .filter(|_| !self.range_deletes.hides(entry.position(), ts))
                .map(Bytes::copy_from_slice)
        };
        Ok(self.find(&HashedKey::new(key), ts, 0, read)?.flatten())
    }

    /// The newest put or delete of `key` at or below `ts`, hidden by a range delete or not.
    pub(crate) fn point_at(&self, key: &HashedKey<'_>, ts: Timestamp) -> Result<Option<Version>> {
        let read = |entry: Entry<'_>| Version {
            ts: entry.ts,
            value: entry.live_value().map(Bytes::copy_from_slice),
            by_range_delete: false,
        };
        self.find(key, ts, 0, read)
    }

    pub(crate) fn version_at(&self, key: &HashedKey<'_>, ts: Timestamp) -> Result<Option<Version>> {
        let point = self.point_at(key, ts)?;
        let after = point.as_ref().map_or(0, |point| point.ts);
        let range_delete = self.range_deletes.newest_over(key.bytes, after, ts);
        Ok(range_delete.map(|ts| Version { ts, value: None, by_range_delete: true }).or(point))
    }

    /// The timestamp of the last write to `key` at or below `ts`, if that is above `after`. Only what
    /// is newer than `after` is searched, so for a recent `after` this never leaves memory.
    pub(crate) fn last_write(
        &self,
        key: &[u8],
        after: Timestamp,
        ts: Timestamp,
    ) -> Result<Option<Timestamp>> {
        let point =
            self.find(&HashedKey::new(key), ts, after, |entry| entry.ts)?.filter(|&ts| ts > after);
        Ok(point.max(self.range_deletes.newest_over(key, after, ts)))
    }

    /// The value of `key` at `ts`, if it has been written since `after`. It searches as
    /// [`last_write`](Self::last_write) does.
    pub(crate) fn get_if_written(
        &self,
        key: &[u8],
        after: Timestamp,
        ts: Timestamp,
    ) -> Result<Option<Option<Bytes>>> {
        let read = |entry: Entry<'_>| {
            (entry.ts > after).then(|| (entry.ts, entry.live_value().map(Bytes::copy_from_slice)))
        };
        let point = self.find(&HashedKey::new(key), ts, after, read)?.flatten();
        let deleted =
            self.range_deletes.newest_over(key, point.as_ref().map_or(after, |point| point.0), ts);
        Ok(deleted.map(|_| None).or(point.map(|point| point.1)))
    }

    /// Reads the newest put or delete of `key` at or below `ts`, passing over whatever holds nothing
    /// above `after`.
    #[inline]
    fn find<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        after: Timestamp,
        read: impl Fn(Entry<'_>) -> T,
    ) -> Result<Option<T>> {
        if let Some(found) =
            self.memtables().find_map(|memtable| memtable.get(key, ts, after, &read))
        {
            return Ok(Some(found));
        }
        for run in self.record.levels.runs() {
            if run.max_ts > after
                && let Some(table) =
                    run.table_for(key.bytes).filter(|table| table.meta.max_ts > after)
                && let Some(found) = table.get(key, ts, &read)?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// At least the versions in `range` that the plan asks for.
    pub(crate) fn versions(&self, range: &KeyRange, plan: ReadPlan) -> Versions {
        let runs =
            self.record.levels.runs().iter().filter(|run| plan.wants(run.min_ts, run.max_ts));
        let runs = runs.map(|run| Leaf::Run(RunCursor::new(run.sorted.clone(), range, plan)));
        Merge::new(
            self.memtables()
                .flat_map(|memtable| memtable_sources(memtable, plan.after, plan.until))
                .chain(runs)
                .collect(),
        )
    }
}

/// The parts of a memtable that hold versions above `after` and at or below `ts`.
pub(crate) fn memtable_sources(
    memtable: &Memtable,
    after: Timestamp,
    ts: Timestamp,
) -> impl Iterator<Item = Leaf> {
    let live = (memtable.live.max_ts() > after)
        .then(|| Leaf::List(ListCursor::over(memtable.live.clone())));
    let chunks =
        memtable.chunks.iter().filter(move |chunk| chunk.min_ts <= ts && chunk.max_ts > after);
    live.into_iter()
        .chain(chunks.map(move |chunk| Leaf::Chunk(ChunkCursor::new(chunk.clone(), after))))
}
