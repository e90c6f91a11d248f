//! What differs between two timestamps.
//!
//! Only three kinds of key can: those written in between, those in a range deleted in between, and
//! those that expired in between. All are walked in key order, and nothing else is read.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use super::selection::{KeyspaceRange, select};
use super::{next_or_end, split};
use crate::base::clock::Millis;
use crate::base::entry::{Entry, Put, Stored};
use crate::base::error::{Error, Result};
use crate::base::key::{ReadAt, Timestamp, first_of};
use crate::base::keyspace::KeyspaceState;
use crate::base::range::KeyRange;
use crate::db::{Db, Keyspace};
use crate::engine::Engine;
use crate::mvcc::ReaderKind;
use crate::snapshot::{ReadPoint, Snapshot};
use crate::table::ReadPlan;
use crate::tree::{Rows, Tree, Versions};

/// After passing this many versions, a seek past the rest of a key's is worth its cost.
const STEPS_BEFORE_SEEKING: usize = 16;

impl Db {
    /// The keys in `range` whose value or deadline at `to` is not what it was at `from`, in key order. Both
    /// timestamps must be readable, in either order; the history between them need not be.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let from = db.put("a", "1")?;
    /// let to = db.put("a", "2")?;
    /// let difference = db.diff(.., from, to)?.next().unwrap()?;
    /// assert_eq!((difference.old.unwrap(), difference.new.unwrap()), ("1".into(), "2".into()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn diff(&self, range: impl Into<KeyRange>, from: Timestamp, to: Timestamp) -> Result<Diff> {
        self.default.diff(range, from, to)
    }

    /// [`diff`](Self::diff) in several keyspaces, one after another by name. Each item is `&keyspace`
    /// or `(&keyspace, range)`.
    pub fn diff_in(
        &self,
        keyspaces: impl IntoIterator<Item = impl Into<KeyspaceRange>>,
        from: Timestamp,
        to: Timestamp,
    ) -> Result<Diff> {
        Diff::open(&self.engine, select(&self.engine, keyspaces)?, (from, None), (to, None))
    }
}

impl Keyspace {
    /// As [`Db::diff`], in this keyspace.
    pub fn diff(&self, range: impl Into<KeyRange>, from: Timestamp, to: Timestamp) -> Result<Diff> {
        Diff::open(&self.engine, vec![(self, range).into()], (from, None), (to, None))
    }
}

impl Snapshot {
    /// As [`Db::diff`], from this snapshot to another of the same database, in this one's keyspace. Each
    /// is read at its own [`time`](Self::time), so this also lists what has expired since the last commit.
    pub fn diff(&self, range: impl Into<KeyRange>, to: &Self) -> Result<Diff> {
        to.0.on(self.0.keyspace()).check()?;
        let part = KeyspaceRange { keyspace: self.0.keyspace().clone(), range: range.into() };
        let side = |ReadAt { ts, time }| (ts, Some(time));
        Diff::open(self.0.engine(), vec![part], side(self.0.read_at()), side(to.0.read_at()))
    }
}

/// A key whose value or deadline differs. `None` means absent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// The name of the keyspace.
    pub keyspace: String,
    /// The key.
    pub key: Bytes,
    /// Its value at `from`.
    pub old: Option<Bytes>,
    /// Its value at `to`.
    pub new: Option<Bytes>,
    /// The deadline of `old`, if it has one.
    pub old_expires_at: Option<SystemTime>,
    /// The deadline of `new`, if it has one.
    pub new_expires_at: Option<SystemTime>,
}

/// The iterator of [`Db::diff`]. It ends after an error.
#[must_use = "nothing is read until it is iterated"]
pub struct Diff(Option<Walks>);

/// A timestamp, and the time to read it at if that is not its commit's.
pub(super) type Side = (Timestamp, Option<Millis>);

/// A key, and its value on each side.
pub(super) struct Pair {
    pub key: Bytes,
    pub old: Option<Put>,
    pub new: Option<Put>,
}

impl Diff {
    pub(super) fn open(
        engine: &Arc<Engine>,
        mut parts: Vec<KeyspaceRange>,
        from: Side,
        to: Side,
    ) -> Result<Self> {
        let first = parts.first().map_or(engine.default_keyspace(), |part| &part.keyspace);
        let hold = |(ts, time): Side| ReadPoint::at_time(engine, first, ts, time, ReaderKind::Scan);
        // In a read-only process each hold vouches for its own view, and a refresh may come between.
        let (earlier, later) = loop {
            let (earlier, later) = (hold(from.min(to))?, hold(from.max(to))?);
            if !engine.config().read_only || Arc::ptr_eq(&earlier.view(), &later.view()) {
                break (earlier, later);
            }
        };
        for point in [&earlier, &later] {
            parts.iter().try_for_each(|part| point.on(&part.keyspace).check())?;
        }
        parts.reverse();
        let mut walks = Walks {
            earlier,
            later,
            reversed: from > to,
            replaces_later: false,
            current: None,
            ahead: parts,
        };
        walks.start_next()?;
        Ok(Self(Some(walks)))
    }

    /// Has it take a damaged value on the later side for an empty one that differs.
    pub(super) fn replacing_later(self) -> Self {
        Self(self.0.map(|walks| Walks { replaces_later: true, ..walks }))
    }

    /// The next difference, with its keyspace.
    pub(super) fn next_pair(&mut self) -> Option<Result<(Arc<KeyspaceState>, Pair)>> {
        next_or_end(&mut self.0, Walks::next)
    }
}

struct Walks {
    earlier: ReadPoint,
    later: ReadPoint,
    reversed: bool,
    /// Whether the later side is about to be overwritten, so that a damaged value there just differs.
    replaces_later: bool,
    current: Option<Walk>,
    /// The next is last.
    ahead: Vec<KeyspaceRange>,
}

impl Walks {
    fn next(&mut self) -> Result<Option<(Arc<KeyspaceState>, Pair)>> {
        while let Some(walk) = &mut self.current {
            if let Some(mut difference) = walk.next(self.replaces_later)? {
                if self.reversed {
                    std::mem::swap(&mut difference.old, &mut difference.new);
                }
                return Ok(Some((walk.tree.keyspace.clone(), difference)));
            }
            self.start_next()?;
        }
        Ok(None)
    }

    fn start_next(&mut self) -> Result<()> {
        let start = |KeyspaceRange { keyspace, range }| {
            Walk::new(self.earlier.read_at(), self.later.on(&keyspace), range)
        };
        self.current = self.ahead.pop().map(start).transpose()?;
        Ok(())
    }
}

/// The differences in one keyspace, from the earlier moment to the later.
struct Walk {
    earlier: ReadAt,
    later: ReadPoint,
    tree: Arc<Tree>,
    range: KeyRange,
    /// Includes the versions written between the two moments.
    written: Versions,
    /// Includes the earlier moment's versions whose deadline lies `between` the two times.
    expiring: Versions,
    between: (Millis, Millis),
    /// The ranges deleted between them that are still ahead. The next is last.
    deleted: Vec<KeyRange>,
    /// The earlier moment's rows, on the next one in a deleted range.
    deleted_rows: Rows,
}

impl Walk {
    fn new(earlier: ReadAt, later: ReadPoint, range: KeyRange) -> Result<Self> {
        let tree = later.view().with_tree(later.keyspace(), Arc::clone);
        let between =
            (earlier.time.min(later.read_at().time), earlier.time.max(later.read_at().time));
        let mut written = tree.versions(
            &range,
            ReadPlan { after: earlier.ts, until: later.ts(), ..ReadPlan::CACHED },
        );
        let mut expiring = tree.versions(
            &range,
            ReadPlan { expiring: Some(between), ..ReadPlan::state_at(earlier.ts) },
        );
        written.seek(first_of(range.start()))?;
        expiring.seek(first_of(range.start()))?;
        let deleted = tree.range_deletes.within(&range, earlier.ts, later.ts());
        let mut deleted: Vec<_> = deleted.map(|(_, range)| range).collect();
        deleted.sort_unstable_by(|a, b| b.start().cmp(a.start()));
        let deleted_rows = Rows::new(&tree, range.clone(), earlier);
        let mut walk =
            Self { earlier, later, tree, range, written, expiring, between, deleted, deleted_rows };
        walk.find_deleted_row().map(|()| walk)
    }

    fn next(&mut self, replaces_later: bool) -> Result<Option<Pair>> {
        self.later.check()?;
        loop {
            self.find_written()?;
            self.find_expiring()?;
            let in_range = |entry: &Entry<'_>| self.range.ends_after(entry.key);
            let (written, deleted) =
                (self.written.entry().filter(in_range), self.deleted_rows.entry());
            let next = [written, deleted, self.expiring.entry().filter(in_range)];
            let key = next.into_iter().flatten().map(|entry| entry.key).min();
            let Some(key) = key.map(Bytes::copy_from_slice) else { return Ok(None) };

            let [written, deleted] =
                [written, deleted].map(|entry| entry.filter(|entry| entry.key == key));
            let later = self.later.read_at();
            let is_visible = |entry: &Entry<'_>| {
                entry.has_value_at(later.time)
                    && !self.tree.range_deletes.hides(entry.position(), later.ts)
            };
            let new = match (written, deleted) {
                (None, None) => self.tree.visible(&key, later)?,
                _ => written.filter(is_visible).map(Stored::from),
            };
            let old = match deleted {
                Some(entry) => Some(Stored::from(entry)),
                None => self.tree.visible(&key, self.earlier)?,
            };
            if deleted.is_some() {
                self.deleted_rows.next()?;
                self.find_deleted_row()?;
            }
            self.written.forward_to((&key, 0))?;
            self.expiring.forward_to((&key, 0))?;
            if old == new {
                continue;
            }
            let [old, new] = [old, new]
                .map(|side| side.map(|stored| self.tree.load_in_passing(stored)).transpose());
            if replaces_later && matches!(new, Err(Error::Corruption { .. })) {
                let new = Some(Put { ts: later.ts, deadline: None, value: Bytes::new() });
                return Ok(Some(Pair { key, old: old?, new }));
            }
            let (old, new) = (old?, new?);
            let [before, after] =
                [&old, &new].map(|side| side.as_ref().map(|put| (&put.value, put.deadline)));
            if before != after {
                return Ok(Some(Pair { key, old, new }));
            }
        }
    }

    /// Moves `expiring` to the next version that only one of the two times finds expired.
    fn find_expiring(&mut self) -> Result<()> {
        let (after, until) = self.between;
        while let Some(entry) = self.expiring.entry()
            && self.range.ends_after(entry.key)
            && (entry.ts > self.earlier.ts
                || entry.has_value_at(after) == entry.has_value_at(until))
        {
            self.expiring.next()?;
        }
        Ok(())
    }

    /// Moves `written` to the next version between the two moments.
    fn find_written(&mut self) -> Result<()> {
        let mut passed = 0;
        while let Some(entry) = self.written.entry()
            && self.range.ends_after(entry.key)
            && (entry.ts <= self.earlier.ts || entry.ts > self.later.ts())
        {
            passed += 1;
            if passed % STEPS_BEFORE_SEEKING == 0 {
                let (key, is_newer) = (entry.key.to_vec(), entry.ts > self.later.ts());
                self.written.forward_to((&key, if is_newer { self.later.ts() } else { 0 }))?;
            } else {
                self.written.next()?;
            }
        }
        Ok(())
    }

    /// Moves `deleted_rows` to the next row in a deleted range.
    fn find_deleted_row(&mut self) -> Result<()> {
        while let Some(range) = self.deleted.last() {
            if self.deleted_rows.key().is_none_or(|key| range.starts_after(key))
                && !self.deleted_rows.is_past_end()
            {
                self.deleted_rows.seek(range.start())?;
            }
            if self.deleted_rows.key().is_some_and(|key| range.ends_after(key)) {
                return Ok(());
            }
            self.deleted.pop();
        }
        self.deleted_rows.leave_forwards();
        Ok(())
    }
}

impl Iterator for Diff {
    type Item = Result<Difference>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.next_pair()?.map(|(keyspace, Pair { key, old, new })| {
            let ((old, old_expires_at), (new, new_expires_at)) = (split(old), split(new));
            Difference {
                keyspace: keyspace.name.clone(),
                key,
                old,
                new,
                old_expires_at,
                new_expires_at,
            }
        }))
    }
}

impl fmt::Debug for Diff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Diff").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use crate::base::config::{Durability, Retention};
    use crate::base::steps::assert_growth;
    use crate::db::Options;

    #[test]
    fn diff_seeks_past_the_versions_on_either_side_of_its_span() {
        assert_growth(2, |count| {
            let dir = tempfile::tempdir().unwrap();
            let options = Options::new().durability(Durability::Buffered);
            let db = options.retention(Retention::Forever).open(dir.path()).unwrap();
            (0..count).for_each(|n| _ = db.put("a", n.to_be_bytes()).unwrap());
            let (from, to) = (db.latest_ts(), db.put("b", "1").unwrap());
            (0..count).for_each(|n| _ = db.put("b", n.to_be_bytes()).unwrap());
            move || {
                let keys = db.diff(.., from, to).unwrap().map(|difference| difference.unwrap().key);
                assert!(keys.eq(["b"]));
                drop((db, dir));
            }
        });
    }
}
