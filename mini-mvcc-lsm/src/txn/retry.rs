//! Transactions that run again when they lose a race.

use std::time::Duration;

use bytes::Bytes;

use super::{Isolation, Transaction, TransactionOptions};
use crate::batch::point_size;
use crate::db::Db;
use crate::error::{Error, Result};
use crate::key::Timestamp;

impl Db {
    /// Runs `body` in a transaction and commits it. After a conflict or a deadlock it waits a short
    /// random time and runs `body` again, up to [`TransactionOptions::max_retries`] times. Any other
    /// error rolls back and is returned, so `body` can give up with an error type of its own.
    ///
    /// ```
    /// use mini_mvcc_lsm::{Error, Isolation};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let claimed = db.transact(Isolation::Serializable, |txn| {
    ///     let free = txn.get("name/ada")?.is_none();
    ///     if free {
    ///         txn.put("name/ada", "user/7")?;
    ///     }
    ///     Ok::<_, Error>(free)
    /// })?;
    /// assert!(claimed);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn transact<T, E: From<Error>>(
        &self,
        options: impl Into<TransactionOptions>,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let options = options.into();
        let mut age = None;
        let mut retries = 0;
        loop {
            let mut txn = Transaction::begin(self, options.clone(), age);
            age = Some(txn.owner.age);
            let (error, retryable) = match body(&mut txn) {
                Ok(value) => match txn.commit() {
                    Ok(_) => return Ok(value),
                    Err(error) if error.is_retryable() => (error.into(), true),
                    Err(error) => (error.into(), false),
                },
                Err(error) => {
                    let retryable = txn.lost_a_race;
                    txn.rollback();
                    (error, retryable)
                }
            };
            if !retryable || retries == options.max_retries {
                return Err(error);
            }
            std::thread::sleep(back_off(retries));
            retries += 1;
        }
    }

    /// Sets `key` to `new` if its value is `expected`, where `None` means absent. Gives the commit's
    /// timestamp, or the value that was found instead.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// assert!(db.compare_and_swap("leader", None, Some(b"a"))?.is_ok());
    /// assert_eq!(db.compare_and_swap("leader", None, Some(b"b"))?, Err(Some("a".into())));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<Timestamp, Option<Bytes>>> {
        let key = key.as_ref();
        point_size(key, new)?;
        let mut txn = self.begin_with(Isolation::ReadCommitted);
        let found = txn.get_for_update(key)?;
        if found.as_deref() != expected {
            return Ok(Err(found));
        }
        match new {
            Some(value) => txn.put(key, value)?,
            None => txn.delete(key)?,
        }
        txn.commit().map(Ok)
    }
}

/// A random wait below a ceiling that doubles with each retry, from 16 µs to 16 ms.
fn back_off(retries: u32) -> Duration {
    Duration::from_micros(fastrand::u64(..16 << retries.min(10)))
}
