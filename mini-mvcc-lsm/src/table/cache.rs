//! Decoded blocks, segments and large values, bounded in bytes.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, Weighter};

use super::index::Segment;
use super::shortcut::LinkedBlock;
use crate::util::metrics::Counter;
use crate::value::ValueCache;

/// A file's serial, and an offset in the file.
pub(super) type Address = (u64, u64);

/// What the cache and the allocator spend on an item, on top of its bytes.
const ITEM_OVERHEAD: usize = 112;
const MOST_SHARDS: usize = 256;
/// The hash table of a smaller cache stays close to the processor, so shortcuts would only take room.
const LEAST_BYTES_FOR_SHORTCUTS: usize = 32 << 20;
/// A block that is hit through its shortcut is reported this often while the whole cache is replaced.
const REPORTS_PER_TURNOVER: usize = 16;

#[derive(Clone)]
pub(super) enum Cached {
    Block(Arc<[u8]>),
    LinkedBlock(Arc<LinkedBlock>),
    Segment(Arc<Segment>),
    Value(Bytes),
}

#[derive(Clone)]
pub(super) struct ByBytes;

impl Weighter<Address, Cached> for ByBytes {
    fn weight(&self, _: &Address, item: &Cached) -> u64 {
        let bytes = match item {
            Cached::Block(block) => block.len(),
            Cached::LinkedBlock(block) => block.data.len() + 2 * size_of::<LinkedBlock>(),
            Cached::Segment(segment) => segment.bytes(),
            Cached::Value(value) => value.len(),
        };
        (bytes + ITEM_OVERHEAD) as u64
    }
}

pub(crate) struct BlockCache {
    pub(super) items: Cache<Address, Cached, ByBytes>,
    /// The serials of dropped files that may still have items here.
    pub(super) dropped: Mutex<Vec<u64>>,
    pub misses: Counter,
    /// A cursor that has read this much of a table in order adds no more of it.
    pub(super) most_scanned_bytes: u64,
    pub(super) uses_shortcuts: bool,
    /// In misses.
    pub(super) report_interval: u64,
}

impl BlockCache {
    pub(crate) fn new(bytes: usize, block_bytes: usize) -> Self {
        let expected_items = (bytes / 4096).clamp(1, 1 << 28);
        #[expect(clippy::expect_used, reason = "building fails only without a capacity")]
        let options = OptionsBuilder::new()
            .shards(shards_for(bytes))
            .estimated_items_capacity(expected_items)
            .weight_capacity(bytes.min(usize::MAX / 2) as u64)
            .build()
            .expect("the capacity is set");
        let items = Cache::with_options(options, ByBytes, Default::default(), Default::default());
        Self {
            items,
            dropped: Mutex::default(),
            misses: Counter::default(),
            most_scanned_bytes: bytes as u64 / 2,
            uses_shortcuts: bytes >= LEAST_BYTES_FOR_SHORTCUTS,
            report_interval: (bytes / block_bytes.max(1) / REPORTS_PER_TURNOVER) as u64,
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.items.weight()
    }

    /// Evicts what belongs to dropped files.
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

impl ValueCache for BlockCache {
    fn get(&self, address: Address) -> Option<Bytes> {
        match self.items.get(&address)? {
            Cached::Value(value) => Some(value),
            _ => None,
        }
    }

    fn insert(&self, address: Address, value: Bytes) {
        self.misses.add(1);
        self.items.insert(address, Cached::Value(value));
    }

    fn forget(&self, serial: u64) {
        self.dropped.lock().push(serial);
    }
}

/// Each shard has a lock of its own, and refuses an item that would all but fill it. So readers want
/// many shards, and large values want large ones. Both grow with the square root of the capacity: 256
/// MiB make 16 shards of 16 MiB. The number of cores has no say, so every machine caches the same items.
fn shards_for(bytes: usize) -> usize {
    1 << (bytes >> 20).isqrt().clamp(1, MOST_SHARDS).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::shortcut::Shortcut;

    const MIB: usize = 1 << 20;

    fn keeps(cache_bytes: usize, block_bytes: usize) -> bool {
        let cache = BlockCache::new(cache_bytes, block_bytes);
        cache.items.insert((1, 0), Cached::Block(vec![0; block_bytes].into()));
        assert!(cache.bytes() <= cache_bytes as u64);
        cache.items.get(&(1, 0)).is_some()
    }

    #[test]
    fn the_capacity_alone_decides_which_blocks_can_be_cached() {
        for (capacity, shards) in [(MIB, 1), (8 * MIB, 2), (16 * MIB, 4), (256 * MIB, 16)] {
            let shard = capacity / shards;
            assert!(keeps(capacity, shard / 100 * 96), "{capacity}");
            assert!(!keeps(capacity, shard), "{capacity}");
        }
        assert!(!keeps(0, 1));
    }

    #[test]
    fn a_shortcut_lasts_as_long_as_its_block_is_cached() {
        let cache = BlockCache::new(MIB, 4096);
        let shortcuts: Arc<[Shortcut]> = (0..1000).map(|_| Shortcut::default()).collect();
        for number in (0..1000).chain([999]) {
            let block = LinkedBlock::new(vec![0; 4096].into(), &shortcuts, number);
            cache.items.insert((1, number as u64), Cached::LinkedBlock(block.clone()));
            block.link();
        }
        let linked = || (0..1000).filter(|&n| shortcuts[n as usize].get().is_some());
        assert!(linked().eq((0..1000).filter(|&n| cache.items.contains_key(&(1, n)))));
        assert!((200..256).contains(&linked().count()));
        cache.clear();
        assert_eq!(linked().count(), 0);
    }

    #[test]
    fn larger_caches_have_more_locks_for_readers_to_spread_over() {
        for (capacity, shards) in [(0, 1), (64 * MIB, 8), (1024 * MIB, 32), (usize::MAX, 256)] {
            assert_eq!(BlockCache::new(capacity, 4096).items.num_shards(), shards, "{capacity}");
        }
    }
}
