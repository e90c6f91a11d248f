//! What identifies a keyspace, and what all its handles share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::base::error::Error;
use crate::base::key::Timestamp;

/// Stands for a keyspace in files. None is used twice.
pub(crate) type KeyspaceId = u64;

pub(crate) const DEFAULT_ID: KeyspaceId = 0;
pub(crate) const DEFAULT_NAME: &str = "default";

/// Aligned so that counting its handles does not take its cache line from readers.
#[derive(Debug)]
#[repr(align(64))]
pub(crate) struct KeyspaceState {
    pub id: KeyspaceId,
    pub name: String,
    floor: AtomicU64,
}

impl KeyspaceState {
    pub(crate) fn new(id: KeyspaceId, name: &str) -> Arc<Self> {
        Arc::new(Self { id, name: name.to_owned(), floor: AtomicU64::new(0) })
    }

    /// How far collection has come. It is raised before any version goes, so a tree that was loaded
    /// before this was read is whole from here on.
    #[inline]
    pub(crate) fn floor(&self) -> Timestamp {
        self.floor.load(SeqCst)
    }

    pub(crate) fn raise_floor(&self, ts: Timestamp) {
        self.floor.fetch_max(ts, SeqCst);
    }

    #[inline]
    pub(crate) fn oldest_ts(&self) -> Timestamp {
        self.floor()
    }

    pub(crate) fn too_old(&self, ts: Timestamp) -> Error {
        Error::TooOld { keyspace: self.name.clone(), ts, oldest: self.oldest_ts() }
    }
}
