//! What identifies a keyspace, and what all its handles share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::base::dead_spans::SpanCache;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;

/// Stands for a keyspace in files. None is used twice.
pub(crate) type KeyspaceId = u64;

/// Leaves room to count on without an overflow.
pub(crate) const MAX_ID: KeyspaceId = 1 << 62;
pub(crate) const DEFAULT_ID: KeyspaceId = 0;
pub(crate) const DEFAULT_NAME: &str = "default";

/// What all keyspaces of one open database share.
#[derive(Debug)]
pub(crate) struct DatabaseState {
    /// Tells it from any other in the process.
    pub id: u64,
    highest_floor: AtomicU64,
}

impl DatabaseState {
    pub(crate) fn new() -> Arc<Self> {
        static OPENED: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self { id: OPENED.fetch_add(1, SeqCst), highest_floor: AtomicU64::new(0) })
    }

    /// No keyspace has a higher one.
    pub(crate) fn highest_floor(&self) -> Timestamp {
        self.highest_floor.load(SeqCst)
    }
}

/// Aligned so that counting its handles does not take its cache line from readers.
#[derive(Debug)]
#[repr(align(64))]
pub(crate) struct KeyspaceState {
    pub database: Arc<DatabaseState>,
    pub id: KeyspaceId,
    pub name: String,
    /// The last drop of its name. Before that, the name meant other data.
    pub since: Timestamp,
    pub dead_spans: SpanCache,
    floor: AtomicU64,
    /// 0 while it lives.
    dropped_at: AtomicU64,
}

impl KeyspaceState {
    pub(crate) fn new(
        database: Arc<DatabaseState>,
        id: KeyspaceId,
        name: &str,
        since: Timestamp,
    ) -> Arc<Self> {
        let (dead_spans, floor, dropped_at) = Default::default();
        Arc::new(Self { database, id, name: name.to_owned(), since, dead_spans, floor, dropped_at })
    }

    #[inline]
    pub(crate) fn dropped_at(&self) -> Option<Timestamp> {
        Some(self.dropped_at.load(SeqCst)).filter(|&ts| ts > 0)
    }

    /// This comes before its tree leaves the view. So if it is alive after a view was loaded, and that
    /// view lacks its tree, then it is newer than the view.
    pub(crate) fn mark_dropped(&self, ts: Timestamp) {
        self.dropped_at.fetch_max(ts.max(1), SeqCst);
    }

    #[inline]
    pub(crate) fn check_alive(&self) -> Result<()> {
        self.dropped_at()
            .map_or(Ok(()), |_| Err(Error::KeyspaceDropped { name: self.name.clone() }))
    }

    /// How far collection has come. It is raised before any version goes, so a tree that was loaded
    /// before this was read is whole from here on.
    #[inline]
    pub(crate) fn floor(&self) -> Timestamp {
        self.floor.load(SeqCst)
    }

    pub(crate) fn raise_floor(&self, ts: Timestamp) {
        self.database.highest_floor.fetch_max(ts, SeqCst);
        self.floor.fetch_max(ts, SeqCst);
    }

    #[inline]
    pub(crate) fn oldest_ts(&self) -> Timestamp {
        self.floor().max(self.since)
    }

    pub(crate) fn too_old(&self, ts: Timestamp) -> Error {
        Error::TooOld { keyspace: self.name.clone(), ts, oldest: self.oldest_ts() }
    }
}

/// Some keyspaces. Clones are cheap, and the empty set needs no memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyspaceSet(Option<Arc<[KeyspaceId]>>);

impl KeyspaceSet {
    /// In order.
    pub(crate) fn ids(&self) -> &[KeyspaceId] {
        self.0.as_deref().unwrap_or_default()
    }

    pub(crate) fn contains(&self, id: KeyspaceId) -> bool {
        self.ids().binary_search(&id).is_ok()
    }
}

impl FromIterator<KeyspaceId> for KeyspaceSet {
    fn from_iter<I: IntoIterator<Item = KeyspaceId>>(ids: I) -> Self {
        let mut ids = Vec::from_iter(ids);
        ids.sort_unstable();
        Self((!ids.is_empty()).then(|| ids.into()))
    }
}

/// What a keyspace is called once its name is lost.
pub(crate) fn stand_in_name(id: KeyspaceId) -> String {
    format!("keyspace-{id}")
}
