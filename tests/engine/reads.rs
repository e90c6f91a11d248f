//! Ranges, key order, and how much a read touches.

use std::ops::{Bound, RangeBounds};

use mini_mvcc_lsm::{Db, KeyRange, Options, Result, Retention, WriteBatch};
use proptest::prelude::*;

use crate::support::{Call, fill, key, noise, open, stepped, text};

fn short_key() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop::sample::select(&[0, 1, 0xfe, 0xff][..]), 0..4)
}

fn bound() -> impl Strategy<Value = Bound<Vec<u8>>> {
    prop_oneof![
        Just(Bound::Unbounded),
        short_key().prop_map(Bound::Included),
        short_key().prop_map(Bound::Excluded)
    ]
}

// The model test takes `KeyRange` on trust, so it is checked here against the standard library.
proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn range_holds_the_keys_within_its_bounds(bounds in (bound(), bound()), key in short_key()) {
        prop_assert_eq!(KeyRange::from(bounds.clone()).contains(&key), bounds.contains(&key));
    }

    #[test]
    fn prefix_holds_the_keys_that_start_with_it(prefix in short_key(), key in short_key()) {
        prop_assert_eq!(KeyRange::prefix(&prefix).contains(&key), key.starts_with(&prefix));
    }
}

#[test]
fn inverted_and_empty_ranges_hold_nothing() -> Result<()> {
    let (_rig, db) = open(stepped().retention(Retention::Forever));
    db.ingest([("a", "1"), ("z", "3")])?;
    db.put("m", "2")?;
    for range in ["z".."a", "a".."a"] {
        let mut txn = db.begin();
        txn.put("b", "own")?;
        txn.delete_range(range.clone())?;
        assert_eq!(txn.scan(range.clone()).count() + txn.scan(range.clone()).rev().count(), 0);
        assert_eq!(db.scan(range.clone()).count() + db.scan(range.clone()).rev().count(), 0);
        assert_eq!(
            db.diff(range.clone(), 0, 2)?.count() + db.changes(range.clone(), 0)?.count(),
            0
        );
        let mut cursor = db.cursor(range.clone());
        cursor.seek_last()?;
        assert_eq!(cursor.entry(), None);
        db.delete_range(range.clone())?;
        db.revert(range, 0)?;
    }
    assert_eq!(text(db.scan(..)), "a=1 m=2 z=3");
    Ok(())
}

#[test]
fn versions_of_keys_that_are_prefixes_of_one_another_do_not_interleave() -> Result<()> {
    let (_rig, db) = open(stepped().retention(Retention::Forever));
    for round in ["old", "new"] {
        for key in [&b"a\xff"[..], b"ab", b"a\0", b"a", b""] {
            db.put(key, round)?;
        }
    }
    for _ in ["in memory", "in a table"] {
        assert_eq!(text(db.snapshot_at(7)?.scan(..)), r"=old a=old a\x00=old ab=new a\xff=new");
        assert_eq!(text(db.scan(..).rev()), r"a\xff=new ab=new a\x00=new a=new =new");
        db.flush()?;
    }
    Ok(())
}

/// Memtables that hold a test's data whole, and no cache, so that every block used is a file read.
fn uncached() -> Options {
    Options::new().manual_background().cache_bytes(0).retention(Retention::Forever)
}

#[test]
fn scan_beside_many_deleted_keys_reads_no_more_than_before() -> Result<()> {
    let by_key = |db: &Db| {
        let mut batch = WriteBatch::new();
        for n in 1000..101_000 {
            batch.delete(key(n));
        }
        db.write(batch)
    };
    let by_range = |db: &Db| db.delete_range(key(1000)..key(101_000));
    for delete in [by_key, by_range] {
        let (rig, db) = open(uncached());
        db.ingest((0..102_000).map(|n| (key(n), "value")))?;
        let reads = || {
            let before = rig.fs.count(Call::TableRead);
            for beside in [key(990)..key(1000), key(101_000)..key(101_010)] {
                assert_eq!(
                    (db.scan(beside.clone()).count(), db.scan(beside).rev().count()),
                    (10, 10)
                );
            }
            rig.fs.count(Call::TableRead) - before
        };
        let before = reads();
        delete(&db)?;
        db.flush()?;
        // There may be a second table to look into, but the deletes fill hundreds of blocks.
        let after = reads();
        assert!(after <= 2 * before, "{before} reads became {after}");
    }
    Ok(())
}

#[test]
fn past_get_seeks_instead_of_walking_down_the_versions() -> Result<()> {
    let (rig, db) = open(uncached());
    db.put("single", "v")?;
    for n in 2..20_000 {
        db.put("hot", noise(n, 50))?;
    }
    db.compact()?;
    let reads = |key, ts| {
        let before = rig.fs.count(Call::TableRead);
        assert!(db.get_at(key, ts).unwrap().is_some());
        rig.fs.count(Call::TableRead) - before
    };
    let single = reads("single", 5);
    assert!([5, 10_000, 19_000].iter().all(|&ts| reads("hot", ts) <= single + 1));
    Ok(())
}

#[test]
fn scan_reads_only_as_far_as_it_is_consumed() -> Result<()> {
    let (rig, db) = open(uncached());
    fill(&db, 0..20_000, 0);
    db.compact()?;
    let whole = rig.fs.table_bytes_read_by(|| assert_eq!(db.scan(..).count(), 20_000));
    let start = rig.fs.table_bytes_read_by(|| assert_eq!(db.scan(..).take(10).count(), 10));
    assert!(start * 20 < whole, "{start} of {whole}");
    Ok(())
}

#[test]
fn diff_and_changes_read_what_changed_rather_than_what_is_stored() -> Result<()> {
    let (rig, db) = open(uncached());
    let from = db.ingest((0..100_000).map(|n| (key(n), noise(n, 100))))?;
    for n in 0..10 {
        db.put(key(n * 9973), "changed")?;
    }
    db.flush()?;
    for _ in ["in their own table", "merged with the rest"] {
        let whole = rig.fs.table_bytes_read_by(|| assert_eq!(db.scan(..).count(), 100_000));
        let diff = rig
            .fs
            .table_bytes_read_by(|| assert_eq!(db.diff(.., from, from + 10).unwrap().count(), 10));
        let feed =
            rig.fs.table_bytes_read_by(|| assert_eq!(db.changes(.., from).unwrap().count(), 10));
        assert!(diff * 5 < whole && feed * 5 < whole, "{diff} and {feed} of {whole}");
        db.compact()?;
    }
    Ok(())
}

#[test]
fn diff_of_two_past_timestamps_skips_what_was_written_later() -> Result<()> {
    let (rig, db) = open(uncached());
    let from = db.put(key(0), "old")?;
    let to = db.put(key(0), "new")?;
    db.ingest((1..50_000).map(|n| (key(n), noise(n, 100))))?;
    db.compact()?;
    let read = rig.fs.table_bytes_read_by(|| assert_eq!(db.diff(.., from, to).unwrap().count(), 1));
    assert!(read < rig.disk_bytes() / 20, "{read} of {}", rig.disk_bytes());
    Ok(())
}

#[test]
fn scan_leaps_over_a_deleted_range_even_in_a_table_with_newer_versions() -> Result<()> {
    let (rig, db) = open(uncached());
    db.ingest((0..50_000).map(|n| (key(n), noise(n, 100))))?;
    db.delete_range(key(5)..key(49_995))?;
    db.put(key(25_000), "newer")?;
    db.compact()?;
    let forwards = rig.fs.table_bytes_read_by(|| assert_eq!(db.scan(..).count(), 11));
    let backwards = rig.fs.table_bytes_read_by(|| assert_eq!(db.scan(..).rev().count(), 11));
    let stored = rig.disk_bytes();
    assert!(forwards.max(backwards) < stored / 10, "{forwards} and {backwards} of {stored}");
    Ok(())
}
