//! The live skiplist.
//!
//! One thread inserts while any number read. Nothing is ever replaced or removed: each commit has a
//! new timestamp and one write for each key. Readers go by the published timestamp, whose release
//! and acquire also cover the relaxed stores here.

use std::cmp::Ordering;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use bytes::{Bytes, BytesMut};
use crossbeam_skiplist::SkipMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{Chunk, ChunkBuilder};
use crate::base::entry::{Entry, Kind};
use crate::base::error::Result;
use crate::base::key::{Position, Timestamp, compare_positions, first_of};
use crate::base::range::KeyRange;
use crate::base::source::Source;
use crate::util::filter::{HashedKey, pick};

/// Up to so many recent versions are found by their commits. For more, a walk costs little for each.
const MOST_LOOKED_UP: usize = 128;

type Node<'a> = crossbeam_skiplist::map::Entry<'a, StoredKey, (Kind, Bytes)>;

/// Short keys lie inside their node, which saves a cache miss for each comparison.
#[derive(PartialEq, Eq)]
struct StoredKey {
    key: SmallVec<[u8; 40]>,
    ts: Timestamp,
}

impl StoredKey {
    #[inline]
    fn new((key, ts): Position<'_>) -> Self {
        Self { key: SmallVec::from_slice(key), ts }
    }

    #[inline]
    fn position(&self) -> Position<'_> {
        (&self.key, self.ts)
    }
}

impl Ord for StoredKey {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        compare_positions(self.position(), other.position())
    }
}

impl PartialOrd for StoredKey {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Default)]
struct Arena {
    /// Values are cut from this, which is cheaper than an allocation for each.
    values: BytesMut,
    /// Every key again, in commit order.
    keys: Vec<u8>,
    /// For each of those, its timestamp and where it starts.
    log: Vec<(Timestamp, usize)>,
}

pub(crate) struct List {
    map: SkipMap<StoredKey, (Kind, Bytes)>,
    /// A Bloom filter that can be read while it is written: four bits of one word for each key.
    filter: Box<[AtomicU64]>,
    arena: Mutex<Arena>,
    pub(super) capacity: usize,
    bytes: AtomicUsize,
    max_ts: AtomicU64,
}

impl List {
    pub(super) fn new(capacity: usize) -> Self {
        let filter = (0..=capacity / 512).map(|_| AtomicU64::new(0)).collect();
        Self {
            map: SkipMap::new(),
            filter,
            arena: Mutex::default(),
            capacity,
            bytes: AtomicUsize::new(0),
            max_ts: AtomicU64::new(0),
        }
    }

    /// Inserts one commit's versions, and says whether there is room for more.
    pub(super) fn insert<'a>(
        &self,
        entries: impl Iterator<Item = Entry<'a>>,
        bytes: usize,
    ) -> bool {
        let Arena { values: arena, keys, log } = &mut *self.arena.lock();
        for entry in entries {
            if arena.capacity() < entry.value.len() {
                *arena = BytesMut::with_capacity(entry.value.len().max(self.capacity / 32));
            }
            arena.extend_from_slice(entry.value);
            log.push((entry.ts, keys.len()));
            keys.extend_from_slice(entry.key);
            let (word, bits) = self.filter_bits(&HashedKey::new(entry.key));
            word.store(word.load(Relaxed) | bits, Relaxed);
            self.max_ts.store(entry.ts, Relaxed);
            self.map.insert(StoredKey::new(entry.position()), (entry.kind, arena.split().freeze()));
        }
        self.bytes.fetch_add(bytes, Relaxed) + bytes < self.capacity
    }

    /// A flat copy of the versions in `range` that are above `after`, if so few are newer that this beats
    /// a walk.
    pub(crate) fn recent(&self, after: Timestamp, range: &KeyRange) -> Option<ChunkBuilder> {
        let arena = self.arena.lock();
        let first = arena.log.partition_point(|(ts, _)| *ts <= after);
        if arena.log.len() - first > MOST_LOOKED_UP.min(first) {
            return None;
        }
        let position = |at: usize| {
            let end = arena.log.get(at + 1).map_or(arena.keys.len(), |next| next.1);
            (&arena.keys[arena.log[at].1..end], arena.log[at].0)
        };
        let wanted = (first..arena.log.len()).map(position).filter(|(key, _)| range.contains(key));
        let mut wanted: Vec<_> = wanted.map(StoredKey::new).collect();
        drop(arena);
        wanted.sort_unstable();
        let mut chunk = ChunkBuilder::new(wanted.len(), 0);
        wanted
            .iter()
            .filter_map(|key| self.map.get(key))
            .for_each(|node| chunk.add(entry_of(&node)));
        Some(chunk)
    }

    /// A flat copy, unless it is empty.
    pub(super) fn seal(&self) -> Option<Arc<Chunk>> {
        let versions = self.map.len();
        let mut chunk = ChunkBuilder::new(
            versions,
            self.bytes.load(Relaxed) - versions * super::VERSION_OVERHEAD,
        );
        self.map.iter().for_each(|node| chunk.add(entry_of(&node)));
        chunk.finish(0)
    }

    #[inline]
    pub(super) fn get<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        read: impl FnOnce(Entry<'_>) -> T,
    ) -> Option<T> {
        let (word, bits) = self.filter_bits(key);
        if word.load(Relaxed) & bits != bits {
            return None;
        }
        let node = self.map.lower_bound(Bound::Included(&StoredKey::new((key.bytes, ts))))?;
        Some(entry_of(&node)).filter(|entry| entry.key == key.bytes).map(read)
    }

    /// 0 while it is empty.
    #[inline]
    pub(crate) fn max_ts(&self) -> Timestamp {
        self.max_ts.load(Relaxed)
    }

    #[inline]
    fn filter_bits(&self, key: &HashedKey<'_>) -> (&AtomicU64, u64) {
        let bits = (0..4).fold(0, |bits, i| bits | 1 << ((key.hash >> (6 * i)) & 63));
        (&self.filter[pick(key.hash, self.filter.len())], bits)
    }
}

#[inline]
fn entry_of<'a>(node: &'a Node<'_>) -> Entry<'a> {
    let ((key, ts), (kind, value)) = (node.key().position(), node.value());
    Entry { key, ts, kind: *kind, value }
}

#[ouroboros::self_referencing]
pub(crate) struct ListCursor {
    list: Arc<List>,
    #[borrows(list)]
    #[covariant]
    node: Option<Node<'this>>,
}

impl ListCursor {
    pub(crate) fn over(list: Arc<List>) -> Self {
        Self::new(list, |_| None)
    }
}

impl Source for ListCursor {
    #[inline]
    fn entry(&self) -> Option<Entry<'_>> {
        self.borrow_node().as_ref().map(entry_of)
    }

    fn seek(&mut self, target: Position<'_>) -> Result<()> {
        let target = StoredKey::new(target);
        self.with_mut(|this| *this.node = this.list.map.lower_bound(Bound::Included(&target)));
        Ok(())
    }

    fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        let end = end.map(|end| StoredKey::new(first_of(end)));
        self.with_mut(|this| {
            *this.node =
                this.list.map.upper_bound(end.as_ref().map_or(Bound::Unbounded, Bound::Excluded))
        });
        Ok(())
    }

    fn next(&mut self) -> Result<()> {
        self.with_node_mut(|node| *node = node.as_ref().and_then(Node::next));
        Ok(())
    }

    fn prev(&mut self) -> Result<()> {
        self.with_node_mut(|node| *node = node.as_ref().and_then(Node::prev));
        Ok(())
    }

    fn max_ts(&self) -> Timestamp {
        self.borrow_list().max_ts()
    }
}
