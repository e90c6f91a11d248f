//! Recent writes, in memory.
//!
//! One large skiplist is slow: every insert misses the cache a dozen times. So the live [`List`] is
//! kept small, and is sealed into a flat, filtered [`Chunk`] whenever it fills.

mod chunk;
mod hash_index;
mod list;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::Mutex;

pub(crate) use chunk::{Chunk, ChunkBuilder, ChunkCursor};
pub(crate) use list::{List, ListCursor};

use crate::base::key::{Entry, Stamp, Timestamp};
use crate::batch::Writes;
use crate::util::filter::HashedKey;

/// A smaller list takes inserts a little faster, but is sealed so often that the pause shows in the
/// 99.9th percentile of writes.
const MOST_LIST_BYTES: usize = 1 << 20;
/// What a version takes in a chunk, on top of its key and value.
const VERSION_OVERHEAD: usize = 36;
/// Counted for each commit, so that empty ones also fill the memtable and its log stays bounded.
const COMMIT_OVERHEAD: usize = 16;

/// The parts of a memtable at one moment. Clones share the live list and the tally.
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
    log_bytes: AtomicU64,
    /// The first commit, and the first of each later millisecond.
    marks: Mutex<Vec<Stamp>>,
}

impl Memtable {
    pub(crate) fn new(memtable_bytes: usize) -> Self {
        let live = List::new((memtable_bytes / 64).clamp(256, MOST_LIST_BYTES));
        Self { live: Arc::new(live), chunks: Vec::new(), tally: Arc::default() }
    }

    /// Adds a commit. One thread at a time may call this, always on the latest parts. If the parts
    /// have to change, it returns the chunks that replace the live list, newest first.
    pub(crate) fn insert(
        &self,
        stamp: Stamp,
        writes: &Writes,
        log_bytes: u64,
    ) -> Option<Vec<Arc<Chunk>>> {
        let entries = writes.entries(stamp.ts);
        let point_bytes = writes.point_bytes() + entries.len() * VERSION_OVERHEAD;
        let range_bytes: usize = writes
            .ranges
            .iter()
            .map(|range| {
                range.start().len() + range.end().map_or(0, <[u8]>::len) + VERSION_OVERHEAD
            })
            .sum();
        self.tally.bytes.fetch_add(point_bytes + range_bytes + COMMIT_OVERHEAD, Ordering::Relaxed);
        self.tally.versions.fetch_add(entries.len() as u64, Ordering::Relaxed);
        self.tally.log_bytes.fetch_add(log_bytes, Ordering::Relaxed);
        let mut marks = self.tally.marks.lock();
        if marks.last().is_none_or(|last| last.time != stamp.time) {
            marks.push(stamp);
        }
        drop(marks);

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

    /// Replaces the live list with what [`insert`](Self::insert) made of it.
    pub(crate) fn retire_live(&mut self, chunks: Vec<Arc<Chunk>>) {
        if self.live.max_ts() > 0 {
            self.live = Arc::new(List::new(self.live.capacity));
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

    /// The size of its commits in the log.
    pub(crate) fn log_bytes(&self) -> u64 {
        self.tally.log_bytes.load(Ordering::Relaxed)
    }

    /// Reads the commits that begin a new millisecond, oldest first. Writers wait meanwhile.
    pub(crate) fn with_marks<T>(&self, read: impl FnOnce(&[Stamp]) -> T) -> T {
        read(&self.tally.marks.lock())
    }
}
