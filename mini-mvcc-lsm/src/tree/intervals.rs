//! Finding, in a list of intervals, the next one that reaches from one point to another.
//!
//! The list is cut into blocks, and those into smaller blocks. Each block is kept sorted by start, with
//! the furthest end so far, so one binary search tells whether it holds a match.

use std::ops::Range;

use crate::util::search::bisect;

/// A block holds `1 << FANOUT_BITS` blocks of the level below.
const FANOUT_BITS: usize = 4;

/// Matches the intervals that start at or below one point, and end above another.
#[derive(Clone, Copy)]
pub(super) struct Query {
    pub starts_by: usize,
    pub ends_above: usize,
}

pub(super) struct Intervals {
    /// Each has an item for every interval. The first has blocks of one, and so is the list itself.
    levels: Vec<Vec<Range<usize>>>,
}

impl Intervals {
    pub(super) fn new(list: Vec<Range<usize>>) -> Self {
        let mut levels = vec![list];
        while block_len(levels.len()) < levels[0].len() {
            let mut level = levels[0].clone();
            for block in level.chunks_mut(block_len(levels.len())) {
                block.sort_unstable_by_key(|interval| interval.start);
                (1..block.len()).for_each(|i| block[i].end = block[i].end.max(block[i - 1].end));
            }
            levels.push(level);
        }
        Self { levels }
    }

    /// The indexes of the matches among `indexes`, rising. Each takes polylogarithmic time.
    pub(super) fn matches(
        &self,
        mut indexes: Range<usize>,
        query: Query,
    ) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let found = self.first_match(self.levels.len() - 1, indexes.clone(), query)?;
            indexes.start = found + 1;
            Some(found)
        })
    }

    /// Only the blocks at the two ends of `indexes` can be entered in vain.
    fn first_match(&self, level: usize, indexes: Range<usize>, query: Query) -> Option<usize> {
        let (items, len) = (&self.levels[level], block_len(level));
        (indexes.start / len * len..indexes.end).step_by(len).find_map(|first| {
            let block = first..items.len().min(first + len);
            let starting = bisect(block.clone(), |i| items[i].start <= query.starts_by);
            if starting == first || items[starting - 1].end <= query.ends_above {
                return None;
            }
            let shared = block.start.max(indexes.start)..block.end.min(indexes.end);
            level.checked_sub(1).map_or(Some(first), |below| self.first_match(below, shared, query))
        })
    }
}

fn block_len(level: usize) -> usize {
    1 << (FANOUT_BITS * level)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_agree_with_checking_every_interval() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [0, 1, 15, 16, 17, 256, 257, 700] {
            let mut interval = || {
                let start = rng.usize(..1000);
                start..start + rng.usize(1..30)
            };
            let list: Vec<_> = (0..count).map(|_| interval()).collect();
            let intervals = Intervals::new(list.clone());
            for _ in 0..500 {
                let point = rng.usize(20..1000);
                let query = Query { starts_by: point, ends_above: point + rng.usize(..40) - 20 };
                let indexes = rng.usize(..=count)..rng.usize(..=count);
                let expected = indexes.clone().filter(|&i| {
                    list[i].start <= query.starts_by && list[i].end > query.ends_above
                });
                assert!(intervals.matches(indexes, query).eq(expected));
            }
        }
    }
}
