//! What one keyspace holds, and lookups in it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::RangeDeletes;
use crate::base::deadline::Deadlines;
use crate::base::entry::{Entry, Put, Stored};
use crate::base::error::Result;
use crate::base::key::{ReadAt, Timestamp};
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

    pub(crate) fn deadlines(&self) -> Deadlines {
        self.memtables()
            .map(Memtable::deadlines)
            .fold(self.record.levels.deadlines(), Deadlines::and)
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8], at: ReadAt) -> Result<Option<Put>> {
        self.visible(key, at)?.map(|stored| self.load(stored)).transpose()
    }

    /// The put that a reader sees for `key`.
    #[inline]
    pub(crate) fn visible(&self, key: &[u8], at: ReadAt) -> Result<Option<Stored>> {
        Ok(self.undeleted(key, at.ts)?.filter(|stored| stored.entry().has_value_at(at.time)))
    }

    /// The put that decides `key` at `ts`, expired or not.
    #[inline]
    pub(crate) fn undeleted(&self, key: &[u8], ts: Timestamp) -> Result<Option<Stored>> {
        let read = |entry: Entry<'_>| {
            (!entry.kind.is_tombstone() && !self.range_deletes.hides(entry.position(), ts))
                .then(|| Stored::from(entry))
        };
        let key = HashedKey::new(key);
        if let Some(found) = self.find_in_memory(&key, ts, 0, &read) {
            return Ok(found);
        }
        // Nothing in the stack is newer than a version of history and older than its end.
        if self.record.levels.history_until > ts {
            let in_force = |entry: Entry<'_>, until| (until > ts).then(|| read(entry));
            if let Some(found) =
                self.find_in_history(&key, ts, 0, ReadPlan::state_at(ts), in_force)?
            {
                return Ok(found);
            }
        }
        Ok(self.find_in_stack(&key, ts, 0, &read)?.flatten())
    }

    /// The newest put or tombstone of `key` at or below `ts`, hidden by a range delete or not.
    pub(crate) fn point_at(&self, key: &HashedKey<'_>, ts: Timestamp) -> Result<Option<Stored>> {
        self.find(key, ts, 0, |entry| Stored::from(entry))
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

    /// The put of `key` at `ts`, expired or not, if it has been written since `after`. It searches as
    /// [`last_write`](Self::last_write) does.
    pub(crate) fn get_if_written(
        &self,
        key: &[u8],
        after: Timestamp,
        ts: Timestamp,
    ) -> Result<Option<Option<Stored>>> {
        if after == 0 {
            return self.undeleted(key, ts).map(Some);
        }
        let read = |entry: Entry<'_>| (entry.ts > after).then(|| Stored::from(entry));
        let point = self.find(&HashedKey::new(key), ts, after, read)?.flatten();
        let since = point.as_ref().map_or(after, |point| point.ts);
        let deleted = self.range_deletes.newest_over(key, since, ts).map(|_| None);
        Ok(deleted.or(point.map(|point| (!point.kind.is_tombstone()).then_some(point))))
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
        if let Some(found) = self.find_in_memory(key, ts, after, &read) {
            return Ok(Some(found));
        }
        let stacked = self.find_in_stack(key, ts, after, &|entry| (entry.ts, read(entry)))?;
        let after = stacked.as_ref().map_or(after, |(found, _)| after.max(*found));
        let newer =
            self.find_in_history(key, ts, after, ReadPlan::CACHED, |entry, _| Some(read(entry)))?;
        Ok(newer.or(stacked.map(|(_, found)| found)))
    }

    #[inline]
    fn find_in_memory<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        after: Timestamp,
        read: &impl Fn(Entry<'_>) -> T,
    ) -> Option<T> {
        self.memtables().find_map(|memtable| memtable.get(key, ts, after, read))
    }

    #[inline]
    fn find_in_stack<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        after: Timestamp,
        read: &impl Fn(Entry<'_>) -> T,
    ) -> Result<Option<T>> {
        for run in self.record.levels.runs() {
            if run.max_ts > after
                && let Some(table) =
                    run.table_for(key.bytes).filter(|table| table.meta.max_ts > after)
                && let Some(found) = table.get(key, ts, read)?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The newest version above `after` and at or below `ts` that `read`, which is also told its end, takes.
    #[inline]
    fn find_in_history<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        mut after: Timestamp,
        plan: ReadPlan,
        read: impl Fn(Entry<'_>, Timestamp) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut newest = None;
        for run in self.record.levels.history() {
            let is_wanted =
                |min_ts, max_ts, until| min_ts <= ts && max_ts > after && plan.wants_history(until);
            let read = |entry: Entry<'_>, until: Option<_>| {
                Some(entry.ts).filter(|&ts| ts > after).zip(read(entry, until?))
            };
            if is_wanted(run.min_ts, run.max_ts, run.until)
                && let Some(table) = run.table_for(key.bytes)
                && is_wanted(table.meta.min_ts, table.meta.max_ts, table.meta.until)
                && let Some((found_ts, found)) = table.get_with_until(key, ts, read)?.flatten()
            {
                (after, newest) = (found_ts, Some(found));
            }
        }
        Ok(newest)
    }

    /// At least the versions in `range` that the plan asks for.
    pub(crate) fn versions(&self, range: &KeyRange, plan: ReadPlan) -> Versions {
        let runs = self.record.levels.all_runs().iter().filter(|run| {
            (!run.slot.is_history() || plan.wants_history(run.until))
                && plan.wants(run.min_ts, run.max_ts)
                && plan.wants_deadlines(|| run.deadlines)
        });
        let runs = runs.map(|run| Leaf::Run(RunCursor::new(run.sorted.clone(), range, plan)));
        Merge::new(
            self.memtables()
                .filter(|memtable| plan.wants_deadlines(|| memtable.deadlines()))
                .flat_map(|memtable| memtable_sources(memtable, range, plan))
                .chain(runs)
                .collect(),
        )
    }
}

/// The parts of a memtable that hold what `plan` asks for in `range`.
pub(crate) fn memtable_sources<'a>(
    memtable: &'a Memtable,
    range: &KeyRange,
    plan: ReadPlan,
) -> impl Iterator<Item = Leaf> + use<'a> {
    let ReadPlan { after, until, .. } = plan;
    let live = Some(&memtable.live).filter(|live| live.max_ts() > after).and_then(|live| {
        match (after > 0).then(|| live.recent(after, range)).flatten() {
            Some(recent) => recent.finish(0).map(|chunk| Leaf::Chunk(ChunkCursor::new(chunk))),
            None => Some(Leaf::List(ListCursor::over(live.clone()))),
        }
    });
    // A reader of a state passes over a key's newer versions by a seek.
    let last = if plan.is_state { Timestamp::MAX } else { until };
    let chunks = memtable.chunks.iter().filter(move |chunk| plan.wants(chunk.min_ts, chunk.max_ts));
    live.into_iter().chain(
        chunks.map(move |chunk| Leaf::Chunk(ChunkCursor::between(chunk.clone(), after, last))),
    )
}
