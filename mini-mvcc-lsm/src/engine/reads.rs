//! The calls that read, which a read-only database has too.

use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use crate::base::clock::{Millis, Stopwatch, lead};
use crate::base::entry::Put;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceState;
use crate::compaction::{Shares, sample_all};
use crate::mvcc::{FeedScope, ReaderGuard, ReaderKind, Summary};
use crate::table::{BlockCache, TableWriter};
use crate::tree::{Tree, View};
use crate::util::metrics::Metrics;

/// How often a read-only database looks for new commits while a feed waits.
const POLL: Duration = Duration::from_millis(20);

impl Engine {
    #[inline]
    pub(crate) fn latest_ts(&self) -> Timestamp {
        self.progress.latest()
    }

    pub(crate) fn durable_ts(&self) -> Timestamp {
        self.progress.durable()
    }

    /// The current view. It holds every commit that was published before the call.
    pub(crate) fn view(&self) -> Arc<View> {
        self.views.current_owned()
    }

    pub(crate) fn hold_latest(&self, kind: ReaderKind) -> ReaderGuard {
        self.readers.hold_latest(kind)
    }

    /// Holds `ts` in every keyspace that has it, and fails unless `keyspace` is one of those.
    pub(crate) fn hold_at(
        &self,
        keyspace: &KeyspaceState,
        ts: Timestamp,
        kind: ReaderKind,
    ) -> Result<ReaderGuard> {
        self.check_keyspace(keyspace)?;
        let guard = self.readers.hold_at(ts, kind)?;
        guard.check(keyspace).map(|()| guard)
    }

    pub(crate) fn hold_feed(&self, ts: Timestamp, scope: &FeedScope) -> Result<ReaderGuard> {
        self.check_open()?;
        self.readers.hold_feed(ts, scope)
    }

    /// Starts a table outside the database, which lasts until it is dropped.
    pub(crate) fn temporary_table(&self) -> Result<TableWriter> {
        TableWriter::temporary(&self.tables)
    }

    pub(crate) fn readers(&self, keyspace: &Arc<KeyspaceState>) -> Summary {
        self.readers.summary(keyspace)
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    pub(crate) fn value_bytes_written(&self) -> u64 {
        self.tables.values.bytes_written.get()
    }

    pub(crate) fn cache(&self) -> &BlockCache {
        &self.tables.cache
    }

    /// What has stopped writes, or else what the background keeps running into.
    pub(crate) fn failure(&self) -> Option<Error> {
        self.health.failure()
    }

    pub(crate) fn sample_space(&self) -> Result<Shares> {
        self.check_open()?;
        let lives = self.readers.preview()?;
        sample_all(&self.view(), &lives)
    }

    /// Reads at `ts`, or at the latest commit, without a lock unless `ts` is below the floor or the value
    /// may have expired.
    #[inline]
    pub(crate) fn get(
        &self,
        keyspace: &Arc<KeyspaceState>,
        key: &[u8],
        ts: Option<Timestamp>,
    ) -> Result<Option<Put>> {
        self.health.check_open()?;
        // First, since a re-dating lowers it.
        let reached = self.clock.reached();
        let latest = self.progress.latest();
        let view = self.views.current();
        keyspace.check_alive()?;
        let read_ts = ts.unwrap_or(latest);
        if read_ts <= latest && read_ts >= keyspace.oldest_ts() {
            let Some(tree) = view.tree(keyspace.id) else { return Ok(None) };
            let Some(stored) = tree.undeleted(key, read_ts)? else { return Ok(None) };
            match (stored.entry().deadline(), ts) {
                (Some(deadline), Some(ts)) if deadline <= view.read_time(ts, None)? => {
                    return Ok(None);
                }
                // Only a reader that holds its time may find that a value has expired.
                (Some(deadline), None) if deadline <= self.clock.upper_bound().max(reached) => {}
                _ => return tree.load(stored).map(Some),
            }
        }
        let hold = match ts {
            Some(ts) => self.hold_at(keyspace, ts, ReaderKind::Snapshot)?,
            None => self.readers.hold_latest(ReaderKind::Scan),
        };
        hold.with_view(|view| {
            keyspace.check_alive()?;
            view.with_tree(keyspace, |tree| tree.get(key, hold.read_at()))
        })
    }

    /// The latest time by which a reader may have found a value expired.
    pub(crate) fn reached_time(&self) -> Millis {
        if self.views.has_deadlines() { self.clock.reached() } else { 0 }
    }

    /// How far the last commit, or a reader, has been ahead of the clock, if by much.
    pub(crate) fn future_dated_by(&self) -> Option<Duration> {
        lead(self.clock.reached(), self.clock.wall_time())
    }

    /// Lets the background know that the memtable is being scanned.
    pub(crate) fn count_scan(&self, tree: &Tree) {
        if let Ok(writer) = self.writer()
            && self.views.count_scan(tree)
        {
            writer.jobs.signals.cleanup.raise();
        }
    }

    pub(crate) fn refresh(&self) -> Result<()> {
        self.health.check_open()?;
        self.follower
            .as_ref()
            .map_or(Ok(()), |follower| follower.refresh(&self.views, &self.readers, &self.progress))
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
}
