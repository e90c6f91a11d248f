//! An open database, as the API layer sees it: calls, and no parts.
//!
//! The engine wires the parts together and passes each call to the one that does it.

mod keyspaces;
mod maintenance;
mod reads;
mod writer;
mod writes;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use writer::Writer;

use crate::base::clock::Clock;
use crate::base::config::Config;
use crate::base::error::{Error, Result};
use crate::fs::{Fs, OpenDir};
use crate::manifest::Manifest;
use crate::mvcc::{CommitProgress, MonotonicClock, Readers};
use crate::recovery::{Follower, open_for_writing};
use crate::table::Tables;
use crate::tree::Views;
use crate::util::health::Health;
use crate::util::metrics::{Counter, Metrics};

/// An open database. Every handle holds it, and dropping the last one closes it.
pub(crate) struct Engine {
    config: Config,
    tables: Tables,
    views: Arc<Views>,
    progress: Arc<CommitProgress>,
    readers: Arc<Readers>,
    health: Arc<Health>,
    metrics: Arc<Metrics>,
    owner_ids: Arc<Counter>,
    clock: Arc<MonotonicClock>,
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
        let (views, opened) = if config.read_only {
            (Views::new(Manifest::default(), BTreeMap::new(), config.memtable_bytes), None)
        } else {
            let (lock, loaded) = open_for_writing(&tables, config)?;
            (loaded.views, Some((lock, loaded.replay)))
        };
        let (views, progress) = (Arc::new(views), Arc::<CommitProgress>::default());
        let clock = Arc::new(MonotonicClock::new(clock, progress.clone()));
        let readers = Arc::new(Readers::new(
            views.clone(),
            progress.clone(),
            clock.clone(),
            config.read_only,
        ));
        let follower = config.read_only.then(|| Follower::new(tables.clone(), config.clone()));
        let (health, metrics, owner_ids) = Default::default();
        let mut engine = Self {
            config: config.clone(),
            tables,
            views,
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
            engine
                .writer
                .iter()
                .try_for_each(|writer| writer.start_threads(config.compaction_threads()))?;
        }
        tracing::info!(path = %path.display(), latest_ts = engine.progress.latest(), config.read_only, "opened");
        Ok(engine)
    }

    #[inline]
    fn writer(&self) -> Result<&Writer> {
        self.health.check_open()?;
        let writer = self.writer.as_ref().ok_or(Error::ReadOnly)?;
        if self.is_inherited() { Err(Error::Forked) } else { Ok(writer) }
    }

    /// Whether the caller is a forked child of the process that opened the database.
    #[inline]
    fn is_inherited(&self) -> bool {
        self.tables.dir.opened_by.is_parent_of_caller()
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<()> {
        self.health.check_open()
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn dir(&self) -> &OpenDir {
        &self.tables.dir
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
