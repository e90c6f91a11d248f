//! When a range delete can go. Each one costs memory, so none should outlive its use.
//!
//! A verdict stays true, so it needs no lock: no later commit is old enough for a flushed delete to
//! hide, and no reader can appear at a timestamp that is not live.

use std::collections::HashSet;

use crate::base::error::Result;
use crate::base::key::{Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::base::range_union::RangeUnion;
use crate::manifest::Levels;
use crate::mvcc::LiveTimestamps;
use crate::table::{ReadPlan, TableMeta};
use crate::tree::{RangeDelete, RangeDeletes, Tree};

/// Keeping this many alive is reason enough to rewrite a table.
const MANY: usize = 1024;
/// After this many newer versions, the search for one that a delete hides gives up.
const MOST_STEPS: usize = 1024;

/// The deletes that are of no more use, judged without reading a table.
pub(super) fn find_spent<'a>(
    tree: &'a Tree,
    flushed_ts: Timestamp,
    live: &LiveTimestamps,
) -> HashSet<&'a RangeDelete> {
    let deletes: Vec<_> = below_horizon(tree, flushed_ts, live).collect();
    let mut spent = HashSet::from_iter(superseded(&deletes, live));
    let deletes = &deletes[..deletes.partition_point(|delete| live.only_hides(delete.ts))];
    if !deletes.is_empty() {
        spent.extend(over_no_table(deletes, &tree.record.levels));
    }
    spent
}

/// The flushed deletes that are no part of retained history, in commit order.
fn below_horizon<'a>(
    tree: &'a Tree,
    flushed_ts: Timestamp,
    live: &LiveTimestamps,
) -> impl Iterator<Item = &'a RangeDelete> + use<'a> {
    let last = live.horizon().min(flushed_ts);
    tree.range_deletes.between(0, last).map(|delete| &**delete)
}

/// Those whose whole range later deletes take in before anyone can have read in between.
fn superseded<'a>(deletes: &[&'a RangeDelete], live: &LiveTimestamps) -> Vec<&'a RangeDelete> {
    let first_reader = |delete: &RangeDelete| live.first_reader_from(delete.ts);
    let mut found = Vec::new();
    for unread in deletes.chunk_by(|a, b| first_reader(a) == first_reader(b)) {
        let mut later = RangeUnion::default();
        for commit in unread.chunk_by(|a, b| a.ts == b.ts).rev() {
            found.extend(commit.iter().filter(|delete| later.covers(&delete.range)));
            commit.iter().for_each(|delete| later.insert(&delete.range));
        }
    }
    found
}

/// Those that overlap no table in which they may hide something.
fn over_no_table<'a>(deletes: &[&'a RangeDelete], levels: &Levels) -> Vec<&'a RangeDelete> {
    let mut tables: Vec<_> = levels
        .tables()
        .map(|table| (hides_nothing_up_to(&table.meta), keys(&table.meta)))
        .collect();
    tables.sort_unstable_by_key(|(ts, _)| *ts);
    let (mut tables, mut older) = (tables.iter().peekable(), RangeUnion::default());
    let is_over_none = |delete: &&RangeDelete| {
        while let Some((_, keys)) = tables.next_if(|(ts, _)| *ts < delete.ts) {
            older.insert(keys);
        }
        !older.overlaps(&delete.range)
    };
    deletes.iter().copied().filter(is_over_none).collect()
}

/// No delete at or below this hides anything in the table.
fn hides_nothing_up_to(table: &TableMeta) -> Timestamp {
    table.min_ts.max(table.swept_ts)
}

fn keys(table: &TableMeta) -> KeyRange {
    (&table.first..=&table.last).into()
}

/// Whether rewriting a table would let many deletes go.
pub(super) fn holds_back_many(
    table: &TableMeta,
    all: &RangeDeletes,
    live: &LiveTimestamps,
) -> bool {
    let (keys, after) = (keys(table), hides_nothing_up_to(table));
    all.count_between(after, live.watermark()) >= MANY
        && all.overlapping(&keys, after, live.watermark()).nth(MANY - 1).is_some()
}

/// Adds to `spent` the deletes that turn out, on reading, to hide no stored version.
pub(super) fn add_idle<'a>(
    tree: &'a Tree,
    flushed_ts: Timestamp,
    live: &LiveTimestamps,
    spent: &mut HashSet<&'a RangeDelete>,
) -> Result<()> {
    for delete in below_horizon(tree, flushed_ts, live).filter(|delete| live.only_hides(delete.ts))
    {
        if !spent.contains(delete) && is_idle(tree, delete)? {
            spent.insert(delete);
        }
    }
    Ok(())
}

fn is_idle(tree: &Tree, delete: &RangeDelete) -> Result<bool> {
    let mut versions =
        tree.versions(&delete.range, ReadPlan { until: delete.ts - 1, ..ReadPlan::CACHED });
    versions.seek(first_of(delete.range.start()))?;
    for _ in 0..MOST_STEPS {
        match versions.entry().filter(|entry| delete.range.ends_after(entry.key)) {
            Some(entry) if entry.ts >= delete.ts => versions.next()?,
            Some(_) => break,
            None => return Ok(true),
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::super::plan::fixtures::levels;
    use super::*;
    use crate::base::steps::assert_growth;
    use crate::manifest::Slot;

    fn delete(ts: Timestamp, start: u8, end: u8) -> RangeDelete {
        RangeDelete { ts, range: ([start]..[end]).into() }
    }

    #[test]
    fn a_delete_is_superseded_if_later_ones_cover_it_with_no_reader_in_between() {
        let first = delete(10, 2, 8);
        let cases: [(&[RangeDelete], &[Timestamp], bool); 7] = [
            (&[delete(20, 2, 8)], &[], true),
            (&[delete(20, 0, 5), delete(30, 5, 9)], &[9, 30], true),
            (&[delete(20, 0, 5), delete(30, 5, 9)], &[29], false),
            (&[delete(20, 0, 4), delete(30, 5, 9)], &[], false),
            (&[delete(20, 2, 7)], &[], false),
            (&[delete(20, 2, 8)], &[10], false),
            (&[delete(10, 2, 8)], &[], false),
        ];
        for (later, readers, expected) in cases {
            let deletes: Vec<_> = std::iter::once(&first).chain(later).collect();
            let found =
                superseded(&deletes, &LiveTimestamps::new(40, readers.iter().copied(), None));
            assert_eq!(found, Vec::from_iter(expected.then_some(&first)), "{later:?}, {readers:?}");
        }
    }

    #[test]
    fn deletes_do_not_each_go_through_the_tables() {
        assert_growth(15, |count| {
            let tables = (0..count / 40).map(|n| (Slot::top(n), n as u8, n as u8, 1));
            let levels = levels(tables);
            let deletes: Vec<_> = (1..=count).map(|ts| delete(ts, 250, 255)).collect();
            move || {
                let deletes: Vec<_> = deletes.iter().collect();
                assert_eq!(over_no_table(&deletes, &levels), deletes);
            }
        });
    }
}
