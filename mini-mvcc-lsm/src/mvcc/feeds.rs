//! Which keyspaces the open feeds follow, and how far each has come.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::reader_list::ReaderId;
use crate::base::key::Timestamp;
use crate::base::keyspace::{KeyspaceId, KeyspaceSet};
use crate::tree::{Tree, View};

#[derive(Clone)]
pub(crate) enum FeedScope {
    /// Those yet to be created too.
    All,
    Only(KeyspaceSet),
}

impl FeedScope {
    pub(crate) fn trees<'a>(&'a self, view: &'a View) -> impl Iterator<Item = &'a Arc<Tree>> {
        let all = matches!(self, Self::All).then(|| view.trees()).into_iter().flatten();
        all.chain(self.entries().filter_map(|id| view.tree(id?)))
    }

    /// `None` stands for all.
    fn entries(&self) -> impl Iterator<Item = Option<KeyspaceId>> {
        let (all, ids) = match self {
            Self::All => (Some(None), &[][..]),
            Self::Only(set) => (None, set.ids()),
        };
        all.into_iter().chain(ids.iter().copied().map(Some))
    }
}

#[derive(Default)]
pub(super) struct Feeds {
    open: BTreeMap<Option<KeyspaceId>, BTreeSet<ReaderId>>,
    /// Keyspaces as they were when they were dropped. One may be here just before its drop.
    dropped: BTreeMap<KeyspaceId, Arc<Tree>>,
}

impl Feeds {
    pub(super) fn add(&mut self, feed: ReaderId, scope: &FeedScope) {
        scope.entries().for_each(|entry| _ = self.open.entry(entry).or_default().insert(feed));
    }

    pub(super) fn remove(&mut self, feed: ReaderId, scope: &FeedScope) {
        for entry in scope.entries() {
            if self
                .open
                .get_mut(&entry)
                .is_some_and(|feeds| feeds.remove(&feed) && feeds.is_empty())
            {
                self.open.remove(&entry);
            }
        }
    }

    /// The timestamp of the slowest feed of a keyspace, or the highest of all if it has none.
    pub(super) fn slowest(&self, keyspace: KeyspaceId) -> Timestamp {
        let first = |entry| Some(self.open.get(&entry)?.first()?.ts);
        [None, Some(keyspace)].into_iter().filter_map(first).min().unwrap_or(Timestamp::MAX)
    }

    pub(super) fn keep(&mut self, tree: Arc<Tree>) {
        self.dropped.insert(tree.id(), tree);
    }

    /// Undoes [`keep`](Self::keep) for a drop that did not take place, and that no resume
    /// will complete.
    pub(super) fn forget_living(&mut self, view: &View) {
        self.dropped
            .retain(|&id, tree| view.pending_drop_of(id).or(tree.keyspace.dropped_at()).is_some());
    }

    pub(super) fn kept(&self) -> impl Iterator<Item = &Arc<Tree>> {
        self.dropped.values()
    }

    /// Takes out the dropped keyspaces that no feed needs, to be freed outside the lock.
    pub(super) fn take_delivered(&mut self) -> Vec<Arc<Tree>> {
        let delivered = self.dropped.iter().filter(|(id, tree)| {
            tree.keyspace.dropped_at().is_some_and(|ts| self.slowest(**id) >= ts)
        });
        let ids: Vec<_> = delivered.map(|(id, _)| *id).collect();
        ids.iter().filter_map(|id| self.dropped.remove(id)).collect()
    }
}
