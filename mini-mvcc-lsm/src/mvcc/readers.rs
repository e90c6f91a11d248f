//! Which timestamps are being read.
//!
//! Opening a reader and listing the readers for a job exclude each other, and the job raises
//! the floors of its keyspaces in the same step. So a job either knows of a reader, or the reader is at a timestamp
//! that the job keeps whole, or it is refused.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;

use super::reader_list::{ReaderId, ReaderList};
use super::{CommitProgress, LiveTimestamps};
use crate::base::clock::{Clock, Stopwatch, to_millis};
use crate::base::config::Retention;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::{KeyspaceId, KeyspaceState};
use crate::fs::Process;
use crate::tree::{Tree, View, Views};

/// What holds a timestamp open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReaderKind {
    /// A snapshot, or a scan or cursor made from one.
    Snapshot,
    /// A scan, cursor, diff or key history of the database itself.
    Scan,
    /// A transaction, or a scan made from one.
    Transaction,
    /// A change feed. Unlike the others, it holds everything above its timestamp too.
    Feed,
}

/// An open reader.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReaderInfo {
    /// What it is.
    pub kind: ReaderKind,
    /// The timestamp that it holds.
    pub ts: Timestamp,
    /// How long it has held it.
    pub age: Duration,
}

pub(crate) struct Summary {
    pub horizon: Timestamp,
    /// Where the horizon would be with no feed open.
    pub retention_horizon: Timestamp,
    pub watermark: Timestamp,
    pub oldest_reader: Option<ReaderInfo>,
    pub readers: usize,
    pub transactions: usize,
}

/// The keyspaces that a job works on.
#[derive(Clone, Copy)]
pub(crate) enum Scope<'a> {
    All,
    Only(&'a [KeyspaceId]),
}

impl Scope<'_> {
    pub(crate) fn trees(self, view: &View) -> Vec<&Arc<Tree>> {
        match self {
            Self::All => view.trees().collect(),
            Self::Only(ids) => ids.iter().filter_map(|&id| view.tree(id)).collect(),
        }
    }
}

/// What a job has to keep, in each of its keyspaces.
pub(crate) type LiveByKeyspace = BTreeMap<KeyspaceId, LiveTimestamps>;

pub(crate) struct Readers {
    views: Arc<Views>,
    progress: Arc<CommitProgress>,
    clock: Arc<dyn Clock>,
    /// Whether another process does the collecting, and knows nothing of these readers.
    unprotected: bool,
    opened_by: Process,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: ReaderList,
    /// For each age that is retained, the timestamp that was that old when the clock was last read.
    aged: BTreeMap<Duration, Timestamp>,
}

impl Readers {
    pub(crate) fn new(
        views: Arc<Views>,
        progress: Arc<CommitProgress>,
        clock: Arc<dyn Clock>,
        unprotected: bool,
    ) -> Self {
        Self {
            views,
            progress,
            clock,
            unprotected,
            opened_by: Process::current(),
            state: Mutex::default(),
        }
    }

    pub(crate) fn hold_latest(self: &Arc<Self>, kind: ReaderKind) -> ReaderGuard {
        let opened = Stopwatch::start();
        let mut state = self.state.lock();
        self.hold(state.open.add(kind, self.progress.latest(), opened))
    }

    pub(crate) fn hold_at(
        self: &Arc<Self>,
        keyspace: &KeyspaceState,
        ts: Timestamp,
        kind: ReaderKind,
    ) -> Result<ReaderGuard> {
        let opened = Stopwatch::start();
        let mut state = self.state.lock();
        let (oldest, latest) = (keyspace.oldest_ts(), self.progress.latest());
        if ts > latest {
            return Err(Error::TooNew { ts, latest });
        }
        let is_held = || {
            self.views.current().pin_at(ts).is_some() || !self.unprotected && state.open.holds(ts)
        };
        if ts < oldest && (kind == ReaderKind::Feed || !is_held()) {
            return Err(keyspace.too_old(ts));
        }
        Ok(self.hold(state.open.add(kind, ts, opened)))
    }

    fn hold(self: &Arc<Self>, id: ReaderId) -> ReaderGuard {
        ReaderGuard {
            readers: self.clone(),
            id,
            view: self.unprotected.then(|| self.views.current_owned()),
        }
    }

    /// Where things stand for one keyspace, at a cost that does not depend on how many readers and
    /// pins there are.
    pub(crate) fn summary(&self, keyspace: &Arc<KeyspaceState>) -> Summary {
        let (state, view) = (self.state.lock(), self.views.current());
        let (horizon, retention_horizon) = view.with_tree(keyspace, |tree| {
            (self.horizon(&state, &view, tree), self.horizon_by_retention(&state, &view, tree))
        });
        let oldest_reader = state.open.oldest_of_all();
        let oldest_pin = view.pins.first().map(|(pin, _)| pin.ts);
        let held = oldest_reader.iter().map(|reader| reader.ts).chain(oldest_pin);
        Summary {
            horizon,
            retention_horizon,
            watermark: held.fold(horizon, Timestamp::min),
            oldest_reader,
            readers: state.open.len(),
            transactions: state.open.transactions(),
        }
    }

    /// Works out where [`Retention::Age`] puts the horizons now. That may read a table, so it is done
    /// apart from the listing.
    pub(crate) fn read_clock(&self) -> Result<()> {
        let latest = self.progress.latest();
        let view = self.views.current_owned();
        let ages = view.trees().filter_map(|tree| match view.manifest.retention_of(&tree.record) {
            Retention::Age(age) => Some(age),
            _ => None,
        });
        let mut aged = BTreeMap::new();
        for age in ages.collect::<BTreeSet<_>>() {
            let ts = match self.clock.now().checked_sub(age).filter(|&then| then >= UNIX_EPOCH) {
                Some(then) => view
                    .first_commit_after(to_millis(then))?
                    .map_or(latest, |next| next.previous.min(latest)),
                None => 0,
            };
            aged.insert(age, ts);
        }
        self.state.lock().aged = aged;
        Ok(())
    }

    /// The live timestamps now, to look at. Dropping versions takes [`begin_collecting`](Self::begin_collecting).
    pub(crate) fn preview(&self) -> Result<LiveByKeyspace> {
        self.read_clock()?;
        let (state, view) = (self.state.lock(), self.views.current());
        let live =
            |tree: &Arc<Tree>| (tree.id(), self.live_up_to(&state, &view, tree, Timestamp::MAX));
        Ok(view.trees().map(live).collect())
    }

    /// The live timestamps for a job, whose horizons become the floors for new readers.
    ///
    /// `durable_ts` is how far the job's result will be durable. The horizons stay within it, so that
    /// nothing is dropped in favour of a commit that a power cut could take back.
    pub(crate) fn begin_collecting(
        &self,
        scope: Scope<'_>,
        durable_ts: Timestamp,
    ) -> Result<LiveByKeyspace> {
        self.read_clock()?;
        let (state, view) = (self.state.lock(), self.views.current());
        let begin = |tree: &Arc<Tree>| {
            let live = self.live_up_to(&state, &view, tree, durable_ts);
            tree.keyspace.raise_floor(live.horizon());
            (tree.id(), live)
        };
        Ok(scope.trees(&view).into_iter().map(begin).collect())
    }

    /// Moves a read-only database on to a state that the writer has reached, while no reader opens.
    pub(crate) fn follow(&self, advance: impl FnOnce(&Views), latest: Timestamp) {
        let _no_new_readers = self.state.lock();
        advance(&self.views);
        self.progress.publish(latest);
    }

    fn live_up_to(
        &self,
        state: &State,
        view: &View,
        tree: &Tree,
        limit: Timestamp,
    ) -> LiveTimestamps {
        let horizon = self.horizon(state, view, tree).min(limit);
        let pins = view.pins.iter().map(|(pin, _)| pin.ts).take_while(|&ts| ts < horizon);
        let readers = state.open.below(horizon).chain(pins);
        LiveTimestamps::new(horizon, readers, state.open.oldest(ReaderKind::Transaction))
    }

    fn horizon(&self, state: &State, view: &View, tree: &Tree) -> Timestamp {
        let feed = state.open.oldest(ReaderKind::Feed).unwrap_or(Timestamp::MAX);
        self.horizon_by_retention(state, view, tree).min(feed)
    }

    fn horizon_by_retention(&self, state: &State, view: &View, tree: &Tree) -> Timestamp {
        let latest = self.progress.latest();
        let horizon = match view.manifest.retention_of(&tree.record) {
            Retention::None => latest,
            Retention::Forever => 0,
            Retention::Timestamps(count) => latest.saturating_sub(count),
            Retention::Age(age) => state.aged.get(&age).copied().unwrap_or(0),
        };
        horizon.max(tree.record.gc_floor).max(tree.keyspace.floor())
    }
}

/// Keeps one timestamp readable until it is dropped.
pub(crate) struct ReaderGuard {
    readers: Arc<Readers>,
    id: ReaderId,
    /// Where holding protects nothing, the reader stays with the view that it began on.
    view: Option<Arc<View>>,
}

impl ReaderGuard {
    pub(crate) fn ts(&self) -> Timestamp {
        self.id.ts
    }

    #[inline]
    pub(crate) fn with_view<T>(&self, read: impl FnOnce(&Arc<View>) -> T) -> T {
        match &self.view {
            Some(view) => read(view),
            None => read(&self.readers.views.current()),
        }
    }
}

impl Drop for ReaderGuard {
    fn drop(&mut self) {
        if !self.readers.opened_by.is_parent_of_caller() {
            self.readers.state.lock().open.remove(self.id);
        }
    }
}
