//! `forget_before`, `compact_range`, `estimate`, `keys`, `get_many`, a transaction's cursor, and
//! `transact_committed`.

use mini_mvcc_lsm::{Db, Error, Isolation, Result, Retention};

use crate::support::{eventually, fill, key, noise, open, stepped, text, tiny};

#[test]
fn forget_before_refuses_at_once_and_frees_later() -> Result<()> {
    let (rig, db) = open(stepped().retention(Retention::Forever));
    let (old, new) = (fill(&db, 0..1000, 0), fill(&db, 0..1000, 1));
    db.compact()?;
    let compactions = db.stats().compactions;
    assert_fails!(db.forget_before(new + 1), Error::TooNew { .. });
    db.forget_before(new)?;
    assert_eq!((db.oldest_ts(), db.stats().compactions), (new, compactions));
    assert_fails!(db.get_at(key(0), old), Error::TooOld { .. });
    assert_eq!(rig.reopen(db).oldest_ts(), new);

    let (_rig, db) = open(tiny().retention(Retention::Forever));
    (0..4).for_each(|round| _ = fill(&db, 0..500, round));
    db.forget_before(db.latest_ts())?;
    eventually("old versions are dropped", || db.stats().versions < 1000);
    Ok(())
}

#[test]
fn compact_range_cleans_that_range_and_rewrites_little_else() -> Result<()> {
    let (_rig, db) = open(stepped().memtable_bytes(1 << 20));
    for round in 0..3 {
        fill(&db, 0..1000, round);
        db.flush()?;
    }
    db.delete(key(450))?;
    let (rows, size) = (text(db.scan(..)), db.stats().disk_bytes);
    db.compact_range(key(400)..key(500))?;
    let stats = db.stats();
    assert_eq!((stats.versions, text(db.scan(..))), (3 * 900 + 99, rows));
    assert!(stats.compaction_bytes_read < size / 5 && db.verify()?.is_ok());
    Ok(())
}

#[test]
fn estimate_is_close_wherever_the_rows_are_and_reads_little() -> Result<()> {
    let (rig, db) = open(
        stepped()
            .memtable_bytes(8 << 20)
            .table_bytes(64 << 10)
            .block_bytes(1024)
            .retention(Retention::Forever),
    );
    (0..3).for_each(|round| _ = fill(&db, 0..4000, round));
    let places: [fn(&Db) -> Result<()>; 2] = [|_| Ok(()), Db::compact];
    for place in places {
        place(&db)?;
        let read = rig.fs.table_bytes_read_by(|| {
            let estimate = db.estimate(key(1000)..key(3000)).unwrap();
            assert!((1700..2300).contains(&estimate.keys), "{estimate:?}");
            assert!((550_000..800_000).contains(&estimate.bytes), "{estimate:?}");
        });
        assert!(read < 20_000);
        assert_eq!(db.estimate("z"..)?.keys, 0);
    }
    db.delete_range(..)?;
    assert_eq!(db.estimate(..)?.keys, 0);
    Ok(())
}

#[test]
fn keys_and_get_many_see_a_transactions_own_writes() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.ingest([("a", noise(0, 10)), ("b", vec![b'1'])])?;
    let mut txn = db.begin_with(Isolation::Serializable);
    txn.delete("a")?;
    txn.put("c", "2")?;
    assert_eq!(db.keys(..).rev().collect::<Result<Vec<_>>>()?, ["b", "a"]);
    assert_eq!(txn.keys(..).collect::<Result<Vec<_>>>()?, ["b", "c"]);
    assert_eq!(db.get_many(["c", "b", "b"])?, [None, Some("1".into()), Some("1".into())]);
    assert_eq!(txn.get_many(["c", "a", "b"])?, [Some("2".into()), None, Some("1".into())]);
    Ok(())
}

#[test]
fn transactions_cursor_shows_its_writes_and_conflicts_only_on_what_it_passed() -> Result<()> {
    for (written, conflicts) in [("a", false), ("bb", true), ("d", true), ("e", false)] {
        let (_rig, db) = open(stepped());
        db.ingest([("a", "1"), ("b", "1"), ("c", "1"), ("e", "1")])?;
        let mut txn = db.begin_with(Isolation::Serializable);
        txn.delete("c")?;
        txn.put("d", "own")?;
        let mut cursor = txn.cursor(..);
        cursor.seek("b")?;
        cursor.next()?;
        assert_eq!(cursor.entry(), Some((&b"d"[..], &b"own"[..])));
        cursor.prev()?;
        assert_eq!(cursor.entry(), Some((&b"b"[..], &b"1"[..])));
        db.put(written, "")?;
        assert_eq!(txn.commit().is_err_and(|error| error.is_retryable()), conflicts, "{written}");
    }
    Ok(())
}

#[test]
fn transact_committed_gives_the_value_and_the_commits_timestamp() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.put("a", "")?;
    assert_eq!(
        db.transact_committed(Isolation::Snapshot, |txn| txn.put("b", "").map(|()| 7))?,
        (7, 2)
    );
    assert_eq!(db.transact_committed(Isolation::Snapshot, |txn| txn.get("c"))?, (None, 2));
    Ok(())
}
