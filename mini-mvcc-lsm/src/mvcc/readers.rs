//! Which timestamps are being read.
//!
//! Opening a reader and listing the readers for a job exclude each other, and the job raises
//! the floors of its keyspaces in the same step. So in each keyspace, a job either knows of a reader,
//! or the reader is at a timestamp that the job keeps whole, or the reader *lacks* that keyspace and is
//! refused there. All who hold one timestamp lack the same keyspaces.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::feeds::{FeedScope, Feeds};
use super::reader_list::{ReaderId, ReaderList};
use super::{CommitProgress, MonotonicClock};
use crate::base::clock::{Millis, Stopwatch};
use crate::base::error::{Error, Result};
use crate::base::key::{ReadAt, Stamp, Timestamp};
use crate::base::keyspace::{KeyspaceSet, KeyspaceState};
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

pub(crate) struct Readers {
    pub(super) views: Arc<Views>,
    pub(super) progress: Arc<CommitProgress>,
    pub clock: Arc<MonotonicClock>,
    /// Whether another process does the collecting, and knows nothing of these readers.
    unprotected: bool,
    opened_by: Process,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub open: ReaderList,
    pub feeds: Feeds,
    /// For each age that is retained, the timestamp that was that old when the clock was last read.
    pub aged: BTreeMap<Duration, Timestamp>,
    /// For each open timestamp that is pinned or lacks a keyspace.
    past: HashMap<Timestamp, Past>,
}

/// What the first reader of a timestamp has learnt, and a later one may no longer find out.
#[derive(Clone, Default)]
struct Past {
    lacking: KeyspaceSet,
    pin_time: Option<Millis>,
}

impl Readers {
    pub(crate) fn new(
        views: Arc<Views>,
        progress: Arc<CommitProgress>,
        clock: Arc<MonotonicClock>,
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

    pub(crate) fn latest(&self) -> Timestamp {
        self.progress.latest()
    }

    pub(crate) fn hold_latest(self: &Arc<Self>, kind: ReaderKind) -> ReaderGuard {
        let opened = Stopwatch::start();
        let mut state = self.state.lock();
        // Only a snapshot tells its time. Other readers show it by what has expired.
        let ReadAt { ts, time } =
            self.clock.present(|| kind == ReaderKind::Snapshot || self.views.has_deadlines());
        self.guard(state.open.add(kind, ts, opened), time, KeyspaceSet::default())
    }

    /// Holds `ts` in the keyspaces that still have it, to be read at that commit's time.
    /// [`ReaderGuard::check`] tells which keyspaces those are.
    pub(crate) fn hold_at(
        self: &Arc<Self>,
        ts: Timestamp,
        kind: ReaderKind,
    ) -> Result<ReaderGuard> {
        let mut state = self.state.lock();
        self.check_not_future(ts)?;
        let view = self.views.current_owned();
        let Past { lacking, pin_time } = if !self.unprotected && state.open.holds(ts) {
            state.past.get(&ts).cloned().unwrap_or_default()
        } else {
            let pin = view.manifest.pins.at(ts).map(|(_, pin)| pin);
            let collected = view.collected_past(ts);
            let lacking = collected.filter(|&id| pin.is_none_or(|pin| pin.lacking.contains(id)));
            Past { lacking: lacking.collect(), pin_time: pin.and_then(|pin| pin.time) }
        };
        if pin_time.is_some() || !lacking.ids().is_empty() {
            state.past.insert(ts, Past { lacking: lacking.clone(), pin_time });
        }
        let mut guard = self.guard(state.open.add(kind, ts, Stopwatch::start()), 0, lacking);
        drop(state);
        guard.pin_time = pin_time;
        if self.views.has_deadlines() {
            guard.time = view.read_time(ts, pin_time)?;
        } else {
            guard.is_time_pending = true;
        }
        Ok(guard)
    }

    /// Holds `ts` and all above it, in the keyspaces of `scope`.
    pub(crate) fn hold_feed(
        self: &Arc<Self>,
        ts: Timestamp,
        scope: &FeedScope,
    ) -> Result<ReaderGuard> {
        let (mut state, view) = (self.state.lock(), self.views.current());
        if let Some(tree) = scope.trees(&view).find(|tree| tree.keyspace.floor() > ts) {
            return Err(tree.keyspace.too_old(ts));
        }
        self.check_not_future(ts)?;
        let id = state.open.add(ReaderKind::Feed, ts, Stopwatch::start());
        let mut guard = self.guard(id, 0, KeyspaceSet::default());
        state.feeds.add(guard.id, scope);
        guard.feed = Some(scope.clone());
        Ok(guard)
    }

    /// Keeps the last state of a keyspace that is about to be dropped, for the feeds that have yet to
    /// deliver it. [`end_drop`](Self::end_drop) has to follow, whether or not the drop succeeds.
    pub(crate) fn begin_drop(&self, tree: Arc<Tree>) {
        self.state.lock().feeds.keep(tree);
    }

    pub(crate) fn end_drop(&self) {
        self.state.lock().feeds.forget_living(&self.views.current());
        self.release_dropped();
    }

    /// Lets go of the dropped keyspaces that no feed needs any more.
    pub(crate) fn release_dropped(&self) {
        let released = self.state.lock().feeds.take_delivered();
        drop(released);
    }

    /// Moves a read-only database on to a state that the writer has reached, while no reader opens.
    pub(crate) fn follow(&self, advance: impl FnOnce(&Views), last: Stamp) {
        let _no_new_readers = self.state.lock();
        advance(&self.views);
        self.clock.raise(last.time.max(self.views.current().manifest.reached_time));
        self.progress.publish(last.ts);
    }

    fn check_not_future(&self, ts: Timestamp) -> Result<()> {
        let latest = self.progress.latest();
        if ts > latest { Err(Error::TooNew { ts, latest }) } else { Ok(()) }
    }

    fn guard(self: &Arc<Self>, id: ReaderId, time: Millis, lacking: KeyspaceSet) -> ReaderGuard {
        let view = self.unprotected.then(|| self.views.current_owned());
        ReaderGuard {
            readers: self.clone(),
            id,
            time,
            pin_time: None,
            is_time_pending: false,
            lacking,
            feed: None,
            view,
        }
    }
}

/// Keeps one timestamp readable until it is dropped.
pub(crate) struct ReaderGuard {
    readers: Arc<Readers>,
    id: ReaderId,
    pub time: Millis,
    /// The time of the pin that it was opened on.
    pub pin_time: Option<Millis>,
    /// Whether `time` leaves out its commit's, which no read needs where nothing expires.
    is_time_pending: bool,
    lacking: KeyspaceSet,
    feed: Option<FeedScope>,
    /// Where holding protects nothing, the reader stays with the view that it began on.
    view: Option<Arc<View>>,
}

impl ReaderGuard {
    pub(crate) fn ts(&self) -> Timestamp {
        self.id.ts
    }

    #[inline]
    pub(crate) fn read_at(&self) -> ReadAt {
        ReadAt { ts: self.id.ts, time: self.time }
    }

    /// Its time, to be shown to a user.
    pub(crate) fn look_up_time(&self) -> Result<Millis> {
        let of_commit = |view: &Arc<View>| view.read_time(self.ts(), self.pin_time);
        Ok(self.time.max(if self.is_time_pending { self.with_view(of_commit)? } else { 0 }))
    }

    pub(crate) fn lacking(&self) -> &KeyspaceSet {
        &self.lacking
    }

    /// Fails unless it holds its timestamp in `keyspace`.
    #[inline]
    pub(crate) fn check(&self, keyspace: &KeyspaceState) -> Result<()> {
        let is_lost = self.ts() < keyspace.since || self.lacking.contains(keyspace.id);
        if is_lost { Err(keyspace.too_old(self.ts())) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn with_view<T>(&self, read: impl FnOnce(&Arc<View>) -> T) -> T {
        match &self.view {
            Some(view) => read(view),
            None => read(&self.readers.views.current()),
        }
    }

    /// For a feed, the trees that have left `view` by a drop, and are whole above its timestamp.
    pub(crate) fn dropped_trees(&self, view: &View) -> Vec<Arc<Tree>> {
        let state = self.readers.state.lock();
        let kept = state.feeds.kept().filter(|tree| view.tree(tree.id()).is_none());
        kept.filter(|tree| tree.keyspace.floor() <= self.ts()).cloned().collect()
    }
}

impl Drop for ReaderGuard {
    fn drop(&mut self) {
        if self.readers.opened_by.is_parent_of_caller() {
            return;
        }
        let mut state = self.readers.state.lock();
        state.open.remove(self.id);
        if !state.past.is_empty() && !state.open.holds(self.ts()) {
            state.past.remove(&self.ts());
        }
        if let Some(scope) = &self.feed {
            state.feeds.remove(self.id, scope);
            drop(state);
            self.readers.release_dropped();
        }
    }
}
