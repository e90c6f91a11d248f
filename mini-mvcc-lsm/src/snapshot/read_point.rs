//! What every reader holds.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceState;
use crate::base::range::KeyRange;
use crate::engine::Engine;
use crate::mvcc::{ReaderGuard, ReaderKind};
use crate::tree::{Rows, Tree, View};

/// One keyspace at a timestamp that is kept readable, with the engine kept open, for as long as any
/// clone lives.
#[derive(Clone)]
pub(crate) struct ReadPoint {
    held: Arc<(ReaderGuard, Arc<Engine>)>,
    keyspace: Arc<KeyspaceState>,
}

impl ReadPoint {
    pub(crate) fn latest(
        engine: &Arc<Engine>,
        keyspace: &Arc<KeyspaceState>,
        kind: ReaderKind,
    ) -> Self {
        Self::new(engine.hold_latest(kind), engine, keyspace)
    }

    pub(crate) fn at(
        engine: &Arc<Engine>,
        keyspace: &Arc<KeyspaceState>,
        ts: Timestamp,
        kind: ReaderKind,
    ) -> Result<Self> {
        Ok(Self::new(engine.hold_at(keyspace, ts, kind)?, engine, keyspace))
    }

    fn new(guard: ReaderGuard, engine: &Arc<Engine>, keyspace: &Arc<KeyspaceState>) -> Self {
        Self { held: Arc::new((guard, engine.clone())), keyspace: keyspace.clone() }
    }

    /// The same moment in another keyspace. Whatever speaks against that shows in [`check`](Self::check).
    pub(crate) fn on(&self, keyspace: &Arc<KeyspaceState>) -> Self {
        Self { held: self.held.clone(), keyspace: keyspace.clone() }
    }

    pub(crate) fn ts(&self) -> Timestamp {
        self.held.0.ts()
    }

    #[inline]
    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.held.1
    }

    #[inline]
    pub(crate) fn keyspace(&self) -> &Arc<KeyspaceState> {
        &self.keyspace
    }

    /// Fails unless it can be read. Whoever takes a view or rows from it asks this afterwards.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        self.engine().check_keyspace(&self.keyspace)?;
        self.held.0.check(&self.keyspace)
    }

    /// A view in which this timestamp is whole.
    pub(crate) fn view(&self) -> Arc<View> {
        self.held.0.with_view(Arc::clone)
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.with_tree(|tree| self.check().and_then(|()| tree.get(key, self.ts())))
    }

    pub(crate) fn rows(&self, range: KeyRange) -> Rows {
        self.with_tree(|tree| {
            self.engine().count_scan(tree);
            Rows::new(tree, range, self.ts())
        })
    }

    #[inline]
    fn with_tree<T>(&self, read: impl FnOnce(&Arc<Tree>) -> T) -> T {
        self.held.0.with_view(|view| view.with_tree(&self.keyspace, read))
    }
}

impl fmt::Debug for ReadPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at {}", self.ts())
    }
}
