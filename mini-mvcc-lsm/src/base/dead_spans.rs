//! Ranges of keys in which scans have found no row, so that later ones need not look again.
//!
//! A span states a fact about one timestamp, and timestamps do not change. So no write has to touch them:
//! a reader of another timestamp looks only at the keys that were written in between.

use std::ops::Bound;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use rpds::RedBlackTreeMapSync as Map;

use crate::base::key::ReadAt;
use crate::base::range::KeyRange;

/// The memory that one keyspace spends on them.
const MOST_BYTES: usize = 512 << 10;
const SPAN_OVERHEAD: usize = 192;

#[derive(Clone, Debug)]
pub(crate) struct DeadSpan {
    pub keys: KeyRange,
    /// It has no row at this timestamp, from this time on.
    pub at: ReadAt,
    /// About how many steps it saves.
    pub steps: u64,
}

impl DeadSpan {
    fn bytes(&self) -> usize {
        2 * self.keys.start().len() + self.keys.end().map_or(0, <[u8]>::len) + SPAN_OVERHEAD
    }
}

/// Spans that do not overlap. It never changes, so it holds none that is newer than it is.
#[derive(Clone, Debug, Default)]
pub(crate) struct DeadSpans {
    by_start: Map<Vec<u8>, DeadSpan>,
    bytes: usize,
}

impl DeadSpans {
    /// The span that holds the first keys of `range`, or going backwards the last.
    pub(crate) fn at_edge(&self, range: &KeyRange, forward: bool) -> Option<&DeadSpan> {
        let last_start = if forward { Bound::Included(range.start()) } else { range.bounds().1 };
        let (_, span) =
            self.by_start.range::<[u8], _>((Bound::Unbounded, last_start)).next_back()?;
        let reaches_edge = match (span.keys.end(), range.end()) {
            _ if forward => span.keys.ends_after(range.start()),
            (Some(own), Some(end)) => own >= end,
            (own, _) => own.is_none(),
        };
        reaches_edge.then_some(span)
    }

    /// Itself with `new` in the place of what that overlaps, unless any of that is newer.
    fn with(&self, new: DeadSpan) -> Option<Self> {
        let reaching_in =
            self.at_edge(&new.keys, true).filter(|old| old.keys.start() < new.keys.start());
        let starting_in = self.by_start.range::<[u8], _>(new.keys.bounds()).map(|(_, old)| old);
        let mut spans = self.clone();
        for old in reaching_in.into_iter().chain(starting_in) {
            if old.at.ts > new.at.ts {
                return None;
            }
            spans.remove(old);
            let before = KeyRange::from(old.keys.start()..new.keys.start());
            let after = new.keys.end().map(|end| old.keys.intersection(&(end..).into()));
            for keys in [Some(before), after].into_iter().flatten().filter(|keys| !keys.is_empty())
            {
                spans.insert(DeadSpan { keys, steps: old.steps / 2, ..*old });
            }
        }
        spans.insert(new);
        if spans.bytes > MOST_BYTES {
            spans.drop_least_useful();
        }
        Some(spans)
    }

    fn drop_least_useful(&mut self) {
        let all = self.by_start.clone();
        let mut spans: Vec<_> = all.values().collect();
        spans.sort_by_key(|span| span.steps);
        for span in spans {
            if self.bytes > MOST_BYTES / 2 {
                self.remove(span);
            }
        }
    }

    fn insert(&mut self, span: DeadSpan) {
        self.bytes += span.bytes();
        self.by_start.insert_mut(span.keys.start().to_vec(), span);
    }

    fn remove(&mut self, span: &DeadSpan) {
        self.bytes -= span.bytes();
        self.by_start.remove_mut(span.keys.start());
    }
}

/// The spans of one keyspace. Any thread may use it.
#[derive(Debug, Default)]
pub(crate) struct SpanCache {
    current: ArcSwapOption<DeadSpans>,
    editing: Mutex<()>,
}

impl SpanCache {
    #[inline]
    pub(crate) fn load(&self) -> Option<Arc<DeadSpans>> {
        self.current.load_full()
    }

    /// No reader waits for another here: it drops its span instead.
    pub(crate) fn offer(&self, span: DeadSpan) {
        if let Some(_alone) = self.editing.try_lock().filter(|_| !span.keys.is_empty())
            && let Some(spans) = self.load().unwrap_or_default().with(span)
        {
            self.current.store(Some(Arc::new(spans)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::range::fixtures::{KEYS, numbered, random_range};

    fn span(keys: KeyRange, ts: u64) -> DeadSpan {
        DeadSpan { keys, at: ReadAt { ts, time: 0 }, steps: ts }
    }

    #[test]
    fn each_key_is_in_the_last_span_over_it_from_either_side() {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..200 {
            let (cache, ranges) = (SpanCache::default(), [(); 5].map(|()| random_range(&mut rng)));
            (0..).zip(&ranges).for_each(|(ts, keys)| cache.offer(span(keys.clone(), ts)));
            for key in KEYS.map(|key| [key]) {
                let expected =
                    ranges.iter().rposition(|keys| keys.contains(key)).map(|ts| ts as u64);
                let found = |keys: KeyRange, forward| {
                    cache.load()?.at_edge(&keys, forward).map(|span| span.at.ts)
                };
                assert_eq!(
                    [found((key..).into(), true), found((..=key).into(), false)],
                    [expected; 2]
                );
            }
        }
    }

    #[test]
    fn memory_is_bounded_and_the_most_useful_spans_stay() {
        let cache = SpanCache::default();
        (1..10_000).rev().for_each(|n| cache.offer(span(numbered(n..n + 1), n)));
        let spans = cache.load().unwrap();
        assert!(
            spans.bytes <= MOST_BYTES && spans.at_edge(&numbered(9999..10_000), true).is_some()
        );
    }
}
