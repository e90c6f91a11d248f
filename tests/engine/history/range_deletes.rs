//! Range deletes. Their conflicts and locks are tested with the transactions.

use mini_mvcc_lsm::{Db, Result, WriteBatch};

use super::{changes, diff, forever, history};
use crate::support::{fill, key, open, stepped, text};

#[test]
fn range_delete_is_one_small_write_however_many_keys_it_covers() -> Result<()> {
    let (rig, db) = open(forever().cache_bytes(0));
    fill(&db, 0..2000, 0);
    db.compact()?;
    let before = db.stats();
    assert_eq!(rig.fs.table_bytes_read_by(|| assert!(db.delete_range(..).is_ok())), 0);
    let after = db.stats();
    assert_eq!((after.versions, after.range_deletes), (before.versions + 1, 1));
    assert!(after.wal_bytes_written < before.wal_bytes_written + 100);
    assert_eq!(db.scan(..).count(), 0);
    Ok(())
}

#[test]
fn snapshot_between_two_adjacent_range_deletes_sees_only_the_first() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.put("a", "1")?;
    db.flush()?;
    db.delete_range("b".."c")?;
    let snapshot = db.snapshot();
    db.delete_range("a".."b")?;
    for settle in [Db::flush, Db::compact] {
        settle(&db)?;
        assert_eq!((snapshot.get("a")?, db.get("a")?), (Some("1".into()), None));
        assert_eq!((text(snapshot.scan(..)), text(db.scan(..))), ("a=1".into(), String::new()));
    }
    drop(snapshot);
    db.compact()?;
    assert_eq!(db.stats().versions, 0, "the range deletes go too");
    Ok(())
}

#[test]
fn range_delete_shows_in_every_kind_of_read() -> Result<()> {
    let (rig, mut db) = open(forever());
    db.ingest([("a", "1"), ("b", "1"), ("c", "1"), ("d", "1")])?;
    db.write(WriteBatch::new().put("bb", "2").delete_range("b".."d").put("c", "2").clone())?;
    db.delete_range("b".."c")?;
    for _ in ["in memory", "in tables"] {
        assert_eq!(text(db.scan(..).rev()), "d=1 c=2 a=1");
        assert_eq!(text(db.snapshot_at(1)?.scan(..).rev()), "d=1 c=1 b=1 a=1");
        assert_eq!(["b", "bb", "c"].map(|key| history(&db, key)), ["2:- 1:1", "", "2:2 1:1"]);
        assert_eq!(changes(db.changes(.., 1)?), "2:[b,d) 2:c=2; 3:[b,c);");
        assert_eq!(diff(&db, 1, 3), "b:1>- c:1>2");
        db.compact()?;
        db = rig.reopen(db);
    }
    Ok(())
}

#[test]
fn transaction_reads_through_its_own_range_delete() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.ingest([("a", "1"), ("b", "1"), ("c", "1"), ("d", "1")])?;
    let mut txn = db.begin();
    txn.put("bb", "2")?;
    txn.delete_range("b".."d")?;
    txn.put("c", "2")?;
    assert_eq!((txn.get("b")?, txn.get("bb")?), (None, None));
    assert_eq!(
        (text(txn.scan(..)), text(txn.scan(..).rev())),
        ("a=1 c=2 d=1".into(), "d=1 c=2 a=1".into())
    );
    txn.commit()?;
    assert_eq!(text(db.scan(..)), "a=1 c=2 d=1");
    Ok(())
}

#[test]
fn range_deletes_with_nothing_left_to_hide_do_not_pile_up() -> Result<()> {
    let queue_under_a_pin = |db: &Db, n| db.delete_range(..key(2 * n + 2));
    let distinct_ranges = |db: &Db, n| db.delete_range(key(2 * n + 1)..key(2 * n + 2));
    for (delete, pinned) in [queue_under_a_pin, distinct_ranges].into_iter().zip([true, false]) {
        let (_rig, db) = open(stepped().table_bytes(1 << 20));
        let cold = db.ingest([("key", "cold"), ("kez", "cold")])?;
        db.compact()?;
        if pinned {
            db.pin("pin", cold)?;
        }
        for n in 0..3000 {
            db.put(key(2 * n + 1), "brief")?;
            delete(&db, n)?;
            while n % 100 == 0 && db.step()? {}
        }
        assert!(db.stats().range_deletes < 600, "{:?}", db.stats());
        db.compact()?;
        assert!(db.stats().range_deletes <= 1, "{:?}", db.stats());
        if pinned {
            assert_eq!(text(db.snapshot_at(cold)?.scan(..)), "key=cold kez=cold");
        }
        assert_eq!(text(db.scan(..)), if pinned { "kez=cold" } else { "key=cold kez=cold" });
    }
    Ok(())
}

#[test]
fn range_delete_at_the_oldest_timestamp_gives_no_version_to_a_key_that_never_existed() -> Result<()>
{
    let (_rig, db) = open(forever());
    // The pinned row keeps the range delete stored.
    db.pin("pin", db.put("other", "1")?)?;
    db.gc_before(db.delete_range(..)?)?;
    assert_eq!(db.stats().range_deletes, 1);
    assert_eq!(history(&db, "never"), "gap(1..=2)");
    Ok(())
}
