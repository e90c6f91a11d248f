//! Which versions flush and compaction keep, and which reads are refused afterwards.

use std::sync::atomic::{AtomicU64, Ordering};

use mini_mvcc_lsm::{Db, Error, HistoryEntry, Options, Result, Retention, Timestamp, WriteBatch};

use crate::support::{during, fill, key, noise, number, open, stepped, tiny};

fn put_at(db: &Db, value: &str, ts: Timestamp) -> Result<Timestamp> {
    let mut batch = WriteBatch::new();
    batch.put("k", value);
    db.write_at(batch, ts)
}

fn stored_versions(db: &Db) -> Vec<Timestamp> {
    let version =
        |entry| if let HistoryEntry::Version { ts, .. } = entry { Some(ts) } else { None };
    db.history("k").map(Result::unwrap).filter_map(version).collect()
}

#[test]
fn newest_version_below_the_horizon_survives() -> Result<()> {
    let (_rig, db) = open(stepped().retention(Retention::Forever));
    put_at(&db, "a", 1)?;
    put_at(&db, "b", 4)?;
    db.gc_before(3)?;
    assert_eq!(db.oldest_ts(), 3);
    assert_eq!(db.get_at("k", 3)?.unwrap(), "a");
    Ok(())
}

#[test]
fn snapshot_sees_a_value_deleted_and_compacted_after_it() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.put("k", "v")?;
    let snapshot = db.snapshot();
    db.delete("k")?;
    db.compact()?;
    assert_eq!(snapshot.get("k")?.unwrap(), "v");
    assert_eq!(db.get("k")?, None);

    drop(snapshot);
    db.compact()?;
    assert_eq!(db.stats().versions, 0);
    Ok(())
}

#[test]
fn only_versions_that_no_reader_sees_are_dropped() -> Result<()> {
    let (_rig, db) = open(stepped().retention(Retention::Forever));
    for ts in [30, 80, 110, 120, 200] {
        put_at(&db, &ts.to_string(), ts)?;
    }
    let readers = [db.snapshot_at(100)?, db.snapshot_at(150)?, db.snapshot_at(200)?];
    db.set_retention(Retention::None)?;
    assert_eq!(db.watermark(), 100);
    db.compact()?;
    assert_eq!(stored_versions(&db), [200, 120, 80]);
    assert_eq!(readers.each_ref().map(|reader| number(reader.get("k").unwrap())), [80, 120, 200]);

    assert_eq!(db.get_at("k", 150)?.unwrap(), "120", "a reader holds exactly this timestamp");
    assert_fails!(db.get_at("k", 149), Error::TooOld { ts: 149, oldest: 200, .. });
    Ok(())
}

#[test]
fn newest_version_wins_while_one_key_spans_tables_and_levels() -> Result<()> {
    let (_rig, db) =
        open(stepped().memtable_bytes(2048).table_bytes(512).retention(Retention::Forever));
    for n in 1..=1500 {
        db.put("k", noise(n, 100))?;
        if n % 3 == 0 {
            db.step()?;
        }
        assert_eq!(db.get("k")?.unwrap(), noise(n, 100));
    }
    let stats = db.stats();
    assert!(
        stats.compactions > 0 && stats.levels.iter().map(|level| level.tables).sum::<u64>() > 1,
        "{stats:?}"
    );
    for n in 1..=1500 {
        assert_eq!(db.get_at("k", n.into())?.unwrap(), noise(n, 100));
    }
    Ok(())
}

#[test]
fn collected_past_is_refused_before_and_after_reopening() -> Result<()> {
    let (rig, db) = open(stepped().initial_retention(Retention::Forever));
    let (first, second) = (db.put("k", "a")?, db.put("k", "b")?);
    db.gc_before(second)?;
    let is_refused = |db: &Db| {
        assert_fails!(db.get_at("k", first), Error::TooOld { ts: 1, oldest: 2, .. });
        assert_fails!(db.snapshot_at(first), Error::TooOld { .. });
        assert_fails!(db.diff(.., first, second), Error::TooOld { .. });
        assert_fails!(db.changes(.., first), Error::TooOld { .. });
        assert_fails!(db.revert(.., first), Error::TooOld { .. });
        assert_fails!(db.pin("late", first), Error::TooOld { .. });
    };
    is_refused(&db);
    is_refused(&rig.reopen(db));
    Ok(())
}

#[test]
fn a_million_overwrites_leave_one_version() -> Result<()> {
    let (_rig, db) = open(
        Options::new().memtable_bytes(1 << 20).durability(mini_mvcc_lsm::Durability::Buffered),
    );
    for n in 1..=1_000_000u32 {
        db.put("k", n.to_be_bytes())?;
    }
    db.compact()?;
    assert_eq!(db.stats().versions, 1);
    assert_eq!(db.get("k")?.unwrap(), 1_000_000u32.to_be_bytes()[..]);
    Ok(())
}

#[test]
fn timestamps_go_on_after_everything_is_collected() -> Result<()> {
    let (rig, db) = open(stepped());
    db.put("k", "v")?;
    let last = db.delete("k")?;
    db.gc_before(last)?;
    assert_eq!(db.stats().versions, 0);
    assert_eq!(rig.reopen(db).put("k", "again")?, last + 1);
    Ok(())
}

#[test]
fn retention_by_timestamps_keeps_exactly_its_window() -> Result<()> {
    let (rig, db) = open(stepped().initial_retention(Retention::Timestamps(10)));
    for ts in 1..=50 {
        put_at(&db, &ts.to_string(), ts)?;
    }
    let db = rig.reopen(db);
    db.compact()?;
    assert_eq!(stored_versions(&db), Vec::from_iter((40..=50).rev()));
    assert_fails!(db.get_at("k", 39), Error::TooOld { oldest: 40, .. });
    assert_fails!(db.get_at("k", 51), Error::TooNew { latest: 50, .. });
    assert_fails!(db.gc_before(51), Error::TooNew { .. });
    Ok(())
}

#[test]
fn tombstone_survives_while_a_transaction_needs_it() -> Result<()> {
    let (_rig, db) = open(stepped());
    let mut txn = db.begin();
    db.put("k", "brief")?;
    let deleted = db.delete("k")?;
    db.compact()?;
    txn.put("k", "mine")?;
    assert_fails!(txn.commit(), Error::Conflict { ts, .. } if ts == deleted);
    Ok(())
}

#[test]
fn key_that_always_exists_never_reads_as_absent() -> Result<()> {
    let (_rig, db) = open(tiny());
    db.put("k", "0")?;
    let rounds = AtomicU64::new(0);
    let read = |_| {
        let mut last = 0;
        while rounds.load(Ordering::SeqCst) < 150 {
            let snapshot = db.snapshot();
            let seen = number(Some(snapshot.get("k").unwrap().expect("a snapshot lost the key")));
            assert!(seen >= last && snapshot.scan("k"..="k").count() == 1);
            last = number(Some(db.get("k").unwrap().expect("a get lost the key")));
            match db.get_at("k", db.oldest_ts().max(1)) {
                Err(Error::TooOld { .. }) => {}
                at_the_edge => assert!(at_the_edge.unwrap().is_some()),
            }
        }
    };
    during(3, read, || {
        let round = rounds.fetch_add(1, Ordering::SeqCst);
        for n in 0..20 {
            db.put("k", (round * 20 + n).to_string()).unwrap();
        }
        if round.is_multiple_of(3) { db.compact() } else { db.flush() }.unwrap();
    });
    assert!(db.stats().versions_dropped > 1000);
    Ok(())
}

#[test]
fn open_scan_outlives_the_tables_that_it_reads() -> Result<()> {
    let (rig, db) = open(stepped().cache_bytes(0).max_open_files(2));
    fill(&db, 0..300, 0);
    db.compact()?;
    let (tables, mut scan) = (rig.files("sst"), db.scan(..));
    assert_eq!(scan.next().unwrap()?.0, key(0));
    db.delete_range(..)?;
    db.compact()?;
    assert!(scan.map(|row| row.unwrap().1).eq((1..300).map(|n| noise(n, 100))));
    db.compact()?;
    assert!(tables.iter().all(|table| !table.exists()), "files go once no reader uses them");
    Ok(())
}
