//! The writes of one commit.

mod operation;
mod payload;
mod writes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use operation::{Course, Operation, apply, parse_number};
pub(crate) use payload::{Payload, WriteSet};
use writes::Unsorted;
pub(crate) use writes::{Update, Writes};

use crate::base::config::Durability;
use crate::base::deadline::{Deadline, Expiry};
use crate::base::entry::Content;
use crate::base::error::{Error, Limit, Result};
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId, KeyspaceState};
use crate::base::message::{Message, new_message};
use crate::base::range::KeyRange;

/// What a write counts towards the limit of a commit, on top of its bytes.
const WRITE_OVERHEAD: usize = 8;

/// Writes that commit together, at one timestamp. Of several writes to one key, the last wins; an `add`
/// or an `append` builds on those before it.
///
/// A key, value, deadline, message or batch over its limit is not stored, and makes [`Db::write`](crate::Db::write)
/// refuse the whole batch.
///
/// ```
/// use mini_mvcc_lsm::WriteBatch;
///
/// # let dir = tempfile::tempdir()?;
/// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
/// let mut batch = WriteBatch::new();
/// batch.delete_range("cart/".."cart0").put("order/17", "paid");
/// db.write(batch)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct WriteBatch {
    default: Unsorted,
    /// Apart, so that a batch for the default keyspace alone needs no map.
    others: BTreeMap<KeyspaceId, Unsorted>,
    /// The handles that it was given, by database and id.
    pub(crate) named: BTreeMap<(u64, KeyspaceId), Arc<KeyspaceState>>,
    len: usize,
    size: usize,
    refusal: Option<Box<Error>>,
    pub(crate) durability: Option<Durability>,
    pub(crate) time: Option<SystemTime>,
    pub(crate) message: Option<Message>,
}

impl WriteBatch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.set(DEFAULT_ID, key.as_ref(), Some(value.as_ref()))
    }

    /// Sets `key` to `value` until `expiry`, as [`Db::put_expiring`](crate::Db::put_expiring) does.
    pub fn put_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> &mut Self {
        self.set_expiring(DEFAULT_ID, key.as_ref(), value.as_ref(), expiry.into())
    }

    /// Deletes `key`.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.set(DEFAULT_ID, key.as_ref(), None)
    }

    /// Adds `amount` to the number in `key`, as [`Db::add`](crate::Db::add) does.
    pub fn add(&mut self, key: impl AsRef<[u8]>, amount: i64) -> &mut Self {
        self.operate(DEFAULT_ID, key.as_ref(), Operation::Add(amount, None))
    }

    /// Adds `amount` to the number in `key`, as [`Db::add_expiring`](crate::Db::add_expiring) does.
    pub fn add_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        amount: i64,
        expiry: impl Into<Expiry>,
    ) -> &mut Self {
        self.operate_expiring(DEFAULT_ID, key.as_ref(), amount, expiry.into())
    }

    /// Appends `bytes` to the value of `key`, as [`Db::append`](crate::Db::append) does.
    pub fn append(&mut self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.operate(DEFAULT_ID, key.as_ref(), Operation::append(bytes.as_ref()))
    }

    /// Deletes every key in `range`, this batch's earlier writes included.
    pub fn delete_range(&mut self, range: impl Into<KeyRange>) -> &mut Self {
        self.add_range(DEFAULT_ID, range.into())
    }

    /// Overrides the database's durability for this commit.
    pub fn durability(&mut self, durability: Durability) -> &mut Self {
        self.durability = Some(durability);
        self
    }

    /// Dates the commit with `time` instead of the clock. Commit times never decrease, so a time
    /// before the previous commit's is raised to it.
    pub fn time(&mut self, time: SystemTime) -> &mut Self {
        self.time = Some(time);
        self
    }

    /// Says who makes the commit, or why, in up to [`MAX_MESSAGE_BYTES`](crate::MAX_MESSAGE_BYTES).
    /// [`Db::log`](crate::Db::log) and feeds show the text for as long as the commit's history is kept.
    /// An empty text is no message.
    pub fn message(&mut self, text: impl AsRef<str>) -> &mut Self {
        match new_message(text.as_ref()) {
            Ok(message) => self.message = message,
            Err(error) => _ = self.refuse(error),
        }
        self
    }

    /// How many writes have been added.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether no write has been added.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size that counts against [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES).
    pub fn size_bytes(&self) -> usize {
        self.size
    }

    pub(crate) fn reserve(&mut self, keyspace: KeyspaceId, bytes: usize) {
        self.part(keyspace).reserve(bytes);
    }

    #[inline]
    pub(crate) fn set<'a>(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        content: impl Into<Content<'a>>,
    ) -> &mut Self {
        let content = content.into();
        if self.admit(point_size(key, content)) {
            self.part(keyspace).add(key, content);
        }
        self
    }

    pub(crate) fn operate(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        operation: Operation,
    ) -> &mut Self {
        if self.admit(operation.size(key)) {
            self.part(keyspace).add_operation(key, operation);
        }
        self
    }

    pub(crate) fn set_expiring(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        value: &[u8],
        expiry: Expiry,
    ) -> &mut Self {
        match Deadline::new(expiry) {
            Ok(deadline) => self.set(keyspace, key, Content::put(value, Some(deadline))),
            Err(error) => self.refuse(error),
        }
    }

    pub(crate) fn operate_expiring(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        amount: i64,
        expiry: Expiry,
    ) -> &mut Self {
        match Deadline::new(expiry) {
            Ok(deadline) => self.operate(keyspace, key, Operation::Add(amount, Some(deadline))),
            Err(error) => self.refuse(error),
        }
    }

    fn refuse(&mut self, error: Error) -> &mut Self {
        self.refusal.get_or_insert_with(|| Box::new(error));
        self
    }

    pub(crate) fn add_range(&mut self, keyspace: KeyspaceId, range: KeyRange) -> &mut Self {
        if !range.is_empty() && self.admit(range_size(&range)) {
            self.part(keyspace).add_range(range);
        }
        self
    }

    #[inline]
    fn part(&mut self, keyspace: KeyspaceId) -> &mut Unsorted {
        if keyspace == DEFAULT_ID {
            &mut self.default
        } else {
            self.others.entry(keyspace).or_default()
        }
    }

    fn admit(&mut self, size: Result<usize>) -> bool {
        if self.refusal.is_none() {
            match size.and_then(|size| Limit::Batch.check(self.size + size).map(|()| size)) {
                Ok(size) => (self.size, self.len) = (self.size + size, self.len + 1),
                Err(error) => _ = self.refuse(error),
            }
        }
        self.refusal.is_none()
    }

    #[inline]
    pub(crate) fn into_writes(self) -> Result<WriteSet> {
        if let Some(refusal) = self.refusal {
            return Err(*refusal);
        }
        let mut set = WriteSet { size: self.size, message: self.message, ..WriteSet::default() };
        if self.default.len() > 0 {
            set.parts.push((DEFAULT_ID, self.default.sort()));
        }
        if !self.others.is_empty() {
            let parts = self.others.into_iter().filter(|(_, part)| part.len() > 0);
            set.parts.extend(parts.map(|(keyspace, part)| (keyspace, part.sort())));
        }
        Ok(set)
    }
}

/// What a put or delete counts towards the limit of a commit, if it is within its own limits.
#[inline]
pub(crate) fn point_size(key: &[u8], content: Content<'_>) -> Result<usize> {
    Limit::Key.check(key.len())?;
    Limit::Value.check(content.payload.len())?;
    Ok(key.len() + content.len() + WRITE_OVERHEAD)
}

/// The same for a range delete. A bound may be the successor of the longest key.
pub(crate) fn range_size(range: &KeyRange) -> Result<usize> {
    let end = range.end().unwrap_or_default();
    for bound in [range.start(), end] {
        Limit::Key.check(bound.strip_suffix(&[0]).unwrap_or(bound).len())?;
    }
    Ok(range.start().len() + end.len() + WRITE_OVERHEAD)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::entry::Entry;
    use crate::base::range::fixtures::numbered;
    use crate::base::steps::assert_growth;

    #[test]
    fn last_write_wins_and_a_range_delete_drops_only_earlier_ones() {
        let mut batch = WriteBatch::new();
        batch.put("d", "1").put("b", "1").put("c", "1").put("a", "1");
        batch.delete_range("b".."d").put("c", "2").delete("a");
        let writes = batch.into_writes().unwrap();
        let expected = [
            Entry::new(b"a", 9, None),
            Entry::new(b"c", 9, Some(b"2")),
            Entry::new(b"d", 9, Some(b"1")),
        ];
        assert_eq!(writes.parts[0].1.entries(9).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn nested_range_deletes_do_not_each_go_through_the_points() {
        assert_growth(15, |count| {
            let mut batch = WriteBatch::new();
            for n in 1..=count {
                batch.put(n.to_be_bytes(), "").delete_range(numbered(0..n));
            }
            move || {
                let (writes, last) = (batch.into_writes().unwrap(), count.to_be_bytes());
                assert!(writes.parts[0].1.entries(1).map(|entry| entry.key).eq([last]));
            }
        });
    }
}
