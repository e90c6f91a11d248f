//! One transaction, from begin to commit.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use super::contention::Reservation;
use super::reads::ReadLog;
use super::writes::Overlays;
use super::{Isolation, TransactionOptions};
use crate::base::deadline::Expiry;
use crate::base::entry::{Content, value_of};
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::DEFAULT_ID;
use crate::base::message::{Message, new_message};
use crate::base::range::KeyRange;
use crate::batch::{Operation, Payload};
use crate::commit::{Request, Validation};
use crate::db::Db;
use crate::engine::Engine;
use crate::lock::{KeySet, LockMode, Owner, lock_name};
use crate::mvcc::ReaderKind;
use crate::snapshot::{Cursor, Keys, ReadPoint, Scan, Version};

impl Db {
    /// Begins a transaction with [`Isolation::Snapshot`].
    pub fn begin(&self) -> Transaction {
        self.begin_with(Isolation::default())
    }

    /// Begins a transaction with an [`Isolation`] or with [`TransactionOptions`].
    pub fn begin_with(&self, options: impl Into<TransactionOptions>) -> Transaction {
        Transaction::begin(&self.engine, options.into(), None)
    }
}

/// Reads and writes that take effect together or not at all. It sees its own writes. Dropping it
/// rolls it back.
///
/// [`Db::transact`] is the easier way to run one, since it retries.
///
/// ```
/// use mini_mvcc_lsm::Error;
///
/// # let dir = tempfile::tempdir()?;
/// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
/// let mut txn = db.begin();
/// txn.put("seat/12", "ada")?;
/// db.put("seat/12", "bob")?;
/// assert!(matches!(txn.commit(), Err(Error::Conflict { key, .. }) if key == "seat/12"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a transaction is rolled back unless it is committed"]
pub struct Transaction {
    pub(super) point: ReadPoint,
    pub(super) options: TransactionOptions,
    pub(super) owner: Owner,
    pub(super) may_hold_locks: bool,
    pub(super) writes: Overlays,
    pub(super) reads: Mutex<ReadLog>,
    message: Option<Message>,
    /// Oldest first, each with the writes as they were.
    savepoints: Vec<(Savepoint, Overlays)>,
    /// Set when a deadlock took the locks away. The transaction can then only end.
    pub(super) aborted: Option<Box<Error>>,
    /// The last failure of a call that a retry may cure.
    pub(super) lost_race: Option<Box<Error>>,
}

/// A point within a [`Transaction`] that its writes can be rolled back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Savepoint(u64);

impl Transaction {
    /// A retry passes the `age` of its first attempt, so that it does not lose every deadlock.
    pub(super) fn begin(
        engine: &Arc<Engine>,
        options: TransactionOptions,
        age: Option<u64>,
    ) -> Self {
        let owner = new_owner(engine, &options, age);
        Self::begin_as(engine, options, owner)
    }

    /// Begins a retry once it is its turn to write the keys of `reservation`.
    pub(super) fn begin_reserved(
        engine: &Arc<Engine>,
        options: TransactionOptions,
        age: Option<u64>,
        Reservation { keys, lease }: Reservation,
    ) -> Result<Self> {
        let owner = new_owner(engine, &options, age);
        engine.committer()?.reserve(&owner, keys, lease)?;
        let mut txn = Self::begin_as(engine, options, owner);
        txn.may_hold_locks = true;
        Ok(txn)
    }

    fn begin_as(engine: &Arc<Engine>, options: TransactionOptions, owner: Owner) -> Self {
        Self {
            point: ReadPoint::latest(engine, engine.default_keyspace(), ReaderKind::Transaction),
            options,
            owner,
            may_hold_locks: false,
            writes: Overlays::default(),
            reads: Mutex::default(),
            message: None,
            savepoints: Vec::new(),
            aborted: None,
            lost_race: None,
        }
    }

    /// A number that no other transaction has had since the database was opened.
    pub fn id(&self) -> u64 {
        self.owner.id
    }

    /// The latest timestamp when it began. Except under [`Isolation::ReadCommitted`], it reads there.
    pub fn read_ts(&self) -> Timestamp {
        self.point.ts()
    }

    /// Its isolation level.
    pub fn isolation(&self) -> Isolation {
        self.options.isolation
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.get_in(&self.point, key.as_ref()).map(value_of)
    }

    /// The value of `key`, with the commit that wrote it and its deadline. For its own writes, a
    /// duration counts from the time that it reads by, until the commit has a time.
    pub fn get_version(&self, key: impl AsRef<[u8]>) -> Result<Option<Version>> {
        self.get_in(&self.point, key.as_ref()).map(Version::of)
    }

    /// The value of each of `keys`, in their order and all at one timestamp.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.get_many_in(&self.point, keys)
    }

    /// The rows in `range`, with this transaction's writes so far. Later writes do not show, so it
    /// is safe to write while scanning.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        self.scan_in(&self.point, range.into())
    }

    /// The rows whose keys begin with `prefix`.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        self.scan(KeyRange::prefix(prefix))
    }

    /// The keys that [`scan`](Self::scan) would give, without their values.
    pub fn keys(&self, range: impl Into<KeyRange>) -> Keys {
        Keys::new(self.scan(range))
    }

    /// A cursor over the rows in `range`, with this transaction's writes so far. Under
    /// [`Isolation::Serializable`] it counts as having read the keys that it has moved over.
    pub fn cursor(&self, range: impl Into<KeyRange>) -> Cursor {
        self.cursor_in(&self.point, range.into())
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write_in(DEFAULT_ID, key.as_ref(), Some(value.as_ref()))
    }

    /// Sets `key` to `value` until `expiry`, as [`Db::put_expiring`] does.
    pub fn put_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        let deadline = self.deadline(expiry.into())?;
        self.write_in(DEFAULT_ID, key.as_ref(), Content::put(value.as_ref(), deadline))
    }

    /// Deletes `key`.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write_in(DEFAULT_ID, key.as_ref(), None)
    }

    /// Adds `amount` to the number in `key` at commit, as [`Db::add`] does. That conflicts with nothing,
    /// unless the transaction also reads the key: it then sees the sum, and conflicts as after a put.
    pub fn add(&mut self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
        self.operate_in(DEFAULT_ID, key.as_ref(), Operation::Add(amount, None))
    }

    /// An [`add`](Self::add) that sets a deadline as [`Db::add_expiring`] does.
    pub fn add_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        amount: i64,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        let deadline = self.deadline(expiry.into())?;
        self.operate_in(DEFAULT_ID, key.as_ref(), Operation::Add(amount, deadline))
    }

    /// Appends `bytes` to the value of `key` at commit, under the same rules as [`add`](Self::add).
    pub fn append(&mut self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.operate_in(DEFAULT_ID, key.as_ref(), Operation::append(bytes.as_ref()))
    }

    /// Deletes every key in `range`. For conflicts it counts as a write to all of them.
    pub fn delete_range(&mut self, range: impl Into<KeyRange>) -> Result<()> {
        self.delete_range_in(DEFAULT_ID, range.into())
    }

    /// Gives the commit a message, as [`WriteBatch::message`](crate::WriteBatch::message) does. A later call
    /// replaces it, and rolling back to a savepoint leaves it as it is.
    pub fn message(&mut self, text: impl AsRef<str>) -> Result<()> {
        self.check_writable()?;
        self.message = new_message(text.as_ref())?;
        Ok(())
    }

    /// Locks `key` until the transaction ends, waiting its turn. No one else can then write the key,
    /// with or without a transaction. A shared lock can be upgraded by asking again.
    ///
    /// After [`Error::LockTimeout`] the transaction can go on. After [`Error::Deadlock`] it has lost
    /// its locks and must be run again.
    pub fn lock(&mut self, key: impl AsRef<[u8]>, mode: LockMode) -> Result<()> {
        self.lock_in(DEFAULT_ID, key.as_ref(), mode)
    }

    /// Locks `key` exclusively and reads it. Under [`Isolation::ReadCommitted`] that gives the latest
    /// value. Under the other levels it fails with [`Error::Conflict`] if the key has changed since
    /// [`read_ts`](Self::read_ts).
    pub fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.lock_for_update(DEFAULT_ID, key.as_ref())?;
        self.get(key)
    }

    /// Marks the writes so far, at no cost. Savepoints nest.
    pub fn savepoint(&mut self) -> Savepoint {
        // Unique in the process, so that no other transaction's savepoint is ever taken for ours.
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let savepoint = Savepoint(NEXT.fetch_add(1, Ordering::Relaxed));
        self.savepoints.push((savepoint, self.writes.clone()));
        savepoint
    }

    /// Undoes the writes made since `savepoint` and drops later savepoints; this one stays. Locks are
    /// kept, and reads still count for validation.
    pub fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        let index = self.find(savepoint)?;
        self.savepoints.truncate(index + 1);
        self.writes = self.savepoints[index].1.clone();
        Ok(())
    }

    /// Drops `savepoint` and those after it, and keeps the writes.
    pub fn release(&mut self, savepoint: Savepoint) -> Result<()> {
        let index = self.find(savepoint)?;
        self.savepoints.truncate(index);
        Ok(())
    }

    /// Commits, and returns the commit's timestamp. A transaction that wrote nothing makes no commit
    /// and returns its [`read_ts`](Self::read_ts).
    pub fn commit(mut self) -> Result<Timestamp> {
        self.try_commit()
    }

    /// Discards the writes and releases the locks, as dropping does.
    pub fn rollback(self) {}

    /// Commits. Afterwards the transaction is good only for [`touched_keys`](Self::touched_keys).
    pub(super) fn try_commit(&mut self) -> Result<Timestamp> {
        if self.writes.is_empty() {
            return self.point.engine().check_open().map(|()| self.read_ts());
        }
        self.check_live()?;
        let mut writes = self.writes.to_writes()?;
        writes.message = self.message.take();
        if writes.has_updates() {
            self.reads.get_mut().mark_updates(&mut writes);
        }
        if self.isolation() != Isolation::Serializable {
            *self.reads.get_mut() = ReadLog::default();
        }
        let read_time =
            (self.isolation() == Isolation::Serializable).then_some(self.point.read_at().time);
        let validation =
            Validation { read_ts: self.read_ts(), read_time, reads: self.reads.get_mut().take() };
        let request = Request {
            durability: self.options.durability,
            validation: (self.isolation() != Isolation::ReadCommitted).then_some(&validation),
            owner: Some(self.owner),
            ..Request::default()
        };
        let outcome = self.point.engine().committer()?.commit(Payload::Writes(&writes), &request);
        self.reads.get_mut().put_back(validation.reads);
        outcome
    }

    /// All that it has written or locked, and what it has read if that can make it conflict.
    pub(super) fn touched_keys(&self) -> Result<KeySet> {
        let written = KeySet::written_by(Payload::Writes(&self.writes.to_writes()?));
        let locked = self.point.engine().committer()?.locked_keys(&self.owner);
        let read =
            (self.isolation() == Isolation::Serializable).then(|| self.reads.lock().key_set());
        Ok(written.union(&KeySet::new(locked, Vec::new())).union(&read.unwrap_or_default()))
    }

    /// The lock name of the key that `conflict` is about.
    pub(super) fn contested_key(&self, conflict: &Error) -> Option<Bytes> {
        let Error::Conflict { keyspace, key, .. } = conflict else { return None };
        Some(lock_name(self.point.engine().find_keyspace(keyspace)?.id, key))
    }

    fn find(&self, savepoint: Savepoint) -> Result<usize> {
        self.check_live()?;
        self.savepoints
            .binary_search_by_key(&savepoint.0, |(own, _)| own.0)
            .map_err(|_| Error::InvalidSavepoint)
    }

    pub(super) fn check_live(&self) -> Result<()> {
        self.point.engine().check_open()?;
        self.aborted.as_deref().cloned().map_or(Ok(()), Err)
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.check_live()?;
        if self.options.read_only || self.point.engine().config().read_only {
            Err(Error::ReadOnly)
        } else {
            Ok(())
        }
    }
}

fn new_owner(engine: &Arc<Engine>, options: &TransactionOptions, age: Option<u64>) -> Owner {
    let id = engine.next_owner_id();
    let timeout = options.lock_timeout.unwrap_or(engine.config().lock_timeout);
    Owner { id, age: age.unwrap_or(id), timeout }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.may_hold_locks
            && let Ok(committer) = self.point.engine().committer()
        {
            committer.unlock_all(&self.owner);
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transaction")
            .field(&self.id())
            .field(&self.isolation())
            .field(&self.point)
            .finish()
    }
}
