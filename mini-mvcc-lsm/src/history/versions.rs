//! The versions of one key.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use super::{next_or_end, split};
use crate::base::clock::from_millis;
use crate::base::entry::Kind;
use crate::base::error::Result;
use crate::base::key::{ReadAt, Timestamp};
use crate::db::{Db, Keyspace};
use crate::mvcc::ReaderKind;
use crate::snapshot::ReadPoint;
use crate::tree::{Tree, View};
use crate::util::filter::HashedKey;

impl Db {
    /// The retained versions of `key`, newest first, deletes included. A range delete is listed as a
    /// delete if the key had a value then; up to [`oldest_ts`](Self::oldest_ts) it is part of a gap.
    ///
    /// ```
    /// use mini_mvcc_lsm::HistoryEntry;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// db.put("a", "1")?;
    /// db.delete("a")?;
    /// let newest = db.history("a").next().unwrap()?;
    /// assert!(matches!(newest, HistoryEntry::Version { ts: 2, value: None, .. }));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn history(&self, key: impl AsRef<[u8]>) -> History {
        self.default.history(key)
    }
}

impl Keyspace {
    /// As [`Db::history`], in this keyspace.
    pub fn history(&self, key: impl AsRef<[u8]>) -> History {
        // The tree's own floor says how complete it is, whatever is collected later.
        let (point, view, tree) = loop {
            let point = ReadPoint::latest(&self.engine, &self.state, ReaderKind::Scan);
            let view = point.view();
            let tree = view.with_tree(point.keyspace(), Arc::clone);
            if tree.record.floor <= point.ts() {
                break (point, view, tree);
            }
        };
        History(Some(Walk {
            key: key.as_ref().to_vec(),
            at: point.ts(),
            gap_next: false,
            point,
            times: view.commits_only(),
            tree,
        }))
    }
}

/// One step back through a key's past.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HistoryEntry {
    /// The key was written.
    #[non_exhaustive]
    Version {
        /// The commit.
        ts: Timestamp,
        /// When it was made, if known.
        time: Option<SystemTime>,
        /// The new value; `None` for a delete.
        value: Option<Bytes>,
        /// When the value expires or has expired, if it has a deadline.
        expires_at: Option<SystemTime>,
    },
    /// Collection has passed over these timestamps, so any versions among them are gone.
    #[non_exhaustive]
    Gap {
        /// The lowest timestamp of the gap.
        first: Timestamp,
        /// The highest.
        last: Timestamp,
    },
}

/// The iterator of [`Db::history`]. It ends after an error.
#[must_use = "nothing is read until it is iterated"]
pub struct History(Option<Walk>);

struct Walk {
    point: ReadPoint,
    times: View,
    tree: Arc<Tree>,
    key: Vec<u8>,
    /// Everything above this has been listed.
    at: Timestamp,
    /// Whether versions just below the last one listed may have been collected.
    gap_next: bool,
}

impl Walk {
    fn next(&mut self) -> Result<Option<HistoryEntry>> {
        self.point.check()?;
        let key = HashedKey::new(&self.key);
        let oldest = self.tree.record.floor;
        while self.at > 0 {
            // A put that the floor sees is known to have lasted until then. Nothing else is.
            let mut has_lasted = !std::mem::take(&mut self.gap_next);
            let mut point = self.tree.point_at(&key, self.at)?;
            while let Some(expired) = point.take_if(|point| point.kind == Kind::Expired) {
                (has_lasted, point) =
                    (false, self.tree.point_at(&key, expired.ts.saturating_sub(1))?);
            }
            let written = point.as_ref().map_or(0, |point| point.ts);
            let deletes = &self.tree.range_deletes;
            let newest = deletes.newest_over(&self.key, written, self.at);
            has_lasted = has_lasted
                && (written >= oldest
                    || self
                        .tree
                        .undeleted(&self.key, self.at)?
                        .is_some_and(|put| put.ts == written));
            // Only the first range delete after a point write can delete anything. One at or below the
            // floor is not listed: its own commit may have put the key again, in a version that is gone.
            let range_delete = newest.and_then(|newest| {
                deletes.first_to_hide((&self.key, written.max(oldest))).filter(|&ts| ts <= newest)
            });
            let (ts, last) = (range_delete.unwrap_or(written), self.at.min(oldest));
            if !has_lasted && ts < last {
                self.at = ts;
                return Ok(Some(HistoryEntry::Gap { first: ts + 1, last }));
            }
            if ts == 0 {
                break;
            }
            (self.at, self.gap_next) = (ts - 1, ts <= oldest);
            let time = self.times.time_of(ts)?;
            let before = ReadAt { ts: self.at, time: self.times.read_time(ts, None)? };
            if range_delete.is_some() && self.tree.visible(&self.key, before)?.is_none() {
                continue;
            }
            let put = point.filter(|point| range_delete.is_none() && !point.kind.is_tombstone());
            let (value, expires_at) =
                split(put.map(|put| self.tree.load_in_passing(put)).transpose()?);
            return Ok(Some(HistoryEntry::Version {
                ts,
                time: time.map(from_millis),
                value,
                expires_at,
            }));
        }
        Ok(None)
    }
}

impl Iterator for History {
    type Item = Result<HistoryEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        next_or_end(&mut self.0, Walk::next)
    }
}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("History").finish_non_exhaustive()
    }
}
