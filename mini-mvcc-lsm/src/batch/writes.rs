//! The writes to one keyspace, as they are added and as they are committed.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Operation;
use crate::base::clock::Millis;
use crate::base::deadline::Deadline;
use crate::base::entry::{Content, Entry, Kind};
use crate::base::error::Result;
use crate::base::key::{Timestamp, compare_keys};
use crate::base::range::KeyRange;
use crate::base::range_union::RangeUnion;
use crate::value::{Reference, Uses, ValueFile};

/// Writes in the order that they were made. Each must be within its limits.
#[derive(Clone, Debug, Default)]
pub(super) struct Unsorted {
    writes: Writes,
    /// For each range delete, how many point writes came before it.
    points_before: Vec<u32>,
    /// Each with the index of the point that stands for it.
    operations: Vec<(u32, Operation)>,
}

impl Unsorted {
    pub(super) fn reserve(&mut self, bytes: usize) {
        self.writes.data.reserve(bytes);
    }

    pub(super) fn len(&self) -> usize {
        self.writes.points.len() + self.writes.ranges.len()
    }

    #[inline]
    pub(super) fn add(&mut self, key: &[u8], content: Content<'_>) {
        self.writes.push(key, content);
    }

    pub(super) fn add_operation(&mut self, key: &[u8], operation: Operation) {
        self.operations.push((self.writes.points.len() as u32, operation));
        self.add(key, Content::DELETE);
    }

    pub(super) fn add_range(&mut self, range: KeyRange) {
        self.points_before.push(self.writes.points.len() as u32);
        self.writes.ranges.push(range);
    }

    /// Sorts the writes, and drops those that a later one overrides.
    #[inline]
    pub(super) fn sort(self) -> Writes {
        let mut writes = self.writes;
        let Writes { data, points, ranges, .. } = &mut writes;
        if !ranges.is_empty() {
            let mut ahead = ranges.iter().zip(&self.points_before).rev().peekable();
            let mut deleted_later = RangeUnion::default();
            points.reverse();
            points.retain(|point| {
                while let Some((range, _)) = ahead.next_if(|(_, index)| **index > point.index) {
                    deleted_later.insert(range);
                }
                !deleted_later.contains(point.key(data))
            });
        }
        if points.len() > 1 {
            points.sort_unstable_by(|a, b| {
                compare_keys(a.key(data), b.key(data)).then(b.index.cmp(&a.index))
            });
        }
        if !self.operations.is_empty() {
            writes.gather_updates(&self.operations);
        } else if writes.points.len() > 1 {
            let Writes { data, points, .. } = &mut writes;
            points.dedup_by(|older, newer| compare_keys(older.key(data), newer.key(data)).is_eq());
        }
        writes
    }
}

/// Ready to commit: one write for each key, in key order, and range deletes that hide only
/// what is older than the commit.
#[derive(Clone, Debug, Default)]
pub(crate) struct Writes {
    data: Vec<u8>,
    points: SmallVec<[Point; 2]>,
    pub ranges: Vec<KeyRange>,
    /// In key order. They have to be resolved before the writes are stored.
    pub updates: Vec<Update>,
    /// Whether it may have any deadline, and any that counts from the commit's time.
    pub has_deadlines: bool,
    pub has_lifetimes: bool,
    /// No value in it is longer.
    longest_value: usize,
    pub values: Uses,
}

/// The operations on one key. Its point stands in for their result, and holds what they start from
/// if the commit itself decides that.
#[derive(Clone, Debug)]
pub(crate) struct Update {
    point: usize,
    pub operations: Vec<Operation>,
    /// Whether they start from the latest stored value instead.
    pub needs_stored: bool,
    /// Whether nothing that the commit is based on has seen the key, so that it cannot conflict.
    pub is_blind: bool,
}

impl Writes {
    #[inline]
    pub(crate) fn push(&mut self, key: &[u8], content: Content<'_>) {
        self.points.push(Point {
            index: self.points.len() as u32,
            at: self.data.len() as u32,
            value_len: content.len() as u32,
            key_len: key.len() as u16,
            kind: content.kind,
        });
        self.data.reserve(key.len() + content.len());
        self.data.extend_from_slice(key);
        content.encode(&mut self.data);
        self.longest_value = self.longest_value.max(content.payload.len());
        if let Some(deadline) = content.deadline {
            self.has_deadlines = true;
            self.has_lifetimes |= deadline.lifetime().is_some();
        }
    }

    pub(crate) fn push_reference(
        &mut self,
        key: &[u8],
        deadline: Option<Deadline>,
        file: &Arc<ValueFile>,
        reference: &Reference,
    ) {
        self.values.add_reference(file, reference);
        self.push(key, Content::put(&[], deadline).referring_to(&reference.encode()));
    }

    /// Leaves one point for each key. They must be sorted by key, and then newest first.
    fn gather_updates(&mut self, operations: &[(u32, Operation)]) {
        let operation_of = |point: &Point| {
            let found = operations.binary_search_by_key(&point.index, |(index, _)| *index);
            found.ok().map(|at| operations[at].1.clone())
        };
        let mut deleted = RangeUnion::default();
        self.ranges.iter().for_each(|range| deleted.insert(range));
        for writes in
            std::mem::take(&mut self.points).chunk_by(|a, b| a.key(&self.data) == b.key(&self.data))
        {
            let mut operations: Vec<_> = writes.iter().map_while(operation_of).collect();
            let base = writes.get(operations.len());
            if !operations.is_empty() {
                operations.reverse();
                let needs_stored = base.is_none() && !deleted.contains(writes[0].key(&self.data));
                let point = self.points.len();
                self.updates.push(Update {
                    point,
                    operations,
                    needs_stored,
                    is_blind: needs_stored,
                });
            }
            self.points.push(*base.unwrap_or(&writes[0]));
        }
    }

    /// The key of an update, and what the commit itself has written there before.
    pub(crate) fn base_of(&self, update: &Update) -> Entry<'_> {
        self.points[update.point].entry(&self.data, 0)
    }

    /// Has the updates of the keys that were read conflict as other writes do.
    pub(crate) fn note_reads(&mut self, was_read: impl Fn(&[u8]) -> bool) {
        for update in &mut self.updates {
            update.is_blind &= !was_read(self.points[update.point].key(&self.data));
        }
    }

    /// The keys whose write conflicts with an earlier one by someone else.
    pub(crate) fn checked_keys(&self) -> impl Iterator<Item = &[u8]> {
        let mut blind = self.updates.iter().filter(|update| update.is_blind).peekable();
        let points = self.points.iter().enumerate();
        let checked =
            points.filter(move |(at, _)| blind.next_if(|update| update.point == *at).is_none());
        checked.map(|(_, point)| point.key(&self.data))
    }

    /// These writes as they are stored by a commit at `time`: every deadline is a time, and `put_result` adds
    /// a put in the place of each update.
    pub(crate) fn resolved(
        &self,
        time: Millis,
        mut put_result: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<Self> {
        let mut resolved = self.without_points();
        let mut updates = self.updates.iter().peekable();
        for (at, entry) in self.entries(0).enumerate() {
            let content = Content::from(entry);
            let deadline = content.deadline.map(|deadline| deadline.resolve(time)).transpose()?;
            match updates.next_if(|update| update.point == at) {
                Some(_) => put_result(&mut resolved)?,
                None => resolved
                    .push(entry.key, Content { deadline: deadline.map(Deadline), ..content }),
            }
        }
        Ok(resolved)
    }

    /// Whether [`separated`](Self::separated) would find anything to do.
    #[inline]
    pub(crate) fn has_value_of(&self, bytes: usize) -> bool {
        let is_update = |at| self.updates.binary_search_by_key(&at, |update| update.point).is_ok();
        self.longest_value >= bytes
            && self
                .entries(0)
                .enumerate()
                .any(|(at, entry)| entry.payload().len() >= bytes && !is_update(at))
    }

    /// These writes with a reference in the place of each value of `threshold` bytes or more, which
    /// `store` is given. What an update starts from stays.
    pub(crate) fn separated(
        &self,
        threshold: usize,
        mut store: impl FnMut(&[u8]) -> Result<(Arc<ValueFile>, Reference)>,
    ) -> Result<Self> {
        let mut separated = Self { updates: self.updates.clone(), ..self.without_points() };
        let mut updates = self.updates.iter().peekable();
        for (at, entry) in self.entries(0).enumerate() {
            let (content, is_update) =
                (Content::from(entry), updates.next_if(|update| update.point == at).is_some());
            if is_update || content.payload.len() < threshold || entry.kind.is_reference() {
                separated.push(entry.key, content);
            } else {
                let (file, reference) = store(content.payload)?;
                separated.push_reference(entry.key, content.deadline, &file, &reference);
            }
        }
        Ok(separated)
    }

    fn without_points(&self) -> Self {
        Self { ranges: self.ranges.clone(), values: self.values.clone(), ..Self::default() }
    }

    /// Turns the writes that `keep` refuses into deletes. It must have no updates.
    pub(crate) fn delete_unless(&mut self, ts: Timestamp, mut keep: impl FnMut(Entry<'_>) -> bool) {
        for point in self.points.iter_mut().filter(|point| !keep(point.entry(&self.data, ts))) {
            (point.kind, point.value_len) = (Kind::Delete, 0);
        }
    }

    pub(crate) fn references(&self) -> impl Iterator<Item = Result<Reference>> {
        self.entries(0).filter_map(|entry| Reference::of(entry).transpose())
    }

    pub(crate) fn entries(&self, ts: Timestamp) -> impl ExactSizeIterator<Item = Entry<'_>> {
        self.points.iter().map(move |point| point.entry(&self.data, ts))
    }

    /// Whether it puts or deletes `key` by name.
    pub(crate) fn names(&self, key: &[u8]) -> bool {
        self.points.binary_search_by(|point| compare_keys(point.key(&self.data), key)).is_ok()
    }

    /// The bytes of all keys and values.
    pub(crate) fn point_bytes(&self) -> usize {
        self.data.len()
    }
}

/// A put or a delete, whose key and value lie one after the other in the batch's data.
#[derive(Clone, Copy, Debug)]
struct Point {
    index: u32,
    at: u32,
    value_len: u32,
    key_len: u16,
    kind: Kind,
}

impl Point {
    #[inline]
    fn entry<'a>(&self, data: &'a [u8], ts: Timestamp) -> Entry<'a> {
        let (key, rest) = data[self.at as usize..].split_at(self.key_len.into());
        Entry { key, ts, kind: self.kind, value: &rest[..self.value_len as usize] }
    }

    #[inline]
    fn key<'a>(&self, data: &'a [u8]) -> &'a [u8] {
        &data[self.at as usize..][..self.key_len.into()]
    }
}
