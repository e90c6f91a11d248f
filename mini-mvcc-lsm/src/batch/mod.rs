//! The writes of one commit.

mod payload;

use std::time::SystemTime;

use smallvec::SmallVec;

pub(crate) use payload::Payload;

use crate::base::config::Durability;
use crate::base::error::{Error, Limit, Result};
use crate::base::key::{Entry, Kind, Timestamp, compare_keys};
use crate::base::range::KeyRange;
use crate::base::range_union::RangeUnion;

/// What a write counts towards the limit of a commit, on top of its bytes.
const WRITE_OVERHEAD: usize = 8;

/// Writes that commit together, at one timestamp. Of several writes to one key, the last wins.
///
/// A key, value or batch over its limit is not stored, and makes [`Db::write`](crate::Db::write)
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
    writes: Writes,
    /// For each range delete, how many point writes came before it.
    points_before: Vec<u32>,
    size: usize,
    refusal: Option<Box<Error>>,
    pub(crate) durability: Option<Durability>,
    pub(crate) time: Option<SystemTime>,
}

impl WriteBatch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self {
            writes: Writes { data: Vec::with_capacity(bytes), ..Writes::default() },
            ..Self::default()
        }
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.add(key.as_ref(), Some(value.as_ref()))
    }

    /// Deletes `key`.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.add(key.as_ref(), None)
    }

    /// Deletes every key in `range`, this batch's earlier writes included.
    pub fn delete_range(&mut self, range: impl Into<KeyRange>) -> &mut Self {
        let range = range.into();
        if !range.is_empty() && self.admit(range_size(&range)) {
            self.points_before.push(self.writes.points.len() as u32);
            self.writes.ranges.push(range);
        }
        self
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

    /// How many writes have been added.
    pub fn len(&self) -> usize {
        self.writes.points.len() + self.writes.ranges.len()
    }

    /// Whether no write has been added.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size that counts against [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES).
    pub fn size_bytes(&self) -> usize {
        self.size
    }

    pub(crate) fn add(&mut self, key: &[u8], value: Option<&[u8]>) -> &mut Self {
        if self.admit(point_size(key, value)) {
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
        self
    }

    fn admit(&mut self, size: Result<usize>) -> bool {
        if self.refusal.is_none() {
            match size.and_then(|size| Limit::Batch.check(self.size + size).map(|()| size)) {
                Ok(size) => self.size += size,
                Err(error) => self.refusal = Some(Box::new(error)),
            }
        }
        self.refusal.is_none()
    }

    /// Sorts the writes, and drops those that a later one overrides.
    pub(crate) fn into_writes(self) -> Result<Writes> {
        if let Some(refusal) = self.refusal {
            return Err(*refusal);
        }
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
        Ok(Writes { data, points, ranges })
    }
}

/// What a put or delete counts towards the limit of a commit, if it is within its own limits.
pub(crate) fn point_size(key: &[u8], value: Option<&[u8]>) -> Result<usize> {
    let value_len = value.map_or(0, <[u8]>::len);
    Limit::Key.check(key.len())?;
    Limit::Value.check(value_len)?;
    Ok(key.len() + value_len + WRITE_OVERHEAD)
}

/// The same for a range delete. A bound may be the successor of the longest key.
pub(crate) fn range_size(range: &KeyRange) -> Result<usize> {
    let end = range.end().unwrap_or_default();
    for bound in [range.start(), end] {
        Limit::Key.check(bound.strip_suffix(&[0]).unwrap_or(bound).len())?;
    }
    Ok(range.start().len() + end.len() + WRITE_OVERHEAD)
}

/// A batch ready to commit: one write for each key, in key order, and range deletes that hide only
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

#[cfg(test)]
mod tests {
    use super::*;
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
        assert_eq!(writes.entries(9).collect::<Vec<_>>(), expected);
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
                assert!(writes.entries(1).map(|entry| entry.key).eq([last]));
            }
        });
    }
}
