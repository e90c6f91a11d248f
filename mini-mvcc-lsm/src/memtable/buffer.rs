//! What the memtables of all keyspaces have in common between two flushes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::Memtable;
use crate::base::key::{Stamp, Timestamp};
use crate::base::message::Message;

/// A smaller list takes inserts a little faster, but is sealed so often that the pause shows in the
/// 99.9th percentile of writes.
const MOST_LIST_BYTES: usize = 1 << 20;
const LEAST_LIST_BYTES: usize = 256;
/// A list takes more memory than it is charged for, so only this many memtables start with a large one.
const LARGE_LISTS: usize = 4;
/// Counted for each commit, so that empty ones also fill the buffer and its log stays bounded.
const COMMIT_OVERHEAD: usize = 16;
/// What a message takes in memory, on top of its text.
const MESSAGE_OVERHEAD: usize = 64;
/// So many bytes in value files count as one. They take no memory, but a recovery may have to check
/// them, and none is freed before its flush.
const VALUE_BYTES_PER_BYTE: u64 = 4;

/// The write buffer: the commits of one log. Its memtables share one budget, and are frozen and
/// flushed together, so no keyspace keeps a log alive by itself.
pub(crate) struct WriteBuffer {
    pub(super) list_bytes: usize,
    pub(super) bytes: AtomicUsize,
    log_bytes: AtomicU64,
    value_bytes: AtomicU64,
    memtables: AtomicUsize,
    /// The first commit, and the first of each later millisecond.
    marks: Mutex<Vec<Stamp>>,
    /// Oldest first.
    messages: Mutex<Vec<(Timestamp, Message)>>,
}

impl WriteBuffer {
    pub(crate) fn new(budget: usize) -> Self {
        let list_bytes = (budget / 64).clamp(LEAST_LIST_BYTES, MOST_LIST_BYTES);
        let (bytes, log_bytes, value_bytes, memtables, marks, messages) = Default::default();
        Self { list_bytes, bytes, log_bytes, value_bytes, memtables, marks, messages }
    }

    /// For a keyspace's first write.
    pub(crate) fn new_memtable(&self) -> Memtable {
        let is_early = self.memtables.fetch_add(1, Relaxed) < LARGE_LISTS;
        let list_bytes = if is_early { self.list_bytes } else { self.list_bytes / 64 };
        Memtable::new(list_bytes.max(LEAST_LIST_BYTES))
    }

    #[inline]
    pub(crate) fn note_commit(&self, stamp: Stamp, log_bytes: u64) {
        self.bytes.fetch_add(COMMIT_OVERHEAD, Relaxed);
        self.log_bytes.fetch_add(log_bytes, Relaxed);
        let mut marks = self.marks.lock();
        if marks.last().is_none_or(|last| last.time != stamp.time) {
            marks.push(stamp);
        }
    }

    pub(crate) fn note_message(&self, ts: Timestamp, message: &Message) {
        self.bytes.fetch_add(message.len() + MESSAGE_OVERHEAD, Relaxed);
        self.messages.lock().push((ts, message.clone()));
    }

    pub(crate) fn message_of(&self, ts: Timestamp) -> Option<Message> {
        let messages = self.messages.lock();
        messages.binary_search_by_key(&ts, |(ts, _)| *ts).ok().map(|at| messages[at].1.clone())
    }

    /// Oldest first.
    pub(crate) fn messages(&self) -> Vec<(Timestamp, Message)> {
        self.messages.lock().clone()
    }

    pub(super) fn note_values(&self, bytes: u64) {
        self.value_bytes.fetch_add(bytes, Relaxed);
    }

    /// The size of its commits' values in value files.
    pub(crate) fn value_bytes(&self) -> u64 {
        self.value_bytes.load(Relaxed)
    }

    /// How much of its budget is used.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.memory_bytes().saturating_add(Self::charge_for_values(self.value_bytes.load(Relaxed)))
    }

    #[inline]
    pub(crate) fn charge_for_values(bytes: u64) -> usize {
        (bytes / VALUE_BYTES_PER_BYTE).try_into().unwrap_or(usize::MAX)
    }

    #[inline]
    pub(crate) fn memory_bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// The size of its commits in the log.
    pub(crate) fn log_bytes(&self) -> u64 {
        self.log_bytes.load(Relaxed)
    }

    /// Reads the commits that begin a new millisecond, oldest first. Writers wait meanwhile.
    pub(crate) fn with_marks<T>(&self, read: impl FnOnce(&[Stamp]) -> T) -> T {
        read(&self.marks.lock())
    }
}
