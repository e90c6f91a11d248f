//! Each piece of background work, as a call that any thread can make.
//!
//! Those that return a `bool` do one step, and say whether there was one to do.

use std::sync::Arc;

use crate::commit::Pipeline;
use crate::compaction::{Compactor, Workshop};
use crate::error::Result;
use crate::manifest::LAST_LEVEL;

pub(crate) struct Jobs {
    pub(super) shop: Workshop,
    pipeline: Arc<Pipeline>,
    pub compactor: Compactor,
}

impl Jobs {
    pub(crate) fn new(shop: Workshop, pipeline: Arc<Pipeline>) -> Self {
        Self { compactor: Compactor::new(shop.clone()), shop, pipeline }
    }

    pub(crate) fn flush(&self) -> Result<()> {
        self.pipeline.flush()?;
        self.purge().map(drop)
    }

    pub(crate) fn compact_all(&self) -> Result<()> {
        self.flush()?;
        self.compactor.compact_all()?;
        self.purge().map(drop)
    }

    pub(crate) fn settle(&self) -> Result<()> {
        while self.flush_frozen()? || self.compactor.compact_due()? {}
        self.purge().map(drop)
    }

    pub(crate) fn reclaim(&self) -> Result<()> {
        self.free(&self.find_garbage()?)?;
        self.purge().map(drop)
    }

    pub(crate) fn resume(&self) -> Result<()> {
        self.shop.health.check_open()?;
        self.purge()?;
        self.pipeline.resume()?;
        self.shop.signals.raise_all();
        self.purge().map(drop)
    }

    #[cfg(feature = "testing")]
    pub(crate) fn step(&self) -> Result<bool> {
        Ok(self.flush_frozen()?
            || self.tidy()?
            || self.compactor.compact_due()?
            || self.free(&self.find_garbage()?)?)
    }

    pub(super) fn flush_frozen(&self) -> Result<bool> {
        self.shop.health.check_writable()?;
        self.pipeline.flusher.flush_frozen()
    }

    /// The small chores. Purging goes on while writes are stopped: it may be what frees the disk.
    pub(super) fn tidy(&self) -> Result<bool> {
        let shop = &self.shop;
        let purged = self.purge()?;
        shop.health.check_writable()?;
        let needs_log = shop.tree.view().active.bytes() >= shop.sizes.memtable / 2;
        shop.health.guard(|| {
            Ok(needs_log && self.pipeline.logs.prepare()? || shop.tree.merge_chunks()? || purged)
        })
    }

    pub(crate) fn purge(&self) -> Result<bool> {
        self.pipeline.release_previous_log();
        self.shop.tables.cache.sweep();
        self.shop.health.guard(|| self.shop.tables.dir.purge())
    }

    pub(super) fn find_garbage(&self) -> Result<Vec<u64>> {
        self.shop.health.check_writable()?;
        self.shop.health.guard(|| self.compactor.find_garbage())
    }

    /// Compacts these tables, by number, with whatever has made them garbage.
    pub(super) fn free(&self, tables: &[u64]) -> Result<bool> {
        if tables.is_empty() {
            return Ok(false);
        }
        self.pipeline.flush()?;
        for &table in tables {
            // A table is at most one step from each level above it. New flushes could keep it going.
            for _ in 0..=LAST_LEVEL {
                if !self.compactor.step_towards_freeing(table)? {
                    break;
                }
            }
            self.compactor.compact_due()?;
        }
        Ok(true)
    }
}
