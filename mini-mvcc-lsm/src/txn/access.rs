//! How a transaction reads, writes and locks in any one keyspace.

use bytes::Bytes;

use super::reads::ReadLog;
use super::{Isolation, Transaction};
use crate::base::deadline::{Deadline, Expiry};
use crate::base::entry::{Content, Put, value_of};
use crate::base::error::{Error, Limit, Result};
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::batch::{Operation, point_size};
use crate::lock::LockMode;
use crate::mvcc::ReaderKind;
use crate::snapshot::{Cursor, ReadPoint, Scan, Write};

impl Transaction {
    /// `point` is its own, aimed at some keyspace.
    #[inline]
    pub(super) fn get_in(&self, point: &ReadPoint, key: &[u8]) -> Result<Option<Put>> {
        self.check_live()?;
        if self.isolation() != Isolation::ReadCommitted {
            self.read(point, key)
        } else if self.own_write(point, key).is_some() {
            self.read(&self.point_for_range(point), key)
        } else {
            point.engine().get(point.keyspace(), key, None)
        }
    }

    pub(super) fn get_many_in(
        &self,
        point: &ReadPoint,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.check_live()?;
        let point = self.point_for_range(point);
        keys.into_iter().map(|key| self.read(&point, key.as_ref()).map(value_of)).collect()
    }

    /// Notes a read of `key`, and lays its own writes over what is stored.
    #[inline]
    fn read(&self, point: &ReadPoint, key: &[u8]) -> Result<Option<Put>> {
        let keyspace = point.keyspace();
        self.note_read(|reads| reads.add_key(keyspace.id, key));
        match self.own_write(point, key) {
            Some(write) => {
                write.value((&keyspace.name, key), point.read_at().time, || point.get(key))
            }
            None => point.get(key),
        }
    }

    #[inline]
    fn own_write(&self, point: &ReadPoint, key: &[u8]) -> Option<Write> {
        self.writes.of(point.keyspace().id)?.get(key)
    }

    // A read that is refused is not noted: it teaches nothing, and its keyspace may not even be of
    // this database.

    pub(super) fn scan_in(&self, point: &ReadPoint, range: KeyRange) -> Scan {
        let keyspace = point.keyspace().id;
        let read_log = point
            .check()
            .ok()
            .and_then(|()| self.note_read(|reads| reads.add_scan(keyspace, range.clone())));
        Scan::new(self.point_for_range(point), range).within(self.writes.of(keyspace), read_log)
    }

    pub(super) fn cursor_in(&self, point: &ReadPoint, range: KeyRange) -> Cursor {
        let keyspace = point.keyspace().id;
        let visited =
            point.check().ok().and_then(|()| self.note_read(|reads| reads.add_cursor(keyspace)));
        Cursor::within(self.point_for_range(point), range, self.writes.of(keyspace), visited)
    }

    /// Under snapshot isolation, reads matter only to its own `add`s and `append`s.
    #[inline]
    fn note_read<T>(&self, note: impl FnOnce(&mut ReadLog) -> T) -> Option<T> {
        match self.isolation() {
            Isolation::Serializable => Some(note(&mut self.reads.lock())),
            Isolation::Snapshot if !self.options.read_only => {
                self.reads.lock().unless_long().map(note)
            }
            _ => None,
        }
    }

    /// Where a read of more than one key takes place.
    fn point_for_range(&self, point: &ReadPoint) -> ReadPoint {
        match self.isolation() {
            Isolation::ReadCommitted => {
                ReadPoint::latest(point.engine(), point.keyspace(), ReaderKind::Scan)
            }
            Isolation::Snapshot | Isolation::Serializable => point.clone(),
        }
    }

    #[inline]
    pub(super) fn write_in<'a>(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        content: impl Into<Content<'a>>,
    ) -> Result<()> {
        let content = content.into();
        self.check_writable()?;
        if self.options.lock_writes {
            point_size(key, content)?;
            self.lock_in(keyspace, key, LockMode::Exclusive)?;
        }
        self.writes.edit(keyspace, |overlay, others| overlay.write(key, content, others))
    }

    /// Refuses at once what would fail the commit.
    pub(super) fn deadline(&self, expiry: Expiry) -> Result<Option<Deadline>> {
        let deadline = Deadline::new(expiry)?;
        deadline.resolve(self.point.read_at().time).map(|_| Some(deadline))
    }

    pub(super) fn operate_in(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        operation: Operation,
    ) -> Result<()> {
        self.check_writable()?;
        if self.options.lock_writes {
            operation.size(key)?;
            self.lock_in(keyspace, key, LockMode::Exclusive)?;
        }
        self.writes.edit(keyspace, |overlay, others| overlay.operate(key, operation, others))
    }

    pub(super) fn delete_range_in(&mut self, keyspace: KeyspaceId, range: KeyRange) -> Result<()> {
        self.check_writable()?;
        self.writes.edit(keyspace, |overlay, others| overlay.delete_range(range, others))
    }

    pub(super) fn lock_in(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        mode: LockMode,
    ) -> Result<()> {
        if mode == LockMode::Shared { self.check_live() } else { self.check_writable() }?;
        Limit::Key.check(key.len())?;
        let committer = self.point.engine().committer()?;
        self.may_hold_locks = true;
        let locked = committer.lock(&self.owner, keyspace, key, mode);
        if let Err(error @ Error::Deadlock { .. }) = &locked {
            committer.unlock_all(&self.owner);
            self.aborted = Some(Box::new(error.clone()));
            self.lost_race = self.aborted.clone();
        }
        locked
    }

    pub(super) fn lock_for_update(&mut self, keyspace: KeyspaceId, key: &[u8]) -> Result<()> {
        self.check_writable()?;
        // Also before the wait, which would be in vain if the key has changed already.
        self.check_unchanged(keyspace, key)?;
        self.lock_in(keyspace, key, LockMode::Exclusive)?;
        self.check_unchanged(keyspace, key)
    }

    fn check_unchanged(&mut self, keyspace: KeyspaceId, key: &[u8]) -> Result<()> {
        if self.isolation() == Isolation::ReadCommitted {
            return Ok(());
        }
        let unchanged =
            self.point.engine().committer()?.check_unchanged(keyspace, key, self.read_ts());
        unchanged.inspect_err(|error| self.note_failure(error))
    }

    fn note_failure(&mut self, error: &Error) {
        if error.is_retryable() {
            self.lost_race = Some(Box::new(error.clone()));
        }
    }
}
