//! One state of the tree, and lookups in it.

use std::sync::Arc;

use bytes::Bytes;

use super::RangeDeletes;
use crate::base::error::Result;
use crate::base::key::{Entry, Stamp, Timestamp};
use crate::base::range::KeyRange;
use crate::iter::{Leaf, Merge, RunCursor};
use crate::manifest::{Manifest, PinRecord};
use crate::memtable::{ChunkCursor, ListCursor, Memtable};
use crate::table::ReadPlan;
use crate::util::filter::HashedKey;
use crate::util::search::bisect;

/// Stored versions in order, visible or not.
pub(crate) type Versions = Merge<Leaf>;

/// It holds every commit that was published before it was loaded.
#[derive(Clone)]
pub(crate) struct View {
    pub active: Memtable,
    pub frozen: Option<Frozen>,
    pub manifest: Arc<Manifest>,
    /// The manifest's pins, by timestamp and then by name.
    pub pins: Arc<[(PinRecord, String)]>,
    /// All of them, flushed or not.
    pub range_deletes: RangeDeletes,
}

/// A full memtable that waits for its flush.
#[derive(Clone)]
pub(crate) struct Frozen {
    pub memtable: Memtable,
    /// The last timestamp and time that it covers.
    pub last: Stamp,
    /// The number of the first log that holds later commits.
    pub next_log: u64,
}

/// The write that decides a key at some timestamp.
pub(crate) struct Version {
    pub ts: Timestamp,
    pub value: Option<Bytes>,
    pub by_range_delete: bool,
}

impl View {
    /// Newest first.
    #[inline]
    pub(crate) fn memtables(&self) -> impl DoubleEndedIterator<Item = &Memtable> {
        std::iter::once(&self.active).chain(self.frozen.as_ref().map(|frozen| &frozen.memtable))
    }

    pub(crate) fn pin_at(&self, ts: Timestamp) -> Option<&(PinRecord, String)> {
        let first = bisect(0..self.pins.len(), |i| self.pins[i].0.ts < ts);
        self.pins.get(first).filter(|(pin, _)| pin.ts == ts)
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
        for run in self.manifest.levels.runs() {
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
            self.manifest.levels.runs().iter().filter(|run| plan.wants(run.min_ts, run.max_ts));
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
