//! Aiming a transaction at a keyspace.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;

use super::Transaction;
use crate::base::deadline::Expiry;
use crate::base::entry::{Content, value_of};
use crate::base::error::Result;
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::batch::Operation;
use crate::db::Keyspace;
use crate::lock::LockMode;
use crate::snapshot::{Cursor, Keys, ReadPoint, Scan, Version};

impl Transaction {
    /// The reading calls, aimed at `keyspace`.
    pub fn on(&self, keyspace: &Keyspace) -> TransactionOn<&Self> {
        TransactionOn { point: self.point.on(&keyspace.state), txn: self }
    }

    /// The reading, writing and locking calls, aimed at `keyspace`.
    ///
    /// ```
    /// use mini_mvcc_lsm::Isolation;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let (open, paid) = (db.keyspace("open")?, db.keyspace("paid")?);
    /// open.put("17", "tea")?;
    /// db.transact(Isolation::Serializable, |txn| {
    ///     let Some(order) = txn.on(&open).get("17")? else { return Ok(()) };
    ///     txn.on_mut(&open).delete("17")?;
    ///     txn.on_mut(&paid).put("17", order)
    /// })?;
    /// assert_eq!(paid.get("17")?.unwrap(), "tea");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_mut(&mut self, keyspace: &Keyspace) -> TransactionOn<&mut Self> {
        TransactionOn { point: self.point.on(&keyspace.state), txn: self }
    }
}

/// A borrowed [`Transaction`], aimed at one keyspace. It can write if `T` is `&mut Transaction`.
#[derive(Debug)]
#[must_use = "only calls on this value go to the keyspace"]
pub struct TransactionOn<T> {
    txn: T,
    point: ReadPoint,
}

impl<T: Deref<Target = Transaction>> TransactionOn<T> {
    /// As [`Transaction::get`].
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.keyspace()?;
        self.txn.get_in(&self.point, key.as_ref()).map(value_of)
    }

    /// As [`Transaction::get_version`].
    pub fn get_version(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.keyspace()?;
        self.txn.get_in(&self.point, key.as_ref()).map(Version::of)
    }

    /// As [`Transaction::get_many`].
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.keyspace()?;
        self.txn.get_many_in(&self.point, keys)
    }

    /// As [`Transaction::scan`].
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        self.txn.scan_in(&self.point, range.into())
    }

    /// As [`Transaction::scan_prefix`].
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        self.scan(KeyRange::prefix(prefix))
    }

    /// As [`Transaction::keys`].
    pub fn keys(&self, range: impl Into<KeyRange>) -> Keys {
        Keys::new(self.scan(range))
    }

    /// As [`Transaction::cursor`].
    pub fn cursor(&self, range: impl Into<KeyRange>) -> Cursor {
        self.txn.cursor_in(&self.point, range.into())
    }

    fn keyspace(&self) -> Result<KeyspaceId> {
        let keyspace = self.point.keyspace();
        self.point.engine().check_keyspace(keyspace).map(|()| keyspace.id)
    }
}

impl<T: DerefMut<Target = Transaction>> TransactionOn<T> {
    /// As [`Transaction::put`].
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let keyspace = self.keyspace()?;
        self.txn.write_in(keyspace, key.as_ref(), Some(value.as_ref()))
    }

    /// As [`Transaction::put_expiring`].
    pub fn put_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        let (keyspace, deadline) = (self.keyspace()?, self.txn.deadline(expiry.into())?);
        self.txn.write_in(keyspace, key.as_ref(), Content::put(value.as_ref(), deadline))
    }

    /// As [`Transaction::delete`].
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        let keyspace = self.keyspace()?;
        self.txn.write_in(keyspace, key.as_ref(), None)
    }

    /// As [`Transaction::add`].
    pub fn add(&mut self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
        let keyspace = self.keyspace()?;
        self.txn.operate_in(keyspace, key.as_ref(), Operation::Add(amount, None))
    }

    /// As [`Transaction::add_expiring`].
    pub fn add_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        amount: i64,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        let (keyspace, deadline) = (self.keyspace()?, self.txn.deadline(expiry.into())?);
        self.txn.operate_in(keyspace, key.as_ref(), Operation::Add(amount, deadline))
    }

    /// As [`Transaction::append`].
    pub fn append(&mut self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<()> {
        let keyspace = self.keyspace()?;
        self.txn.operate_in(keyspace, key.as_ref(), Operation::append(bytes.as_ref()))
    }

    /// As [`Transaction::delete_range`].
    pub fn delete_range(&mut self, range: impl Into<KeyRange>) -> Result<()> {
        let keyspace = self.keyspace()?;
        self.txn.delete_range_in(keyspace, range.into())
    }

    /// As [`Transaction::lock`].
    pub fn lock(&mut self, key: impl AsRef<[u8]>, mode: LockMode) -> Result<()> {
        let keyspace = self.keyspace()?;
        self.txn.lock_in(keyspace, key.as_ref(), mode)
    }

    /// As [`Transaction::get_for_update`].
    pub fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let keyspace = self.keyspace()?;
        self.txn.lock_for_update(keyspace, key.as_ref())?;
        self.get(key)
    }
}
