//! The union of many ranges.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use crate::base::range::KeyRange;
use crate::base::steps::count_step;

/// Each call takes logarithmic time, on average. No range that it is given may be empty.
#[derive(Default)]
pub(crate) struct RangeUnion<'a> {
    /// Ends by starts. No two parts overlap or touch.
    parts: BTreeMap<&'a [u8], Option<&'a [u8]>>,
}

impl<'a> RangeUnion<'a> {
    pub(crate) fn insert(&mut self, range: &'a KeyRange) {
        let (mut start, mut end) = (range.start(), range.end());
        while let Some((part_start, part_end)) = self.last_part(end.map_or(Unbounded, Included))
            && part_end.is_none_or(|part_end| part_end >= start)
        {
            self.parts.remove(part_start);
            start = start.min(part_start);
            end = end.zip(part_end).map(|(end, part_end)| end.max(part_end));
        }
        self.parts.insert(start, end);
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.last_part(Included(key)).is_some_and(|(_, end)| end.is_none_or(|end| key < end))
    }

    /// Whether it contains every key of `range`.
    pub(crate) fn covers(&self, range: &KeyRange) -> bool {
        self.last_part(Included(range.start())).is_some_and(|(_, part_end)| {
            part_end.is_none_or(|part_end| range.end().is_some_and(|end| end <= part_end))
        })
    }

    /// Whether it contains any key of `range`.
    pub(crate) fn overlaps(&self, range: &KeyRange) -> bool {
        self.last_part(range.end().map_or(Unbounded, Excluded))
            .is_some_and(|(_, end)| end.is_none_or(|end| range.start() < end))
    }

    /// The last part whose start is within `limit`.
    fn last_part(&self, limit: Bound<&[u8]>) -> Option<(&'a [u8], Option<&'a [u8]>)> {
        count_step();
        let mut parts = self.parts.range::<[u8], _>((Unbounded, limit));
        parts.next_back().map(|(&start, &end)| (start, end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::range::fixtures::{KEYS, random_range};

    #[test]
    fn union_agrees_with_checking_every_range() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in (0..400).map(|round| round % 10) {
            let ranges: Vec<_> = (0..count).map(|_| random_range(&mut rng)).collect();
            let mut union = RangeUnion::default();
            ranges.iter().for_each(|range| union.insert(range));
            let is_in = |key: u8| ranges.iter().any(|range| range.contains([key]));
            assert!(KEYS.into_iter().all(|key| union.contains(&[key]) == is_in(key)));
            for probe in (0..20).map(|_| random_range(&mut rng)) {
                let keys = || KEYS.filter(|&key| probe.contains([key]));
                assert_eq!(union.covers(&probe), keys().all(is_in), "{probe:?} in {ranges:?}");
                assert_eq!(union.overlaps(&probe), keys().any(is_in), "{probe:?} in {ranges:?}");
            }
        }
    }
}
