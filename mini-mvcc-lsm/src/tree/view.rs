//! One state of the whole database.

use std::sync::{Arc, OnceLock};

use rpds::RedBlackTreeMapSync as Map;

use super::Tree;
use crate::base::error::{Error, Result};
use crate::base::key::{Stamp, Timestamp};
use crate::base::keyspace::{DatabaseState, KeyspaceId, KeyspaceState, stand_in_name};
use crate::manifest::{DropRecord, Manifest};
use crate::memtable::WriteBuffer;
use crate::value::Uses;

/// It holds every commit that was published before it was loaded. A clone costs the same however
/// many keyspaces there are.
#[derive(Clone)]
pub(crate) struct View {
    pub active: Arc<WriteBuffer>,
    pub frozen: Option<Frozen>,
    pub manifest: Arc<Manifest>,
    /// The most runs that any keyspace has on level 0, and in all.
    pub most_runs: (usize, usize),
    /// The drops that are in the log, but not yet in the manifest. Their trees are still here, since a
    /// power cut may take such a drop back.
    pub pending_drops: Vec<DropRecord>,
    /// The value files of `manifest`, and their size. They are worked out when they are first needed.
    pub(super) flushed_values: Arc<OnceLock<(Uses, u64)>>,
    database: Arc<DatabaseState>,
    trees: Map<KeyspaceId, Arc<Tree>>,
    /// Only those that are alive.
    by_name: Map<String, Arc<KeyspaceState>>,
}

/// A full write buffer that waits for its flush.
#[derive(Clone)]
pub(crate) struct Frozen {
    pub buffer: Arc<WriteBuffer>,
    /// The last timestamp and time that it covers.
    pub last: Stamp,
    /// The number of the first log that holds later commits.
    pub next_log: u64,
}

impl View {
    pub(super) fn empty(default_keyspace: Arc<KeyspaceState>, memtable_bytes: usize) -> Self {
        let active = Arc::new(WriteBuffer::new(memtable_bytes));
        let (manifest, most_runs, pending_drops, trees, by_name) = Default::default();
        let database = default_keyspace.database.clone();
        let mut view = Self {
            active,
            frozen: None,
            manifest,
            most_runs,
            pending_drops,
            flushed_values: Arc::default(),
            database,
            trees,
            by_name,
        };
        view.add_tree(Tree::empty(default_keyspace));
        view
    }

    /// Newest first.
    pub(crate) fn buffers(&self) -> impl DoubleEndedIterator<Item = &Arc<WriteBuffer>> {
        std::iter::once(&self.active).chain(self.frozen.as_ref().map(|frozen| &frozen.buffer))
    }

    /// In order of creation.
    pub(crate) fn trees(&self) -> impl Iterator<Item = &Arc<Tree>> {
        self.trees.values()
    }

    #[inline]
    pub(crate) fn tree(&self, id: KeyspaceId) -> Option<&Arc<Tree>> {
        self.trees.get(&id)
    }

    /// Reads the tree of `keyspace`, which is empty if the keyspace is newer than this view.
    #[inline]
    pub(crate) fn with_tree<T>(
        &self,
        keyspace: &Arc<KeyspaceState>,
        read: impl FnOnce(&Arc<Tree>) -> T,
    ) -> T {
        let empty;
        read(match self.tree(keyspace.id) {
            Some(tree) => tree,
            None => {
                empty = Arc::new(Tree::empty(keyspace.clone()));
                &empty
            }
        })
    }

    /// The keyspaces in which collection has passed `ts`.
    pub(crate) fn collected_past(&self, ts: Timestamp) -> impl Iterator<Item = KeyspaceId> {
        let trees = (self.database.highest_floor() > ts).then(|| self.trees());
        trees.into_iter().flatten().filter(move |tree| tree.keyspace.floor() > ts).map(|it| it.id())
    }

    pub(crate) fn find(&self, name: &str) -> Option<&Arc<KeyspaceState>> {
        self.by_name.get(name)
    }

    /// Those that are alive, by name.
    pub(crate) fn keyspaces(&self) -> impl Iterator<Item = &Arc<KeyspaceState>> {
        self.by_name.values()
    }

    /// The drops that are remembered, oldest first.
    pub(crate) fn drops(&self) -> impl DoubleEndedIterator<Item = &DropRecord> {
        self.manifest.keyspaces.drops.iter().chain(&self.pending_drops)
    }

    pub(crate) fn name_of(&self, id: KeyspaceId) -> String {
        let dropped =
            || self.drops().rfind(|dropped| dropped.id == id).map(|dropped| &dropped.name);
        let name = self.tree(id).map(|tree| &tree.keyspace.name).or_else(dropped);
        name.cloned().unwrap_or_else(|| stand_in_name(id))
    }

    /// Fails if the keyspace, which is no newer than this view, has been dropped or is about to be.
    pub(crate) fn check_alive(&self, id: KeyspaceId) -> Result<()> {
        match self.tree(id).filter(|_| self.pending_drop_of(id).is_none()) {
            Some(tree) => tree.keyspace.check_alive(),
            None => Err(Error::KeyspaceDropped { name: self.name_of(id) }),
        }
    }

    /// A view that tells the times and messages of commits as this one does, and keeps no keyspace's data
    /// alive.
    pub(crate) fn commits_only(&self) -> Self {
        let Manifest { times, former_times, messages, pins, .. } = &*self.manifest;
        let (times, former_times, messages) =
            (times.clone(), former_times.clone(), messages.clone());
        let manifest = Arc::new(Manifest {
            times,
            former_times,
            messages,
            pins: pins.clone(),
            ..Manifest::default()
        });
        let (flushed_values, trees, by_name) = Default::default();
        Self { manifest, flushed_values, trees, by_name, ..self.clone() }
    }

    pub(crate) fn pending_drop_of(&self, id: KeyspaceId) -> Option<Timestamp> {
        self.pending_drops.iter().find(|dropped| dropped.id == id).map(|dropped| dropped.ts)
    }

    /// Changes a keyspace's tree, if it is there.
    pub(super) fn edit_tree(&mut self, id: KeyspaceId, change: impl FnOnce(&mut Tree)) {
        if let Some(tree) = self.trees.get_mut(&id) {
            change(Arc::make_mut(tree));
        }
    }

    /// Changes the trees that are `wanted`, and goes on sharing the others.
    pub(super) fn edit_trees(&mut self, wanted: fn(&Tree) -> bool, change: fn(&mut Tree)) {
        for tree in self.trees.clone().values().filter(|tree| wanted(tree)) {
            self.edit_tree(tree.id(), change);
        }
    }

    /// Switches to `manifest`, and lets go of the frozen buffer if it has flushed that.
    pub(super) fn install(&mut self, manifest: Manifest) {
        let is_flushed = |frozen: &mut Frozen| {
            manifest.logs.iter().all(|log| log.file.name.number >= frozen.next_log)
        };
        if self.frozen.take_if(is_flushed).is_some() {
            self.edit_trees(|tree| tree.frozen.is_some(), |tree| tree.frozen = None);
        }
        for tree in self.trees.clone().values() {
            if manifest.keyspaces.get(tree.id()).is_none() {
                self.retire(&tree.keyspace, drop_ts(&manifest, tree.id()));
                self.trees.remove_mut(&tree.id());
            }
        }
        self.pending_drops.retain(|dropped| manifest.keyspaces.get(dropped.id).is_some());
        self.most_runs = (0, 0);
        for (id, record) in manifest.keyspaces.iter() {
            let (level_0, all) = (record.levels.level_0().len(), record.levels.runs().len());
            self.most_runs = (self.most_runs.0.max(level_0), self.most_runs.1.max(all));
            match self.tree(id) {
                Some(tree) if Arc::ptr_eq(&tree.record, record) => continue,
                Some(_) => {}
                None => self.add_tree(Tree::empty(KeyspaceState::new(
                    self.database.clone(),
                    id,
                    &record.name,
                    record.since,
                ))),
            }
            self.edit_tree(id, |tree| {
                tree.keyspace.raise_floor(record.floor);
                tree.record = record.clone();
            });
        }
        (self.manifest, self.flushed_values) = (Arc::new(manifest), Arc::default());
    }

    /// Takes over the content of `other`, which was loaded apart. The handles of keyspaces stay valid.
    pub(super) fn replace(&mut self, other: &Self) {
        let (database, (trees, by_name)) = (self.database.clone(), Default::default());
        let old = std::mem::replace(self, Self { database, trees, by_name, ..other.clone() });
        for tree in old.trees().filter(|tree| other.tree(tree.id()).is_none()) {
            tree.keyspace.mark_dropped(drop_ts(&other.manifest, tree.id()));
        }
        for tree in other.trees() {
            let KeyspaceState { id, name, since, .. } = &*tree.keyspace;
            let known = old.tree(*id).map(|tree| tree.keyspace.clone());
            let keyspace = known
                .unwrap_or_else(|| KeyspaceState::new(self.database.clone(), *id, name, *since));
            keyspace.raise_floor(tree.keyspace.floor());
            tree.keyspace.dropped_at().into_iter().for_each(|ts| keyspace.mark_dropped(ts));
            self.add_tree(Tree { keyspace, ..Tree::clone(tree) });
        }
    }

    /// Takes in a commit that drops a keyspace, unless the manifest has already. Later commits are
    /// refused at once, but readers are not told until [`confirm_drops`](Self::confirm_drops).
    pub(super) fn note_drop(&mut self, id: KeyspaceId, ts: Timestamp) {
        if let Some(keyspace) = self.tree(id).map(|tree| tree.keyspace.clone()) {
            self.pending_drops.push(DropRecord { id, name: keyspace.name.clone(), ts });
        }
    }

    /// Shows the drops up to `ts`.
    pub(super) fn confirm_drops(&mut self, ts: Timestamp) {
        for dropped in self.pending_drops.clone().iter().filter(|dropped| dropped.ts <= ts) {
            if let Some(keyspace) = self.tree(dropped.id).map(|tree| tree.keyspace.clone()) {
                self.retire(&keyspace, dropped.ts);
            }
        }
    }

    fn retire(&mut self, keyspace: &KeyspaceState, ts: Timestamp) {
        if keyspace.dropped_at().is_none() {
            keyspace.mark_dropped(ts);
            self.by_name.remove_mut(&keyspace.name);
        }
    }

    fn add_tree(&mut self, tree: Tree) {
        if tree.keyspace.dropped_at().is_none() {
            self.by_name.insert_mut(tree.keyspace.name.clone(), tree.keyspace.clone());
        }
        self.trees.insert_mut(tree.id(), Arc::new(tree));
    }
}

/// When a keyspace that `manifest` lacks was dropped, at the latest.
fn drop_ts(manifest: &Manifest, id: KeyspaceId) -> Timestamp {
    let dropped = manifest.keyspaces.drops.iter().rfind(|dropped| dropped.id == id);
    dropped.map_or(manifest.keyspaces.forgotten_ts, |dropped| dropped.ts)
}
