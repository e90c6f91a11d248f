//! Ranges of keys.

use std::ops::{Bound, Range, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive};

use crate::base::key::compare_keys;
use crate::base::steps::count_step;

/// The keys from a start, included, up to an end, excluded.
///
/// Calls that take a range accept any Rust range of byte strings, a pair of [`Bound`]s, or this
/// type. A range whose end is not above its start is empty.
///
/// ```
/// use mini_mvcc_lsm::KeyRange;
///
/// assert_eq!(KeyRange::prefix("user/"), KeyRange::from("user/".."user0"));
/// assert!(KeyRange::from("a"..="c").contains("c"));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyRange {
    pub(crate) start: Vec<u8>,
    pub(crate) end: Option<Vec<u8>>,
}

impl KeyRange {
    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let start = prefix.as_ref().to_vec();
        let end = start.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
            let mut end = start[..=last].to_vec();
            end[last] += 1;
            end
        });
        Self { start, end }
    }

    /// The first key of the range. The empty key if the range has no lower bound.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// The first key past the range, if it has an upper bound.
    pub fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    /// Whether `key` lies in the range.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        !self.starts_after(key.as_ref()) && self.ends_after(key.as_ref())
    }

    /// Whether no key can lie in the range.
    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    #[inline]
    pub(crate) fn starts_after(&self, key: &[u8]) -> bool {
        count_step();
        compare_keys(key, &self.start).is_lt()
    }

    #[inline]
    pub(crate) fn ends_after(&self, key: &[u8]) -> bool {
        count_step();
        self.end().is_none_or(|end| compare_keys(key, end).is_lt())
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        let end = [self.end(), other.end()].into_iter().flatten().min();
        Self { start: self.start().max(other.start()).to_vec(), end: end.map(<[u8]>::to_vec) }
    }

    /// Grows to the smallest range that holds `other` too.
    pub(crate) fn extend(&mut self, other: &Self) {
        self.start = self.start().min(other.start()).to_vec();
        self.end = self.end().zip(other.end()).map(|(a, b)| a.max(b).to_vec());
    }

    /// The bounds for searching a map. Maps panic on an inverted range, so check `is_empty` first.
    pub(crate) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Included(self.start()), self.end().map_or(Bound::Unbounded, Bound::Excluded))
    }
}

/// The smallest key above `key`.
pub(crate) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl<K: AsRef<[u8]>> From<(Bound<K>, Bound<K>)> for KeyRange {
    fn from((start, end): (Bound<K>, Bound<K>)) -> Self {
        let start = match start {
            Bound::Included(key) => key.as_ref().to_vec(),
            Bound::Excluded(key) => successor(key.as_ref()),
            Bound::Unbounded => Vec::new(),
        };
        let end = match end {
            Bound::Included(key) => Some(successor(key.as_ref())),
            Bound::Excluded(key) => Some(key.as_ref().to_vec()),
            Bound::Unbounded => None,
        };
        Self { start, end }
    }
}

impl<K: AsRef<[u8]>> From<Range<K>> for KeyRange {
    fn from(range: Range<K>) -> Self {
        (Bound::Included(range.start), Bound::Excluded(range.end)).into()
    }
}

impl<K: AsRef<[u8]>> From<RangeInclusive<K>> for KeyRange {
    fn from(range: RangeInclusive<K>) -> Self {
        (Bound::Included(range.start()), Bound::Included(range.end())).into()
    }
}

impl<K: AsRef<[u8]>> From<RangeFrom<K>> for KeyRange {
    fn from(range: RangeFrom<K>) -> Self {
        (Bound::Included(range.start), Bound::Unbounded).into()
    }
}

impl<K: AsRef<[u8]>> From<RangeTo<K>> for KeyRange {
    fn from(range: RangeTo<K>) -> Self {
        (Bound::Unbounded, Bound::Excluded(range.end)).into()
    }
}

impl<K: AsRef<[u8]>> From<RangeToInclusive<K>> for KeyRange {
    fn from(range: RangeToInclusive<K>) -> Self {
        (Bound::Unbounded, Bound::Included(range.end)).into()
    }
}

impl From<RangeFull> for KeyRange {
    fn from(_: RangeFull) -> Self {
        Self::default()
    }
}

impl From<&KeyRange> for KeyRange {
    fn from(range: &KeyRange) -> Self {
        range.clone()
    }
}

#[cfg(test)]
pub(crate) mod fixtures {
    use super::{KeyRange, Range};

    /// Keys of one byte, among them all the bounds of random ranges.
    pub const KEYS: Range<u8> = 0..42;

    pub fn random_range(rng: &mut fastrand::Rng) -> KeyRange {
        let start = rng.u8(..30);
        KeyRange {
            start: if start == 0 { Vec::new() } else { vec![start] },
            end: (rng.u8(..16) > 0).then(|| vec![start + rng.u8(1..10)]),
        }
    }

    /// The keys that are these numbers.
    pub fn numbered(numbers: Range<u64>) -> KeyRange {
        (numbers.start.to_be_bytes()..numbers.end.to_be_bytes()).into()
    }
}

#[cfg(test)]
mod tests {
    use super::KeyRange;

    #[test]
    fn prefix_ends_at_the_next_prefix_or_never() {
        assert_eq!(KeyRange::prefix(b"a\xff").end(), Some(&b"b"[..]));
        assert_eq!(KeyRange::prefix(b"\xff\xff").end(), None);
        assert_eq!(KeyRange::prefix(""), KeyRange::from(..));
    }
}
