//! Recent writes, in memory.
//!
//! One large skiplist is slow: every insert misses the cache a dozen times. So the live [`List`] is
//! kept small, and is sealed into a flat, filtered [`Chunk`] whenever it fills.

mod buffer;
mod chunk;
mod hash_index;
mod list;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

pub(crate) use buffer::WriteBuffer;
pub(crate) use chunk::{Chunk, ChunkBuilder, ChunkCursor};
pub(crate) use list::{List, ListCursor};

use crate::base::deadline::Deadlines;
use crate::base::entry::Entry;
use crate::base::key::Timestamp;
use crate::batch::Writes;
use crate::util::filter::HashedKey;
use crate::value::Uses;

/// What a version takes in a chunk, on top of its key and value.
const VERSION_OVERHEAD: usize = 36;

/// The parts of one keyspace's memtable at one moment. Clones share the live list and the tally.
#[derive(Clone)]
pub(crate) struct Memtable {
    pub live: Arc<List>,
    /// Newest first. No two parts overlap in time.
    pub chunks: Vec<Arc<Chunk>>,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Tally {
    bytes: AtomicUsize,
    versions: AtomicU64,
    deadlines: Mutex<Deadlines>,
    values: RwLock<Uses>,
    /// What scans have spent on chunks since they last earned a merge, in bytes of merging.
    scan_credit: AtomicUsize,
}

impl Memtable {
    fn new(list_bytes: usize) -> Self {
        Self { live: Arc::new(List::new(list_bytes)), chunks: Vec::new(), tally: Arc::default() }
    }

    /// Adds a commit. One thread at a time may call this, always on the latest parts. If the parts
    /// have to change, it returns the chunks that replace the live list, newest first.
    #[inline]
    pub(crate) fn insert(
        &self,
        ts: Timestamp,
        writes: &Writes,
        buffer: &WriteBuffer,
    ) -> Option<Vec<Arc<Chunk>>> {
        let entries = writes.entries(ts);
        let point_bytes = writes.point_bytes() + entries.len() * VERSION_OVERHEAD;
        let range_bytes: usize = writes
            .ranges
            .iter()
            .map(|range| {
                range.start().len() + range.end().map_or(0, <[u8]>::len) + VERSION_OVERHEAD
            })
            .sum();
        buffer.bytes.fetch_add(point_bytes + range_bytes, Ordering::Relaxed);
        self.tally.bytes.fetch_add(point_bytes + range_bytes, Ordering::Relaxed);
        self.tally.versions.fetch_add(entries.len() as u64, Ordering::Relaxed);
        if !writes.values.is_empty() {
            self.tally.values.write().add_all(&writes.values);
            buffer.note_values(writes.values.bytes());
        }
        if writes.has_deadlines {
            let mut deadlines = self.tally.deadlines.lock();
            writes
                .entries(ts)
                .filter_map(|entry| entry.deadline())
                .for_each(|time| deadlines.include(time));
        }

        // A large batch is sorted already, and would gain nothing from the skiplist.
        let batch = if point_bytes >= (self.live.capacity / 16).max(256) {
            let mut chunk = ChunkBuilder::new(entries.len(), writes.point_bytes());
            entries.for_each(|entry| chunk.add(entry));
            chunk.finish(0)
        } else if self.live.insert(entries, point_bytes) {
            return None;
        } else {
            None
        };
        Some(batch.into_iter().chain(self.live.seal()).collect())
    }

    /// Replaces the live list with what [`insert`](Self::insert) made of it. A small list grows with
    /// the memtable.
    pub(crate) fn retire_live(&mut self, chunks: Vec<Arc<Chunk>>, buffer: &WriteBuffer) {
        if self.live.max_ts() > 0 {
            let capacity = self.live.capacity.max(self.bytes() / 4).min(buffer.list_bytes);
            self.live = Arc::new(List::new(capacity));
        }
        self.chunks.splice(..0, chunks);
    }

    /// Reads the newest version of `key` at or below `ts`. Parts with nothing above `after` are
    /// passed over.
    #[inline]
    pub(crate) fn get<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        after: Timestamp,
        read: &impl Fn(Entry<'_>) -> T,
    ) -> Option<T> {
        if self.live.max_ts() > after
            && let Some(found) = self.live.get(key, ts, read)
        {
            return Some(found);
        }
        self.chunks
            .iter()
            .take_while(|chunk| chunk.max_ts > after)
            .find_map(|chunk| chunk.get(key, ts))
            .map(read)
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.tally.bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn versions(&self) -> u64 {
        self.tally.versions.load(Ordering::Relaxed)
    }

    /// Commits wait while this is held.
    pub(crate) fn values(&self) -> RwLockReadGuard<'_, Uses> {
        self.tally.values.read()
    }

    pub(crate) fn deadlines(&self) -> Deadlines {
        *self.tally.deadlines.lock()
    }

    pub(crate) fn scan_credit(&self) -> &AtomicUsize {
        &self.tally.scan_credit
    }
}
