//! Uncommitted writes, laid over a moment of one keyspace.
//!
//! The maps are persistent: a clone costs nothing and never sees later writes. That is all there is
//! to savepoints, and to scans that stay put while their transaction writes.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use rpds::{ListSync as List, RedBlackTreeMapSync as Map};

use crate::base::error::{Limit, Result};
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::batch::{Operation, WriteBatch, apply, point_size, range_size};
use crate::tree::Rows;

/// What a transaction has done to one key.
#[derive(Clone)]
pub(crate) enum Write {
    /// `None` deletes it.
    Set(Option<Bytes>),
    Update(Arc<Update>),
}

#[derive(Clone)]
pub(crate) struct Update {
    /// What the operations start from, unless that is the stored value.
    base: Option<Option<Bytes>>,
    /// Newest first.
    operations: List<Operation>,
    size: usize,
}

impl Write {
    pub(crate) fn is_delete(&self) -> bool {
        matches!(self, Self::Set(None))
    }

    /// What `key` reads as. `stored` is asked only if that matters.
    pub(crate) fn value<V: AsRef<[u8]>>(
        &self,
        (keyspace, key): (&str, &[u8]),
        stored: impl FnOnce() -> Result<Option<V>>,
    ) -> Result<Option<Bytes>> {
        let update = match self {
            Self::Set(value) => return Ok(value.clone()),
            Self::Update(update) => update,
        };
        let stored = if update.base.is_none() { stored()? } else { None };
        let base =
            stored.as_ref().map(V::as_ref).or(update.base.as_ref().and_then(Option::as_deref));
        Ok(Some(apply(&update.operations.reverse(), base, (keyspace, key))?.into()))
    }

    fn size(&self, key: &[u8]) -> Result<usize> {
        match self {
            Self::Set(value) => point_size(key, value.as_deref()),
            Self::Update(update) => Ok(update.size),
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Overlay {
    /// Each is newer than any range delete that covers it.
    points: Map<Bytes, Write>,
    /// Disjoint, by their starts.
    ranges: Map<Vec<u8>, KeyRange>,
    size: usize,
}

impl Overlay {
    pub(crate) fn is_empty(&self) -> bool {
        self.points.is_empty() && self.ranges.is_empty()
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// `others` is the size of the transaction's writes to other keyspaces, here and below.
    pub(crate) fn write(&mut self, key: &[u8], value: Option<&[u8]>, others: usize) -> Result<()> {
        point_size(key, value)?;
        self.insert(key, Write::Set(value.map(Bytes::copy_from_slice)), others)
    }

    pub(crate) fn operate(
        &mut self,
        key: &[u8],
        operation: Operation,
        others: usize,
    ) -> Result<()> {
        let mut update = match self.get(key) {
            Some(Write::Update(update)) => Update::clone(&update),
            Some(Write::Set(value)) => Update {
                size: point_size(key, value.as_deref())?,
                base: Some(value),
                operations: List::default(),
            },
            None => Update { size: 0, base: None, operations: List::default() },
        };
        update.size += operation.size(key)?;
        update.operations.push_front_mut(operation);
        self.insert(key, Write::Update(Arc::new(update)), others)
    }

    fn insert(&mut self, key: &[u8], write: Write, others: usize) -> Result<()> {
        let replaced = self.points.get(key).map_or(Ok(0), |old| old.size(key))?;
        let size = self.size - replaced + write.size(key)?;
        Limit::Batch.check(others + size)?;
        self.size = size;
        self.points.insert_mut(Bytes::copy_from_slice(key), write);
        Ok(())
    }

    pub(crate) fn delete_range(&mut self, mut range: KeyRange, others: usize) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        range_size(&range)?;
        let mut next = self.clone();
        for (key, write) in self.points.range::<[u8], _>(range.bounds()) {
            next.size -= write.size(key)?;
            next.points.remove_mut(key);
        }
        let reaching_in =
            self.deleted_range(range.start()).filter(|old| old.start() < range.start());
        let starting_in = self.ranges.range::<[u8], _>(range.bounds()).map(|(_, old)| old);
        for old in reaching_in.into_iter().chain(starting_in).collect::<Vec<_>>() {
            next.size -= range_size(old)?;
            next.ranges.remove_mut(old.start());
            range.extend(old);
        }
        next.size += range_size(&range)?;
        Limit::Batch.check(others + next.size)?;
        next.ranges.insert_mut(range.start().to_vec(), range);
        *self = next;
        Ok(())
    }

    /// What has been done to `key`, if anything.
    pub(crate) fn get(&self, key: &[u8]) -> Option<Write> {
        self.points.get(key).cloned().or_else(|| self.deleted_range(key).map(|_| Write::Set(None)))
    }

    /// The range delete that covers `key`.
    pub(crate) fn deleted_range(&self, key: &[u8]) -> Option<&KeyRange> {
        if self.ranges.is_empty() {
            return None;
        }
        let mut up_to_key = self.ranges.range::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
        up_to_key.next_back().map(|(_, range)| range).filter(|range| range.ends_after(key))
    }

    /// Moves `rows` on until they are in no range that these writes delete.
    pub(super) fn skip_deleted(&self, rows: &mut Rows, forward: bool) -> Result<()> {
        while let Some(deleted) = rows.row().and_then(|(key, _)| self.deleted_range(key)) {
            match (forward, deleted.end()) {
                (true, Some(end)) => rows.seek(end)?,
                (true, None) => rows.leave_forwards(),
                (false, _) => rows.seek_before(Some(deleted.start()))?,
            }
        }
        Ok(())
    }

    /// The writes to single keys in `range`, in key order.
    pub(crate) fn points_in<'a>(
        &'a self,
        range: &'a KeyRange,
    ) -> impl DoubleEndedIterator<Item = (&'a Bytes, &'a Write)> {
        (!range.is_empty())
            .then(|| self.points.range::<[u8], _>(range.bounds()))
            .into_iter()
            .flatten()
    }

    pub(crate) fn add_to(&self, batch: &mut WriteBatch, keyspace: KeyspaceId) {
        batch.reserve(keyspace, self.size);
        for range in self.ranges.values() {
            batch.add_range(keyspace, range.clone());
        }
        for (key, write) in &self.points {
            match write {
                Write::Set(value) => _ = batch.set(keyspace, key, value.as_deref()),
                Write::Update(update) => {
                    update
                        .base
                        .iter()
                        .for_each(|base| _ = batch.set(keyspace, key, base.as_deref()));
                    for operation in &update.operations.reverse() {
                        batch.operate(keyspace, key, operation.clone());
                    }
                }
            }
        }
    }
}
