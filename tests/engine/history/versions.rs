//! The versions of one key, and the difference between two moments.

use mini_mvcc_lsm::{Error, Result, WriteBatch};

use super::{diff, forever, history};
use crate::support::{noise, open};

#[test]
fn history_lists_versions_newest_first_and_says_where_collection_left_gaps() -> Result<()> {
    let (_rig, db) = open(forever());
    for value in ["a", "b", "c"] {
        db.put("k", value)?;
    }
    db.delete("k")?;
    db.put("k", "")?;
    db.put("k\0", "neighbour")?;
    db.put("k", "d")?;
    assert_eq!(history(&db, "k"), "7:d 5: 4:- 3:c 2:b 1:a");
    assert_eq!(history(&db, "never"), "");

    db.pin("pin", 2)?;
    db.gc_before(6)?;
    assert_eq!(history(&db, "k"), "7:d 5: gap(3..=4) 2:b gap(1..=1)");
    assert_eq!(history(&db, "never"), "gap(1..=6)");
    Ok(())
}

#[test]
fn collected_put_is_not_shown_as_the_range_delete_of_its_own_commit() -> Result<()> {
    let (_rig, db) = open(forever());
    // The pinned row keeps the range delete stored.
    db.pin("pin", db.put("other", "1")?)?;
    db.write(WriteBatch::new().delete_range(..).put("k", "2").clone())?;
    db.gc_before(db.put("k", "3")?)?;
    assert_eq!(history(&db, "k"), "3:3 gap(1..=2)");
    Ok(())
}

#[test]
fn versions_collected_above_an_older_delete_leave_a_gap() -> Result<()> {
    let (_rig, db) = open(forever());
    db.pin("pin", db.put("other", "1")?)?;
    db.delete_range(..)?;
    db.put("k", "3")?;
    db.gc_before(db.delete("k")?)?;
    let listed = history(&db, "k");
    assert!(["gap(1..=4)", "gap(3..=4) 2:- gap(1..=1)"].contains(&&listed[..]), "{listed}");
    Ok(())
}

#[test]
fn history_is_streamed_and_unmoved_by_collection() -> Result<()> {
    let (rig, db) = open(forever().memtable_bytes(1 << 20).block_bytes(1024).cache_bytes(0));
    for n in 0..5000 {
        db.put("k", noise(n, 100))?;
    }
    db.compact()?;
    let mut history = db.history("k");
    let read = rig.fs.table_bytes_read_by(|| assert!(history.next().unwrap().is_ok()));
    assert!(read < rig.disk_bytes() / 10);
    db.gc_before(5000)?;
    assert_eq!(history.map(Result::unwrap).count(), 4999);
    Ok(())
}

#[test]
fn diff_lists_only_what_differs_in_either_direction() -> Result<()> {
    let (_rig, db) = open(forever());
    let from = db.ingest([("changed", "1"), ("deleted", "1"), ("restored", "1"), ("same", "1")])?;
    for (key, value) in [
        ("added", ""),
        ("brief", "2"),
        ("changed", "2"),
        ("restored", "2"),
        ("restored", "1"),
        ("same", "1"),
    ] {
        db.put(key, value)?;
    }
    db.delete("brief")?;
    let to = db.delete("deleted")?;
    db.pin("from", from)?;
    for _ in ["with the history between", "and without"] {
        assert_eq!(diff(&db, from, to), "added:-> changed:1>2 deleted:1>-");
        assert_eq!(diff(&db, to, from), "added:>- changed:2>1 deleted:->1");
        assert_eq!((diff(&db, to, to), db.diff("b".."d", from, to)?.count()), (String::new(), 1));
        db.gc_before(to)?;
    }
    assert_fails!(db.diff(.., from + 1, to), Error::TooOld { .. });
    assert_fails!(db.diff(.., from, to + 1), Error::TooNew { .. });
    Ok(())
}
