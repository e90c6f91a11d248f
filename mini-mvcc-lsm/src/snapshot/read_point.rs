//! What every reader holds.

use std::fmt;
use std::sync::Arc;

use crate::base::clock::Millis;
use crate::base::entry::Put;
use crate::base::error::Result;
use crate::base::key::{ReadAt, Timestamp};
use crate::base::keyspace::KeyspaceState;
use crate::base::range::KeyRange;
use crate::engine::Engine;
use crate::mvcc::{ReaderGuard, ReaderKind};
use crate::tree::{Gaps, Rows, Tree, View};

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
        Self::at_time(engine, keyspace, ts, None, kind)
    }

    /// Reads `ts` at `time`, if that is later than its commit's.
    pub(crate) fn at_time(
        engine: &Arc<Engine>,
        keyspace: &Arc<KeyspaceState>,
        ts: Timestamp,
        time: Option<Millis>,
        kind: ReaderKind,
    ) -> Result<Self> {
        let mut guard = engine.hold_at(keyspace, ts, kind)?;
        guard.time = guard.time.max(time.unwrap_or(0));
        Ok(Self::new(guard, engine, keyspace))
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
    pub(crate) fn read_at(&self) -> ReadAt {
        self.held.0.read_at()
    }

    pub(crate) fn look_up_time(&self) -> Result<Millis> {
        self.held.0.look_up_time()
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

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Put>> {
        self.with_tree(|tree| self.check().and_then(|()| tree.get(key, self.read_at())))
    }

    pub(crate) fn rows(&self, range: KeyRange) -> Rows {
        // Loaded before the view, which then has the commits of all of them. A read-only handle stays on an old view.
        let newest_usable =
            if self.engine().config().read_only { self.ts() } else { Timestamp::MAX };
        let gaps = Gaps::new(self.keyspace.dead_spans.load(), newest_usable);
        self.with_tree(|tree| {
            self.engine().count_scan(tree);
            Rows::new(tree, range, self.read_at()).with_gaps(gaps)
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
