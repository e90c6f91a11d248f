//! The counters behind `stats()`.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    /// Counts one, and returns the new count.
    pub(crate) fn next(&self) -> u64 {
        self.0.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn add_duration(&self, duration: Duration) {
        self.add(duration.as_micros() as u64);
    }

    pub(crate) fn duration(&self) -> Duration {
        Duration::from_micros(self.get())
    }
}

#[derive(Default)]
pub(crate) struct Metrics {
    pub commits: Counter,
    pub conflicts: Counter,
    pub lock_waits: Counter,
    pub deadlocks: Counter,
    pub stall_time: Counter,
    pub wal_bytes_written: Counter,
    pub wal_syncs: Counter,
    pub flushes: Counter,
    pub flush_bytes_written: Counter,
    pub compactions: Counter,
    pub compaction_bytes_read: Counter,
    pub compaction_bytes_written: Counter,
    pub compaction_time: Counter,
    pub versions_dropped: Counter,
}
