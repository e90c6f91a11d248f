//! Which timestamps are being read.
//!
//! Opening a reader and listing the readers for a job exclude each other, and the job raises
//! `oldest_ts` in the same step. So a job either knows of a reader, or the reader is at a timestamp
//! that the job keeps whole, or it is refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;

use super::reader_list::{ReaderId, ReaderList};
use super::{CommitProgress, LiveTimestamps};
use crate::base::clock::{Clock, Stopwatch, to_millis};
use crate::base::config::Retention;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::manifest::Manifest;
use crate::tree::{Tree, View};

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

pub(crate) struct Readers {
    tree: Arc<Tree>,
    progress: Arc<CommitProgress>,
    clock: Arc<dyn Clock>,
    /// Whether another process does the collecting, and knows nothing of these readers.
    unprotected: bool,
    oldest_ts: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: ReaderList,
    /// An age, and the timestamp that was that old when the clock was last read.
    aged: Option<(Duration, Timestamp)>,
}

impl Readers {
    pub(crate) fn new(
        tree: Arc<Tree>,
        progress: Arc<CommitProgress>,
        clock: Arc<dyn Clock>,
        unprotected: bool,
    ) -> Self {
        let oldest_ts = AtomicU64::new(tree.view().manifest.oldest_ts);
        Self { tree, progress, clock, unprotected, oldest_ts, state: Mutex::default() }
    }

    /// It is raised before any version goes. So a view that was loaded before this was read is whole
    /// from this timestamp on.
    #[inline]
    pub(crate) fn oldest_ts(&self) -> Timestamp {
        self.oldest_ts.load(Ordering::SeqCst)
    }

    pub(crate) fn hold_latest(self: &Arc<Self>, kind: ReaderKind) -> ReaderGuard {
        let opened = Stopwatch::start();
        let mut state = self.state.lock();
        self.hold(state.open.add(kind, self.progress.latest(), opened))
    }

    pub(crate) fn hold_at(
        self: &Arc<Self>,
        ts: Timestamp,
        kind: ReaderKind,
    ) -> Result<ReaderGuard> {
        let opened = Stopwatch::start();
        let mut state = self.state.lock();
        let (oldest, latest) = (self.oldest_ts(), self.progress.latest());
        if ts > latest {
            return Err(Error::TooNew { ts, latest });
        }
        let is_held =
            || self.tree.view().pin_at(ts).is_some() || !self.unprotected && state.open.holds(ts);
        if ts < oldest && (kind == ReaderKind::Feed || !is_held()) {
            return Err(Error::TooOld { ts, oldest });
        }
        Ok(self.hold(state.open.add(kind, ts, opened)))
    }

    fn hold(self: &Arc<Self>, id: ReaderId) -> ReaderGuard {
        ReaderGuard {
            readers: self.clone(),
            id,
            view: self.unprotected.then(|| self.tree.view_owned()),
        }
    }

    /// Where things stand, at a cost that does not depend on how many readers and pins there are.
    pub(crate) fn summary(&self) -> Summary {
        let (state, view) = (self.state.lock(), self.tree.view());
        let (horizon, oldest_reader) = (self.horizon(&state, &view), state.open.oldest_of_all());
        let oldest_pin = view.pins.first().map(|(pin, _)| pin.ts);
        let held = oldest_reader.iter().map(|reader| reader.ts).chain(oldest_pin);
        Summary {
            horizon,
            retention_horizon: self.horizon_by_retention(&state, &view.manifest),
            watermark: held.fold(horizon, Timestamp::min),
            oldest_reader,
            readers: state.open.len(),
            transactions: state.open.transactions(),
        }
    }

    /// Works out where [`Retention::Age`] puts the horizon now. That may read a table, so it is done
    /// apart from the listing.
    pub(crate) fn read_clock(&self) -> Result<()> {
        let latest = self.progress.latest();
        let view = self.tree.view_owned();
        if let Retention::Age(age) = view.manifest.retention {
            let ts = match self.clock.now().checked_sub(age).filter(|&then| then >= UNIX_EPOCH) {
                Some(then) => view
                    .first_commit_after(to_millis(then))?
                    .map_or(latest, |next| next.previous.min(latest)),
                None => 0,
            };
            self.state.lock().aged = Some((age, ts));
        }
        Ok(())
    }

    /// The live timestamps now, to look at. Dropping versions takes [`begin_collecting`](Self::begin_collecting).
    pub(crate) fn live_timestamps(&self) -> LiveTimestamps {
        self.live_up_to(&self.state.lock(), Timestamp::MAX)
    }

    /// The live timestamps for a job, whose horizon becomes the floor for new readers.
    ///
    /// `durable_ts` is how far the job's result will be durable. The horizon stays within it, so that
    /// nothing is dropped in favour of a commit that a power cut could take back.
    pub(crate) fn begin_collecting(&self, durable_ts: Timestamp) -> Result<LiveTimestamps> {
        self.read_clock()?;
        let state = self.state.lock();
        let live = self.live_up_to(&state, durable_ts);
        self.oldest_ts.fetch_max(live.horizon(), Ordering::SeqCst);
        Ok(live)
    }

    /// Moves a read-only database on to a state that the writer has reached.
    pub(crate) fn follow(&self, tree: &Tree, latest: Timestamp) {
        let _no_new_readers = self.state.lock();
        self.oldest_ts.fetch_max(tree.view().manifest.oldest_ts, Ordering::SeqCst);
        self.tree.replace(tree);
        self.progress.publish(latest);
    }

    fn live_up_to(&self, state: &State, limit: Timestamp) -> LiveTimestamps {
        let view = self.tree.view();
        let horizon = self.horizon(state, &view).min(limit);
        let pins = view.pins.iter().map(|(pin, _)| pin.ts).take_while(|&ts| ts < horizon);
        let readers = state.open.below(horizon).chain(pins);
        LiveTimestamps::new(horizon, readers, state.open.oldest(ReaderKind::Transaction))
    }

    fn horizon(&self, state: &State, view: &View) -> Timestamp {
        let feed = state.open.oldest(ReaderKind::Feed).unwrap_or(Timestamp::MAX);
        self.horizon_by_retention(state, &view.manifest).min(feed)
    }

    fn horizon_by_retention(&self, state: &State, manifest: &Manifest) -> Timestamp {
        let latest = self.progress.latest();
        let horizon = match manifest.retention {
            Retention::None => latest,
            Retention::Forever => 0,
            Retention::Timestamps(count) => latest.saturating_sub(count),
            Retention::Age(age) => state.aged.filter(|aged| aged.0 == age).map_or(0, |aged| aged.1),
        };
        horizon.max(manifest.gc_floor).max(self.oldest_ts())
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
            None => read(&self.readers.tree.view()),
        }
    }
}

impl Drop for ReaderGuard {
    fn drop(&mut self) {
        self.readers.state.lock().open.remove(self.id);
    }
}
