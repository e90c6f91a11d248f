//! The lives of handles: closing, dropping, and read-only ones.

use std::thread;
use std::time::Duration;

use mini_mvcc_lsm::{Error, LockMode, Result, Retention, WriteBatch};

use crate::support::{
    Call, during, eventually, fill, key, noise, open, spawn_waiter, stepped, text, tiny,
};

#[test]
fn every_handle_reports_a_close() -> Result<()> {
    let (rig, db) = open(tiny().retention(Retention::Forever));
    let ts = db.put("k", "v")?;
    let (snapshot, mut scan, mut cursor, mut txn) =
        (db.snapshot(), db.scan(..), db.cursor(..), db.begin());
    let (mut history, mut diff, mut feed) =
        (db.history("k"), db.diff(.., 0, ts)?, db.changes(.., 0)?);
    let mut ingest = db.begin_ingest()?;
    txn.put("k", "never")?;
    db.clone().close()?;
    let next_owner = rig.open_with(|options| options)?;

    let outcomes = [
        db.get("k").map(drop),
        db.put("k", "v").map(drop),
        db.snapshot_at(ts).map(drop),
        db.snapshot().get("k").map(drop),
        db.begin().put("k", "v"),
        db.sync(),
        db.flush(),
        db.compact(),
        db.gc_before(ts),
        db.set_retention(Retention::None),
        db.pin("pin", ts),
        db.revert(.., ts).map(drop),
        db.time_of(ts).map(drop),
        db.refresh().map(drop),
        db.verify().map(drop),
        db.checkpoint(rig.path().join("copy")).map(drop),
        snapshot.get("k").map(drop),
        scan.next().unwrap().map(drop),
        cursor.seek_first(),
        history.next().unwrap().map(drop),
        diff.next().unwrap().map(drop),
        feed.next().unwrap().map(drop),
        ingest.put("k", "v"),
        ingest.commit().map(drop),
        txn.get("k").map(drop),
        txn.commit().map(drop),
    ];
    for (nth, outcome) in outcomes.into_iter().enumerate() {
        assert!(matches!(outcome, Err(Error::Closed)), "call {nth} gave {outcome:?}");
    }
    db.close()?;
    assert_eq!(text(next_owner.scan(..)), "k=v");
    Ok(())
}

#[test]
fn close_wakes_those_who_wait() -> Result<()> {
    let (_rig, db) = open(tiny().lock_timeout(Duration::MAX));
    let mut feed = db.changes(.., 0)?;
    let follower = thread::spawn(move || feed.wait(Duration::MAX));
    let mut holder = db.begin();
    holder.lock("k", LockMode::Exclusive)?;
    let writer = spawn_waiter(&db, |db| db.put("k", "v"));
    db.close()?;
    eventually("both wake", || writer.is_finished() && follower.is_finished());
    assert_fails!(writer.join().unwrap(), Error::Closed);
    assert_fails!(follower.join().unwrap(), Error::Closed);
    Ok(())
}

#[test]
fn close_amid_writes_keeps_exactly_those_that_were_acknowledged() -> Result<()> {
    let (rig, db) = open(tiny());
    let spawn = |thread: u32| {
        let db = db.clone();
        let refusal =
            move |n| db.put(key(thread * 1_000_000 + n), "v").err().map(|error| (n, error));
        thread::spawn(move || (0..1_000_000).find_map(refusal).unwrap())
    };
    let writers = [0, 1, 2].map(spawn);
    eventually("they are under way", || db.stats().flushes > 3);
    db.close()?;
    let ends = writers.map(|writer| writer.join().unwrap());
    assert!(ends.iter().all(|(_, error)| matches!(error, Error::Closed)), "{ends:?}");
    assert_eq!(
        rig.reopen(db).scan(..).count() as u32,
        ends.iter().map(|(written, _)| written).sum()
    );
    Ok(())
}

#[test]
fn last_handle_of_any_kind_closes_the_database() -> Result<()> {
    let (rig, db) = open(tiny());
    fill(&db, 0..200, 0);
    let snapshot = db.snapshot();
    drop(db);
    assert_fails!(rig.open_with(|options| options), Error::Locked { .. });
    assert_eq!(snapshot.scan(..).count(), 200);
    drop(snapshot);
    assert_eq!(rig.fs.open_files(), 0);
    assert_eq!(rig.open_with(|options| options)?.scan(..).count(), 200);
    Ok(())
}

#[test]
fn read_only_handle_refuses_writes_and_moves_only_on_refresh() -> Result<()> {
    let (rig, db) = open(stepped());
    db.put("k", "old")?;
    let reader = rig.open_with(|options| options.read_only(true))?;
    let snapshot = reader.snapshot();
    let ts = db.put("k", "new")?;
    assert_eq!(reader.get("k")?.unwrap(), "old");
    assert_eq!(reader.refresh()?, ts);
    assert_eq!(
        (reader.get("k")?.unwrap(), snapshot.get("k")?.unwrap()),
        ("new".into(), "old".into())
    );

    let outcomes = [
        reader.write(WriteBatch::new()).map(drop),
        reader.ingest([("k", "v")]).map(drop),
        reader.begin().put("k", "v"),
        reader.revert(.., ts).map(drop),
        reader.pin("pin", ts),
        reader.set_retention(Retention::Forever),
        reader.flush(),
        reader.gc_before(ts),
    ];
    outcomes.into_iter().for_each(|outcome| assert_fails!(outcome, Error::ReadOnly));
    Ok(())
}

#[test]
fn read_only_open_and_refresh_succeed_while_the_writer_replaces_files() -> Result<()> {
    let (rig, db) = open(tiny().retention(Retention::Age(Duration::from_millis(20))));
    let follow = |_| {
        for _ in 0..300 {
            let seen = db.latest_ts();
            let reader = rig.open_with(|options| options.read_only(true)).unwrap();
            assert!(reader.latest_ts() >= seen && reader.refresh().unwrap() >= seen);
        }
    };
    during(2, follow, || {
        rig.clock.shift(1);
        db.put("k", "v").unwrap();
        db.compact().unwrap();
    });
    db.close()
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs locks that belong to an open file")]
fn read_only_handle_sees_a_sync_commit_only_once_it_is_durable() -> Result<()> {
    let (rig, db) = open(stepped());
    let reader = rig.open_with(|options| options.read_only(true))?;
    thread::scope(|scope| {
        let gate = rig.fs.hold(Call::LogSync);
        scope.spawn(|| db.put("k", "v").unwrap());
        gate.wait_until_reached();
        assert_eq!(reader.refresh().unwrap(), 0);
    });
    assert_eq!(reader.refresh()?, 1);
    Ok(())
}

#[test]
fn read_only_handle_keeps_all_its_tables_open_if_they_fit_without_those_they_replaced() -> Result<()>
{
    let (rig, db) = open(stepped().max_open_files(1));
    fill(&db, 0..1500, 0);
    db.compact()?;
    let (tables, writers_files) = (rig.files("sst").len(), rig.fs.open_files());
    let reader = rig
        .open_with(|options| options.read_only(true).max_open_files(tables + 10).cache_bytes(0))?;
    for round in 1..4 {
        let held_during_the_refresh = (round > 1).then(|| reader.snapshot());
        fill(&db, 0..1500, round);
        db.compact()?;
        reader.refresh()?;
        assert!(rig.fs.open_files() - writers_files <= tables as u64 + 15);
        drop(held_during_the_refresh);
        db.compact()?;
        for n in 0..1500 {
            assert_eq!(reader.get(key(n))?.unwrap(), noise(n ^ (round << 24), 100));
        }
    }
    Ok(())
}

#[test]
fn refresh_reads_only_what_is_new_however_many_zeros_and_tables_there_are() -> Result<()> {
    let (rig, db) = open(stepped().memtable_bytes(1 << 20));
    fill(&db, 0..2000, 0);
    db.flush()?;
    (0..600).try_for_each(|_| db.put("k", "v").map(drop))?;
    assert!(rig.files("sst").len() > 50);
    assert!(rig.files("wal")[0].metadata().unwrap().len() > 4 * db.stats().wal_bytes);
    let reader = rig.open_with(|options| options.read_only(true))?;
    for commits in [0, 1, 0] {
        (0..commits).try_for_each(|_| db.put("k", "v").map(drop))?;
        let read = rig.fs.bytes_read_by(|| assert_eq!(reader.refresh().unwrap(), db.latest_ts()));
        assert!(read < 200, "read {read} bytes");
    }
    Ok(())
}
