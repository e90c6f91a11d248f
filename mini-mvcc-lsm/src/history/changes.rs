//! Every write after a timestamp, in commit order.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::selection::{KeyspaceRange, select};
use super::window::{Followed, Window};
use crate::base::clock::Stopwatch;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::db::{Db, Keyspace};
use crate::engine::Engine;
use crate::mvcc::ReaderGuard;

/// Windows start small and grow, so that the first changes of a long backlog cost no more than those of a
/// short one, and all of it takes few windows.
const FIRST_SPAN: u64 = 2;
const GROWTH: u64 = 6;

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
        self.default.changes(range, since)
    }

    /// [`changes`](Self::changes) in several keyspaces, as one feed. Each item is `&keyspace` or
    /// `(&keyspace, range)`.
    pub fn changes_in(
        &self,
        keyspaces: impl IntoIterator<Item = impl Into<KeyspaceRange>>,
        since: Timestamp,
    ) -> Result<Changes> {
        Changes::open(&self.engine, Followed::only(select(&self.engine, keyspaces)?), since)
    }

    /// [`changes`](Self::changes) in every keyspace, those that are created later included.
    pub fn all_changes(&self, range: impl Into<KeyRange>, since: Timestamp) -> Result<Changes> {
        Changes::open(&self.engine, Followed::All(range.into()), since)
    }
}

impl Keyspace {
    /// As [`Db::changes`], in this keyspace.
    pub fn changes(&self, range: impl Into<KeyRange>, since: Timestamp) -> Result<Changes> {
        Changes::open(&self.engine, Followed::only(select(&self.engine, [(self, range)])?), since)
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
    /// The commit's [message](crate::WriteBatch::message), if it has one.
    pub message: Option<Arc<str>>,
    /// The name of the keyspace.
    pub keyspace: String,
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
        /// When the value expires or has expired, if it has a deadline.
        expires_at: Option<SystemTime>,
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
    /// The keyspace was dropped.
    DropKeyspace,
}

/// A change feed. The changes of a commit come together, keyspace by keyspace in order of creation:
/// range deletes first, then the rest by key.
///
/// They come one at a time, so memory is bounded however large a commit is; a long backlog is sorted
/// through temporary files. In the writer's process a feed holds back collection. In a read-only
/// process it cannot, and fails with [`Error::TooOld`] if it falls behind.
///
/// A drop takes a keyspace's history along. A feed that was open in the writer's process still
/// delivers all that came before it; any other may go straight to the drop. Once all of a feed's
/// keyspaces are dropped, [`wait`](Self::wait) fails with [`Error::KeyspaceDropped`].
///
/// After an error the feed is over. Start a new one from [`position`](Self::position).
#[must_use = "nothing is read until it is iterated"]
pub struct Changes {
    followed: Followed,
    start: ReaderGuard,
    /// Where iterating stops, until a wait.
    until: Timestamp,
    /// Where the last window ends, and how many timestamps the next may span.
    read_up_to: Timestamp,
    span: u64,
    position: Timestamp,
    /// The latest commit once it held its start.
    opened_at: Timestamp,
    window: Option<Window>,
    failure: Option<Error>,
    engine: Arc<Engine>,
}

impl Changes {
    fn open(engine: &Arc<Engine>, followed: Followed, since: Timestamp) -> Result<Self> {
        let until = engine.latest_ts().max(since);
        let start = engine.hold_feed(since, &followed.scope())?;
        followed.check_start(engine, &start)?;
        let (opened_at, engine) = (engine.latest_ts(), engine.clone());
        Ok(Self {
            followed,
            start,
            until,
            position: since,
            read_up_to: since,
            span: FIRST_SPAN,
            opened_at,
            window: None,
            failure: None,
            engine,
        })
    }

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
        let waiting = Stopwatch::start();
        let mut left = Some(timeout);
        while self.current_window()?.is_none() {
            self.followed.check_goes_past(self.until)?;
            if !left
                .map_or(Ok(false), |left| self.engine.wait_for_commit_after(self.until, left))?
            {
                return Ok(false);
            }
            let until = self.engine.latest_ts();
            self.move_start()?;
            self.until = until;
            left = waiting.remaining(timeout);
        }
        Ok(true)
    }

    /// The window, if it has changes left. It is read on first use.
    fn current_window(&mut self) -> Result<Option<&mut Window>> {
        self.engine.check_open()?;
        while self.window.as_ref().is_none_or(|window| window.peek().is_none()) {
            if self.window.take().is_some() {
                self.position = self.read_up_to;
                // A read-only process has no hold to move, and may be below the floor by now.
                if !self.engine.config().read_only {
                    self.move_start()?;
                }
            }
            if self.read_up_to >= self.until {
                break;
            }
            self.read_window()?;
        }
        Ok(self.window.as_mut())
    }

    fn read_window(&mut self) -> Result<()> {
        let (after, until) =
            (self.read_up_to, self.until.min(self.read_up_to.saturating_add(self.span)));
        let window = Window::read(&self.engine, &self.followed, &self.start, (after, until))?;
        // In the writer's process, the drops since it was opened are kept for it.
        if self.engine.config().read_only || after < self.opened_at {
            self.followed.check_drops_known(&self.start)?;
        }
        self.span = self.span.max((until - after).saturating_mul(GROWTH));
        (self.window, self.read_up_to) = (Some(window), until);
        Ok(())
    }

    fn move_start(&mut self) -> Result<()> {
        if self.start.ts() < self.read_up_to || self.engine.config().read_only {
            self.start = self.engine.hold_feed(self.read_up_to, &self.followed.scope())?;
        }
        Ok(())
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
        f.debug_struct("Changes").field("position", &self.position).finish_non_exhaustive()
    }
}
