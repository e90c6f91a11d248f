//! What every reader holds.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::engine::Engine;
use crate::mvcc::{ReaderGuard, ReaderKind};
use crate::tree::{Rows, View};

/// A timestamp kept readable, and the engine kept open, for as long as any clone lives.
#[derive(Clone)]
pub(crate) struct ReadPoint(Arc<(ReaderGuard, Arc<Engine>)>);

impl ReadPoint {
    pub(crate) fn latest(engine: &Arc<Engine>, kind: ReaderKind) -> Self {
        Self(Arc::new((engine.hold_latest(kind), engine.clone())))
    }

    pub(crate) fn at(engine: &Arc<Engine>, ts: Timestamp, kind: ReaderKind) -> Result<Self> {
        Ok(Self(Arc::new((engine.hold_at(ts, kind)?, engine.clone()))))
    }

    pub(crate) fn ts(&self) -> Timestamp {
        self.0.0.ts()
    }

    #[inline]
    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.0.1
    }

    /// A view of the tree in which this timestamp is whole.
    pub(crate) fn view(&self) -> Arc<View> {
        self.0.0.with_view(Arc::clone)
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.engine().check_open()?;
        self.0.0.with_view(|view| view.get(key, self.ts()))
    }

    pub(crate) fn rows(&self, range: KeyRange) -> Rows {
        self.0.0.with_view(|view| {
            self.engine().count_scan(view);
            Rows::new(view, range, self.ts())
        })
    }
}

impl fmt::Debug for ReadPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at {}", self.ts())
    }
}
