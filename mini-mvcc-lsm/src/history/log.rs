//! The commits that wrote into a range, newest first.
//!
//! No list of commits is stored. Like a feed, the log reads windows of timestamps, but it goes back in
//! time, and only counts the writes that it finds.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use super::next_or_end;
use super::selection::{KeyspaceRange, select};
use super::sorter::{Sorted, Sorter};
use super::window::visit_points;
use crate::base::clock::from_millis;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::DEFAULT_ID;
use crate::base::range::KeyRange;
use crate::db::{Db, Keyspace};
use crate::engine::Engine;
use crate::tree::{Tree, View};

/// A window is counted in full before its first commit is listed, and commits may be large. So windows start
/// small and only double, and at most twice as many commits are counted as are asked for.
const FIRST_SPAN: u64 = 1;
const GROWTH: u64 = 2;
/// So many commits of a window are counted in memory before they go to its sorter.
const MOST_COUNTED: usize = 1 << 16;

impl Db {
    /// The commits that wrote into `range`, newest first, back to the first one after
    /// [`oldest_ts`](Self::oldest_ts). Listing the newest few costs the same however many came before.
    ///
    /// ```
    /// use mini_mvcc_lsm::{Options, Retention, WriteBatch};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// let db = Options::new().retention(Retention::Forever).open(dir.path())?;
    /// let mut batch = WriteBatch::new();
    /// batch.put("price/tea", "4").put("price/jam", "3").message("spring prices");
    /// db.write(batch)?;
    ///
    /// let newest = db.log(..)?.next().unwrap()?;
    /// assert_eq!((newest.puts, newest.message.as_deref()), (2, Some("spring prices")));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn log(&self, range: impl Into<KeyRange>) -> Result<Log> {
        self.default.log(range)
    }

    /// [`log`](Self::log) over several keyspaces, as far back as all of them keep their history. Each item
    /// is `&keyspace` or `(&keyspace, range)`.
    pub fn log_in(
        &self,
        keyspaces: impl IntoIterator<Item = impl Into<KeyspaceRange>>,
    ) -> Result<Log> {
        Ok(Log::open(&self.engine, select(&self.engine, keyspaces)?))
    }
}

impl Keyspace {
    /// As [`Db::log`], in this keyspace.
    pub fn log(&self, range: impl Into<KeyRange>) -> Result<Log> {
        Ok(Log::open(&self.engine, select(&self.engine, [(self, range)])?))
    }
}

/// A commit, and what it wrote into the range of a [`Log`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry {
    /// Its timestamp.
    pub ts: Timestamp,
    /// When it was made, if known.
    pub time: Option<SystemTime>,
    /// Its [message](crate::WriteBatch::message), if it has one.
    pub message: Option<Arc<str>>,
    /// How many keys it set.
    pub puts: u64,
    /// How many deletes it made. A range delete counts as one.
    pub deletes: u64,
}

/// The iterator of [`Db::log`]. It lists what was there when it was opened, and keeps the files of that
/// moment until it is dropped. It ends after an error.
#[must_use = "nothing is read until it is iterated"]
pub struct Log {
    oldest_ts: Timestamp,
    walk: Option<Walk>,
}

impl Log {
    fn open(engine: &Arc<Engine>, parts: Vec<KeyspaceRange>) -> Self {
        let (latest, view) = (engine.latest_ts(), engine.view());
        let tree_of =
            |part: KeyspaceRange| (view.with_tree(&part.keyspace, Arc::clone), part.range);
        let parts: Vec<_> = parts.into_iter().map(tree_of).collect();
        let floors = parts.iter().map(|(tree, _)| tree.keyspace.oldest_ts().max(tree.record.floor));
        let oldest_ts = floors.max().unwrap_or(latest);
        let walk = Walk {
            engine: engine.clone(),
            commits: view.commits_only(),
            parts,
            unread: (oldest_ts, latest),
            span: FIRST_SPAN,
            window: None,
        };
        Self { oldest_ts, walk: Some(walk) }
    }

    /// It lists no commit at or below this timestamp, because their history has been given up.
    pub fn oldest_ts(&self) -> Timestamp {
        self.oldest_ts
    }
}

impl Iterator for Log {
    type Item = Result<LogEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        next_or_end(&mut self.walk, Walk::next)
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log").field("oldest_ts", &self.oldest_ts).finish_non_exhaustive()
    }
}

struct Walk {
    engine: Arc<Engine>,
    commits: View,
    parts: Vec<(Arc<Tree>, KeyRange)>,
    /// The timestamps above the first and up to the second are in no window yet.
    unread: (Timestamp, Timestamp),
    /// How many of them the next window may span.
    span: u64,
    window: Option<Sorted>,
}

impl Walk {
    fn next(&mut self) -> Result<Option<LogEntry>> {
        self.engine.check_open()?;
        self.parts.iter().try_for_each(|(tree, _)| tree.keyspace.check_alive())?;
        loop {
            if let Some((ts, [puts, deletes])) =
                self.window.as_mut().map_or(Ok(None), take_newest)?
            {
                let time = self.commits.time_of(ts)?.map(from_millis);
                let message = self.commits.message_of(ts)?;
                return Ok(Some(LogEntry { ts, time, message, puts, deletes }));
            }
            let (oldest, until) = self.unread;
            if until <= oldest {
                return Ok(None);
            }
            let after = until.saturating_sub(self.span).max(oldest);
            self.window = Some(self.count_writes(after, until)?);
            (self.unread, self.span) = ((oldest, after), self.span.saturating_mul(GROWTH));
        }
    }

    fn count_writes(&self, after: Timestamp, until: Timestamp) -> Result<Sorted> {
        let sorter = Sorter::new(self.engine.clone(), self.engine.config().memtable_bytes / 4);
        let mut counter = Counter { counts: HashMap::new(), sorter, spills: 0 };
        for (tree, range) in &self.parts {
            let mut range_deletes = tree.range_deletes.within(range, after, until);
            range_deletes.try_for_each(|(ts, _)| counter.count(ts, true))?;
            let count = |entry: Entry<'_>| counter.count(entry.ts, entry.kind.is_tombstone());
            visit_points(tree, range, (after, until), count)?;
        }
        counter.spill()?;
        counter.sorter.finish()
    }
}

/// Puts and deletes.
type Counts = [u64; 2];

/// Counts the writes of each commit, in bounded memory. One commit may be in several spills.
struct Counter {
    counts: HashMap<Timestamp, Counts>,
    sorter: Sorter,
    spills: u64,
}

impl Counter {
    fn count(&mut self, ts: Timestamp, is_delete: bool) -> Result<()> {
        self.counts.entry(ts).or_default()[usize::from(is_delete)] += 1;
        if self.counts.len() < MOST_COUNTED { Ok(()) } else { self.spill() }
    }

    /// Timestamps are inverted, so that the newest sorts first.
    fn spill(&mut self) -> Result<()> {
        self.spills += 1;
        for (ts, counts) in self.counts.drain() {
            let (key, value) = (self.spills.to_be_bytes(), counts.map(u64::to_le_bytes));
            self.sorter.add(DEFAULT_ID, Entry::new(&key, !ts, Some(value.as_flattened())))?;
        }
        Ok(())
    }
}

/// Adds up what a [`Counter`] has spilled of the newest commit that is left.
fn take_newest(window: &mut Sorted) -> Result<Option<(Timestamp, Counts)>> {
    let Some(inverted) = window.entry().map(|(_, entry)| entry.ts) else { return Ok(None) };
    let mut total = Counts::default();
    while let Some((_, entry)) = window.entry().filter(|(_, entry)| entry.ts == inverted) {
        for (sum, count) in total.iter_mut().zip(entry.value.as_chunks().0) {
            *sum += u64::from_le_bytes(*count);
        }
        window.next()?;
    }
    Ok(Some((!inverted, total)))
}
