//! Pointers from a segment straight to its cached blocks.
//!
//! The hash table of a large cache does not fit the processor's caches, so a lookup in it waits for memory
//! three times before it has the block. A shortcut waits once.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

use super::block::touch_keys;

#[derive(Default)]
pub(super) struct Shortcut {
    block: RwLock<Option<Arc<[u8]>>>,
    /// The cache does not see these hits. Once it has had this many misses, it has to be told of one.
    report_at: AtomicU64,
}

impl Shortcut {
    #[inline]
    pub(super) fn get(&self) -> Option<Arc<[u8]>> {
        // Counting the reference would wait for the first line before the others are asked for.
        self.block.read().as_ref().inspect(|block| touch_keys(block)).cloned()
    }

    /// Whether the cache has to be told of this hit. If so, the next `interval` misses need no other.
    #[inline]
    pub(super) fn take_report(&self, misses: u64, interval: u64) -> bool {
        let is_due = self.report_at.load(Relaxed) <= misses;
        if is_due {
            self.report_at.store(misses + interval, Relaxed);
        }
        is_due
    }
}

/// A block in the cache, which takes its shortcut with it when it leaves.
pub(super) struct LinkedBlock {
    pub data: Arc<[u8]>,
    shortcuts: Arc<[Shortcut]>,
    number: usize,
}

impl LinkedBlock {
    pub(super) fn new(data: Arc<[u8]>, shortcuts: &Arc<[Shortcut]>, number: usize) -> Arc<Self> {
        Arc::new(Self { data, shortcuts: shortcuts.clone(), number })
    }

    /// To be called once it is in the cache, since the item that it replaces there clears the shortcut.
    pub(super) fn link(&self) {
        let shortcut = &self.shortcuts[self.number];
        shortcut.report_at.store(0, Relaxed);
        *shortcut.block.write() = Some(self.data.clone());
    }
}

impl Drop for LinkedBlock {
    fn drop(&mut self) {
        *self.shortcuts[self.number].block.write() = None;
    }
}
