//! Commits written straight into tables.

use std::time::Duration;

use mini_mvcc_lsm::{ConflictKind, Error, Isolation, Result, Retention};

use crate::support::{
    Call, at_millis, copy_files, during, key, noise, number, open, stepped, text, tiny,
};

#[test]
fn ingest_of_many_tables_is_one_durable_commit_that_skips_the_log() -> Result<()> {
    let (rig, db) = open(stepped());
    db.put(key(5), "older")?;
    let (snapshot, logged) = (db.snapshot(), db.stats().wal_bytes_written);
    let ts = db.ingest((0..1000).map(|n| (key(n), noise(n, 100))))?;
    assert_eq!((ts, db.durable_ts()), (2, 2));
    assert!(rig.files("sst").len() > 10 && db.stats().wal_bytes_written < logged + 1000);
    assert_eq!(text(snapshot.scan(..)), "key00000005=older");

    db.put(key(6), "newer")?;
    let killed = copy_files(rig.path());
    for db in [db, rig.options.open(killed.path())?] {
        assert_eq!(
            (db.get(key(5))?.unwrap(), db.get(key(6))?.unwrap()),
            (noise(5, 100).into(), "newer".into())
        );
        assert_eq!(db.scan(..).count(), 1000);
    }
    Ok(())
}

#[test]
fn refused_or_abandoned_ingest_changes_nothing_and_leaves_no_files() -> Result<()> {
    let (rig, db) = open(stepped());
    for offender in [499, 3] {
        let rows = (0..500).chain([offender]).map(|n| (key(n), noise(n, 100)));
        assert_fails!(db.ingest(rows), Error::OutOfOrder { key: named, .. } if named == key(offender));
    }
    let mut abandoned = db.begin_ingest()?;
    (0..500).try_for_each(|n| abandoned.put(key(n), noise(n, 100)))?;
    drop(abandoned);
    db.settle()?;
    assert_eq!((db.latest_ts(), db.scan(..).count(), rig.files("sst")), (0, 0, vec![]));
    Ok(())
}

#[test]
fn ingest_takes_a_chosen_timestamp_and_time_and_shows_in_a_feed() -> Result<()> {
    let (rig, db) = open(stepped().retention(Retention::Forever));
    db.put("b", "doomed")?;
    let time = at_millis(rig.clock.millis()) + Duration::from_secs(60);
    let ingest_at = |ts| {
        let mut ingest = db.begin_ingest()?;
        ingest.time(time).put("a", "1")?;
        ingest.delete("b")?;
        ingest.commit_at(ts)
    };
    assert_eq!(ingest_at(70)?, 70);
    assert_fails!(ingest_at(70), Error::TimestampTaken { .. });
    let db = rig.reopen(db);
    assert_eq!(
        (text(db.snapshot_at(69)?.scan(..)), text(db.scan(..))),
        ("b=doomed".into(), "a=1".into())
    );
    let feed = db
        .changes(.., 1)?
        .map(Result::unwrap)
        .map(|change| (change.ts, change.time, change.ends_commit));
    assert_eq!(Vec::from_iter(feed), [(70, Some(time), false), (70, Some(time), true)]);
    Ok(())
}

#[test]
fn transactions_conflict_with_ingested_keys_and_not_with_the_gaps_between_them() -> Result<()> {
    let (_rig, db) = open(stepped());
    let [mut writer, mut reader, mut bystander] =
        [(); 3].map(|()| db.begin_with(Isolation::Serializable));
    writer.put("a", "mine")?;
    assert_eq!(reader.scan("b".."d").count(), 0);
    reader.put("x", "mine")?;
    bystander.put("b", "mine")?;
    db.ingest([("a", "1"), ("c", "1")])?;
    assert_fails!(writer.commit(), Error::Conflict { kind: ConflictKind::Write, ts: 1, .. });
    assert_fails!(reader.commit(), Error::Conflict { kind: ConflictKind::Read, key, .. } if key == "c");
    bystander.commit().map(drop)
}

#[test]
fn ingests_among_concurrent_writes_are_atomic_and_in_order() {
    let (_rig, db) = open(tiny());
    let write = |thread| {
        for round in 1..=40 {
            let own = format!("own/{thread}");
            db.put(&own, "-1").unwrap();
            let shared = (0..100).map(|n| (key(n), format!("{thread}{round}")));
            db.ingest(shared.chain([(own.clone(), round.to_string())])).unwrap();
            assert_eq!(number(db.get(&own).unwrap()), round);
            db.put(&own, "-2").unwrap();
            assert_eq!(number(db.get(&own).unwrap()), -2);
        }
    };
    during(3, write, || {
        let values: Vec<_> = db.scan_prefix("key").map(|row| row.unwrap().1).collect();
        assert!(values.is_empty() || values == vec![values[0].clone(); 100]);
    });
    assert_eq!(db.latest_ts(), 360);
}

#[test]
fn ingests_are_slowed_when_compaction_falls_behind() -> Result<()> {
    let (rig, db) = open(tiny().table_bytes(1 << 20));
    let _gate = rig.fs.hold(Call::TableRead);
    let is_slowed = (0..200).any(|round| {
        db.ingest((0..100).map(|n| (key(n), noise(round + n, 100)))).unwrap();
        db.stats().stall_time > Duration::ZERO
    });
    assert!(is_slowed, "{:?}", db.stats());
    Ok(())
}
