//! Wiring the parts together, and taking them down again.

mod writer;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use writer::Writer;

use crate::base::clock::{Clock, Stopwatch, lead, to_millis};
use crate::base::config::Config;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::fs::{Fs, OpenDir};
use crate::manifest::Manifest;
use crate::mvcc::{CommitProgress, ReaderKind, Readers};
use crate::recovery::{Follower, open_for_writing};
use crate::table::Tables;
use crate::tree::{RangeDeletes, Tree, View};
use crate::util::health::Health;
use crate::util::metrics::{Counter, Metrics};

/// How often a read-only database looks for new commits while a feed waits.
const POLL: Duration = Duration::from_millis(20);

/// An open database. Every handle holds it, and dropping the last one closes it.
pub(crate) struct Engine {
    pub config: Config,
    pub tables: Tables,
    pub tree: Arc<Tree>,
    pub progress: Arc<CommitProgress>,
    pub readers: Arc<Readers>,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub owner_ids: Arc<Counter>,
    clock: Arc<dyn Clock>,
    writer: Option<Writer>,
    follower: Option<Follower>,
}

impl Engine {
    pub(crate) fn open(
        path: &Path,
        config: &Config,
        fs: Arc<dyn Fs>,
        clock: Arc<dyn Clock>,
    ) -> Result<Self> {
        let may_create = config.create_if_missing && !config.read_only;
        let dir =
            if may_create { OpenDir::open_or_create(fs, path) } else { OpenDir::open(fs, path) }?;
        let tables = Tables::new(dir, config, config.read_only);
        let (tree, opened) = if config.read_only {
            (Tree::new(Manifest::default(), RangeDeletes::default(), config.memtable_bytes), None)
        } else {
            let (lock, loaded) = open_for_writing(&tables, config)?;
            (loaded.tree, Some((lock, loaded.replay)))
        };
        let (tree, progress) = (Arc::new(tree), Arc::<CommitProgress>::default());
        let readers =
            Arc::new(Readers::new(tree.clone(), progress.clone(), clock.clone(), config.read_only));
        let follower = config.read_only.then(|| Follower::new(tables.clone(), config.clone()));
        let (health, metrics, owner_ids) = Default::default();
        let mut engine = Self {
            config: config.clone(),
            tables,
            tree,
            progress,
            readers,
            health,
            metrics,
            owner_ids,
            clock,
            writer: None,
            follower,
        };
        if let Some((lock, replay)) = opened {
            engine.writer = Some(Writer::new(&engine, lock, &replay)?);
        }
        engine.refresh()?;
        if config.background_threads {
            engine.writer.iter().try_for_each(Writer::start_threads)?;
        }
        tracing::info!(path = %path.display(), latest_ts = engine.progress.latest(), config.read_only, "opened");
        Ok(engine)
    }

    #[inline]
    pub(crate) fn writer(&self) -> Result<&Writer> {
        self.health.check_open()?;
        let writer = self.writer.as_ref().ok_or(Error::ReadOnly)?;
        if self.is_inherited() { Err(Error::Forked) } else { Ok(writer) }
    }

    /// Whether the caller is a forked child of the process that opened the database.
    #[inline]
    fn is_inherited(&self) -> bool {
        self.tables.dir.opened_by.is_parent_of_caller()
    }

    /// Reads at `ts`, or at the latest commit, without a lock unless `ts` is below the floor.
    #[inline]
    pub(crate) fn get(&self, key: &[u8], ts: Option<Timestamp>) -> Result<Option<Bytes>> {
        self.health.check_open()?;
        let latest = self.progress.latest();
        let view = self.tree.view();
        let read_ts = ts.unwrap_or(latest);
        if read_ts <= latest && read_ts >= self.readers.oldest_ts() {
            return view.get(key, read_ts);
        }
        let hold = match ts {
            Some(ts) => self.readers.hold_at(ts, ReaderKind::Snapshot)?,
            None => self.readers.hold_latest(ReaderKind::Snapshot),
        };
        hold.with_view(|view| view.get(key, hold.ts()))
    }

    /// How far the last commit is dated ahead of the clock, if by much.
    pub(crate) fn future_dated_by(&self) -> Option<Duration> {
        lead(self.tree.view().last_time(), to_millis(self.clock.now()))
    }

    /// Lets the background know that the memtable is being scanned.
    pub(crate) fn count_scan(&self, view: &View) {
        if let Ok(writer) = self.writer()
            && self.tree.count_scan(view)
        {
            writer.jobs.signals.cleanup.raise();
        }
    }

    pub(crate) fn refresh(&self) -> Result<()> {
        self.health.check_open()?;
        self.follower
            .as_ref()
            .map_or(Ok(()), |follower| follower.refresh(&self.tree, &self.readers, &self.progress))
    }

    /// Says whether a commit above `ts` came in time.
    pub(crate) fn wait_for_commit_after(&self, ts: Timestamp, timeout: Duration) -> Result<bool> {
        let started = Stopwatch::start();
        loop {
            self.refresh()?;
            let left = started.remaining(timeout);
            let wait = left.map_or(Duration::ZERO, |left| {
                if self.config.read_only { left.min(POLL) } else { left }
            });
            let came = self.progress.wait_past(ts, wait, &self.health)?;
            if came || left.is_none() {
                return Ok(came);
            }
        }
    }

    pub(crate) fn close(&self) -> Result<()> {
        self.health.close();
        if self.is_inherited() {
            self.writer.iter().for_each(Writer::abandon);
            self.tables.dir.abandon();
            return Ok(());
        }
        self.progress.wake_waiters();
        let closed = match (&self.writer, &self.follower) {
            (Some(writer), _) => writer.close(),
            (None, Some(follower)) => follower.close(),
            (None, None) => self.tables.dir.close(),
        };
        self.tables.cache.clear();
        closed
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::error!(%error, "closing on drop failed; call `close` to be told");
        }
    }
}
