//! Plain reads and writes.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::Keyspace;
use crate::base::deadline::Expiry;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::batch::WriteBatch;
use crate::engine::Engine;

/// An open database. Clones are cheap and share it; use one from as many threads as you like. Its
/// calls that take a key or a range mean the [`Keyspace`] named `default`.
///
/// It closes on [`close`](Self::close), or when the last clone, keyspace, snapshot, scan and transaction is
/// dropped.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let db = mini_mvcc_lsm::Db::open(dir.path())?;
/// db.put("a", "1")?;
/// assert_eq!(db.get("a")?.unwrap(), "1");
/// db.delete("a")?;
/// assert_eq!(db.get("a")?, None);
/// db.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Db {
    pub(crate) engine: Arc<Engine>,
    pub(crate) default: Keyspace,
}

impl Db {
    pub(super) fn new(engine: Arc<Engine>) -> Self {
        let default = Keyspace { engine: engine.clone(), state: engine.default_keyspace().clone() };
        Self { engine, default }
    }

    /// The absolute path that the database was opened by. The handle stays with the directory that
    /// it found there, even if that is moved.
    pub fn path(&self) -> &Path {
        self.engine.dir().path()
    }

    /// The latest value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.default.get(key)
    }

    /// The value that `key` had at `ts`. Fails with [`TooOld`](crate::Error::TooOld) if that moment
    /// has been collected, and [`TooNew`](crate::Error::TooNew) if it has not come.
    pub fn get_at(&self, key: impl AsRef<[u8]>, ts: Timestamp) -> Result<Option<Bytes>> {
        self.default.get_at(key, ts)
    }

    /// Sets `key` to `value` in a commit of its own, and returns its timestamp.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Timestamp> {
        self.default.put(key, value)
    }

    /// Sets `key` to `value` until `expiry`: a [`Duration`](std::time::Duration) from the commit's time, or a
    /// [`SystemTime`](std::time::SystemTime). From then on the key reads as deleted.
    ///
    /// Expiry writes nothing, and a read by timestamp goes by that commit's time, so the past stays as it was.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let ts = db.put_expiring("session/9", "ada", Duration::from_millis(1))?;
    /// std::thread::sleep(Duration::from_millis(5));
    /// assert_eq!(db.get("session/9")?, None);
    /// assert_eq!(db.get_at("session/9", ts)?.unwrap(), "ada");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn put_expiring(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<Timestamp> {
        self.default.put_expiring(key, value, expiry)
    }

    /// Deletes `key` in a commit of its own, whether or not it exists.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<Timestamp> {
        self.default.delete(key)
    }

    /// Adds `amount` to the number in `key`, in a commit of its own, and returns the sum and the
    /// timestamp. A number is decimal text, and an absent or expired key counts as 0. A deadline is kept.
    ///
    /// It is worked out at commit against the latest value, and stored as a put. So it never conflicts,
    /// and history shows the sums. A value that is no number, or an overflow, fails the whole commit.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// db.add("visits", 40)?;
    /// assert_eq!(db.add("visits", 2)?, (42, db.latest_ts()));
    /// assert_eq!(db.get("visits")?.unwrap(), "42");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn add(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<(i64, Timestamp)> {
        self.default.add(key, amount)
    }

    /// An [`add`](Self::add) that also sets a deadline if the key is absent or has expired. Later ones keep
    /// that deadline, which makes the key a counter for one window of time.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let (requests, _) = db.add_expiring("rate/ada", 1, std::time::Duration::from_secs(60))?;
    /// assert!(requests <= 100, "too many requests this minute");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn add_expiring(
        &self,
        key: impl AsRef<[u8]>,
        amount: i64,
        expiry: impl Into<Expiry>,
    ) -> Result<(i64, Timestamp)> {
        self.default.add_expiring(key, amount, expiry)
    }

    /// Appends `bytes` to the value of `key`, in a commit of its own. An absent key counts as empty.
    /// Like [`add`](Self::add) it never conflicts, and stores the whole new value.
    pub fn append(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<Timestamp> {
        self.default.append(key, bytes)
    }

    /// Deletes every key in `range`, at a cost that does not depend on how many there are.
    pub fn delete_range(&self, range: impl Into<KeyRange>) -> Result<Timestamp> {
        self.default.delete_range(range)
    }

    /// Commits all of `batch` or none of it. An empty batch takes a timestamp like any other.
    pub fn write(&self, batch: WriteBatch) -> Result<Timestamp> {
        self.engine.write(batch, None)
    }

    /// Commits `batch` at `ts`, which must be above every timestamp so far.
    pub fn write_at(&self, batch: WriteBatch, ts: Timestamp) -> Result<Timestamp> {
        self.engine.write(batch, Some(ts))
    }

    /// The timestamp of the latest visible commit.
    pub fn latest_ts(&self) -> Timestamp {
        self.engine.latest_ts()
    }

    /// The timestamp up to which commits survive a power cut. A read-only handle reports as much as
    /// the files prove.
    pub fn durable_ts(&self) -> Timestamp {
        self.engine.durable_ts()
    }

    /// The lowest timestamp from which every timestamp can be read. It only rises.
    pub fn oldest_ts(&self) -> Timestamp {
        self.default.oldest_ts()
    }

    /// The lowest timestamp that retention, a pin or an open reader still needs.
    pub fn watermark(&self) -> Timestamp {
        self.engine.readers(self.engine.default_keyspace()).watermark
    }

    /// Makes every commit so far durable.
    pub fn sync(&self) -> Result<()> {
        self.engine.sync_log()
    }

    /// Brings a read-only handle up to the writer's latest commit, and returns its timestamp. Open
    /// snapshots stay where they are. A writable handle is always up to date.
    ///
    /// Fails with [`Replaced`](crate::Error::Replaced) if another database has taken this one's place.
    pub fn refresh(&self) -> Result<Timestamp> {
        self.engine.refresh()?;
        Ok(self.latest_ts())
    }

    /// Makes every commit durable, stops the background threads and frees the directory. Reports a
    /// background failure if there was one. Handles that are still around give
    /// [`Error::Closed`](crate::Error::Closed); closing again does nothing.
    ///
    /// In a forked child, closing or dropping an inherited handle leaves the database to the parent.
    pub fn close(&self) -> Result<()> {
        self.engine.close()
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db")
            .field("path", &self.path())
            .field("latest_ts", &self.latest_ts())
            .finish()
    }
}
