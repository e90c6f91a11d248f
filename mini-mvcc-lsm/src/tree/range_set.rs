//! An immutable set of range deletes, indexed by key.
//!
//! The ends of the ranges cut the keys into pieces, and a segment tree over the pieces holds each
//! range's timestamp in a logarithmic number of nodes. So the size stays near linear even if every
//! range overlaps every other, as it does when a queue keeps deleting up to a rising key.

use std::ops::Range;
use std::sync::Arc;

use super::intervals::{Intervals, Query};
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::util::search::SortedKeys;

/// Hides every version in `range` that is older than `ts`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct RangeDelete {
    pub ts: Timestamp,
    pub range: KeyRange,
}

pub(super) struct RangeSet {
    /// In commit order.
    pub deletes: Vec<Arc<RangeDelete>>,
    pub min_ts: Timestamp,
    pub max_ts: Timestamp,
    /// The keys between the pieces. The first piece has no start, and the last no end.
    cuts: SortedKeys,
    /// Node `n` has the rising timestamps `stamps[nodes[n]..nodes[n + 1]]`. Its parent is `n / 2`,
    /// and the pieces are the second half of the nodes.
    nodes: Vec<usize>,
    stamps: Vec<Timestamp>,
    /// The newest timestamp over each piece, or 0. It answers most reads without the tree.
    newest: Vec<Timestamp>,
    /// The pieces of each delete, for questions about a range rather than a key.
    intervals: Intervals,
}

impl RangeSet {
    pub(super) fn new(deletes: Vec<Arc<RangeDelete>>) -> Self {
        let ends = deletes
            .iter()
            .flat_map(|delete| [Some(delete.range.start()), delete.range.end()])
            .flatten();
        // The empty key would leave the cuts no shared prefix to search past.
        let mut cuts: Vec<&[u8]> = ends.filter(|key| !key.is_empty()).collect();
        cuts.sort_unstable();
        cuts.dedup();
        let cuts = SortedKeys::new(&cuts);
        let pieces = cuts.len() + 1;

        let piece_of = |key| cuts.count_before(key, |_| true);
        let ranges = deletes.iter().map(|delete| &delete.range);
        let intervals: Vec<_> = ranges
            .map(|range| piece_of(range.start())..range.end().map_or(pieces, piece_of))
            .collect();

        let mut placed = Vec::with_capacity(deletes.len());
        for (delete, interval) in deletes.iter().zip(&intervals) {
            let (mut low, mut high) = (pieces + interval.start, pieces + interval.end);
            while low < high {
                placed.extend((low % 2 == 1).then_some((low, delete.ts)));
                placed.extend((high % 2 == 1).then_some((high - 1, delete.ts)));
                (low, high) = (low.div_ceil(2), high / 2);
            }
        }
        placed.sort_unstable();
        let mut nodes = vec![0; 2 * pieces + 1];
        placed.iter().for_each(|&(node, _)| nodes[node + 1] += 1);
        (1..nodes.len()).for_each(|node| nodes[node] += nodes[node - 1]);
        let mut newest = vec![0; 2 * pieces];
        placed.iter().for_each(|&(node, ts)| newest[node] = ts);
        (1..newest.len()).for_each(|node| newest[node] = newest[node].max(newest[node / 2]));
        let newest = newest.split_off(pieces);
        let ts_of = |delete: Option<&Arc<RangeDelete>>| delete.map_or(0, |delete| delete.ts);
        let (min_ts, max_ts) = (ts_of(deletes.first()), ts_of(deletes.last()));
        Self {
            stamps: placed.into_iter().map(|(_, ts)| ts).collect(),
            deletes,
            min_ts,
            max_ts,
            cuts,
            nodes,
            newest,
            intervals: Intervals::new(intervals),
        }
    }

    /// Which of the deletes are above `after` and at or below `ts`.
    pub(super) fn between(&self, after: Timestamp, ts: Timestamp) -> Range<usize> {
        let up_to = |limit| self.deletes.partition_point(|delete| delete.ts <= limit);
        up_to(after)..up_to(ts.max(after))
    }

    /// Those of `indexes` that share a key with `range`, which must not be empty.
    pub(super) fn overlapping(
        &self,
        indexes: Range<usize>,
        range: &KeyRange,
    ) -> impl Iterator<Item = &RangeDelete> + use<'_> {
        let last =
            range.end().map_or(self.cuts.len(), |end| self.cuts.count_before(end, |_| false));
        let query = Query { starts_by: last, ends_above: self.piece_of(range.start()) };
        self.intervals.matches(indexes, query).map(|index| &*self.deletes[index])
    }

    /// Whether one of `indexes` contains both keys.
    pub(super) fn any_contains(&self, indexes: Range<usize>, first: &[u8], last: &[u8]) -> bool {
        let query = Query { starts_by: self.piece_of(first), ends_above: self.piece_of(last) };
        self.intervals.matches(indexes, query).next().is_some()
    }

    #[inline]
    pub(super) fn piece_of(&self, key: &[u8]) -> usize {
        self.cuts.count_before(key, |_| true)
    }

    pub(super) fn keys_of(&self, piece: usize) -> KeyRange {
        let cut = |index| (index < self.cuts.len()).then(|| self.cuts.get(index).to_vec());
        KeyRange { start: piece.checked_sub(1).and_then(cut).unwrap_or_default(), end: cut(piece) }
    }

    /// The newest delete over `piece` at or below `ts`.
    #[inline]
    pub(super) fn newest(&self, piece: usize, ts: Timestamp) -> Option<Timestamp> {
        if self.newest[piece] <= ts {
            return Some(self.newest[piece]).filter(|&newest| newest > 0);
        }
        self.stamps_over(piece)
            .filter_map(|stamps| stamps[..stamps.partition_point(|&stamp| stamp <= ts)].last())
            .max()
            .copied()
    }

    /// The oldest delete over `piece` above `ts`.
    pub(super) fn oldest_above(&self, piece: usize, ts: Timestamp) -> Option<Timestamp> {
        if self.newest[piece] <= ts {
            return None;
        }
        self.stamps_over(piece)
            .filter_map(|stamps| stamps.get(stamps.partition_point(|&stamp| stamp <= ts)))
            .min()
            .copied()
    }

    #[inline]
    fn stamps_over(&self, piece: usize) -> impl Iterator<Item = &[Timestamp]> {
        let path = std::iter::successors(Some(self.newest.len() + piece), |&node| {
            (node > 1).then_some(node / 2)
        });
        path.map(|node| &self.stamps[self.nodes[node]..self.nodes[node + 1]])
            .filter(|stamps| !stamps.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lookups_agree_with_checking_every_range() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in 0..60 {
            let mut range = || {
                let start = rng.u8(..30);
                KeyRange {
                    start: vec![start],
                    end: (rng.u8(..8) > 0).then(|| vec![start + rng.u8(1..20)]),
                }
            };
            let set = RangeSet::new(
                (1..=count).map(|ts| Arc::new(RangeDelete { ts, range: range() })).collect(),
            );
            for (key, ts) in (0..52).flat_map(|key| (0..=count).map(move |ts| ([key], ts))) {
                let over = || {
                    set.deletes
                        .iter()
                        .filter(|delete| delete.range.contains(key))
                        .map(|delete| delete.ts)
                };
                let piece = set.piece_of(&key);
                assert!(set.keys_of(piece).contains(key));
                assert_eq!(set.newest(piece, ts), over().filter(|&stamp| stamp <= ts).max());
                assert_eq!(set.oldest_above(piece, ts), over().filter(|&stamp| stamp > ts).min());
            }
        }
    }
}
