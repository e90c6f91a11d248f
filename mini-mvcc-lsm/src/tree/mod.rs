//! The tree: memtables, tables and range deletes, as one immutable [`View`] at a time.
//!
//! Readers load the current view without a lock. Each change swaps in an edited copy, under a mutex
//! that is never held during I/O or while an index is built. The one thing that changes in place is
//! the live skiplist.

mod catalog;
mod consolidate;
mod intervals;
mod manifest_writer;
mod range_deletes;
mod range_set;
mod rows;
mod times;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

pub(crate) use catalog::Catalog;
pub(crate) use range_deletes::RangeDeletes;
pub(crate) use range_set::RangeDelete;
pub(crate) use rows::Rows;
pub(crate) use times::{append_times, drop_old_times};
pub(crate) use view::{Frozen, Version, Versions, View, memtable_sources};

use crate::base::error::Result;
use crate::base::key::Stamp;
use crate::batch::Writes;
use crate::manifest::{Manifest, PinRecord};
use crate::memtable::{Chunk, Memtable};

/// Scans over this few chunks are no reason to merge them.
const FEW_CHUNKS: usize = 3;
/// A seek in a chunk costs about as much as merging this many bytes.
const BYTES_PER_SEEK: usize = 1024;

pub(crate) struct Tree {
    view: ArcSwap<View>,
    editing: Mutex<()>,
    memtable_bytes: usize,
    /// What scans have spent on chunks since they last earned a merge, in bytes of merging.
    scan_credit: AtomicUsize,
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
            pins: pins_by_ts(&manifest),
            manifest: Arc::new(manifest),
            range_deletes,
        };
        Self {
            view: ArcSwap::from_pointee(view),
            editing: Mutex::new(()),
            memtable_bytes,
            scan_credit: AtomicUsize::new(0),
        }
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

    /// Adds a commit, and says whether chunks are now due for a merge. Only one thread at a time
    /// may call this or [`freeze`](Self::freeze).
    pub(crate) fn apply(&self, stamp: Stamp, writes: &Writes, log_bytes: u64) -> bool {
        let view = self.view();
        let chunks = view.active.insert(stamp, writes, log_bytes);
        let sealed = chunks.is_some();
        let range_deletes = view.range_deletes.prepare(stamp.ts, &writes.ranges);
        if sealed || range_deletes.is_some() {
            self.edit(|view| {
                if let Some(addition) = range_deletes {
                    view.range_deletes.add(addition);
                }
                if let Some(chunks) = chunks {
                    view.active.retire_live(chunks);
                }
            });
        }
        sealed
            && consolidate::pick_peers(&self.view().active.chunks, self.most_merged_bytes())
                .is_some()
    }

    /// Sets the memtable aside to be flushed, and starts an empty one. None may be frozen already.
    pub(crate) fn freeze(&self, last: Stamp, next_log: u64) {
        self.edit(|view| {
            let memtable = std::mem::replace(&mut view.active, Memtable::new(self.memtable_bytes));
            view.frozen = Some(Frozen { memtable, last, next_log });
            view.range_deletes.seal();
        });
    }

    /// Switches to a manifest that is on disk, and lets go of the frozen memtable if it has flushed it.
    fn install(&self, manifest: Manifest) {
        let pins = pins_by_ts(&manifest);
        self.edit(|view| {
            view.frozen.take_if(|frozen| {
                manifest.logs.iter().all(|log| log.file.name.number >= frozen.next_log)
            });
            (view.manifest, view.pins) = (Arc::new(manifest), pins);
        });
    }

    /// Takes over the content of another tree.
    pub(crate) fn replace(&self, other: &Self) {
        self.edit(|view| *view = View::clone(&other.view()));
    }

    /// Notes that a scan is about to seek in `view`, and says whether that has earned a merge.
    pub(crate) fn count_scan(&self, view: &View) -> bool {
        let cost = view.active.chunks.len().saturating_sub(FEW_CHUNKS) * BYTES_PER_SEEK;
        cost > 0 && {
            let before = self.scan_credit.fetch_add(cost, Ordering::Relaxed);
            (before + 1..=before + cost).contains(&self.most_merged_bytes())
        }
    }

    /// Merges some chunks of the memtable if that is due, and says whether it was.
    pub(crate) fn merge_chunks(&self) -> Result<bool> {
        let (chunks, most) = (self.view().active.chunks.clone(), self.most_merged_bytes());
        let for_scans = || {
            self.scan_credit
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |credit| {
                    (credit >= most).then_some(0)
                })
                .ok()?;
            consolidate::pick_most(&chunks, most)
        };
        let Some(group) =
            consolidate::pick_peers(&chunks, most).or_else(for_scans).map(|range| &chunks[range])
        else {
            return Ok(false);
        };
        let merged = consolidate::merge(group)?;
        self.edit(|view| {
            // The memtable may have been frozen meanwhile, or the chunks merged by another thread.
            let chunks = &mut view.active.chunks;
            let is_group =
                |window: &[Arc<Chunk>]| window.iter().zip(group).all(|(a, b)| Arc::ptr_eq(a, b));
            if let Some(at) = chunks.windows(group.len()).position(is_group) {
                chunks.splice(at..at + group.len(), merged);
            }
        });
        Ok(true)
    }

    /// A merge copies its chunks, so this is what it may add to the peak of memory.
    fn most_merged_bytes(&self) -> usize {
        self.memtable_bytes / 4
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

fn pins_by_ts(manifest: &Manifest) -> Arc<[(PinRecord, String)]> {
    let mut pins: Vec<_> = manifest.pins.iter().map(|(name, pin)| (*pin, name.clone())).collect();
    pins.sort_by_key(|(pin, _)| pin.ts);
    pins.into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::steps::assert_growth;

    #[test]
    fn finding_a_pinned_timestamp_takes_few_steps_among_many() {
        assert_growth(2, |count| {
            let pins = (1..=count).map(|n| (n.to_string(), PinRecord { ts: 2 * n, time: None }));
            let manifest = Manifest { pins: pins.collect(), ..Manifest::default() };
            let view = Tree::new(manifest, RangeDeletes::default(), 1024).view_owned();
            move || {
                assert!([2, count, 2 * count].into_iter().all(|ts| view.pin_at(ts).is_some()));
                assert!(
                    ![0, count + 1, 2 * count + 1].into_iter().any(|ts| view.pin_at(ts).is_some())
                );
            }
        });
    }
}
