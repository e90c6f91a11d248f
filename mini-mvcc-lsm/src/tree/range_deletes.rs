//! All the range deletes of a keyspace.
//!
//! They are kept apart from the versions that they hide: whole, in memory, and in tables of their
//! own. No compaction ever has to split one at a table's edge, or carry one down the levels.
//!
//! Indexes are built outside any lock, and then spliced in. That is safe because each set has one
//! owner: the committing thread merges only those of the active memtable, and the catalog only those
//! that are flushed.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use super::range_set::{RangeDelete, RangeSet};
use crate::base::key::{Position, Timestamp};
use crate::base::range::KeyRange;

/// Each set is at least this many times the size of the next, so there are few to search, and a
/// delete is indexed again only a logarithmic number of times.
const GROWTH: usize = 8;

/// Clones are cheap, and do not see later changes.
#[derive(Clone, Default)]
pub(crate) struct RangeDeletes {
    /// In commit order.
    sets: Vec<Arc<RangeSet>>,
    /// How many of them are older than the active memtable.
    sealed: usize,
}

/// A new set, and how many of the newest it replaces.
pub(super) struct Addition(Arc<RangeSet>, usize);

/// What takes the place of some flushed sets.
pub(super) struct Replacement {
    old: Range<usize>,
    new: Option<Arc<RangeSet>>,
    pub drops_any: bool,
}

impl RangeDeletes {
    /// `deletes` must be in commit order.
    pub(crate) fn new(deletes: Vec<Arc<RangeDelete>>) -> Self {
        let sets = Vec::from_iter(index(&[], deletes).0);
        Self { sealed: sets.len(), sets }
    }

    /// Indexes the ranges of a commit, if it has any.
    pub(super) fn prepare(&self, ts: Timestamp, ranges: &[KeyRange]) -> Option<Addition> {
        if ranges.is_empty() {
            return None;
        }
        let deletes = ranges.iter().map(|range| Arc::new(RangeDelete { ts, range: range.clone() }));
        let (set, merged) = index(&self.sets[self.sealed..], deletes.collect());
        Some(Addition(set?, merged))
    }

    /// Nothing may have been added or sealed since `addition` was prepared.
    pub(super) fn add(&mut self, Addition(set, merged): Addition) {
        self.sets.truncate(self.sets.len() - merged);
        self.sets.push(set);
    }

    /// Those that are older than the active memtable.
    pub(crate) fn sealed(&self) -> Self {
        Self { sets: self.sets[..self.sealed].to_vec(), sealed: self.sealed }
    }

    /// Keeps later commits out of the sets so far.
    pub(super) fn seal(&mut self) {
        self.sealed = self.sets.len();
    }

    /// Indexes the flushed sets again that hold `spent` deletes or are due for a merge, if there are any.
    pub(super) fn prepare_replacement(
        &self,
        flushed_ts: Timestamp,
        spent: &HashSet<&RangeDelete>,
    ) -> Option<Replacement> {
        let end = self.sets[..self.sealed].partition_point(|set| set.max_ts <= flushed_ts);
        let flushed = &self.sets[..end];
        let oldest_spent = spent.iter().map(|delete| delete.ts).min();
        let with_spent =
            oldest_spent.and_then(|ts| flushed.iter().position(|set| set.max_ts >= ts));
        let due = flushed.windows(2).position(|pair| must_merge(&pair[0], pair[1].deletes.len()));
        let start = with_spent.into_iter().chain(due).min()?;

        let mut deletes: Vec<_> =
            flushed[start..].iter().flat_map(|set| &set.deletes).cloned().collect();
        let before = deletes.len();
        deletes.retain(|delete| !spent.contains(&**delete));
        let drops_any = deletes.len() < before;
        let (new, merged) = index(&flushed[..start], deletes);
        Some(Replacement { old: start - merged..end, new, drops_any })
    }

    /// Nothing may have been replaced since `replacement` was prepared.
    pub(super) fn replace(&mut self, Replacement { old, new, .. }: &Replacement) {
        self.sets.splice(old.clone(), new.clone());
        self.sealed = self.sealed - old.len() + usize::from(new.is_some());
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.sets.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.sets.iter().map(|set| set.deletes.len()).sum()
    }

    /// Those above `after` and at or below `ts`, in commit order.
    pub(crate) fn between(
        &self,
        after: Timestamp,
        ts: Timestamp,
    ) -> impl Iterator<Item = &Arc<RangeDelete>> {
        self.sets_between(after, ts).flat_map(|(set, indexes)| &set.deletes[indexes])
    }

    pub(crate) fn count_between(&self, after: Timestamp, ts: Timestamp) -> usize {
        self.sets_between(after, ts).map(|(_, indexes)| indexes.len()).sum()
    }

    /// Those between two timestamps that share a key with `range`. The others cost next to nothing.
    pub(crate) fn overlapping(
        &self,
        range: &KeyRange,
        after: Timestamp,
        ts: Timestamp,
    ) -> impl Iterator<Item = &RangeDelete> {
        let sets = self.sets_between(after, ts).filter(|_| !range.is_empty());
        sets.flat_map(|(set, indexes)| set.overlapping(indexes, range))
    }

    /// The same, cut down to their parts in `range`.
    pub(crate) fn within(
        &self,
        range: &KeyRange,
        after: Timestamp,
        ts: Timestamp,
    ) -> impl Iterator<Item = (Timestamp, KeyRange)> {
        self.overlapping(range, after, ts)
            .map(|delete| (delete.ts, delete.range.intersection(range)))
    }

    /// Whether one delete above `after` and at or below `ts` contains all keys from `first` to `last`.
    pub(crate) fn any_contains(
        &self,
        (first, last): (&[u8], &[u8]),
        after: Timestamp,
        ts: Timestamp,
    ) -> bool {
        self.sets_between(after, ts).any(|(set, indexes)| set.any_contains(indexes, first, last))
    }

    fn sets_between(
        &self,
        after: Timestamp,
        ts: Timestamp,
    ) -> impl Iterator<Item = (&RangeSet, Range<usize>)> {
        let sets = self.sets.iter().filter(move |set| set.max_ts > after && set.min_ts <= ts);
        sets.map(move |set| (&**set, set.between(after, ts)))
    }

    /// Whether a reader at `read_ts` finds this version deleted.
    #[inline]
    pub(crate) fn hides(&self, (key, ts): Position<'_>, read_ts: Timestamp) -> bool {
        !self.is_empty() && self.newest_over(key, ts, read_ts).is_some()
    }

    /// The newest delete over `key` that is above `after` and at or below `ts`.
    pub(crate) fn newest_over(
        &self,
        key: &[u8],
        after: Timestamp,
        ts: Timestamp,
    ) -> Option<Timestamp> {
        let sets = self
            .sets
            .iter()
            .rev()
            .take_while(|set| set.max_ts > after)
            .filter(|set| set.min_ts <= ts);
        sets.into_iter()
            .find_map(|set| set.newest(set.piece_of(key), ts))
            .filter(|&found| found > after)
    }

    /// The first delete to hide this version.
    #[inline]
    pub(crate) fn first_to_hide(&self, (key, ts): Position<'_>) -> Option<Timestamp> {
        self.sets
            .iter()
            .filter(|set| set.max_ts > ts)
            .find_map(|set| set.oldest_above(set.piece_of(key), ts))
    }

    /// The newest delete over `key` at or below `ts`, or 0, and keys around it with the same answer.
    pub(crate) fn cover(&self, key: &[u8], ts: Timestamp) -> RangeDelete {
        let mut cover = RangeDelete { ts: 0, range: KeyRange::default() };
        for set in self.sets.iter().rev().filter(|set| set.min_ts <= ts) {
            let piece = set.piece_of(key);
            cover.range = cover.range.intersection(&set.keys_of(piece));
            if let Some(ts) = set.newest(piece, ts) {
                return RangeDelete { ts, ..cover };
            }
        }
        cover
    }
}

fn must_merge(older: &RangeSet, newer_len: usize) -> bool {
    older.deletes.len() < GROWTH * newer_len
}

/// One set of `deletes` and of the last of the `older` sets that must merge with them, and how many
/// of those there are.
fn index(
    older: &[Arc<RangeSet>],
    mut deletes: Vec<Arc<RangeDelete>>,
) -> (Option<Arc<RangeSet>>, usize) {
    let mut merged = 0;
    while let Some(set) = older.iter().nth_back(merged).filter(|set| must_merge(set, deletes.len()))
    {
        deletes.splice(..0, set.deletes.iter().cloned());
        merged += 1;
    }
    ((!deletes.is_empty()).then(|| Arc::new(RangeSet::new(deletes))), merged)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::range::fixtures::{numbered, random_range};
    use crate::base::steps::assert_growth;

    /// One commit for each range, from timestamp 1 on.
    fn committed(ranges: impl IntoIterator<Item = KeyRange>) -> RangeDeletes {
        let mut all = RangeDeletes::default();
        (1..).zip(ranges).for_each(|(ts, range)| commit(&mut all, ts, range));
        all
    }

    fn commit(all: &mut RangeDeletes, ts: Timestamp, range: KeyRange) {
        all.add(all.prepare(ts, &[range]).unwrap());
    }

    #[test]
    fn commits_and_a_replacement_may_be_prepared_side_by_side() {
        let (mut all, mut expected) = (RangeDeletes::default(), Vec::new());
        for flushed_ts in (0..300).step_by(3) {
            all.seal();
            let before = all.clone();
            let spent = before.between(0, flushed_ts).filter(|delete| delete.ts % 30 == 0);
            let replacement = all.prepare_replacement(flushed_ts, &spent.map(|d| &**d).collect());
            commit(&mut all, flushed_ts + 1, numbered(0..1));
            commit(&mut all, flushed_ts + 2, numbered(0..1));
            let addition = all.prepare(flushed_ts + 3, &[numbered(0..1)]).unwrap();
            replacement.iter().for_each(|replacement| all.replace(replacement));
            all.add(addition);

            expected.retain(|ts| ts % 30 != 0);
            expected.extend(flushed_ts + 1..=flushed_ts + 3);
            assert!(all.between(0, Timestamp::MAX).map(|delete| &delete.ts).eq(&expected));
            assert!(all.sets.len() <= 4, "{} sets", all.sets.len());
        }
    }

    #[test]
    fn questions_about_ranges_agree_with_checking_every_delete() {
        let mut rng = fastrand::Rng::with_seed(1);
        let ranges: Vec<_> = (0..300).map(|_| random_range(&mut rng)).collect();
        let all = committed(ranges.clone());
        for _ in 0..3000 {
            let after = rng.u64(..300);
            let ts = (after + rng.u64(..40)).saturating_sub(2);
            let in_time = || (1..).zip(&ranges).filter(|(own, _)| (after + 1..=ts).contains(own));
            let (first, last) = ([rng.u8(..20)], [rng.u8(15..25)]);
            for probe in [random_range(&mut rng), (first..last).into()] {
                let parts = in_time().map(|(ts, range)| (ts, range.intersection(&probe)));
                assert!(all.within(&probe, after, ts).eq(parts.filter(|part| !part.1.is_empty())));
            }
            let (first, last) = (first.min(last), first.max(last));
            assert_eq!(
                all.any_contains((&first, &last), after, ts),
                in_time().any(|(_, range)| range.contains(first) && range.contains(last))
            );
        }
    }

    #[test]
    fn questions_about_ranges_pass_over_the_deletes_that_do_not_matter() {
        assert_growth(3, |count| {
            // Old ones that reach everywhere, and among their starts new ones that do not.
            let wide = (0..count).map(|n| numbered(4 * n..u64::MAX));
            let all = committed(wide.chain((0..count).map(|n| numbered(4 * n + 1..4 * n + 2))));
            move || {
                for n in (0..100).map(|n| n * count / 100) {
                    let found = all.within(&numbered(4 * n..4 * n + 4), count, 2 * count).count();
                    assert_eq!(found, 1);
                    let (first, last) = ((4 * n + 1).to_be_bytes(), (4 * n + 2).to_be_bytes());
                    assert!(!all.any_contains((&first, &last), count, 2 * count));
                }
            }
        });
    }
}
