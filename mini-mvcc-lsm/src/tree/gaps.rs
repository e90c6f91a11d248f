//! Crossing a gap between two rows without stepping over each deleted key in it.
//!
//! The first scan to cross a long gap pays for it, and leaves a [`DeadSpan`]. Later ones leap over that.

use std::sync::Arc;

use super::Tree;
use crate::base::clock::Millis;
use crate::base::dead_spans::{DeadSpan, DeadSpans};
use crate::base::error::Result;
use crate::base::key::{ReadAt, Timestamp, first_of};
use crate::base::range::{KeyRange, successor};
use crate::table::ReadPlan;

/// A gap of fewer steps is not worth remembering, and spans are looked for once in so many.
const LONG: u64 = 16;
/// A shorter gap costs nothing but its steps.
const FIRST_LOOK: u64 = 4;
/// Where more keys than this have come and gone within a span, stepping is quicker for a while.
const MOST_LOOKUPS: u64 = 128;
const STEPS_PER_LOOKUP: u64 = 16;
/// A span is brought up to date after so many commits, so that there are few to look through.
const MOST_COMMITS: u64 = 8;
/// Each range delete that is met cuts off about half of the others, unless they come in the worst order.
const MOST_CUTS: usize = 32;

/// One reader's part in the spans of its keyspace, and the gap that it is in.
pub(crate) struct Gaps {
    known: Option<Arc<DeadSpans>>,
    /// The reader's tree has every commit that a span up to this timestamp rests on.
    newest_usable: Timestamp,
    gap: Gap,
}

#[derive(Default)]
struct Gap {
    steps: u64,
    next_look: u64,
    /// A key in it, near where it was entered.
    anchor: Option<Vec<u8>>,
    /// The latest deadline among its keys.
    time: Millis,
    /// The steps that spans have saved.
    saved: u64,
}

impl Gaps {
    pub(crate) fn new(known: Option<Arc<DeadSpans>>, newest_usable: Timestamp) -> Self {
        Self { known, newest_usable, gap: Gap::default() }
    }

    #[inline]
    pub(super) fn knows_any(&self) -> bool {
        self.known.is_some()
    }

    #[inline]
    pub(super) fn is_in_gap(&self) -> bool {
        self.gap.steps > 0
    }

    /// Notes a key without a row, and says whether it is time to try a [`leap`](Self::leap).
    #[inline]
    pub(super) fn pass(&mut self, key: &[u8], deadline: Option<Millis>, at: ReadAt) -> bool {
        let gap = &mut self.gap;
        gap.steps += 1;
        gap.time = gap.time.max(deadline.unwrap_or(0).min(at.time));
        let is_due = gap.steps >= gap.next_look.max(FIRST_LOOK);
        if is_due {
            gap.anchor.get_or_insert_with(|| key.to_vec());
            gap.next_look = gap.steps + LONG;
        }
        is_due && self.knows_any()
    }

    /// What is left of `ahead` past the keys at its near edge that are known to have no row, if there are any.
    pub(super) fn leap(
        &mut self,
        tree: &Tree,
        ahead: &KeyRange,
        at: ReadAt,
        forward: bool,
    ) -> Result<Option<KeyRange>> {
        let is_usable = |span: &&DeadSpan| {
            span.at.time <= at.time && span.at.ts <= self.newest_usable.max(at.ts)
        };
        let span =
            self.known.as_ref().and_then(|spans| spans.at_edge(ahead, forward)).filter(is_usable);
        let Some(span) = span.filter(|_| !ahead.is_empty()) else { return Ok(None) };
        let mut keys = span.keys.intersection(ahead);
        if span.at.ts > at.ts {
            let Some(part) = short_of_later_deletes(tree, keys, at.ts, forward) else {
                return Ok(None);
            };
            keys = part;
        }
        let gap = &mut self.gap;
        let is_due_for_renewal =
            keys == span.keys && at.ts.saturating_sub(span.at.ts) >= MOST_COMMITS;
        gap.steps += if is_due_for_renewal { LONG } else { 1 };
        (gap.time, gap.saved) = (gap.time.max(span.at.time), gap.saved.saturating_add(span.steps));
        let stop = if span.at.ts == at.ts {
            None
        } else {
            gap.first_row(tree, &keys, span.at.ts, at, forward)?
        };
        let rest = match (forward, stop, keys.end()) {
            (true, Some(key), _) => (key..).into(),
            (true, None, Some(end)) => (end..).into(),
            (true, None, None) => ("".."").into(),
            (false, Some(key), _) => (..=key).into(),
            (false, None, _) => (..keys.start()).into(),
        };
        gap.next_look = gap.next_look.max(gap.steps + LONG);
        Ok(Some(ahead.intersection(&rest)))
    }

    /// Ends the gap, and remembers it if it was long. It has been crossed from the near edge of `ahead`, or
    /// if that is not given from within `range`, up to `row` or to the far edge.
    pub(super) fn end(
        &mut self,
        tree: &Tree,
        (ahead, range): (Option<KeyRange>, &KeyRange),
        row: Option<&[u8]>,
        at: ReadAt,
        forward: bool,
    ) {
        let Gap { steps, anchor, time, saved, .. } = std::mem::take(&mut self.gap);
        let from_anchor = |key: Vec<u8>| {
            range.intersection(&if forward { (key..).into() } else { (..=key).into() })
        };
        let Some(mut keys) = ahead.or(anchor.map(from_anchor)).filter(|_| steps >= LONG) else {
            return;
        };
        match row {
            Some(row) if forward => keys.end = Some(row.to_vec()),
            Some(row) => keys.start = successor(row),
            None => {}
        }
        tree.keyspace.dead_spans.offer(DeadSpan {
            keys,
            at: ReadAt { ts: at.ts, time },
            steps: saved.saturating_add(steps),
        });
    }

    /// Forgets a gap that has not been crossed in one go.
    pub(super) fn abandon(&mut self) {
        self.gap = Gap::default();
    }

    /// Whether [`end`](Self::end) would remember the gap.
    pub(super) fn is_long(&self) -> bool {
        self.gap.steps >= LONG
    }
}

/// The near part of `keys` that no range delete above `ts` reaches, if there is one. Further on, a later
/// span says nothing about `ts`.
fn short_of_later_deletes(
    tree: &Tree,
    mut keys: KeyRange,
    ts: Timestamp,
    forward: bool,
) -> Option<KeyRange> {
    for _ in 0..MOST_CUTS {
        let Some(delete) = tree.range_deletes.overlapping(&keys, ts, Timestamp::MAX).next() else {
            return (!keys.is_empty()).then_some(keys);
        };
        let near =
            if forward { (..delete.range.start()).into() } else { (delete.range.end()?..).into() };
        keys = keys.intersection(&near);
    }
    None
}

impl Gap {
    /// A key short of which `keys` has no row, given that it has none at all at `empty_at`.
    fn first_row(
        &mut self,
        tree: &Tree,
        keys: &KeyRange,
        empty_at: Timestamp,
        at: ReadAt,
        forward: bool,
    ) -> Result<Option<Vec<u8>>> {
        // A row that was there earlier has been written over since, though perhaps only later ones remain.
        let is_later = at.ts > empty_at;
        let (after, until) = if is_later { (empty_at, at.ts) } else { (at.ts, Timestamp::MAX) };
        let mut written = tree.versions(keys, ReadPlan { after, until, ..ReadPlan::CACHED });
        if forward {
            written.seek(first_of(keys.start()))
        } else {
            written.seek_before(keys.end())
        }?;
        let mut lookups = 0;
        while let Some(entry) = written.entry().filter(|entry| keys.contains(entry.key)) {
            if entry.ts > after && entry.ts <= until && !(is_later && entry.kind.is_tombstone()) {
                lookups += 1;
                if lookups > MOST_LOOKUPS {
                    self.next_look = self.steps + MOST_LOOKUPS * STEPS_PER_LOOKUP;
                    return Ok(Some(entry.key.to_vec()));
                }
                match tree.undeleted(entry.key, at.ts)? {
                    Some(put) if put.entry().has_value_at(at.time) => {
                        return Ok(Some(entry.key.to_vec()));
                    }
                    Some(expired) => {
                        self.time = self.time.max(expired.entry().deadline().unwrap_or(0))
                    }
                    None => {}
                }
            }
            self.steps += 1;
            if forward { written.next() } else { written.prev() }?;
        }
        Ok(None)
    }
}
