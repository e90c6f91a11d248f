//! The parts that a read-only database does without: wiring them together, and taking them down.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Engine;
use crate::background::{Check, Jobs, Threads};
use crate::base::error::Result;
use crate::commit::{Committer, Logs, Pipeline};
use crate::compaction::{Collector, Compactor, Flusher, Running};
use crate::recovery::{DirectoryLock, Replay};
use crate::tree::Catalog;
use crate::util::signal::Signals;
use crate::value::ValueLog;
use crate::wal;

pub(super) struct Writer {
    pub(super) committer: Committer,
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) jobs: Arc<Jobs>,
    /// Held while a keyspace is created or dropped, or a pin is made.
    pub(super) keyspace_changes: Mutex<()>,
    /// Taken on closing.
    running: Mutex<Option<(Threads, DirectoryLock)>>,
}

impl Writer {
    pub(super) fn new(engine: &Engine, lock: DirectoryLock, replay: &Replay) -> Result<Self> {
        let Engine { config, tables, views, progress, readers, health, metrics, .. } = engine;
        let lineage = replay.lineage.reopened_at(replay.last.ts, &*tables.dir.fs);
        let catalog =
            Arc::new(Catalog::new(views.clone(), tables.clone(), health.clone(), lineage));
        let signals = Arc::<Signals>::default();
        let collector = Arc::new(Collector {
            views: views.clone(),
            catalog: catalog.clone(),
            readers: readers.clone(),
            tables: tables.clone(),
            table_bytes: config.sizes().table,
        });
        let values = Arc::new(ValueLog::new(&tables.values));
        let flusher = Arc::new(Flusher {
            views: views.clone(),
            catalog: catalog.clone(),
            collector: collector.clone(),
            values: values.clone(),
            progress: progress.clone(),
            health: health.clone(),
            metrics: metrics.clone(),
            signals: signals.clone(),
            running: Mutex::default(),
        });
        let compactor = Compactor {
            views: views.clone(),
            collector,
            sizes: config.sizes(),
            health: health.clone(),
            metrics: metrics.clone(),
            signals: signals.clone(),
            running: Running::default(),
        };

        // First of all, so that recovery's flush already keeps what the new retention asks for.
        store_settings(engine, &catalog)?;
        engine.clock.raise(replay.last.time.max(views.current().manifest.reached_time));
        progress.publish(replay.last.ts);
        let logs = Logs::new(tables.dir.clone(), catalog.clone());
        let log = first_log(engine, replay, &logs, &flusher)?;
        progress.mark_stored(replay.last.ts);

        let clock = engine.clock.clone();
        let pipeline =
            Arc::new(Pipeline::new(log, replay.last, logs, flusher, config.memtable_bytes, clock));
        let jobs = Arc::new(Jobs {
            pipeline: pipeline.clone(),
            compactor,
            readers: readers.clone(),
            views: views.clone(),
            tables: tables.clone(),
            health: health.clone(),
            signals,
            expiry_commit: Default::default(),
        });
        jobs.purge()?;
        readers.read_clock()?;
        let committer = Committer::new(
            pipeline.clone(),
            readers.clone(),
            engine.owner_ids.clone(),
            config.clone(),
        );
        let running = Mutex::new(Some((Threads::default(), lock)));
        Ok(Self { committer, pipeline, catalog, jobs, keyspace_changes: Mutex::default(), running })
    }

    pub(super) fn start_threads(&self, compactors: usize) -> Result<()> {
        self.running
            .lock()
            .iter_mut()
            .try_for_each(|(threads, _)| threads.start(&self.jobs, compactors))
    }

    /// In a forked child, closes its copy of the lock, which could otherwise outlive the parent.
    pub(super) fn abandon(&self) {
        if let Some((threads, lock)) =
            self.running.try_lock().and_then(|mut running| running.take())
        {
            // They do not exist here, so they can be neither joined nor detached.
            std::mem::forget(threads);
            drop(lock);
        }
    }

    pub(super) fn close(&self) -> Result<()> {
        // Held throughout, so that a second caller too returns only once the directory is free.
        let mut running = self.running.lock();
        let Some((threads, lock)) = running.take() else { return Ok(()) };
        self.committer.wake_lock_waiters();
        self.jobs.signals.raise_all();
        let joined = threads.join();
        // They give up, now that the database is closed.
        self.jobs.compactor.running.wait();
        let checked = self.jobs.check_files(Check::LogContents);
        let removed = self.pipeline.remove_dropped().map(drop);
        let closed = self.jobs.health.guard(|| self.pipeline.close()).and(checked).and(removed);
        let purged = self.jobs.purge();
        let released = self.pipeline.release_log().and(self.catalog.close());
        drop(lock);
        closed.and(joined).and(purged.map(drop)).and(released)
    }
}

fn store_settings(Engine { config, views, .. }: &Engine, catalog: &Catalog) -> Result<()> {
    let manifest = views.current().manifest.clone();
    let stored = (manifest.retention, manifest.strategy, manifest.no_expiry_commits);
    let settings = (
        config.retention.unwrap_or(stored.0),
        config.strategy.unwrap_or(stored.1),
        config.expiry_commits.map_or(stored.2, |allowed| !allowed),
    );
    if settings == stored {
        return Ok(());
    }
    catalog.commit(|manifest| {
        (manifest.retention, manifest.strategy, manifest.no_expiry_commits) = settings;
        Ok(())
    })
}

/// The log to go on in. One that was not closed may have a torn tail, or pages that a failed sync has
/// dropped. Rather than mend it, this moves its commits into a table.
fn first_log(
    Engine { tables, views, .. }: &Engine,
    replay: &Replay,
    logs: &Logs,
    flusher: &Flusher,
) -> Result<wal::Writer> {
    let stored = views.current().manifest.logs.first().cloned();
    match stored {
        Some(log) if replay.ends_cleanly()? => {
            let (view, flushed) = (views.current_owned(), views.current().manifest.values());
            let last = view
                .unflushed_values()
                .files()
                .rfind(|file| !flushed.contains(file.number()))
                .cloned();
            last.map_or(Ok(()), |file| flusher.values.reopen(&file))?;
            wal::Writer::reopen(log.file, log.closed_len)
        }
        Some(_) => {
            tracing::info!(up_to = replay.last.ts, "recovering from a log that was not closed");
            views.freeze(replay.last, tables.dir.next_number());
            // Before the new log exists, so that an open that keeps failing adds no files.
            let flushed = flusher.flush_frozen();
            flushed.and(tables.dir.purge())?;
            replay.leftover_values.iter().try_for_each(|&name| tables.dir.remove(name))?;
            logs.take()
        }
        None => logs.take(),
    }
}
