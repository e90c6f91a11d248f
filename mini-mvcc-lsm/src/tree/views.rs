//! Going from one view to the next.
//!
//! Readers load the current view without a lock. Each change swaps in an edited copy, under a mutex
//! that is never held during I/O or while an index is built. The things that change in place are the
//! live skiplists.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use super::range_deletes::Addition;
use super::{Frozen, RangeDeletes, Tree, View, consolidate};
use crate::base::error::Result;
use crate::base::key::{Stamp, Timestamp};
use crate::base::keyspace::{DEFAULT_ID, DEFAULT_NAME, DatabaseState, KeyspaceId, KeyspaceState};
use crate::batch::{WriteSet, Writes};
use crate::manifest::Manifest;
use crate::memtable::{Chunk, Memtable, WriteBuffer};

/// Scans over this few chunks are no reason to merge them.
const FEW_CHUNKS: usize = 3;
/// A seek in a chunk costs about as much as merging this many bytes.
const BYTES_PER_SEEK: usize = 1024;

pub(crate) struct Views {
    pub default_keyspace: Arc<KeyspaceState>,
    current: ArcSwap<View>,
    editing: Mutex<()>,
    /// Set before the first deadline is published, and never cleared.
    has_deadlines: AtomicBool,
    memtable_bytes: usize,
}

impl Views {
    pub(crate) fn new(
        manifest: Manifest,
        range_deletes: BTreeMap<KeyspaceId, RangeDeletes>,
        memtable_bytes: usize,
    ) -> Self {
        let default_keyspace =
            KeyspaceState::new(DatabaseState::new(), DEFAULT_ID, DEFAULT_NAME, 0);
        let mut view = View::empty(default_keyspace.clone(), memtable_bytes);
        view.install(manifest);
        for (id, deletes) in range_deletes {
            view.edit_tree(id, |tree| tree.range_deletes = deletes);
        }
        let has_deadlines = AtomicBool::new(view.manifest.has_deadlines());
        let (current, editing) = (ArcSwap::from_pointee(view), Mutex::new(()));
        Self { default_keyspace, current, editing, has_deadlines, memtable_bytes }
    }

    /// Whether any value has had a deadline since the database was opened.
    #[inline]
    pub(crate) fn has_deadlines(&self) -> bool {
        self.has_deadlines.load(SeqCst)
    }

    #[inline]
    fn note_deadlines(&self, any: impl FnOnce() -> bool) {
        if !self.has_deadlines() && any() {
            self.has_deadlines.store(true, SeqCst);
        }
    }

    /// The current view, for a short while.
    #[inline]
    pub(crate) fn current(&self) -> Guard<Arc<View>> {
        self.current.load()
    }

    /// The current view, to keep.
    pub(crate) fn current_owned(&self) -> Arc<View> {
        self.current.load_full()
    }

    /// Adds a commit that was read from a log.
    pub(crate) fn apply(&self, stamp: Stamp, writes: &WriteSet, log_bytes: u64) -> bool {
        let is_merge_due = self.apply_unsynced(stamp, writes, log_bytes);
        if writes.dropped.is_some() {
            self.confirm_drops(stamp.ts);
        }
        is_merge_due
    }

    /// Shows the drops up to `ts`, which has to come after their sync and before they are published.
    pub(crate) fn confirm_drops(&self, ts: Timestamp) {
        if !self.current().pending_drops.is_empty() {
            self.edit(|view| view.confirm_drops(ts));
        }
    }

    /// Adds a commit, and says whether chunks are now due for a merge. Only one thread at a time
    /// may add commits or call [`freeze`](Self::freeze).
    pub(crate) fn apply_unsynced(&self, stamp: Stamp, writes: &WriteSet, log_bytes: u64) -> bool {
        let view = self.current();
        view.active.note_commit(stamp, log_bytes);
        if let Some(message) = &writes.message {
            view.active.note_message(stamp.ts, message);
        }
        let mut changes = Vec::new();
        for (keyspace, writes) in &writes.parts {
            self.note_deadlines(|| writes.has_deadlines);
            // A log may hold writes to a keyspace that the manifest has dropped since.
            if let Some(tree) = view.tree(*keyspace) {
                changes.extend(TreeChange::insert(tree, stamp.ts, writes, &view.active));
            }
        }
        if let Some(keyspace) = writes.dropped {
            self.edit(|view| view.note_drop(keyspace, stamp.ts));
        }
        if changes.is_empty() {
            return false;
        }
        let sealed: Vec<_> = changes
            .iter()
            .filter(|change| change.chunks.is_some())
            .map(|change| change.id)
            .collect();
        self.edit(|view| changes.into_iter().for_each(|change| change.apply(view)));
        let view = self.current();
        let mut memtables = sealed.iter().filter_map(|&id| view.tree(id)?.active.as_ref());
        memtables.any(|memtable| {
            consolidate::pick_peers(&memtable.chunks, self.most_merged_bytes()).is_some()
        })
    }

    /// Sets the write buffer aside to be flushed, and starts an empty one. None may be frozen already.
    pub(crate) fn freeze(&self, last: Stamp, next_log: u64) {
        let empty = Arc::new(WriteBuffer::new(self.memtable_bytes));
        self.edit(|view| {
            let buffer = std::mem::replace(&mut view.active, empty);
            view.frozen = Some(Frozen { buffer, last, next_log });
            view.edit_trees(
                |tree| tree.active.is_some(),
                |tree| {
                    tree.frozen = tree.active.take();
                    tree.range_deletes.seal();
                },
            );
        });
    }

    /// Switches to a manifest that is on disk.
    pub(crate) fn install(&self, manifest: Manifest) {
        self.note_deadlines(|| manifest.has_deadlines());
        self.edit(|view| view.install(manifest));
    }

    /// Takes over the content of a view that was loaded apart.
    pub(crate) fn replace(&self, other: &Self) {
        self.note_deadlines(|| other.has_deadlines());
        self.edit(|view| view.replace(&other.current()));
    }

    /// Notes that a scan is about to seek in `tree`, and says whether that has earned a merge.
    pub(crate) fn count_scan(&self, tree: &Tree) -> bool {
        tree.active.as_ref().is_some_and(|memtable| {
            let cost = memtable.chunks.len().saturating_sub(FEW_CHUNKS) * BYTES_PER_SEEK;
            cost > 0 && {
                let before = memtable.scan_credit().fetch_add(cost, Relaxed);
                (before + 1..=before + cost).contains(&self.most_merged_bytes())
            }
        })
    }

    /// Merges some chunks of each memtable where that is due, and says whether it was anywhere.
    pub(crate) fn merge_chunks(&self) -> Result<bool> {
        let view = self.current_owned();
        let due = |tree: &Arc<Tree>| Some((tree.id(), self.pick_chunks(tree.active.as_ref()?)?));
        let groups: Vec<_> = view.trees().filter_map(due).collect();
        drop(view);
        let any = !groups.is_empty();
        for (id, group) in groups {
            let merged = consolidate::merge(&group)?;
            let is_group =
                |window: &[Arc<Chunk>]| window.iter().zip(&group).all(|(a, b)| Arc::ptr_eq(a, b));
            self.edit(|view| {
                view.edit_tree(id, |tree| {
                    // The memtable may have been frozen meanwhile, or the chunks merged by another thread.
                    if let Some(Memtable { chunks, .. }) = &mut tree.active
                        && let Some(at) = chunks.windows(group.len()).position(is_group)
                    {
                        chunks.splice(at..at + group.len(), merged);
                    }
                });
            });
        }
        Ok(any)
    }

    fn pick_chunks(&self, memtable: &Memtable) -> Option<Vec<Arc<Chunk>>> {
        let (chunks, most) = (&memtable.chunks, self.most_merged_bytes());
        let for_scans = || {
            let spend = |credit| (credit >= most).then_some(0);
            memtable.scan_credit().fetch_update(Relaxed, Relaxed, spend).ok()?;
            consolidate::pick_most(chunks, most)
        };
        consolidate::pick_peers(chunks, most).or_else(for_scans).map(|range| chunks[range].to_vec())
    }

    /// A merge copies its chunks, so this is what it may add to the peak of memory.
    fn most_merged_bytes(&self) -> usize {
        self.memtable_bytes / 4
    }

    pub(super) fn edit(&self, change: impl FnOnce(&mut View)) {
        let editing = self.editing.lock();
        let mut view = View::clone(&self.current());
        change(&mut view);
        let old = self.current.swap(Arc::new(view));
        // Freeing a whole memtable is no work for the inside of a lock.
        drop(editing);
        drop(old);
    }
}

/// What a commit does to a tree that cannot be done in place.
struct TreeChange {
    id: KeyspaceId,
    memtable: Option<Memtable>,
    chunks: Option<Vec<Arc<Chunk>>>,
    range_deletes: Option<Addition>,
}

impl TreeChange {
    /// Inserts `writes`, and returns what is left to do, if anything.
    #[inline]
    fn insert(tree: &Tree, ts: Timestamp, writes: &Writes, buffer: &WriteBuffer) -> Option<Self> {
        let memtable = tree.active.is_none().then(|| buffer.new_memtable());
        let chunks = tree.active.as_ref().or(memtable.as_ref())?.insert(ts, writes, buffer);
        let range_deletes = tree.range_deletes.prepare(ts, &writes.ranges);
        (memtable.is_some() || chunks.is_some() || range_deletes.is_some()).then(|| Self {
            id: tree.id(),
            memtable,
            chunks,
            range_deletes,
        })
    }

    fn apply(self, view: &mut View) {
        let buffer = view.active.clone();
        view.edit_tree(self.id, |tree| {
            tree.active = tree.active.take().or(self.memtable);
            if let Some((memtable, chunks)) = tree.active.as_mut().zip(self.chunks) {
                memtable.retire_live(chunks, &buffer);
            }
            if let Some(addition) = self.range_deletes {
                tree.range_deletes.add(addition);
            }
        });
    }
}
