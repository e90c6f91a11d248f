//! What differs between two timestamps.
//!
//! Only two kinds of key can: those written in between, and those in a range deleted in between.
//! Both are walked in key order, and nothing else is read.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::next_or_end;
use crate::base::error::Result;
use crate::base::key::{Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::db::{Db, Keyspace};
use crate::mvcc::ReaderKind;
use crate::snapshot::ReadPoint;
use crate::table::ReadPlan;
use crate::tree::{Rows, Tree, Versions};

/// After passing this many versions, a seek past the rest of a key's is worth its cost.
const STEPS_BEFORE_SEEKING: usize = 16;

impl Db {
    /// The keys in `range` whose value at `to` is not their value at `from`, in key order. Both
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
}

impl Keyspace {
    /// As [`Db::diff`], in this keyspace.
    pub fn diff(&self, range: impl Into<KeyRange>, from: Timestamp, to: Timestamp) -> Result<Diff> {
        let hold = |ts| ReadPoint::at(&self.engine, &self.state, ts, ReaderKind::Scan);
        // In a read-only process each hold vouches for its own view, and a refresh may come between.
        let (earlier, later, view) = loop {
            let (earlier, later) = (hold(from.min(to))?, hold(from.max(to))?);
            let view = later.view();
            if !self.engine.config().read_only || Arc::ptr_eq(&view, &earlier.view()) {
                break (earlier, later, view);
            }
        };
        let (range, tree) = (range.into(), view.with_tree(later.keyspace(), Arc::clone));
        let plan = ReadPlan { after: earlier.ts(), until: later.ts(), cached: true };
        let mut written = tree.versions(&range, plan);
        written.seek(first_of(range.start()))?;
        let deleted = tree.range_deletes.within(&range, earlier.ts(), later.ts());
        let mut deleted: Vec<_> = deleted.map(|(_, range)| range).collect();
        deleted.sort_unstable_by(|a, b| b.start().cmp(a.start()));
        let deleted_rows = Rows::new(&tree, range.clone(), earlier.ts());
        let mut walk = Walk {
            earlier,
            later,
            reversed: from > to,
            tree,
            range,
            written,
            deleted,
            deleted_rows,
        };
        walk.find_deleted_row()?;
        Ok(Diff(Some(walk)))
    }
}

/// A key whose value differs. `None` means absent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// The key.
    pub key: Bytes,
    /// Its value at `from`.
    pub old: Option<Bytes>,
    /// Its value at `to`.
    pub new: Option<Bytes>,
}

/// The iterator of [`Db::diff`]. It ends after an error.
#[must_use = "nothing is read until it is iterated"]
pub struct Diff(Option<Walk>);

struct Walk {
    earlier: ReadPoint,
    later: ReadPoint,
    reversed: bool,
    tree: Arc<Tree>,
    range: KeyRange,
    /// Includes the versions written between the two moments.
    written: Versions,
    /// The ranges deleted between them that are still ahead. The next is last.
    deleted: Vec<KeyRange>,
    /// The earlier moment's rows, on the next one in a deleted range.
    deleted_rows: Rows,
}

impl Walk {
    fn next(&mut self) -> Result<Option<Difference>> {
        self.later.check()?;
        loop {
            self.find_written()?;
            let written = self.written.entry().filter(|entry| self.range.ends_after(entry.key));
            let deleted_rows = self.deleted_rows.row();
            let keys =
                written.map(|entry| entry.key).into_iter().chain(deleted_rows.map(|row| row.0));
            let Some(key) = keys.min().map(Bytes::copy_from_slice) else { return Ok(None) };

            let (written, deleted_rows) =
                (written.filter(|entry| entry.key == key), deleted_rows.filter(|row| row.0 == key));
            let after = written
                .filter(|entry| !self.tree.range_deletes.hides(entry.position(), self.later.ts()))
                .and_then(|entry| entry.live_value())
                .map(Bytes::copy_from_slice);
            let before = match deleted_rows {
                Some((_, value)) => Some(Bytes::copy_from_slice(value)),
                None => self.tree.get(&key, self.earlier.ts())?,
            };
            if deleted_rows.is_some() {
                self.deleted_rows.next()?;
                self.find_deleted_row()?;
            }
            self.written.forward_to((&key, 0))?;
            if before != after {
                let (old, new) = if self.reversed { (after, before) } else { (before, after) };
                return Ok(Some(Difference { key, old, new }));
            }
        }
    }

    /// Moves `written` to the next version between the two moments.
    fn find_written(&mut self) -> Result<()> {
        let mut passed = 0;
        while let Some(entry) = self.written.entry()
            && self.range.ends_after(entry.key)
            && (entry.ts <= self.earlier.ts() || entry.ts > self.later.ts())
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
            if self.deleted_rows.row().is_none_or(|(key, _)| range.starts_after(key))
                && !self.deleted_rows.is_past_end()
            {
                self.deleted_rows.seek(range.start())?;
            }
            if self.deleted_rows.row().is_some_and(|(key, _)| range.ends_after(key)) {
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
        next_or_end(&mut self.0, Walk::next)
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
