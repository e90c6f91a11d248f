//! The writes to one keyspace, as they are added and as they are committed.

use smallvec::SmallVec;

use crate::base::key::{Entry, Kind, Timestamp, compare_keys};
use crate::base::range::KeyRange;
use crate::base::range_union::RangeUnion;

/// Writes in the order that they were made. Each must be within its limits.
#[derive(Clone, Debug, Default)]
pub(super) struct Unsorted {
    writes: Writes,
    /// For each range delete, how many point writes came before it.
    points_before: Vec<u32>,
}

impl Unsorted {
    pub(super) fn reserve(&mut self, bytes: usize) {
        self.writes.data.reserve(bytes);
    }

    pub(super) fn len(&self) -> usize {
        self.writes.points.len() + self.writes.ranges.len()
    }

    #[inline]
    pub(super) fn add(&mut self, key: &[u8], value: Option<&[u8]>) {
        let Entry { kind, value, .. } = Entry::new(key, 0, value);
        let Writes { data, points, .. } = &mut self.writes;
        points.push(Point {
            index: points.len() as u32,
            at: data.len() as u32,
            value_len: value.len() as u32,
            key_len: key.len() as u16,
            kind,
        });
        data.reserve(key.len() + value.len());
        data.extend_from_slice(key);
        data.extend_from_slice(value);
    }

    pub(super) fn add_range(&mut self, range: KeyRange) {
        self.points_before.push(self.writes.points.len() as u32);
        self.writes.ranges.push(range);
    }

    /// Sorts the writes, and drops those that a later one overrides.
    #[inline]
    pub(super) fn sort(self) -> Writes {
        let Writes { data, mut points, ranges } = self.writes;
        if !ranges.is_empty() {
            let mut ahead = ranges.iter().zip(&self.points_before).rev().peekable();
            let mut deleted_later = RangeUnion::default();
            points.reverse();
            points.retain(|point| {
                while let Some((range, _)) = ahead.next_if(|(_, index)| **index > point.index) {
                    deleted_later.insert(range);
                }
                !deleted_later.contains(point.key(&data))
            });
        }
        if points.len() > 1 {
            points.sort_unstable_by(|a, b| {
                compare_keys(a.key(&data), b.key(&data)).then(b.index.cmp(&a.index))
            });
            points
                .dedup_by(|older, newer| compare_keys(older.key(&data), newer.key(&data)).is_eq());
        }
        Writes { data, points, ranges }
    }
}

/// Ready to commit: one write for each key, in key order, and range deletes that hide only
/// what is older than the commit.
#[derive(Clone, Debug, Default)]
pub(crate) struct Writes {
    data: Vec<u8>,
    points: SmallVec<[Point; 2]>,
    pub ranges: Vec<KeyRange>,
}

impl Writes {
    pub(crate) fn entries(&self, ts: Timestamp) -> impl ExactSizeIterator<Item = Entry<'_>> {
        self.points.iter().map(move |point| {
            let bytes = &self.data[point.at as usize..];
            let (key, rest) = bytes.split_at(point.key_len.into());
            Entry { key, ts, kind: point.kind, value: &rest[..point.value_len as usize] }
        })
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
    fn key<'a>(&self, data: &'a [u8]) -> &'a [u8] {
        &data[self.at as usize..][..self.key_len.into()]
    }
}
