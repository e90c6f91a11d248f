//! Background work on demand, and retention.

use crate::base::config::Retention;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::db::{Db, Keyspace};
use crate::mvcc::Scope;

impl Db {
    /// Writes the memtable to a table, which empties the write-ahead log.
    pub fn flush(&self) -> Result<()> {
        self.engine.flush()
    }

    /// Flushes, then rewrites the tables of each keyspace as one sorted run without the versions that no one can see.
    /// It needs free disk space for that run. Writes go on meanwhile.
    pub fn compact(&self) -> Result<()> {
        self.engine.compact(Scope::All)
    }

    /// Flushes, then compacts only the keys in `range` of `default`. Of the tables that hold other keys,
    /// it rewrites just those that hold keys of the range too.
    pub fn compact_range(&self, range: impl Into<KeyRange>) -> Result<()> {
        self.default.compact_range(range)
    }

    /// Gives up the history below `ts` in every keyspace, whatever the retention, and compacts. Pins and open readers
    /// keep what they see, and an open change feed keeps what it has yet to deliver.
    ///
    /// ```
    /// use mini_mvcc_lsm::{Error, Options, Retention};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// let db = Options::new().retention(Retention::Forever).open(dir.path())?;
    /// let (first, second) = (db.put("a", "1")?, db.put("a", "2")?);
    /// db.gc_before(second)?;
    /// assert!(matches!(db.get_at("a", first), Err(Error::TooOld { .. })));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn gc_before(&self, ts: Timestamp) -> Result<()> {
        self.forget_before(ts)?;
        self.compact()
    }

    /// Gives up the history below `ts` in every keyspace at once, as [`gc_before`](Self::gc_before) does,
    /// but leaves the freeing of space to the background. It flushes if `ts` is still in a memtable.
    pub fn forget_before(&self, ts: Timestamp) -> Result<()> {
        self.engine.forget_before(Scope::All, ts)
    }

    /// Does the flush that closing would do and the compactions that are due, and returns when none is.
    /// A process that lives too briefly for the background threads calls this before it closes.
    pub fn settle(&self) -> Result<()> {
        self.engine.settle()
    }

    /// Samples every table and the write-ahead log, and rewrites those that are mostly garbage, as the background does within
    /// seconds. Far cheaper than [`compact`](Self::compact) when there is little to gain.
    pub fn reclaim(&self) -> Result<()> {
        self.engine.reclaim()
    }

    /// Brings writes back after [`Error::Stopped`](crate::Error::Stopped), once the cause, such as a full disk, is mended.
    /// It moves what is in memory to new files and never trusts the file that failed. Commits whose
    /// outcome was unknown are settled: read to see which way.
    pub fn resume(&self) -> Result<()> {
        self.engine.resume()
    }

    /// The stored retention of `default`, and of every keyspace that has none of its own.
    pub fn retention(&self) -> Retention {
        self.engine.view().manifest.retention
    }

    /// Stores a new retention. A longer one does not bring collected history back.
    pub fn set_retention(&self, retention: Retention) -> Result<()> {
        self.default.set_retention(retention)
    }
}

impl Keyspace {
    /// As [`Db::compact`], for this keyspace alone.
    pub fn compact(&self) -> Result<()> {
        self.check()?;
        self.engine.compact(Scope::Only(&[self.state.id]))
    }

    /// As [`Db::compact_range`], in this keyspace.
    pub fn compact_range(&self, range: impl Into<KeyRange>) -> Result<()> {
        self.check()?;
        self.engine.compact_range(self.state.id, range.into())
    }

    /// As [`Db::gc_before`], for this keyspace alone.
    pub fn gc_before(&self, ts: Timestamp) -> Result<()> {
        self.forget_before(ts)?;
        self.compact()
    }

    /// As [`Db::forget_before`], for this keyspace alone.
    pub fn forget_before(&self, ts: Timestamp) -> Result<()> {
        self.check()?;
        self.engine.forget_before(Scope::Only(&[self.state.id]), ts)
    }

    /// Its own retention, or else the database's.
    pub fn retention(&self) -> Retention {
        let view = self.engine.view();
        view.with_tree(&self.state, |tree| view.manifest.retention_of(&tree.record))
    }

    /// Stores a retention of its own. That of `default` is the database's.
    pub fn set_retention(&self, retention: Retention) -> Result<()> {
        self.check()?;
        self.engine.set_retention(self.state.id, Some(retention))
    }

    /// Has it follow the database's retention again. It changes nothing for `default`.
    pub fn inherit_retention(&self) -> Result<()> {
        self.check()?;
        self.engine.set_retention(self.state.id, None)
    }
}
