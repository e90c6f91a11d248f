//! Durability and visibility of commits, and who waits for whom.

use std::thread;

use mini_mvcc_lsm::{Db, Durability, Error, Isolation, Options, Result, WriteBatch};

use crate::support::{Call, during, eventually, fill, finishes, key, number, open, tiny};

#[test]
fn sync_commit_is_invisible_and_unacknowledged_until_its_sync() -> Result<()> {
    let (rig, db) = open(tiny());
    let before = db.put("k", "old")?;
    thread::scope(|scope| {
        let gate = rig.fs.hold(Call::LogSync);
        let writer = scope.spawn(|| db.put("k", "new"));
        gate.wait_until_reached();
        assert_eq!((db.latest_ts(), db.durable_ts()), (before, before));
        assert_eq!(db.get("k")?.unwrap(), "old");
        assert_eq!(db.scan(..).next().unwrap()?.1, "old");
        assert_eq!(db.changes(.., before)?.count(), 0);
        assert_fails!(db.get_at("k", before + 1), Error::TooNew { .. });
        assert!(!writer.is_finished());
        drop(gate);
        assert_eq!(writer.join().unwrap()?, db.durable_ts());
        assert_eq!(db.get("k")?.unwrap(), "new");
        Ok(())
    })
}

#[test]
fn buffered_commit_is_visible_at_once_and_durable_after_a_sync() -> Result<()> {
    let (rig, db) = open(tiny().durability(Durability::Buffered));
    let syncs = rig.fs.count(Call::LogSync);
    let ts = db.put("k", "v")?;
    assert_eq!((db.latest_ts(), db.durable_ts(), rig.fs.count(Call::LogSync)), (ts, 0, syncs));
    db.sync()?;
    assert_eq!((db.durable_ts(), rig.fs.count(Call::LogSync)), (ts, syncs + 1));

    let mut batch = WriteBatch::new();
    batch.put("k", "safe").durability(Durability::Sync);
    assert_eq!(db.write(batch)?, db.durable_ts());
    Ok(())
}

#[test]
fn concurrent_commits_share_a_sync() -> Result<()> {
    let (rig, db) = open(Options::new());
    db.put("warm", "up")?;
    let syncs = rig.fs.count(Call::LogSync);
    let gate = rig.fs.hold(Call::LogSync);
    let spawn_put = |n| {
        let db = db.clone();
        thread::spawn(move || db.put(key(n), "v"))
    };
    let mut writers = vec![spawn_put(0)];
    gate.wait_until_reached();
    let versions = db.stats().versions;
    writers.extend((1..=8).map(spawn_put));
    eventually("all have joined the queue", || db.stats().versions >= versions + 8);
    drop(gate);
    for writer in writers {
        assert!(writer.join().unwrap()? <= db.durable_ts());
    }
    assert_eq!(
        rig.fs.count(Call::LogSync) - syncs,
        2,
        "one for the first commit, and one for the other eight"
    );
    Ok(())
}

#[test]
fn validation_sees_a_commit_that_is_waiting_for_its_sync() -> Result<()> {
    let (rig, db) = open(tiny());
    thread::scope(|scope| {
        let gate = rig.fs.hold(Call::LogSync);
        let first = scope.spawn(|| db.put("k", "first"));
        gate.wait_until_reached();
        let mut txn = db.begin();
        txn.put("k", "second")?;
        let second = scope.spawn(|| txn.commit());
        eventually("the conflict is found", || db.stats().conflicts == 1);
        drop(gate);
        let won = first.join().unwrap()?;
        assert_fails!(second.join().unwrap(), Error::Conflict { ts, .. } if ts == won);
        Ok(())
    })
}

#[test]
fn readers_go_on_while_a_sync_a_flush_or_a_compaction_is_stuck() -> Result<()> {
    type Work = fn(&Db) -> Result<()>;
    let cases: [(Call, Work); 5] = [
        (Call::LogSync, |db| db.put("k", "v").map(drop)),
        (Call::TableWrite, |db| db.put("k", "v").and_then(|_| db.flush())),
        (Call::ManifestSync, |db| db.put("k", "v").and_then(|_| db.flush())),
        (Call::TableWrite, Db::compact),
        (Call::ManifestSync, Db::compact),
    ];
    for (call, work) in cases {
        let (rig, db) = open(tiny());
        fill(&db, 0..100, 0);
        let ts = fill(&db, 0..100, 1);
        db.flush()?;
        db.pin("pin", ts)?;
        thread::scope(|scope| {
            let gate = rig.fs.hold(call);
            let stuck = scope.spawn(|| work(&db));
            gate.wait_until_reached();
            let db = db.clone();
            finishes(move || read_in_every_way(&db, ts))?;
            drop(gate);
            stuck.join().unwrap()
        })?;
    }
    Ok(())
}

fn read_in_every_way(db: &Db, ts: u64) -> Result<()> {
    assert!(db.get(key(1))?.is_some() && db.get_at(key(1), ts)?.is_some());
    assert_eq!(db.snapshot_at(ts)?.scan(..).count(), 100);
    assert_eq!(db.diff(key(0).., ts, db.snapshot().ts())?.count(), 0);
    assert!(db.history(key(1)).next().unwrap().is_ok() && db.time_of(ts)?.is_some());
    assert_eq!((db.pins().len(), db.stats().open_transactions), (1, 0));
    db.transact(Isolation::Serializable, |txn| txn.get(key(1)).map(drop))
}

#[test]
fn commit_that_returned_is_seen_whole_by_every_later_read() {
    let (_rig, db) = open(tiny());
    let write = |thread| {
        for n in 1..=300 {
            let mut batch = WriteBatch::new();
            batch
                .put(format!("left/{thread}"), n.to_string())
                .put(format!("right/{thread}"), n.to_string());
            batch.durability(if thread % 2 == 0 { Durability::Sync } else { Durability::Buffered });
            assert!(db.write(batch).unwrap() <= db.latest_ts());
            assert_eq!(number(db.get(format!("right/{thread}")).unwrap()), n);
        }
    };
    during(4, write, || {
        let values: Vec<_> = db.scan(..).map(|row| row.unwrap().1).collect();
        let (left, right) = values.split_at(values.len() / 2);
        assert_eq!(left, right);
    });
    assert_eq!(db.latest_ts(), 1200);
}

#[test]
fn chosen_timestamps_must_rise_and_never_wrap() -> Result<()> {
    let (rig, db) = open(tiny());
    assert_fails!(db.write_at(WriteBatch::new(), 0), Error::TimestampTaken { .. });
    db.write_at(WriteBatch::new(), u64::MAX - 1)?;
    assert_fails!(db.write_at(WriteBatch::new(), 7), Error::TimestampTaken { ts: 7, .. });
    assert_eq!(db.put("k", "last")?, u64::MAX);
    db.compact()?;
    let db = rig.reopen(db);
    assert_fails!(db.put("k", "one more"), Error::TimestampsExhausted);
    assert_fails!(db.ingest([("k", "one more")]), Error::TimestampsExhausted);
    assert_eq!(db.get("k")?.unwrap(), "last");
    assert_eq!((db.history("k").count(), db.changes(.., u64::MAX)?.count()), (2, 0));
    Ok(())
}
