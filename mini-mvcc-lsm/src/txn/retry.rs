//! Transactions that run again when they lose a race.

use std::time::Duration;

use bytes::Bytes;

use super::contention::Contention;
use super::{Isolation, Transaction, TransactionOptions};
use crate::base::clock::Stopwatch;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::batch::point_size;
use crate::db::{Db, Keyspace};
use crate::lock::KeySet;

impl Db {
    /// Runs `body` in a transaction and commits it. After a conflict or a deadlock it waits a short
    /// random time and runs `body` again, up to [`TransactionOptions::max_retries`] times. Any other
    /// error rolls back and is returned, so `body` can give up with an error type of its own.
    ///
    /// It does not starve. After three conflicts, or sooner if few retries are left, it queues for the
    /// keys that `body` has used, and other writers of those keys wait while `body` runs again.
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
        body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact_committed(options, body).map(|(value, _)| value)
    }

    /// [`transact`](Self::transact), which also gives the timestamp that [`Transaction::commit`] does.
    pub fn transact_committed<T, E: From<Error>>(
        &self,
        options: impl Into<TransactionOptions>,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<(T, Timestamp), E> {
        let options = options.into();
        let mut contention = Contention::default();
        let (mut age, mut reservation) = (None, None);
        let mut retries = 0;
        loop {
            let retries_left = options.max_retries - retries;
            let mut txn = match reservation.take() {
                Some(reservation) => {
                    Transaction::begin_reserved(&self.engine, options.clone(), age, reservation)?
                }
                None => Transaction::begin(&self.engine, options.clone(), age),
            };
            age = Some(txn.owner.age);
            let timer =
                contention.reserves_after_conflict(retries_left).then(|| AttemptTimer::start(self));
            let (error, lost_race) = match body(&mut txn) {
                Ok(value) => match txn.try_commit() {
                    Ok(ts) => return Ok((value, ts)),
                    Err(error) => (error.clone().into(), error.is_retryable().then_some(error)),
                },
                Err(error) => (error, txn.lost_race.take().map(|lost| *lost)),
            };
            let Some(lost_race) = lost_race.filter(|_| retries_left > 0) else { return Err(error) };
            if let Some(key) = txn.contested_key(&lost_race) {
                contention.note_conflict(&key);
                if let Some(timer) = timer {
                    let touched = txn.touched_keys()?.union(&KeySet::of_key(&key));
                    contention.note_attempt(&touched, timer.elapsed(self));
                }
            }
            drop(txn);
            reservation = contention.next_reservation(retries_left);
            if reservation.is_none() {
                std::thread::sleep(back_off(retries));
            }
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
        self.default.compare_and_swap(key, expected, new)
    }
}

impl Keyspace {
    /// As [`Db::compare_and_swap`], in this keyspace.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<Timestamp, Option<Bytes>>> {
        let key = key.as_ref();
        point_size(key, new.into())?;
        self.check()?;
        let mut txn = Transaction::begin(&self.engine, Isolation::ReadCommitted.into(), None);
        txn.lock_for_update(self.state.id, key)?;
        let found = self.get(key)?;
        if found.as_deref() != expected {
            return Ok(Err(found));
        }
        txn.write_in(self.state.id, key, new)?;
        txn.commit().map(Ok)
    }
}

/// Measures an attempt, less the leases that ran out meanwhile. The attempt may have been waiting for
/// them, and leases that were worked out from each other would grow without end.
struct AttemptTimer {
    started: Stopwatch,
    expired_before: Duration,
}

impl AttemptTimer {
    fn start(db: &Db) -> Self {
        Self { started: Stopwatch::start(), expired_before: expired_leases(db) }
    }

    fn elapsed(&self, db: &Db) -> Duration {
        self.started.elapsed().saturating_sub(expired_leases(db) - self.expired_before)
    }
}

/// A read-only database has no leases.
fn expired_leases(db: &Db) -> Duration {
    db.engine.committer().map_or(Duration::ZERO, |committer| committer.expired_leases())
}

/// A random wait below a ceiling that doubles with each retry, from 16 µs to 16 ms.
fn back_off(retries: u32) -> Duration {
    Duration::from_micros(fastrand::u64(..16 << retries.min(10)))
}
