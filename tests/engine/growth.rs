//! Work grows no faster than its job needs. It is counted in bytes allocated.

use std::ops::Range;

use allocation_counter::measure;
use mini_mvcc_lsm::{Db, Isolation, Options, Result, Retention, WriteBatch};

use crate::support::{Rig, key, open, text};

const CONSTANT: u64 = 2;
/// With room for a logarithm.
const LINEAR: u64 = 15;

/// Asserts that ten times the size takes at most `ratio` times the work.
#[track_caller]
fn assert_growth(what: &str, ratio: u64, work: impl Fn(u32) -> Result<u64>) {
    let (small, large) = (work(300).unwrap(), work(3000).unwrap());
    assert!(small > 0 && large <= ratio * small, "{what}: {small} became {large}");
}

fn bytes_allocated_by<T>(work: impl FnOnce() -> Result<T>) -> u64 {
    measure(|| drop(work().unwrap())).bytes_total
}

fn open_with(retention: Retention) -> (Rig, Db) {
    open(Options::new().manual_background().memtable_bytes(8 << 20).retention(retention))
}

fn delete_ranges(db: &Db, ranges: impl Iterator<Item = Range<u32>>) -> Result<u64> {
    let mut batch = WriteBatch::new();
    ranges.for_each(|range| _ = batch.delete_range(key(range.start)..key(range.end)));
    db.write(batch)
}

fn apart(n: u32) -> Range<u32> {
    2 * n..2 * n + 1
}

#[test]
fn repeated_range_deletes_are_dropped_in_near_linear_work() {
    type Shape = fn(u32) -> Range<u32>;
    let shapes: [(&str, Shape, Shape); 4] = [
        ("equal", apart, apart),
        ("nested", |n| 0..n + 1, |n| 0..n + 1),
        ("overlapping", |n| n..n + 50, |n| n..n + 50),
        ("staggered", |n| 2 * n..2 * n + 3, |n| 2 * n.saturating_sub(1)..2 * n + 4),
    ];
    for (shape, first, second) in shapes {
        assert_growth(shape, LINEAR, |count| {
            let (rig, db) = open_with(Retention::None);
            // The pinned table lies beneath every delete, so only a later delete can make one spent.
            let pinned = db.ingest([(key(0), "low"), (key(99_999), "high")])?;
            db.pin("pin", pinned)?;
            delete_ranges(&db, (0..count).map(first))?;
            delete_ranges(&db, (0..count).map(second))?;
            let flush = bytes_allocated_by(|| db.flush());
            assert_eq!(db.stats().range_deletes, count.into(), "{shape}");

            let db = rig.reopen(db);
            assert_eq!(db.stats().range_deletes, count.into(), "{shape}");
            let compaction = bytes_allocated_by(|| db.compact());
            assert_eq!(text(db.scan(..)), "key00099999=high");
            assert_eq!(db.get_at(key(0), pinned)?.unwrap(), "low");
            Ok(flush + compaction)
        });
    }
}

#[test]
fn range_delete_goes_once_several_later_ones_cover_it() -> Result<()> {
    let (_rig, db) = open_with(Retention::None);
    db.pin("pin", db.ingest([("a", "1"), ("c", "1"), ("e", "1")])?)?;
    for range in ["a".."d", "a".."b", "b".."e"] {
        db.delete_range(range)?;
    }
    db.flush()?;
    assert_eq!((db.stats().range_deletes, text(db.scan(..))), (2, "e=1".into()));
    Ok(())
}

#[test]
fn small_jobs_do_not_go_through_all_stored_range_deletes() {
    type Job = fn(&Db) -> Result<()>;
    let jobs: [(&str, Job); 2] = [
        ("pin", |db| db.pin("another", db.latest_ts())),
        ("flush", |db| db.put("other", "1").and_then(|_| db.flush())),
    ];
    for (name, job) in jobs {
        assert_growth(name, CONSTANT, |count| {
            let (_rig, db) = open_with(Retention::None);
            db.pin("pin", db.ingest([(key(0), "low"), (key(99_999), "high")])?)?;
            delete_ranges(&db, (0..10 * count).map(apart))?;
            db.flush()?;
            Ok(bytes_allocated_by(|| job(&db)))
        });
    }
}

#[test]
fn spent_range_deletes_that_a_small_job_leaves_go_with_later_ones() -> Result<()> {
    let (_rig, db) = open_with(Retention::Forever);
    delete_ranges(&db, (0..5000).map(apart))?;
    db.flush()?;
    db.set_retention(Retention::None)?;
    for _ in 0..5 {
        assert_eq!(db.stats().range_deletes, 5000);
        db.put("other", "1")?;
        db.flush()?;
    }
    assert_eq!(db.stats().range_deletes, 0);
    Ok(())
}

#[test]
fn commit_never_indexes_flushed_range_deletes_again() {
    assert_growth("commit", CONSTANT, |count| {
        let (_rig, db) = open_with(Retention::Forever);
        delete_ranges(&db, (0..count).map(apart))?;
        db.flush()?;
        Ok(bytes_allocated_by(|| delete_ranges(&db, (0..400).map(apart))))
    });
}

#[test]
fn conflict_check_of_ranges_passes_over_range_deletes_elsewhere() {
    assert_growth("commit", LINEAR, |count| {
        let (_rig, db) = open_with(Retention::None);
        let mut txn = db.begin_with(Isolation::Serializable);
        (0..count).try_for_each(|n| txn.delete_range(key(2 * n + 1)..key(2 * n + 2)))?;
        delete_ranges(&db, (0..count).map(apart))?;
        Ok(bytes_allocated_by(|| txn.commit()))
    });
}

#[test]
fn diff_and_feed_of_a_range_pass_over_range_deletes_elsewhere() {
    assert_growth("diff and feed", CONSTANT, |count| {
        let (_rig, db) = open_with(Retention::Forever);
        let from = db.put(key(200), "1")?;
        let to = delete_ranges(&db, (0..count).map(apart))?;
        Ok(bytes_allocated_by(|| {
            assert_eq!(db.diff(key(200)..key(201), from, to)?.count(), 1);
            assert_eq!(db.changes(key(200)..key(201), from)?.count(), 1);
            Ok(())
        }))
    });
}

#[test]
fn history_passes_over_range_deletes_that_deleted_nothing() {
    assert_growth("history", CONSTANT, |count| {
        let (_rig, db) = open_with(Retention::Forever);
        db.put(key(0), "1")?;
        (1..=count).try_for_each(|n| db.delete_range(..key(n)).map(drop))?;
        Ok(bytes_allocated_by(|| {
            assert_eq!(db.history(key(0)).collect::<Result<Vec<_>>>()?.len(), 2);
            Ok(())
        }))
    });
}

#[test]
fn the_past_of_a_queue_is_read_without_passing_the_ranges_that_were_popped_before() {
    for forward in [true, false] {
        assert_growth("the head of a past queue", CONSTANT, |count| {
            let (_rig, db) = open_with(Retention::Forever);
            let item = |n: u32| if forward { n } else { count - n };
            let head_at = |ts| {
                let mut rows = db.snapshot_at(ts)?.scan(..);
                Ok(if forward { rows.next() } else { rows.next_back() }.unwrap()?.0)
            };
            (0..=count).try_for_each(|n| db.put(key(item(n)), "job").map(drop))?;
            let pop = |n| db.delete_range(key(item(n))..key(item(n) + 1));
            let pops = (0..count).map(pop).collect::<Result<Vec<_>>>()?;
            head_at(db.latest_ts())?;
            Ok(bytes_allocated_by(|| {
                for n in (1..10).map(|tenth| count * tenth / 10) {
                    assert_eq!(head_at(pops[n as usize - 1])?, key(item(n)));
                }
                Ok(())
            }))
        });
    }
}

#[test]
fn closed_readers_leave_no_memory_behind() {
    let (_rig, db) = open_with(Retention::None);
    let kept = measure(|| drop(Vec::from_iter((0..10_000).map(|_| db.snapshot())))).bytes_current;
    assert!(kept < 4096, "{kept} bytes");
}
