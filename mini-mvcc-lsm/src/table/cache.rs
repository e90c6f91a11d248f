//! Decoded blocks and segments, bounded in bytes.

use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::index::Segment;
use crate::metrics::Counter;

/// A file's serial, and an offset in the file.
pub(super) type Address = (u64, u64);

/// What the cache and the allocator spend on an item, on top of its bytes.
const ITEM_OVERHEAD: usize = 112;

#[derive(Clone)]
pub(super) enum Cached {
    Block(Arc<[u8]>),
    Segment(Arc<Segment>),
}

#[derive(Clone)]
pub(super) struct ByBytes;

impl Weighter<Address, Cached> for ByBytes {
    fn weight(&self, _: &Address, item: &Cached) -> u64 {
        let bytes = match item {
            Cached::Block(block) => block.len(),
            Cached::Segment(segment) => segment.bytes(),
        };
        (bytes + ITEM_OVERHEAD) as u64
    }
}

pub(crate) struct BlockCache {
    pub(super) items: Cache<Address, Cached, ByBytes>,
    /// The serials of dropped tables that may still have items here.
    pub(super) dropped: Mutex<Vec<u64>>,
    pub misses: Counter,
}

impl BlockCache {
    pub(crate) fn new(bytes: usize) -> Self {
        let expected_items = (bytes / 4096).clamp(1, 1 << 28);
        let items = Cache::with_weighter(expected_items, bytes.min(usize::MAX / 2) as u64, ByBytes);
        Self { items, dropped: Mutex::default(), misses: Counter::default() }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.items.weight()
    }

    /// Evicts what belongs to dropped tables.
    pub(crate) fn sweep(&self) {
        let mut dropped = std::mem::take(&mut *self.dropped.lock());
        if !dropped.is_empty() {
            dropped.sort_unstable();
            self.items.retain(|(serial, _), _| dropped.binary_search(serial).is_err());
        }
    }

    pub(crate) fn clear(&self) {
        self.items.clear();
    }
}
