//! Putting commits in order.
//!
//! A commit takes the write lock, and under it gets its timestamp, goes into the log and goes into the
//! tree. So whoever holds the write lock finds every stamped commit in the tree, published or not. Waiting
//! for a sync happens after the write lock is let go.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::sync_group::SyncGroup;
use super::write_guard::{WriteGuard, WriteState};
use super::{Logs, Request};
use crate::base::error::Result;
use crate::base::key::{Stamp, Timestamp};
use crate::batch::{Payload, WriteSet};
use crate::compaction::Flusher;
use crate::memtable::WriteBuffer;
use crate::mvcc::{CommitProgress, MonotonicClock};
use crate::tree::{Catalog, Views};
use crate::util::health::Health;
use crate::util::metrics::Metrics;
use crate::util::signal::Signals;
use crate::value::ValueLog;
use crate::wal::{self, Written};

/// How often a commit tries for the write lock before it goes to sleep.
const SPINS: usize = 128;

pub(crate) struct Pipeline {
    state: Mutex<WriteState>,
    /// The frozen memtable's last timestamp and log. A sync covers that log first.
    pub(super) previous_log: Mutex<Option<(Timestamp, Written)>>,
    syncs: SyncGroup,
    pub(super) logs: Logs,
    pub(super) flusher: Arc<Flusher>,
    pub(super) values: Arc<ValueLog>,
    pub(super) memtable_bytes: usize,
    pub(super) views: Arc<Views>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) progress: Arc<CommitProgress>,
    pub(super) health: Arc<Health>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) signals: Arc<Signals>,
    pub(super) clock: Arc<MonotonicClock>,
}

impl Pipeline {
    /// Goes on after `last`, in `log`. It publishes and records through the same parts as `flusher`.
    pub(crate) fn new(
        log: wal::Writer,
        last: Stamp,
        logs: Logs,
        flusher: Arc<Flusher>,
        memtable_bytes: usize,
        clock: Arc<MonotonicClock>,
    ) -> Self {
        let state = Mutex::new(WriteState {
            log,
            buffer: flusher.views.current().active.clone(),
            last,
            new_epoch: flusher.catalog.epoch(),
            last_sync_commit: 0,
            retry_rotation_at: 0,
            has_warned_of_clock: false,
        });
        Self {
            state,
            previous_log: Mutex::new(None),
            syncs: SyncGroup::default(),
            logs,
            memtable_bytes,
            values: flusher.values.clone(),
            views: flusher.views.clone(),
            catalog: flusher.catalog.clone(),
            progress: flusher.progress.clone(),
            health: flusher.health.clone(),
            metrics: flusher.metrics.clone(),
            signals: flusher.signals.clone(),
            flusher,
            clock,
        }
    }

    #[inline]
    pub(super) fn lock(&self) -> Result<WriteGuard<'_>> {
        let guard = self.lock_even_if_stopped();
        self.health.check_writable().map(|()| guard)
    }

    /// The last timestamp given out. Every commit up to it is in the tree.
    pub(super) fn stamped(&self) -> Timestamp {
        self.state.lock().last.ts
    }

    pub(crate) fn sync(&self) -> Result<()> {
        let ts = self.lock()?.stamped();
        self.sync_through(ts)
    }

    /// Makes an empty commit, which only moves the time on. It is not synced.
    pub(crate) fn commit_nothing(&self) -> Result<Timestamp> {
        let mut guard = self.lock()?;
        let stamp = guard.next_stamp(&Request::default())?;
        let outcome = guard.commit(Payload::Writes(&WriteSet::default()), stamp, false);
        outcome.inspect(|_| self.metrics.commits.add(1))
    }

    /// Returns once the stamped commit at `ts` is published.
    pub(super) fn await_published(&self, ts: Timestamp) -> Result<()> {
        if self.progress.latest() >= ts {
            return Ok(());
        }
        let barrier = self.state.lock().last_sync_commit;
        self.publish_after_sync_of(barrier.min(ts), ts)
    }

    /// Returns once every commit so far is in tables. Writers go on meanwhile.
    pub(crate) fn flush(&self) -> Result<()> {
        let ts = self.lock()?.stamped();
        while self.views.current().manifest.flushed_ts < ts {
            let mut guard = self.lock()?;
            if guard.can_rotate() && self.views.current().manifest.flushed_ts < ts {
                guard.rotate()?;
            }
            drop(guard);
            self.flusher.flush_frozen()?;
        }
        self.progress.mark_stored(ts);
        self.progress.publish(ts);
        Ok(())
    }

    /// Flushes the frozen memtable, and says whether there was one.
    pub(crate) fn flush_frozen(&self) -> Result<bool> {
        self.flusher.flush_frozen()
    }

    /// Takes the keyspaces whose drop is durable out of the manifest, and says whether there were any.
    pub(crate) fn remove_dropped(&self) -> Result<bool> {
        let mut drops = self.views.current().pending_drops.clone();
        drops.retain(|dropped| self.progress.is_stored(dropped.ts));
        if drops.is_empty() || self.health.check_not_stopped().is_err() {
            return Ok(false);
        }
        self.catalog.commit(|manifest| {
            drops.iter().for_each(|dropped| manifest.keyspaces.remove(dropped));
            Ok(true)
        })
    }

    /// Readies the next log if that is due, and says whether it was.
    pub(crate) fn prepare_spare_log(&self) -> Result<bool> {
        Ok(self.is_half_full(&self.views.current().active)
            && self.health.guard(|| self.logs.prepare())?)
    }

    /// From then on a spare log is due. A short run never gets that far, and makes no second log.
    #[inline]
    pub(super) fn is_half_full(&self, buffer: &WriteBuffer) -> bool {
        buffer.bytes() >= self.memtable_bytes / 2
    }

    /// Does the flush that closing would do.
    pub(crate) fn flush_long_log(&self) -> Result<()> {
        let is_long = self.lock()?.log_is_long();
        if is_long { self.flush() } else { Ok(()) }
    }

    /// After a failure, moves all that is in memory into tables, and starts afresh in a new log.
    pub(crate) fn resume(&self) -> Result<()> {
        let mut guard = self.lock_even_if_stopped();
        if self.health.check_not_stopped().is_err() {
            self.flusher.resolve_doubt()?;
            self.logs.discard_spare();
            guard.drain()?;
            self.values.reset();
            self.progress.publish(guard.stamped());
            self.health.resume();
        }
        Ok(())
    }

    /// The log, for seeing that the commits in it would be found again.
    pub(crate) fn log(&self) -> Written {
        self.state.lock().log.written()
    }

    /// Makes everything durable, and records how long the log is.
    pub(crate) fn close(&self) -> Result<()> {
        let mut guard = self.lock_even_if_stopped();
        self.health.check_not_stopped()?;
        let flushed = self.flusher.flush_frozen();
        let flushed =
            flushed.and_then(|_| if guard.log_is_long() { guard.drain() } else { Ok(()) });
        // Commits that could not be flushed are made durable in their logs.
        self.health.stop_on_failure(|| {
            guard.state.log.trim()?;
            MutexGuard::unlocked(&mut guard.state, || self.sync_all())
        })?;
        flushed?;
        let (log, len) = (&guard.state.log, guard.state.log.len());
        let manifest = self.views.current().manifest.clone();
        let reached = self.clock.reached();
        let has_moved_on = self.views.has_deadlines()
            && reached > guard.state.last.time.max(manifest.reached_time);
        // One that adds commits would make every reader sync the directory, to be sure of it.
        if !has_moved_on
            && !manifest.adds_commits
            && matches!(&manifest.logs[..], [only] if only.closed_len == len)
        {
            return Ok(());
        }
        self.catalog.commit(|manifest| {
            manifest.logs.retain(|record| record.file.name.number == log.number);
            manifest.logs.iter_mut().for_each(|record| record.closed_len = len);
            if has_moved_on {
                manifest.reached_time = reached;
            }
            Ok(())
        })
    }

    /// Leaves the log to the next writer, after [`close`](Self::close).
    pub(crate) fn release_log(&self) -> Result<()> {
        self.state.lock().log.release()
    }

    /// Closes the previous log once nothing in it needs a sync, so that removing it frees its space.
    /// It lets go of value files likewise.
    pub(crate) fn release_files(&self) {
        self.values.release();
        let released = self.previous_log.lock().take_if(|(ts, ..)| self.progress.is_stored(*ts));
        drop(released);
    }

    fn lock_even_if_stopped(&self) -> WriteGuard<'_> {
        WriteGuard { pipeline: self, state: lock_spinning(&self.state), dated: 0 }
    }

    pub(super) fn publish_after_sync_of(&self, barrier: Timestamp, ts: Timestamp) -> Result<()> {
        if !self.progress.is_stored(barrier) {
            self.sync_through(barrier)?;
        }
        self.progress.publish(ts);
        Ok(())
    }

    fn sync_through(&self, ts: Timestamp) -> Result<()> {
        self.syncs.join(
            || self.progress.is_stored(ts),
            || self.health.stop_on_failure(|| self.sync_all()),
        )?;
        self.progress.publish(ts);
        Ok(())
    }

    fn sync_all(&self) -> Result<()> {
        let state = self.state.lock();

        self.health.check_not_stopped()?;
        let (ts, log, previous) =
            (state.last.ts, state.log.written(), self.previous_log.lock().clone());
        drop(state);
        let previous = previous.filter(|(ts, _)| !self.progress.is_stored(*ts)).map(|(_, log)| log);
        let earlier =
            self.values.persist().and_then(|()| previous.iter().try_for_each(Written::sync));
        earlier
            .inspect_err(|error| previous.iter().chain([&log]).for_each(|log| log.fail(error)))?;
        log.sync()?;
        self.metrics.wal_syncs.add(1);
        self.views.confirm_drops(ts);
        self.progress.mark_stored(ts);
        self.progress.publish(ts);
        Ok(())
    }
}

/// A commit holds the write lock for a few microseconds, while going to sleep and being woken takes tens.
#[inline]
fn lock_spinning<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    for _ in 0..SPINS {
        if let Some(guard) = mutex.try_lock() {
            return guard;
        }
        (0..4).for_each(|_| std::hint::spin_loop());
    }
    mutex.lock()
}
