//! Reading one moment of the database: snapshots, scans and cursors.

mod consumed;
mod cursor;
mod keys;
mod overlay;
mod overlay_cursor;
mod read_point;
mod scan;
mod version;

use std::time::SystemTime;

use bytes::Bytes;

pub(crate) use consumed::Consumed;
pub use cursor::Cursor;
pub use keys::Keys;
pub(crate) use overlay::{Overlay, Write};
pub(crate) use overlay_cursor::Visited;
pub(crate) use read_point::ReadPoint;
pub use scan::Scan;
pub use version::Version;

use crate::base::clock::from_millis;
use crate::base::entry::value_of;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::db::{Db, Keyspace};
use crate::mvcc::ReaderKind;

impl Db {
    /// The database as it is now, unaffected by later commits.
    pub fn snapshot(&self) -> Snapshot {
        self.default.snapshot()
    }

    /// The database as it was at `ts`. Fails as [`get_at`](Self::get_at) does.
    pub fn snapshot_at(&self, ts: Timestamp) -> Result<Snapshot> {
        self.default.snapshot_at(ts)
    }

    /// The latest value of each of `keys`, in their order and all at one timestamp.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.default.get_many(keys)
    }

    /// The rows in `range` as they are now, in key order.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        self.default.scan(range)
    }

    /// The rows whose keys begin with `prefix`.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        self.default.scan_prefix(prefix)
    }

    /// The keys in `range` as they are now, without their values.
    pub fn keys(&self, range: impl Into<KeyRange>) -> Keys {
        self.default.keys(range)
    }

    /// A cursor over the rows in `range` as they are now.
    pub fn cursor(&self, range: impl Into<KeyRange>) -> Cursor {
        self.default.cursor(range)
    }
}

impl Keyspace {
    /// As [`Db::snapshot`], in this keyspace.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot(ReadPoint::latest(&self.engine, &self.state, ReaderKind::Snapshot))
    }

    /// As [`Db::snapshot_at`], in this keyspace.
    pub fn snapshot_at(&self, ts: Timestamp) -> Result<Snapshot> {
        ReadPoint::at(&self.engine, &self.state, ts, ReaderKind::Snapshot).map(Snapshot)
    }

    /// As [`Db::get_many`], in this keyspace.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        Snapshot(ReadPoint::latest(&self.engine, &self.state, ReaderKind::Scan)).get_many(keys)
    }

    /// As [`Db::scan`], in this keyspace.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(ReadPoint::latest(&self.engine, &self.state, ReaderKind::Scan), range.into())
    }

    /// As [`Db::scan_prefix`], in this keyspace.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        self.scan(KeyRange::prefix(prefix))
    }

    /// As [`Db::keys`], in this keyspace.
    pub fn keys(&self, range: impl Into<KeyRange>) -> Keys {
        Keys::new(self.scan(range))
    }

    /// As [`Db::cursor`], in this keyspace.
    pub fn cursor(&self, range: impl Into<KeyRange>) -> Cursor {
        Cursor::new(ReadPoint::latest(&self.engine, &self.state, ReaderKind::Scan), range.into())
    }
}

/// The database at one timestamp. While it lives, collection keeps the versions that it sees, in all
/// keyspaces. It reads the one that it was made from, and any other through [`on`](Self::on).
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
/// db.put("a", "old")?;
/// let snapshot = db.snapshot();
/// db.put("a", "new")?;
/// db.compact()?;
/// assert_eq!(snapshot.get("a")?.unwrap(), "old");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Snapshot(pub(crate) ReadPoint);

impl Snapshot {
    /// The timestamp that it reads at.
    pub fn ts(&self) -> Timestamp {
        self.0.ts()
    }

    /// The time that it reads at: it sees no value whose deadline is at or before this. That is the
    /// clock's time for [`Db::snapshot`], and the commit's for [`Db::snapshot_at`].
    ///
    /// It is the start of 1970 before the first commit. A commit's time may have to be read from disk.
    pub fn time(&self) -> Result<SystemTime> {
        self.0.look_up_time().map(from_millis)
    }

    /// The same moment in another keyspace. Reads fail with [`TooOld`](crate::Error::TooOld) if that
    /// had lost the moment when the snapshot was made.
    #[must_use = "only calls on the new snapshot go to the keyspace"]
    pub fn on(&self, keyspace: &Keyspace) -> Self {
        Self(self.0.on(&keyspace.state))
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.0.get(key.as_ref()).map(value_of)
    }

    /// The value of each of `keys`, in their order.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.0.check()?;
        keys.into_iter().map(|key| self.get(key)).collect()
    }

    /// The rows in `range`, in key order.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.0.clone(), range.into())
    }

    /// The rows whose keys begin with `prefix`.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        self.scan(KeyRange::prefix(prefix))
    }

    /// The keys in `range`, without their values.
    pub fn keys(&self, range: impl Into<KeyRange>) -> Keys {
        Keys::new(self.scan(range))
    }

    /// A cursor over the rows in `range`.
    pub fn cursor(&self, range: impl Into<KeyRange>) -> Cursor {
        Cursor::new(self.0.clone(), range.into())
    }
}
