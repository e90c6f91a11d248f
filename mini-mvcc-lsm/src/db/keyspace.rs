//! The handle of a keyspace: finding, creating and dropping one, and its plain reads and writes.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::Db;
use crate::base::deadline::{Deadline, Expiry};
use crate::base::entry::value_of;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceState;
use crate::base::message::new_message;
use crate::base::range::KeyRange;
use crate::batch::{Operation, WriteBatch};
use crate::engine::Engine;

/// A named, separately sorted set of keys, with a retention of its own. The calls of [`Db`] itself
/// mean the keyspace `default`.
///
/// All keyspaces of a database share its timestamps, log, cache and threads, and one commit may span
/// any of them. Clones are cheap, and keep the database open as clones of [`Db`] do.
///
/// ```
/// use mini_mvcc_lsm::WriteBatch;
///
/// # let dir = tempfile::tempdir()?;
/// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
/// let (orders, stock) = (db.keyspace("orders")?, db.keyspace("stock")?);
/// let mut batch = WriteBatch::new();
/// batch.on(&orders).put("17", "paid");
/// batch.on(&stock).put("tea", "41");
/// db.write(batch)?;
/// assert_eq!(orders.get("17")?.unwrap(), "paid");
/// assert_eq!(db.get("17")?, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Keyspace {
    pub(crate) engine: Arc<Engine>,
    pub(crate) state: Arc<KeyspaceState>,
}

impl Db {
    /// The keyspace of this name, which is durably created if there is none. That takes no timestamp:
    /// the keyspace is empty at every earlier one, back to the last drop of its name.
    pub fn keyspace(&self, name: impl AsRef<str>) -> Result<Keyspace> {
        Keyspace::check_name(name.as_ref())?;
        self.engine.keyspace(name.as_ref()).map(|state| self.handle(state))
    }

    /// The keyspace of this name, if there is one.
    pub fn find_keyspace(&self, name: impl AsRef<str>) -> Option<Keyspace> {
        self.engine.find_keyspace(name.as_ref()).map(|state| self.handle(state))
    }

    /// Every keyspace, `default` included, by name.
    pub fn keyspaces(&self) -> Vec<Keyspace> {
        self.engine.view().keyspaces().map(|state| self.handle(state.clone())).collect()
    }

    /// Drops a keyspace and all its history for good, in a durable commit whose cost does not depend
    /// on its size. Its handles, its readers and the commits that name it then fail with
    /// [`Error::KeyspaceDropped`], and the background frees its space.
    ///
    /// It is refused for `default`, and while a pin holds rows of the keyspace. To empty one and keep
    /// its past, use [`Keyspace::delete_range`].
    pub fn drop_keyspace(&self, name: impl AsRef<str>) -> Result<Timestamp> {
        self.drop_keyspace_with_message(name, "")
    }

    /// [`drop_keyspace`](Self::drop_keyspace) with a [message](crate::WriteBatch::message), which feeds
    /// report with the drop. It is kept for as long as another keyspace keeps that moment's history.
    pub fn drop_keyspace_with_message(
        &self,
        name: impl AsRef<str>,
        message: impl AsRef<str>,
    ) -> Result<Timestamp> {
        Keyspace::check_name(name.as_ref())?;
        self.engine.drop_keyspace(name.as_ref(), new_message(message.as_ref())?)
    }

    fn handle(&self, state: Arc<KeyspaceState>) -> Keyspace {
        Keyspace { engine: self.engine.clone(), state }
    }
}

impl Keyspace {
    /// Fails with [`Error::InvalidKeyspaceName`] unless `name` has 1 to 255 bytes.
    pub fn check_name(name: &str) -> Result<()> {
        if (1..=255).contains(&name.len()) {
            return Ok(());
        }
        let reason = "a name has 1 to 255 bytes".to_owned();
        Err(Error::InvalidKeyspaceName { name: name.to_owned(), reason })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.state.name
    }

    /// As [`Db::get`], in this keyspace.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.engine.get(&self.state, key.as_ref(), None).map(value_of)
    }

    /// As [`Db::get_at`], in this keyspace.
    pub fn get_at(&self, key: impl AsRef<[u8]>, ts: Timestamp) -> Result<Option<Bytes>> {
        self.engine.get(&self.state, key.as_ref(), Some(ts)).map(value_of)
    }

    /// As [`Db::put`], in this keyspace.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Timestamp> {
        self.set(key.as_ref(), Some(value.as_ref()))
    }

    /// As [`Db::put_expiring`], in this keyspace.
    pub fn put_expiring(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<Timestamp> {
        self.commit(|batch| {
            batch.set_expiring(self.state.id, key.as_ref(), value.as_ref(), expiry.into())
        })
    }

    /// As [`Db::delete`], in this keyspace.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<Timestamp> {
        self.set(key.as_ref(), None)
    }

    /// As [`Db::add`], in this keyspace.
    pub fn add(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<(i64, Timestamp)> {
        self.state.check_alive()?;
        self.engine.committer()?.add(self.state.id, key.as_ref(), Operation::Add(amount, None))
    }

    /// As [`Db::add_expiring`], in this keyspace.
    pub fn add_expiring(
        &self,
        key: impl AsRef<[u8]>,
        amount: i64,
        expiry: impl Into<Expiry>,
    ) -> Result<(i64, Timestamp)> {
        self.state.check_alive()?;
        let add = Operation::Add(amount, Some(Deadline::new(expiry)?));
        self.engine.committer()?.add(self.state.id, key.as_ref(), add)
    }

    /// As [`Db::append`], in this keyspace.
    pub fn append(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<Timestamp> {
        self.commit(|batch| {
            batch.operate(self.state.id, key.as_ref(), Operation::append(bytes.as_ref()))
        })
    }

    /// As [`Db::delete_range`], in this keyspace.
    pub fn delete_range(&self, range: impl Into<KeyRange>) -> Result<Timestamp> {
        self.commit(|batch| batch.add_range(self.state.id, range.into()))
    }

    /// As [`Db::oldest_ts`], in this keyspace.
    pub fn oldest_ts(&self) -> Timestamp {
        self.state.oldest_ts()
    }

    /// Fails unless the database is open and the keyspace has not been dropped.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        self.engine.check_keyspace(&self.state)
    }

    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<Timestamp> {
        self.state.check_alive()?;
        self.engine.committer()?.set(self.state.id, key, value.into())
    }

    #[inline]
    fn commit(&self, fill: impl FnOnce(&mut WriteBatch) -> &mut WriteBatch) -> Result<Timestamp> {
        self.state.check_alive()?;
        let mut batch = WriteBatch::new();
        fill(&mut batch);
        self.engine.committer()?.write(batch, None)
    }
}

impl fmt::Debug for Keyspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Keyspace").field(&self.name()).finish()
    }
}
