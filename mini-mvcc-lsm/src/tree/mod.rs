//! The tree: memtables, tables and range deletes, as one immutable [`View`] at a time.
//!
//! Readers load the current view without a lock. Each change swaps in an edited copy, under a mutex
//! that is never held during I/O. The one thing that changes in place is the live skiplist.

mod catalog;
mod range_deletes;
mod range_set;
mod rows;
mod times;
mod view;

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

pub(crate) use catalog::Catalog;
pub(crate) use range_deletes::RangeDeletes;
pub(crate) use range_set::RangeDelete;
pub(crate) use rows::Rows;
pub(crate) use times::{append_times, drop_old_times};
pub(crate) use view::{Frozen, Versions, View, memtable_sources};

use crate::batch::Writes;
use crate::error::Result;
use crate::iter::Merge;
use crate::key::Stamp;
use crate::manifest::Manifest;
use crate::memtable::{Chunk, ChunkBuilder, ChunkCursor, Memtable};

/// How many chunks of one generation are merged into one of the next.
const CHUNKS_PER_MERGE: usize = 8;

pub(crate) struct Tree {
    view: ArcSwap<View>,
    editing: Mutex<()>,
    memtable_bytes: usize,
}

impl Tree {
    pub(crate) fn new(
        manifest: Manifest,
        range_deletes: RangeDeletes,
        memtable_bytes: usize,
    ) -> Self {
        let view = View {
            active: Memtable::new(memtable_bytes),
            frozen: None,
            manifest: Arc::new(manifest),
            range_deletes,
        };
        Self { view: ArcSwap::from_pointee(view), editing: Mutex::new(()), memtable_bytes }
    }

    /// The current view, for a short while.
    #[inline]
    pub(crate) fn view(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    /// The current view, to keep.
    pub(crate) fn view_owned(&self) -> Arc<View> {
        self.view.load_full()
    }

    /// Adds a commit, and says whether that made a new chunk. Only one thread at a time may call this
    /// or [`freeze`](Self::freeze).
    pub(crate) fn apply(&self, stamp: Stamp, writes: &Writes, log_bytes: u64) -> bool {
        let view = self.view();
        let chunks = view.active.insert(stamp, writes, log_bytes);
        let sealed = chunks.is_some();
        if sealed || !writes.ranges.is_empty() {
            self.edit(|view| {
                view.range_deletes.add(stamp.ts, &writes.ranges);
                if let Some(chunks) = chunks {
                    view.active.retire_live(chunks);
                }
            });
        }
        sealed
    }

    /// Sets the memtable aside to be flushed, and starts an empty one. None may be frozen already.
    pub(crate) fn freeze(&self, last: Stamp, next_log: u64) {
        self.edit(|view| {
            let memtable = std::mem::replace(&mut view.active, Memtable::new(self.memtable_bytes));
            view.frozen = Some(Frozen { memtable, last, next_log });
        });
    }

    /// Switches to a manifest that is on disk, and lets go of the frozen memtable if it has flushed it.
    fn install(&self, manifest: Manifest) {
        self.edit(|view| {
            view.frozen.take_if(|frozen| {
                manifest.logs.iter().all(|log| log.file.name.number >= frozen.next_log)
            });
            view.manifest = Arc::new(manifest);
        });
    }

    /// Takes over the content of another tree.
    pub(crate) fn replace(&self, other: &Self) {
        self.edit(|view| *view = View::clone(&other.view()));
    }

    /// Merges some chunks of the memtable, so that reads have few to look at. Says whether it did.
    pub(crate) fn merge_chunks(&self) -> Result<bool> {
        let Some(group) = self
            .view()
            .active
            .chunks
            .windows(CHUNKS_PER_MERGE)
            .rfind(|group| self.is_mergeable(group))
            .map(<[_]>::to_vec)
        else {
            return Ok(false);
        };
        let mut builder =
            ChunkBuilder::new(group.iter().map(|chunk| chunk.len()).sum(), data_bytes(&group));
        let mut merge =
            Merge::new(group.iter().map(|chunk| ChunkCursor::new(chunk.clone(), 0)).collect());
        merge.seek_first()?;
        while let Some(entry) = merge.entry() {
            builder.add(entry);
            merge.next()?;
        }
        let merged = builder.finish(group[0].generation + 1);
        self.edit(|view| {
            // The memtable may have been frozen meanwhile, or the chunks merged by another thread.
            let chunks = &mut view.active.chunks;
            let is_group =
                |window: &[Arc<Chunk>]| window.iter().zip(&group).all(|(a, b)| Arc::ptr_eq(a, b));
            if let Some(at) = chunks.windows(CHUNKS_PER_MERGE).position(is_group) {
                chunks.splice(at..at + CHUNKS_PER_MERGE, merged);
            }
        });
        Ok(true)
    }

    /// A merge copies its chunks, so their size is what it adds to the peak of memory.
    fn is_mergeable(&self, group: &[Arc<Chunk>]) -> bool {
        group.iter().all(|chunk| chunk.generation == group[0].generation)
            && data_bytes(group) <= self.memtable_bytes / 4
    }

    fn edit(&self, change: impl FnOnce(&mut View)) {
        let editing = self.editing.lock();
        let mut view = View::clone(&self.view());
        change(&mut view);
        let old = self.view.swap(Arc::new(view));
        // Freeing a whole memtable is no work for the inside of a lock.
        drop(editing);
        drop(old);
    }
}

fn data_bytes(chunks: &[Arc<Chunk>]) -> usize {
    chunks.iter().map(|chunk| chunk.data_bytes()).sum()
}
