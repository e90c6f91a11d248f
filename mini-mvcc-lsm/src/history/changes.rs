//! Every write after a timestamp, in commit order.
//!
//! The tree is sorted by key, so a feed works in windows: it gathers the versions of a span of
//! timestamps, skipping the tables and blocks that hold none, and sorts them by commit.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::sorter::{Sorted, Sorter};
use crate::base::clock::from_millis;
use crate::base::error::{Error, Result};
use crate::base::key::{Entry, Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::db::Db;
use crate::mvcc::ReaderKind;
use crate::snapshot::ReadPoint;
use crate::table::ReadPlan;
use crate::tree::View;

impl Db {
    /// Every write into `range` after `since`, in commit order, up to the latest commit and then on
    /// with [`Changes::wait`]. Fails with [`Error::TooOld`] if `since` is below
    /// [`oldest_ts`](Self::oldest_ts).
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let mut feed = db.changes(.., db.latest_ts())?;
    /// let ts = db.put("a", "1")?;
    /// assert!(feed.wait(std::time::Duration::from_secs(1))?);
    /// assert_eq!(feed.next().unwrap()?.ts, ts);
    /// assert!(feed.next().is_none());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn changes(&self, range: impl Into<KeyRange>, since: Timestamp) -> Result<Changes> {
        let until = self.latest_ts().max(since);
        let start =
            ReadPoint::at(&self.engine, self.engine.default_keyspace(), since, ReaderKind::Feed)?;
        Ok(Changes {
            range: range.into(),
            start,
            until,
            position: since,
            window: None,
            failure: None,
        })
    }
}

/// One write of a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The commit.
    pub ts: Timestamp,
    /// When it was made, if known.
    pub time: Option<SystemTime>,
    /// What was written.
    pub kind: ChangeKind,
    /// Whether this is the commit's last change in the feed's range. A feed that starts from `ts`
    /// goes on right after it.
    pub ends_commit: bool,
}

/// What a [`Change`] wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// A key was set.
    #[non_exhaustive]
    Put {
        /// The key.
        key: Bytes,
        /// Its new value.
        value: Bytes,
    },
    /// A key was deleted.
    #[non_exhaustive]
    Delete {
        /// The key.
        key: Bytes,
    },
    /// A range was deleted.
    #[non_exhaustive]
    DeleteRange {
        /// The part of it that lies in the feed's range.
        range: KeyRange,
    },
}

/// A change feed. The changes of a commit come together: range deletes first, then the rest by key.
///
/// They come one at a time, so memory is bounded however large a commit is; a long backlog is sorted
/// through temporary files. In the writer's process a feed holds back collection. In a read-only
/// process it cannot, and fails with [`Error::TooOld`] if it falls behind.
///
/// After an error the feed is over. Start a new one from [`position`](Self::position).
#[must_use = "nothing is read until it is iterated"]
pub struct Changes {
    range: KeyRange,
    /// The feed is in the window above `start` and up to `until`.
    start: ReadPoint,
    until: Timestamp,
    position: Timestamp,
    window: Option<Window>,
    failure: Option<Error>,
}

impl Changes {
    /// The timestamp up to which every change has been given out.
    pub fn position(&self) -> Timestamp {
        self.position
    }

    /// Waits until there is a change to iterate, for at most `timeout`, and says whether there is. On
    /// a read-only database this refreshes it.
    pub fn wait(&mut self, timeout: Duration) -> Result<bool> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.wait_for_change(timeout).inspect_err(|error| self.failure = Some(error.clone()))
    }

    fn wait_for_change(&mut self, timeout: Duration) -> Result<bool> {
        let engine = self.start.engine().clone();
        let waiting = crate::base::clock::Stopwatch::start();
        let mut left = Some(timeout);
        while self.current_window()?.is_none() {
            if !left.map_or(Ok(false), |left| engine.wait_for_commit_after(self.until, left))? {
                return Ok(false);
            }
            let until = engine.latest_ts();
            self.start =
                ReadPoint::at(&engine, self.start.keyspace(), self.until, ReaderKind::Feed)?;
            self.until = until;
            left = waiting.remaining(timeout);
        }
        Ok(true)
    }

    /// The window, if it has changes left. It is read on first use.
    fn current_window(&mut self) -> Result<Option<&mut Window>> {
        self.start.engine().check_open()?;
        if self.position < self.until && self.window.is_none() {
            self.window = Some(Window::read(&self.start, self.until, &self.range)?);
        }
        if self.window.take_if(|window| window.next_ts().is_none()).is_some() {
            self.position = self.until;
            // A read-only process has no hold to move, and may be below the floor by now.
            if !self.start.engine().config().read_only {
                self.start = ReadPoint::at(
                    self.start.engine(),
                    self.start.keyspace(),
                    self.until,
                    ReaderKind::Feed,
                )?;
            }
        }
        Ok(self.window.as_mut())
    }
}

impl Iterator for Changes {
    type Item = Result<Change>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.failure.is_some() {
            return None;
        }
        let change = self
            .current_window()
            .and_then(|window| window.map_or(Ok(None), Window::next))
            .transpose()?;
        match &change {
            Ok(change) if change.ends_commit => self.position = change.ts,
            Ok(_) => {}
            Err(error) => self.failure = Some(error.clone()),
        }
        Some(change)
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes")
            .field("range", &self.range)
            .field("position", &self.position)
            .finish()
    }
}

/// The changes of a span of timestamps.
struct Window {
    view: Arc<View>,
    points: Sorted,
    /// The next is last.
    ranges: Vec<(Timestamp, KeyRange)>,
    /// The time of the commit that is being given out.
    time: Option<(Timestamp, Option<SystemTime>)>,
}

impl Window {
    fn read(start: &ReadPoint, until: Timestamp, range: &KeyRange) -> Result<Self> {
        let view = start.view();
        let tree = view.with_tree(start.keyspace(), Arc::clone);
        let mut sorter =
            Sorter::new(start.engine().clone(), start.engine().config().memtable_bytes / 4);
        let mut versions =
            tree.versions(range, ReadPlan { after: start.ts(), until, cached: true });
        versions.seek(first_of(range.start()))?;
        while let Some(entry) = versions.entry().filter(|entry| range.ends_after(entry.key)) {
            if entry.ts > start.ts() && entry.ts <= until {
                sorter.add(entry)?;
            }
            versions.next()?;
        }
        let mut ranges: Vec<_> = tree.range_deletes.within(range, start.ts(), until).collect();
        ranges.reverse();
        Ok(Self { points: sorter.finish()?, ranges, view, time: None })
    }

    fn next_ts(&self) -> Option<Timestamp> {
        let point = self.points.entry().map(|entry| entry.ts);
        point.into_iter().chain(self.ranges.last().map(|(ts, _)| *ts)).min()
    }

    fn next(&mut self) -> Result<Option<Change>> {
        let Some(ts) = self.next_ts() else { return Ok(None) };
        let kind = if let Some((_, range)) = self.ranges.pop_if(|(range_ts, _)| *range_ts == ts) {
            ChangeKind::DeleteRange { range }
        } else {
            let Some(kind) = self.points.entry().map(point_change) else { return Ok(None) };
            self.points.next()?;
            kind
        };
        let time = match self.time {
            Some((of, time)) if of == ts => time,
            _ => self.time.insert((ts, self.view.time_of(ts)?.map(from_millis))).1,
        };
        Ok(Some(Change { ts, time, kind, ends_commit: self.next_ts() != Some(ts) }))
    }
}

fn point_change(entry: Entry<'_>) -> ChangeKind {
    let key = Bytes::copy_from_slice(entry.key);
    match entry.live_value() {
        Some(value) => ChangeKind::Put { key, value: Bytes::copy_from_slice(value) },
        None => ChangeKind::Delete { key },
    }
}
