//! Putting a past state back.

use mini_mvcc_lsm::{Error, LockMode, Result};

use super::{changes, diff, forever, history};
use crate::support::{fill, key, open, spawn_waiter, text};

#[test]
fn revert_is_one_commit_of_only_what_differs_and_keeps_the_history() -> Result<()> {
    let (_rig, db) = open(forever());
    let good = db.ingest([("a", "1"), ("b", "1"), ("c", "1"), ("z", "1")])?;
    db.delete_range("a".."b")?;
    let bad = db.ingest([("b", "2"), ("c", "1"), ("d", "2"), ("z", "2")])?;
    db.revert(.."m", good)?;
    assert_eq!(changes(db.changes(.., bad)?), "4:a=1 4:b=1 4:d=-;");
    assert_eq!(text(db.scan(..)), "a=1 b=1 c=1 z=2");
    assert_eq!(history(&db, "b"), "4:1 3:2 1:1");
    assert_eq!(diff(&db, bad, db.revert(.., bad)?), "");
    Ok(())
}

#[test]
fn revert_larger_than_a_memtable_bypasses_the_log() -> Result<()> {
    let (rig, db) = open(forever());
    let good = fill(&db, 0..1000, 0);
    let bad = fill(&db, 500..1500, 1);
    let logged = db.stats().wal_bytes_written;
    assert_eq!(db.revert(.., good)?, bad + 1);
    assert!(db.stats().wal_bytes_written < logged + 1000);
    let db = rig.reopen(db);
    assert_eq!((diff(&db, good, bad + 1), db.changes(.., bad)?.count()), (String::new(), 1000));
    Ok(())
}

#[test]
fn revert_conflicts_with_a_concurrent_write_into_its_range_only() -> Result<()> {
    for (rows, rival, conflicts) in
        [(1, "key-new", true), (1, "other", false), (500, "key-new", true), (500, "other", false)]
    {
        let (_rig, db) = open(forever());
        let good = fill(&db, 0..rows, 0);
        fill(&db, 0..rows, 1);
        // The lock stops the revert between reading and committing.
        let mut holder = db.begin();
        holder.lock(key(0), LockMode::Shared)?;
        let revert = spawn_waiter(&db, move |db| db.revert("key".."kez", good));
        let ts = db.put(rival, "meanwhile")?;
        drop(holder);
        if conflicts {
            assert_fails!(revert.join().unwrap(), Error::Conflict { key, .. } if key == rival);
            assert_eq!(db.latest_ts(), ts);
        } else {
            assert_eq!(diff(&db, good, revert.join().unwrap()?), "other:->meanwhile");
        }
    }
    Ok(())
}
