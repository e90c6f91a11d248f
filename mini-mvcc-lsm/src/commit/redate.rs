//! Setting the database's time back, after a clock that ran ahead.
//!
//! Values may have expired by the wrong time. Two things keep them from coming back: they are deleted
//! first, and the re-dated commits keep their former times for reads by timestamp.

use super::write_guard::WriteGuard;
use super::{Pipeline, Request};
use crate::base::clock::Millis;
use crate::base::entry::Content;
use crate::base::error::Result;
use crate::base::key::{ReadAt, Timestamp};
use crate::base::range::KeyRange;
use crate::batch::{Payload, WriteBatch};
use crate::tree::Rows;

const LARGEST_BATCH: usize = 16 << 20;

impl Pipeline {
    /// Dates the commits that lie in the future at the present. Returns the first of them that is
    /// still known, if there were any.
    pub(crate) fn redate(&self) -> Result<Option<Timestamp>> {
        self.health.check_writable()?;
        // Leaves little for the flush that has to happen while other writers wait.
        if self.clock.reached() > self.clock.wall_time() {
            self.flush()?;
        }
        let mut guard = self.lock()?;
        let (first, stamped) = (guard.redate(), guard.stamped());
        drop(guard);
        // It may have failed after committing some deletes.
        let published = self.await_published(stamped);
        first.and_then(|first| published.map(|()| first))
    }
}

impl WriteGuard<'_> {
    fn redate(&mut self) -> Result<Option<Timestamp>> {
        let Pipeline { clock, views, catalog, progress, .. } = self.pipeline;
        let (reached, now) = (clock.reached(), clock.wall_time());
        if reached <= now {
            return Ok(None);
        }
        self.delete_expired_between(now, reached)?;
        self.drain_if_needed()?;
        progress.publish(self.stamped());
        let first = views.current_owned().first_commit_after(now)?.map(|stamp| stamp.ts);
        let first = first.or((self.state.last.time > now).then_some(self.stamped()));
        catalog.redate(now)?;
        clock.set_back(reached, now);
        (self.state.last.time, self.state.has_warned_of_clock) =
            (self.state.last.time.min(now), false);
        tracing::info!(first, last = self.stamped(), "re-dated commits");
        Ok(first)
    }

    fn delete_expired_between(&mut self, now: Millis, reached: Millis) -> Result<()> {
        let (view, at) =
            (self.pipeline.views.current_owned(), ReadAt { ts: self.stamped(), time: now });
        let mut batch = WriteBatch::new();
        for tree in view.trees().filter(|tree| view.check_alive(tree.id()).is_ok()) {
            if !tree.deadlines().overlaps((now, reached)) {
                continue;
            }
            let mut rows = Rows::new(tree, KeyRange::default(), at);
            rows.next()?;
            while let Some(entry) = rows.entry() {
                if !entry.has_value_at(reached) {
                    batch.set(tree.id(), entry.key, Content::DELETE);
                }
                if batch.size_bytes() >= LARGEST_BATCH.min(self.pipeline.memtable_bytes) {
                    self.store_and_flush(std::mem::take(&mut batch))?;
                }
                rows.next()?;
            }
        }
        if batch.is_empty() { Ok(()) } else { self.store_and_flush(batch) }
    }

    fn store_and_flush(&mut self, batch: WriteBatch) -> Result<()> {
        let (writes, stamp) = (batch.into_writes()?, self.next_stamp(&Request::default())?);
        self.store(Payload::Writes(&writes), stamp, false)??;
        self.drain()
    }
}
