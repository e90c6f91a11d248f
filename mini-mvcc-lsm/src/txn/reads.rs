//! What a transaction has read.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::batch::WriteSet;
use crate::commit::{ReadKey, Reads};
use crate::lock::{KeySet, lock_name, lock_range};
use crate::snapshot::{Consumed, Visited};

/// What [`ReadLog::unless_long`] calls long.
const MANY_READS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct ReadLog {
    keys: Vec<(KeyspaceId, ReadKey)>,
    /// Scans may outlive the call that opened them, so each reports its progress here.
    scans: Vec<(KeyspaceId, KeyRange, Arc<Mutex<Consumed>>)>,
    cursors: Vec<(KeyspaceId, Visited)>,
    /// Whether reads have been left out, so that any key may have been read.
    is_partial: bool,
}

impl ReadLog {
    /// Itself, for one more read, unless it is long already.
    #[inline]
    pub(super) fn unless_long(&mut self) -> Option<&mut Self> {
        self.is_partial |= self.keys.len() + self.scans.len() + self.cursors.len() >= MANY_READS;
        (!self.is_partial).then_some(self)
    }

    /// Has the updates of keys that were read conflict as puts do.
    pub(super) fn mark_updates(&mut self, writes: &mut WriteSet) {
        let reads = self.take();
        let keys = reads.keys.iter().map(|(keyspace, key)| lock_name(*keyspace, key));
        let ranges = reads.ranges.iter().map(|(keyspace, range)| lock_range(*keyspace, range));
        let read = KeySet::new(keys.collect(), ranges.collect());
        for (keyspace, writes) in &mut writes.parts {
            writes.note_reads(|key| self.is_partial || read.contains(&lock_name(*keyspace, key)));
        }
        self.put_back(reads);
    }

    pub(super) fn add_key(&mut self, keyspace: KeyspaceId, key: &[u8]) {
        // Dropping repeats before each growth bounds the log by the number of distinct keys.
        if self.keys.len() >= 64 && self.keys.len() == self.keys.capacity() {
            self.keys.sort_unstable();
            self.keys.dedup();
            self.keys.reserve(self.keys.len());
        }
        self.keys.push((keyspace, ReadKey::from_slice(key)));
    }

    pub(super) fn add_scan(
        &mut self,
        keyspace: KeyspaceId,
        range: KeyRange,
    ) -> Arc<Mutex<Consumed>> {
        let progress = Arc::default();
        self.scans.push((keyspace, range, Arc::clone(&progress)));
        progress
    }

    pub(super) fn add_cursor(&mut self, keyspace: KeyspaceId) -> Visited {
        let visited = Visited::default();
        self.cursors.push((keyspace, visited.clone()));
        visited
    }

    fn visited(&self) -> impl Iterator<Item = (KeyspaceId, KeyRange)> {
        self.cursors.iter().flat_map(|(keyspace, visited)| {
            visited.lock().clone().into_iter().map(|range| (*keyspace, range))
        })
    }

    pub(super) fn take(&mut self) -> Reads {
        let ranges = self.scans.iter().flat_map(|(keyspace, range, progress)| {
            progress.lock().ranges(range).into_iter().map(|range| (*keyspace, range))
        });
        Reads {
            ranges: ranges.chain(self.visited()).collect(),
            keys: std::mem::take(&mut self.keys),
        }
    }

    /// Undoes [`take`](Self::take).
    pub(super) fn put_back(&mut self, reads: Reads) {
        self.keys = reads.keys;
    }

    /// All that was read. A scan counts in full, since the next one may get further.
    pub(super) fn key_set(&self) -> KeySet {
        let keys = self.keys.iter().map(|(keyspace, key)| lock_name(*keyspace, key));
        let ranges = self.scans.iter().map(|(keyspace, range, _)| lock_range(*keyspace, range));
        let visited = self.visited().map(|(keyspace, range)| lock_range(keyspace, &range));
        KeySet::new(keys.collect(), ranges.chain(visited).collect())
    }
}
