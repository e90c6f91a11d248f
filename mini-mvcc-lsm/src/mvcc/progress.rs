//! How far commits are visible, and how far they are durable.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::base::clock::Stopwatch;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::util::health::Health;

#[derive(Default)]
pub(crate) struct CommitProgress {
    latest: AtomicU64,
    /// May run ahead of `latest`: a commit becomes durable first.
    stored: AtomicU64,
    /// Lets a commit skip the mutex when no feed is waiting.
    waiters: AtomicUsize,
    waiting: Mutex<()>,
    advanced: Condvar,
}

impl CommitProgress {
    #[inline]
    pub(crate) fn latest(&self) -> Timestamp {
        self.latest.load(SeqCst)
    }

    pub(crate) fn durable(&self) -> Timestamp {
        self.stored.load(SeqCst).min(self.latest())
    }

    pub(crate) fn is_stored(&self, ts: Timestamp) -> bool {
        self.stored.load(SeqCst) >= ts
    }

    pub(crate) fn mark_stored(&self, ts: Timestamp) {
        self.stored.fetch_max(ts, SeqCst);
    }

    /// Makes every commit up to `ts` visible. All must be in the tree, and as durable as they asked.
    #[inline]
    pub(crate) fn publish(&self, ts: Timestamp) {
        self.latest.fetch_max(ts, SeqCst);
        self.wake_waiters();
    }

    #[inline]
    pub(crate) fn wake_waiters(&self) {
        if self.waiters.load(SeqCst) > 0 {
            drop(self.waiting.lock());
            self.advanced.notify_all();
        }
    }

    /// Waits for a commit above `ts`, and says whether one came in time.
    pub(crate) fn wait_past(
        &self,
        ts: Timestamp,
        timeout: Duration,
        health: &Health,
    ) -> Result<bool> {
        let started = Stopwatch::start();
        let mut waiting = self.waiting.lock();
        self.waiters.fetch_add(1, SeqCst);
        while self.latest() <= ts
            && health.check_open().is_ok()
            && let Some(left) = started.remaining(timeout)
        {
            self.advanced.wait_for(&mut waiting, left);
        }
        self.waiters.fetch_sub(1, SeqCst);
        health.check_open().map(|()| self.latest() > ts)
    }
}
