//! The keys that a commit writes, or that a transaction has touched.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::names::{lock_name, lock_range, lock_span};
use crate::base::range::KeyRange;
use crate::batch::Payload;

/// Single keys and ranges of keys, by their lock names.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeySet {
    /// In order, without repeats.
    keys: Vec<Bytes>,
    /// In order. None is empty, and none touches another.
    ranges: Vec<KeyRange>,
}

impl KeySet {
    pub(crate) fn new(mut keys: Vec<Bytes>, mut ranges: Vec<KeyRange>) -> Self {
        keys.sort();
        keys.dedup();
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by(|a, b| a.start().cmp(b.start()));
        ranges.dedup_by(|next, kept| {
            let touches = kept.end().is_none_or(|end| next.start() <= end);
            if touches {
                kept.extend(next);
            }
            touches
        });
        Self { keys, ranges }
    }

    pub(crate) fn of_range(range: KeyRange) -> Self {
        Self::new(Vec::new(), vec![range])
    }

    pub(crate) fn of_key(key: &Bytes) -> Self {
        Self { keys: vec![key.clone()], ranges: Vec::new() }
    }

    /// A table counts as every key from its first to its last.
    pub(crate) fn written_by(payload: Payload<'_>) -> Self {
        match payload {
            Payload::Writes(writes) => {
                let (mut keys, mut ranges) = (Vec::new(), Vec::new());
                for (keyspace, writes) in &writes.parts {
                    keys.extend(writes.entries(0).map(|entry| lock_name(*keyspace, entry.key)));
                    ranges.extend(writes.ranges.iter().map(|range| lock_range(*keyspace, range)));
                }
                Self::new(keys, ranges)
            }
            Payload::Tables(tables, _) => {
                Self::new(Vec::new(), tables.iter().map(|table| lock_span(table)).collect())
            }
        }
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        Self::new(
            [&self.keys[..], &other.keys].concat(),
            [&self.ranges[..], &other.ranges].concat(),
        )
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.keys.binary_search_by(|own| own[..].cmp(key)).is_ok()
            || self.first_range_ending_after(key).is_some_and(|range| !range.starts_after(key))
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let (small, large) = if self.len() <= other.len() { (self, other) } else { (other, self) };
        small.keys.iter().any(|key| large.contains(key))
            || small.ranges.iter().any(|range| large.overlaps_range(range))
    }

    /// The keys, if there are at most `limit` and no ranges.
    pub(super) fn as_few_keys(&self, limit: usize) -> Option<&[Bytes]> {
        (self.ranges.is_empty() && self.keys.len() <= limit).then_some(&self.keys)
    }

    /// At most `limit` ranges that together cover the set. No two have the same start.
    pub(super) fn cover(&self, limit: usize) -> Vec<KeyRange> {
        let as_range = |key: &Bytes| KeyRange::from(key..=key);
        if self.len() <= limit {
            let parts = self.keys.iter().map(as_range).chain(self.ranges.iter().cloned());
            return Self::new(Vec::new(), parts.collect()).ranges;
        }
        let keys = self.keys.first().into_iter().chain(self.keys.last()).map(as_range);
        let ends = keys.chain(self.ranges.first().into_iter().chain(self.ranges.last()).cloned());
        Vec::from_iter(ends.reduce(|mut all, end| {
            all.extend(&end);
            all
        }))
    }

    /// The entries of `map` whose keys are in the set, some perhaps twice. It walks whichever of the
    /// two is smaller.
    pub(super) fn select<'a, V>(
        &'a self,
        map: &'a BTreeMap<Bytes, V>,
    ) -> impl Iterator<Item = (&'a Bytes, &'a V)> {
        let walks_map = map.len() < self.len();
        let filtered = walks_map.then(|| map.iter().filter(|(key, _)| self.contains(key)));
        let looked_up = (!walks_map).then(|| {
            let keys = self.keys.iter().filter_map(|key| map.get_key_value(key));
            keys.chain(self.ranges.iter().flat_map(|range| map.range::<[u8], _>(range.bounds())))
        });
        filtered.into_iter().flatten().chain(looked_up.into_iter().flatten())
    }

    fn len(&self) -> usize {
        self.keys.len() + self.ranges.len()
    }

    fn overlaps_range(&self, range: &KeyRange) -> bool {
        let key = self.keys.get(self.keys.partition_point(|key| range.starts_after(key)));
        let own = self.first_range_ending_after(range.start());
        key.is_some_and(|key| range.ends_after(key))
            || own.is_some_and(|own| range.ends_after(own.start()))
    }

    fn first_range_ending_after(&self, key: &[u8]) -> Option<&KeyRange> {
        self.ranges.get(self.ranges.partition_point(|range| !range.ends_after(key)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// A set, and the one-byte keys below 40 that it should hold.
    fn draw(rng: &mut fastrand::Rng) -> (KeySet, BTreeSet<u8>) {
        let keys = Vec::from_iter((0..rng.u8(..4)).map(|_| Bytes::from(vec![rng.u8(..30)])));
        let ranges = Vec::from_iter((0..rng.u8(..4)).map(|_| {
            let start = rng.u8(3..30);
            let end = (rng.u8(..12) > 0).then(|| vec![start + rng.u8(..9) - 2]);
            KeyRange { start: vec![start], end }
        }));
        let holds =
            |&n: &u8| keys.iter().any(|key| key[0] == n) || ranges.iter().any(|r| r.contains([n]));
        let members = (0..40).filter(holds).collect();
        (KeySet::new(keys, ranges), members)
    }

    #[test]
    fn every_operation_agrees_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let ((a, in_a), (b, in_b)) = (draw(&mut rng), draw(&mut rng));
            let union = a.union(&b);
            assert_eq!(
                BTreeSet::from_iter((0..40).filter(|&n| union.contains(&[n]))),
                &in_a | &in_b
            );
            assert_eq!(a.overlaps(&b), !in_a.is_disjoint(&in_b), "{a:?} {b:?}");
            let cover = a.cover(3);
            assert!(
                cover.len() <= 3 && in_a.iter().all(|&n| cover.iter().any(|r| r.contains([n])))
            );
            let map = BTreeMap::from_iter(in_b.iter().map(|&n| (Bytes::from(vec![n]), n)));
            assert_eq!(BTreeSet::from_iter(a.select(&map).map(|(_, &n)| n)), &in_a & &in_b);
        }
    }
}
