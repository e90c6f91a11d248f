//! A value together with its commit and its deadline.

use std::time::SystemTime;

use bytes::Bytes;

use super::Snapshot;
use crate::base::clock::from_millis;
use crate::base::entry::Put;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::db::{Db, Keyspace};

/// What [`Db::get_version`] finds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// The value.
    pub value: Bytes,
    /// The commit that wrote it. 0 for a transaction's own write.
    pub ts: Timestamp,
    /// When it expires, if it has a deadline.
    pub expires_at: Option<SystemTime>,
}

impl Version {
    pub(crate) fn of(put: Option<Put>) -> Option<Self> {
        put.map(|Put { ts, deadline, value }| Self {
            value,
            ts,
            expires_at: deadline.map(from_millis),
        })
    }
}

impl Db {
    /// The latest value of `key`, with the commit that wrote it and its deadline.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let ts = db.put("a", "1")?;
    /// let version = db.get_version("a")?.unwrap();
    /// assert_eq!((version.value, version.ts, version.expires_at), ("1".into(), ts, None));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_version(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.default.get_version(key)
    }
}

impl Keyspace {
    /// As [`Db::get_version`], in this keyspace.
    pub fn get_version(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.engine.get(&self.state, key.as_ref(), None).map(Version::of)
    }
}

impl Snapshot {
    /// The value of `key`, with the commit that wrote it and its deadline.
    pub fn get_version(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.0.get(key.as_ref()).map(Version::of)
    }
}
