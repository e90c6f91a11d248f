//! What happens under the write lock: a commit gets its timestamp and goes into the log and the tree,
//! and a full memtable makes way for the next.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::{Pipeline, Request};
use crate::base::clock::lead;
use crate::base::error::{Error, Result};
use crate::base::key::{Stamp, Timestamp};
use crate::batch::{Payload, WriteSet};
use crate::memtable::WriteBuffer;
use crate::value::Uses;
use crate::wal;

/// A longer log is flushed on closing, so that the next open has little to replay. A shorter one is
/// appended to, so that short runs do not each leave a table.
const KEPT_LOG_BYTES: u64 = 128 << 10;
/// So is one that refers to more in value files, since none of that is freed before a flush.
const KEPT_VALUE_BYTES: u64 = 8 << 20;

pub(super) struct WriteState {
    pub log: wal::Writer,
    /// The active one, at hand so that a commit need not load a view for it.
    pub buffer: Arc<WriteBuffer>,
    pub last: Stamp,
    /// The id of this epoch, until a commit has taken it into the log.
    pub new_epoch: Option<u64>,
    /// Nothing from this commit on may be published before it is synced.
    pub last_sync_commit: Timestamp,
    /// After a failure to start a new log, the size of the memtable at which to try again.
    pub retry_rotation_at: usize,
    pub has_warned_of_clock: bool,
}

/// The write lock, held.
pub(super) struct WriteGuard<'a> {
    pub pipeline: &'a Pipeline,
    pub state: MutexGuard<'a, WriteState>,
    /// The timestamp that it has last dated, whether or not that commit was made.
    pub dated: Timestamp,
}

impl Drop for WriteGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.dated > self.stamped() {
            self.pipeline.clock.cancel(self.dated);
        }
    }
}

impl WriteGuard<'_> {
    pub(super) fn stamped(&self) -> Timestamp {
        self.state.last.ts
    }

    /// Commits, and returns once the commit is published.
    #[inline]
    pub(super) fn commit(
        mut self,
        payload: Payload<'_>,
        stamp: Stamp,
        sync: bool,
    ) -> Result<Timestamp> {
        let pipeline = self.pipeline;
        let stored = self.store(payload, stamp, sync)?;
        let barrier = self.state.last_sync_commit;
        drop(self);
        match stored.and_then(|()| pipeline.publish_after_sync_of(barrier, stamp.ts)) {
            Ok(()) => Ok(stamp.ts),
            Err(Error::Stopped { cause }) => Err(Error::CommitUnknown { ts: stamp.ts, cause }),
            Err(cause) => Err(Error::CommitUnknown { ts: stamp.ts, cause: Box::new(cause) }),
        }
    }

    /// Puts a commit into the log and the tree. After the outer error nothing has happened, and after the
    /// inner one the commit is in doubt.
    #[inline]
    pub(super) fn store(
        &mut self,
        payload: Payload<'_>,
        stamp: Stamp,
        sync: bool,
    ) -> Result<Result<()>> {
        let Pipeline { health, flusher, .. } = self.pipeline;
        // Its values may have been written before a resume.
        if let Payload::Writes(writes) = payload {
            writes.values().try_for_each(Uses::check_trusted)?;
        }
        self.make_room(payload)?;
        let stored = match payload {
            Payload::Writes(writes) => health.stop_on_failure(|| self.append(stamp, writes, sync)),
            Payload::Tables(tables, message) => match flusher.ingest(tables, stamp, message) {
                // Nothing is in doubt, so the manifest in force knows nothing of this commit.
                Err(error) if health.check_not_stopped().is_ok() => return Err(error),
                ingested => ingested,
            },
        };
        // From here on the timestamp is used up, whatever has happened.
        self.state.last = stamp;
        if stored.is_ok() {
            self.rotate_if_full();
        }
        Ok(stored)
    }

    /// Does what has to succeed before `payload` can go in.
    #[inline]
    fn make_room(&mut self, payload: Payload<'_>) -> Result<()> {
        let pipeline = self.pipeline;
        match payload {
            Payload::Tables(..) => self.drain_if_needed(),
            // With no new log to be had, the memtable grows no further than it does during a flush.
            Payload::Writes(_)
                if self.state.retry_rotation_at > 0
                    && self.state.buffer.bytes() >= pipeline.memtable_bytes / 2 * 3 =>
            {
                self.rotate()
            }
            _ => Ok(()),
        }
    }

    #[inline]
    fn rotate_if_full(&mut self) {
        let pipeline = self.pipeline;
        let (bytes, limit) = (self.state.buffer.bytes(), pipeline.memtable_bytes);
        if bytes >= limit.max(self.state.retry_rotation_at)
            && self.can_rotate()
            && let Err(error) = self.rotate()
        {
            // The commit that filled the memtable is not affected.
            tracing::warn!(%error, "could not start a new log");
            self.state.retry_rotation_at = bytes + limit / 16;
        }
    }

    /// The timestamp and the time for a commit, which may still fail without using them up.
    #[inline]
    pub(super) fn next_stamp(&mut self, request: &Request<'_>) -> Result<Stamp> {
        let last = self.state.last;
        let ts = match request.ts {
            Some(ts) if ts <= last.ts => return Err(Error::TimestampTaken { ts, latest: last.ts }),
            Some(ts) => ts,
            None => last.ts.checked_add(1).ok_or(Error::TimestampsExhausted)?,
        };
        let clock = &self.pipeline.clock;
        let wall = clock.wall_time();
        let stamp = clock.date(ts, last, request.time, wall);
        self.dated = ts;
        let was_raised = request.time.is_none_or(|time| time < stamp.time);
        if was_raised
            && !self.state.has_warned_of_clock
            && let Some(ahead) = lead(stamp.time, wall)
        {
            self.state.has_warned_of_clock = true;
            tracing::warn!(
                ?ahead,
                "the last commit is dated in the future, and so are new ones; history does not age until then. \
                 If the clock is right, call `redate_future_commits`"
            );
        }
        Ok(stamp)
    }

    fn append(&mut self, stamp: Stamp, writes: &WriteSet, sync: bool) -> Result<()> {
        let pipeline = self.pipeline;
        let epoch = self.state.new_epoch.take();
        writes.values().for_each(|values| pipeline.values.note_logged(values));
        let size = self.state.log.append(stamp, epoch, writes, sync)?;
        if sync {
            self.state.last_sync_commit = stamp.ts;
        }
        let had_use_for_spare = pipeline.is_half_full(&self.state.buffer);
        if pipeline.views.apply_unsynced(stamp, writes, size)
            || !had_use_for_spare && pipeline.is_half_full(&self.state.buffer)
        {
            pipeline.signals.cleanup.raise();
        }
        pipeline.metrics.wal_bytes_written.add(size);
        Ok(())
    }

    pub(super) fn log_is_long(&self) -> bool {
        self.state.log.len() > KEPT_LOG_BYTES || self.state.buffer.value_bytes() > KEPT_VALUE_BYTES
    }

    pub(super) fn can_rotate(&self) -> bool {
        self.pipeline.views.current().frozen.is_none()
    }

    /// Freezes the memtable and moves on to a new log.
    pub(super) fn rotate(&mut self) -> Result<()> {
        let pipeline @ Pipeline { logs, previous_log, .. } = self.pipeline;
        let next = pipeline.health.guard(|| logs.take())?;
        pipeline.views.freeze(self.state.last, next.number);
        self.state.buffer = pipeline.views.current().active.clone();
        let log = std::mem::replace(&mut self.state.log, next).written();
        *previous_log.lock() = Some((self.stamped(), log));
        self.state.retry_rotation_at = 0;
        pipeline.signals.flush.raise();
        Ok(())
    }

    pub(super) fn drain_if_needed(&mut self) -> Result<()> {
        let is_flushed = self.pipeline.views.current().manifest.flushed_ts >= self.stamped();
        if is_flushed { Ok(()) } else { self.drain() }
    }

    /// Flushes everything while holding the write lock, which leaves a new and empty log.
    pub(super) fn drain(&mut self) -> Result<()> {
        self.pipeline.flusher.flush_frozen()?;
        self.rotate()?;
        self.pipeline.flusher.flush_frozen().map(drop)
    }
}
