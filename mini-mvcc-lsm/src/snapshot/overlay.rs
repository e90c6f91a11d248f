//! Uncommitted writes, laid over a moment of one keyspace.
//!
//! The maps are persistent: a clone costs nothing and never sees later writes. That is all there is
//! to savepoints, and to scans that stay put while their transaction writes.

use std::ops::Bound;

use bytes::Bytes;
use rpds::RedBlackTreeMapSync as Map;

use crate::base::error::{Limit, Result};
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::batch::{WriteBatch, point_size, range_size};
use crate::tree::Rows;

/// A key with its new value, or `None` if it is deleted.
pub(crate) type Write<'a> = (&'a Bytes, &'a Option<Bytes>);

#[derive(Clone, Default)]
pub(crate) struct Overlay {
    /// Each is newer than any range delete that covers it.
    points: Map<Bytes, Option<Bytes>>,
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
        let replaced = self.points.get(key).map_or(Ok(0), |old| point_size(key, old.as_deref()))?;
        let size = self.size - replaced + point_size(key, value)?;
        Limit::Batch.check(others + size)?;
        self.size = size;
        self.points.insert_mut(Bytes::copy_from_slice(key), value.map(Bytes::copy_from_slice));
        Ok(())
    }

    pub(crate) fn delete_range(&mut self, mut range: KeyRange, others: usize) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        range_size(&range)?;
        let mut next = self.clone();
        for (key, value) in self.points.range::<[u8], _>(range.bounds()) {
            next.size -= point_size(key, value.as_deref())?;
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

    /// What `key` reads as, if these writes decide it.
    pub(crate) fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.points.get(key).cloned().or_else(|| self.deleted_range(key).map(|_| None))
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

    /// The puts and deletes in `range`, in key order.
    pub(crate) fn points_in<'a>(
        &'a self,
        range: &'a KeyRange,
    ) -> impl DoubleEndedIterator<Item = Write<'a>> {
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
        for (key, value) in &self.points {
            batch.set(keyspace, key, value.as_deref());
        }
    }
}
