//! Uncommitted writes, laid over a moment of one keyspace.
//!
//! The maps are persistent: a clone costs nothing and never sees later writes. That is all there is
//! to savepoints, and to scans that stay put while their transaction writes.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use rpds::{ListSync as List, RedBlackTreeMapSync as Map};

use crate::base::clock::Millis;
use crate::base::deadline::{Deadline, is_unexpired};
use crate::base::entry::{Content, Put};
use crate::base::error::{Limit, Result};
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::batch::{Course, Operation, WriteBatch, apply, point_size, range_size};
use crate::tree::Rows;

/// What a transaction has done to one key.
#[derive(Clone)]
pub(crate) enum Write {
    /// `None` deletes it.
    Set(Option<Own>),
    Update(Arc<Update>),
}

/// A value that a transaction has put.
#[derive(Clone)]
pub(crate) struct Own {
    value: Bytes,
    deadline: Option<Deadline>,
}

impl Own {
    /// What it would be in a commit at `time`, unless it has expired by then.
    fn at(own: Option<&Self>, time: Millis) -> Result<Option<Put>> {
        let Some(Self { value, deadline }) = own else { return Ok(None) };
        let deadline = deadline.map(|deadline| deadline.resolve(time)).transpose()?;
        Ok(is_unexpired(deadline, time).then(|| Put { ts: 0, deadline, value: value.clone() }))
    }

    fn content(own: Option<&Self>) -> Content<'_> {
        own.map_or(Content::DELETE, |own| Content::put(&own.value, own.deadline))
    }
}

#[derive(Clone)]
pub(crate) struct Update {
    /// What the operations start from, unless that is the stored value.
    base: Option<Option<Own>>,
    /// Newest first.
    operations: List<Operation>,
    size: usize,
}

impl Write {
    /// What `key` reads as at `time`. `stored` is asked only if that matters.
    pub(crate) fn value(
        &self,
        (keyspace, key): (&str, &[u8]),
        time: Millis,
        stored: impl FnOnce() -> Result<Option<Put>>,
    ) -> Result<Option<Put>> {
        let update = match self {
            Self::Set(own) => return Own::at(own.as_ref(), time),
            Self::Update(update) => update,
        };
        let base = update.base.as_ref().map_or_else(stored, |own| Own::at(own.as_ref(), time))?;
        let put = apply(&update.operations.reverse(), base, time, (keyspace, key))?;
        Ok(Some(put).filter(|put| is_unexpired(put.deadline, time)))
    }

    /// Whether the key has a value at `time`.
    pub(crate) fn has_value(&self, time: Millis, is_stored: bool) -> Result<bool> {
        let is_there = |own: &Option<Own>| Ok(Own::at(own.as_ref(), time)?.is_some());
        match self {
            Self::Set(own) => is_there(own),
            Self::Update(update) => Ok(update.base.as_ref().map_or(Ok(is_stored), is_there)?
                || is_unexpired(
                    Course::of(&update.operations.reverse(), None, time)?.deadline,
                    time,
                )),
        }
    }

    fn size(&self, key: &[u8]) -> Result<usize> {
        match self {
            Self::Set(value) => point_size(key, Own::content(value.as_ref())),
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
    pub(crate) fn write(&mut self, key: &[u8], content: Content<'_>, others: usize) -> Result<()> {
        point_size(key, content)?;
        let own =
            || Own { value: Bytes::copy_from_slice(content.payload), deadline: content.deadline };
        self.insert(key, Write::Set((!content.kind.is_tombstone()).then(own)), others)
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
                size: point_size(key, Own::content(value.as_ref()))?,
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
        while let Some(deleted) = rows.key().and_then(|key| self.deleted_range(key)) {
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
                Write::Set(value) => _ = batch.set(keyspace, key, Own::content(value.as_ref())),
                Write::Update(update) => {
                    update
                        .base
                        .iter()
                        .for_each(|base| _ = batch.set(keyspace, key, Own::content(base.as_ref())));
                    for operation in &update.operations.reverse() {
                        batch.operate(keyspace, key, operation.clone());
                    }
                }
            }
        }
    }
}
