//! Wiring the parts together, and taking them down again.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::background::{Jobs, Threads};
use crate::base::clock::{Clock, Stopwatch, lead, to_millis};
use crate::base::config::Config;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::commit::{Committer, Logs, Pipeline};
use crate::compaction::{Flusher, Workshop};
use crate::fs::{Fs, OpenDir};
use crate::manifest::Manifest;
use crate::mvcc::{CommitProgress, ReaderKind, Readers};
use crate::recovery::{DirectoryLock, Follower, Replay, open_for_writing};
use crate::table::Tables;
use crate::tree::{Catalog, RangeDeletes, Tree, View};
use crate::util::health::Health;
use crate::util::metrics::{Counter, Metrics};
use crate::wal;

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

/// The parts that a read-only database does without.
pub(crate) struct Writer {
    pub committer: Committer,
    pub pipeline: Arc<Pipeline>,
    pub catalog: Arc<Catalog>,
    pub jobs: Arc<Jobs>,
    shop: Workshop,
    /// Taken on closing.
    running: Mutex<Option<(Threads, DirectoryLock)>>,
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
            clock: clock.clone(),
            writer: None,
            follower,
        };
        if let Some((lock, replay)) = opened {
            engine.writer = Some(Writer::new(&engine, lock, &replay, clock)?);
        }
        engine.refresh()?;
        if let Some(writer) = engine.writer.as_ref().filter(|_| config.background_threads) {
            writer
                .running
                .lock()
                .iter_mut()
                .try_for_each(|(threads, _)| threads.start(&writer.jobs))?;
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
            writer.shop.signals.cleanup.raise();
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

impl Writer {
    fn new(
        engine: &Engine,
        lock: DirectoryLock,
        replay: &Replay,
        clock: Arc<dyn Clock>,
    ) -> Result<Self> {
        let Engine { config, tables, tree, progress, health, .. } = engine;
        let lineage = replay.lineage.reopened_at(replay.last.ts, &*tables.dir.fs);
        let catalog = Arc::new(Catalog::new(tree.clone(), tables.clone(), health.clone(), lineage));
        let shop = Workshop {
            tree: tree.clone(),
            catalog: catalog.clone(),
            readers: engine.readers.clone(),
            tables: tables.clone(),
            health: health.clone(),
            metrics: engine.metrics.clone(),
            signals: Arc::default(),
            sizes: config.sizes(),
        };
        // First of all, so that recovery's flush already keeps what the new retention asks for.
        let stored = (tree.view().manifest.retention, tree.view().manifest.strategy);
        let settings = (config.retention.unwrap_or(stored.0), config.strategy.unwrap_or(stored.1));
        if settings != stored {
            catalog.commit(|manifest| {
                (manifest.retention, manifest.strategy) = settings;
                Ok(())
            })?;
        }
        progress.publish(replay.last.ts);

        // A log that was not closed may have a torn tail, or pages that a failed sync has dropped.
        // Rather than mend it, move its commits into a table.
        let (logs, flusher) = (
            Logs::new(tables.dir.clone(), catalog.clone()),
            Flusher::new(shop.clone(), progress.clone()),
        );
        let first_log = tree.view().manifest.logs.first().cloned();
        let log = match first_log {
            Some(log) if replay.ends_cleanly()? => wal::Writer::reopen(log.file, log.closed_len)?,
            Some(_) => {
                tracing::info!(up_to = replay.last.ts, "recovering from a log that was not closed");
                tree.freeze(replay.last, tables.dir.next_number());
                // Before the new log exists, so that an open that keeps failing adds no files.
                let flushed = flusher.flush_frozen();
                flushed.and(tables.dir.purge())?;
                logs.take()?
            }
            None => logs.take()?,
        };
        let pipeline = Arc::new(Pipeline::new(
            log,
            replay.last,
            logs,
            flusher,
            shop.clone(),
            progress.clone(),
            clock,
        ));
        progress.mark_stored(replay.last.ts);
        let jobs = Arc::new(Jobs::new(shop.clone(), pipeline.clone()));
        jobs.purge()?;
        engine.readers.read_clock()?;
        let committer = Committer::new(
            pipeline.clone(),
            shop.clone(),
            progress.clone(),
            engine.owner_ids.clone(),
            config.clone(),
        );
        Ok(Self {
            committer,
            pipeline,
            catalog,
            jobs,
            shop,
            running: Mutex::new(Some((Threads::default(), lock))),
        })
    }

    /// In a forked child, closes its copy of the lock, which could otherwise outlive the parent.
    fn abandon(&self) {
        if let Some((threads, lock)) =
            self.running.try_lock().and_then(|mut running| running.take())
        {
            // They do not exist here, so they can be neither joined nor detached.
            std::mem::forget(threads);
            drop(lock);
        }
    }

    fn close(&self) -> Result<()> {
        // Held throughout, so that a second caller too returns only once the directory is free.
        let mut running = self.running.lock();
        let Some((threads, lock)) = running.take() else { return Ok(()) };
        self.committer.wake_lock_waiters();
        self.shop.signals.raise_all();
        let joined = threads.join();
        self.jobs.compactor.wait_until_idle();
        let checked = self.jobs.check_files(true);
        let closed = self.shop.health.guard(|| self.pipeline.close()).and(checked);
        let purged = self.jobs.purge();
        let released = self.pipeline.release_log().and(self.catalog.close());
        drop(lock);
        closed.and(joined).and(purged.map(drop)).and(released)
    }
}
