//! Aiming a batch's writes at a keyspace.

use super::Keyspace;
use crate::base::deadline::Expiry;
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::batch::{Operation, WriteBatch};

impl WriteBatch {
    /// The same calls, aimed at `keyspace`. The whole batch is refused if that has been dropped, or
    /// belongs to another database.
    pub fn on(&mut self, keyspace: &Keyspace) -> BatchOn<'_> {
        let state = &keyspace.state;
        self.named.entry((state.database.id, state.id)).or_insert_with(|| state.clone());
        BatchOn { batch: self, keyspace: state.id }
    }
}

/// A [`WriteBatch`], aimed at one keyspace.
#[derive(Debug)]
#[must_use = "only calls on this value go to the keyspace"]
pub struct BatchOn<'a> {
    batch: &'a mut WriteBatch,
    keyspace: KeyspaceId,
}

impl BatchOn<'_> {
    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.batch.set(self.keyspace, key.as_ref(), Some(value.as_ref()));
        self
    }

    /// As [`WriteBatch::put_expiring`].
    pub fn put_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> &mut Self {
        self.batch.set_expiring(self.keyspace, key.as_ref(), value.as_ref(), expiry.into());
        self
    }

    /// Deletes `key`.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.batch.set(self.keyspace, key.as_ref(), None);
        self
    }

    /// As [`WriteBatch::add`].
    pub fn add(&mut self, key: impl AsRef<[u8]>, amount: i64) -> &mut Self {
        self.batch.operate(self.keyspace, key.as_ref(), Operation::Add(amount, None));
        self
    }

    /// As [`WriteBatch::add_expiring`].
    pub fn add_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        amount: i64,
        expiry: impl Into<Expiry>,
    ) -> &mut Self {
        self.batch.operate_expiring(self.keyspace, key.as_ref(), amount, expiry.into());
        self
    }

    /// As [`WriteBatch::append`].
    pub fn append(&mut self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.batch.operate(self.keyspace, key.as_ref(), Operation::append(bytes.as_ref()));
        self
    }

    /// Deletes every key in `range`, the batch's earlier writes included.
    pub fn delete_range(&mut self, range: impl Into<KeyRange>) -> &mut Self {
        self.batch.add_range(self.keyspace, range.into());
        self
    }
}
