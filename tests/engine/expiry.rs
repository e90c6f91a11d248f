//! Values with deadlines, on a clock that moves only when told to.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mini_mvcc_lsm::{
    ChangeKind, ConflictKind, Db, Durability, Error, HistoryEntry, Isolation, LockMode, Result,
    Retention, WriteBatch,
};

use crate::support::{
    Call, at_millis, contents, key, noise, open, spawn_waiter, stepped, text, tiny,
};

const SECOND: Duration = Duration::from_secs(1);

fn deadline_of(db: &Db, key: &str) -> Option<SystemTime> {
    db.get_version(key).unwrap().unwrap().expires_at
}

#[test]
fn a_value_goes_at_its_deadline_uncovers_nothing_and_stays_in_the_past() -> Result<()> {
    for is_flushed in [false, true] {
        let (rig, db) = open(stepped().retention(Retention::Forever));
        db.put("a", "old")?;
        db.flush()?;
        let ts = db.put_expiring("a", "new", SECOND)?;
        if is_flushed {
            db.flush()?;
        }
        let deadline = at_millis(rig.clock.millis() + 1000);
        rig.clock.shift(999);
        let before = db.snapshot();
        assert_eq!(deadline_of(&db, "a"), Some(deadline));
        rig.clock.shift(1);
        assert_eq!(db.get("a")?, None);
        assert_eq!(db.scan(..).count() + db.scan(..).rev().count() + db.keys(..).count(), 0);
        assert_eq!((before.get("a")?.unwrap(), db.snapshot().time()?), ("new".into(), deadline));
        assert_eq!(db.latest_ts(), ts);

        let later = db.put("b", "")?;
        db.compact()?;
        assert_eq!((db.get_at("a", ts)?.unwrap(), db.get_at("a", later)?), ("new".into(), None));
        assert_eq!(db.snapshot_at(ts)?.time()?, deadline - SECOND);
        assert_eq!(text(db.snapshot_at_time(deadline - SECOND / 2)?.scan(..)), "a=new");
    }
    Ok(())
}

#[test]
fn a_clock_that_steps_back_revives_nothing_even_after_a_restart_or_in_a_copy() -> Result<()> {
    let (rig, db) = open(stepped());
    db.put_expiring("a", "1", SECOND)?;
    let reader = rig.open_with(|options| options.read_only(true))?;
    let seen_at = rig.clock.shift(2000);
    assert_eq!((db.get("a")?, reader.get("a")?), (None, None));
    rig.clock.shift(-2000);
    assert_eq!((db.get("a")?, reader.get("a")?), (None, None));

    let copy = tempfile::tempdir().unwrap();
    db.checkpoint(copy.path())?;
    assert_eq!(rig.options.open(copy.path())?.get("a")?, None);
    let db = rig.reopen(db);
    assert_eq!(db.get("a")?, None);
    assert_eq!(db.time_of(db.put("b", "")?)?, Some(seen_at));
    Ok(())
}

#[test]
fn a_reader_finds_nothing_expired_that_a_commit_under_way_still_has() -> Result<()> {
    let (rig, db) = open(tiny().retention(Retention::Forever));
    db.put_expiring("a", "1", SECOND)?;
    let gate = rig.fs.hold(Call::LogSync);
    let writer = std::thread::spawn({
        let db = db.clone();
        move || db.put("b", "")
    });
    gate.wait_until_reached();
    rig.clock.shift(2000);
    assert_eq!(db.get("a")?.unwrap(), "1");
    drop(gate);
    assert_eq!(db.get_at("a", writer.join().unwrap()?)?.unwrap(), "1");
    assert_eq!(db.get("a")?, None);
    Ok(())
}

#[test]
fn a_duration_counts_from_the_commit_of_a_batch_a_transaction_or_an_ingest() -> Result<()> {
    let (rig, db) = open(stepped());
    let (mut batch, mut txn, mut ingest) = (WriteBatch::new(), db.begin(), db.begin_ingest()?);
    batch.put_expiring("batch", "", SECOND);
    txn.put_expiring("txn", "", SECOND)?;
    ingest.put_expiring("fixed", "", at_millis(rig.clock.millis() + 9000))?;
    ingest.put_expiring("ingest", noise(1, 10_000), SECOND)?;
    let now = rig.clock.shift(5000);
    db.write(batch)?;
    txn.commit()?;
    ingest.commit()?;
    let check = |db: &Db| {
        assert_eq!(
            ["batch", "txn", "ingest"].map(|key| deadline_of(db, key)),
            [Some(now + SECOND); 3]
        );
        assert_eq!(deadline_of(db, "fixed"), Some(now + 4 * SECOND));
    };
    check(&db);
    let db = rig.reopen(db);
    check(&db);
    db.compact()?;
    check(&db);
    Ok(())
}

#[test]
fn a_deadline_that_cannot_be_represented_fails_the_whole_commit() -> Result<()> {
    let (rig, db) = open(stepped());
    let files = contents(rig.path());
    // The second fits by itself, but not after the commit's time.
    for duration in [Duration::MAX, SECOND * 86_400 * 366 * 8000] {
        let mut batch = WriteBatch::new();
        batch.put("a", "").put_expiring("b", "", duration);
        assert_fails!(db.write(batch), Error::InvalidDeadline);
        assert_fails!(db.add_expiring("a", 1, duration), Error::InvalidDeadline);
        assert_fails!(db.begin().put_expiring("a", "", duration), Error::InvalidDeadline);
    }
    assert_fails!(db.put_expiring("a", "", UNIX_EPOCH - SECOND), Error::InvalidDeadline);
    assert_eq!(contents(rig.path()), files);
    let mut ingest = db.begin_ingest()?;
    ingest.put_expiring("a", "", SECOND * 86_400 * 366 * 8000)?;
    assert_fails!(ingest.commit(), Error::InvalidDeadline);
    // A commit that failed holds no reader's time back, and stops no writes.
    assert_eq!(rig.clock.shift(10), db.snapshot().time()?);
    assert_eq!(db.put("a", "")?, 1);
    Ok(())
}

#[test]
fn a_counter_keeps_its_deadline_and_starts_again_after_it() -> Result<()> {
    let (rig, db) = open(stepped());
    assert_eq!(db.add_expiring("n", 1, SECOND)?.0, 1);
    let first = deadline_of(&db, "n");
    rig.clock.shift(600);
    assert_eq!((db.add_expiring("n", 1, SECOND)?.0, db.add("n", 1)?.0), (2, 3));
    db.append("n", "0")?;
    assert_eq!(deadline_of(&db, "n"), first);
    let now = rig.clock.shift(400);
    assert_eq!(db.add_expiring("n", 1, SECOND)?.0, 1);
    assert_eq!(deadline_of(&db, "n"), Some(now + SECOND));
    rig.clock.shift(1000);
    assert_eq!((db.add("n", 5)?.0, deadline_of(&db, "n")), (5, None));
    Ok(())
}

#[test]
fn a_serializable_commit_conflicts_once_what_it_read_has_expired() -> Result<()> {
    for (isolation, by_scan, waited) in [
        (Isolation::Serializable, false, 1000),
        (Isolation::Serializable, true, 1000),
        (Isolation::Serializable, true, 999),
        (Isolation::Snapshot, false, 1000),
    ] {
        let (rig, db) = open(stepped());
        db.put_expiring("lease", "me", SECOND)?;
        let mut txn = db.begin_with(isolation);
        assert_eq!(
            if by_scan { txn.scan(..).count() } else { txn.get("lease")?.iter().count() },
            1
        );
        txn.put("work", "done")?;
        rig.clock.shift(waited);
        if isolation == Isolation::Serializable && waited == 1000 {
            assert_fails!(txn.commit(), Error::Conflict { kind: ConflictKind::Expired, key, .. } if key == "lease");
        } else {
            txn.commit()?;
        }
    }
    Ok(())
}

#[test]
fn feeds_history_diff_and_revert_carry_deadlines() -> Result<()> {
    let (rig, db) = open(stepped().retention(Retention::Forever));
    db.put_expiring("a", "1", SECOND)?;
    let from = db.put_expiring("b", "1", 9 * SECOND)?;
    let (of_a, of_b, start) = (deadline_of(&db, "a"), deadline_of(&db, "b"), db.snapshot());
    rig.clock.shift(1000);
    assert_eq!(
        start.diff(.., &db.snapshot())?.map(|found| found.unwrap().key).collect::<Vec<_>>(),
        ["a"]
    );
    let to = db.put("b", "1")?;

    let differences = db.diff(.., from, to)?.map(Result::unwrap);
    let differences: Vec<_> =
        differences.map(|found| (found.key, found.old_expires_at, found.new)).collect();
    assert_eq!(differences, [("a".into(), of_a, None), ("b".into(), of_b, Some("1".into()))]);
    assert!(
        matches!(db.changes(.., 0)?.next().unwrap()?.kind, ChangeKind::Put { expires_at, .. } if expires_at == of_a)
    );
    assert!(
        matches!(db.history("a").next().unwrap()?, HistoryEntry::Version { expires_at, .. } if expires_at == of_a)
    );
    db.revert(.., from)?;
    assert_eq!((db.get("a")?, deadline_of(&db, "b")), (None, of_b));
    assert_eq!(db.changes(.., to)?.count(), 1);
    Ok(())
}

#[test]
fn a_diff_reads_only_the_blocks_in_which_something_expired() -> Result<()> {
    let (rig, db) =
        open(stepped().table_bytes(1 << 20).cache_bytes(0).retention(Retention::Forever));
    let mut ingest = db.begin_ingest()?;
    for n in 0..5000 {
        ingest.put_expiring(key(n), noise(n, 100), if n == 2500 { SECOND } else { 9 * SECOND })?;
    }
    let from = ingest.commit()?;
    db.compact()?;
    rig.clock.shift(1000);
    let to = db.write(WriteBatch::new())?;
    let read = rig.fs.table_bytes_read_by(|| assert_eq!(db.diff(.., from, to).unwrap().count(), 1));
    assert!(read < 20_000, "{read} bytes");
    Ok(())
}

#[test]
fn a_pin_keeps_what_its_commit_saw_and_history_shows_no_delete_for_the_rest() -> Result<()> {
    let (rig, db) = open(stepped());
    db.put("b", "old")?;
    let pinned = db.put_expiring("a", "kept", SECOND)?;
    db.pin("p", pinned)?;
    db.put_expiring("b", "gone", SECOND)?;
    for _ in 0..3 {
        rig.clock.shift(1000);
        db.put("c", "")?;
        db.compact()?;
    }
    let db = rig.reopen(db);
    assert_eq!(
        (text(db.snapshot_at(pinned)?.scan(..)), text(db.scan(..))),
        ("a=kept b=old".into(), "c=".into())
    );
    let history: Vec<_> = db.history("b").collect::<Result<_>>()?;
    assert!(
        matches!(
            history[..],
            [HistoryEntry::Gap { first: 2, .. }, HistoryEntry::Version { ts: 1, .. }]
        ),
        "{history:?}"
    );
    Ok(())
}

#[test]
fn re_dating_revives_nothing_and_changes_no_timestamp() -> Result<()> {
    const DAY: i64 = 86_400_000;
    let (rig, db) = open(stepped().retention(Retention::Forever));
    db.put_expiring("early", "1", 60 * SECOND)?;
    db.put_expiring("late", "1", 2 * 86_400 * SECOND)?;
    rig.clock.shift(DAY);
    db.put("a", "")?;
    let last = db.put("b", "")?;
    rig.clock.shift(-DAY);
    let reader = rig.open_with(|options| options.read_only(true))?;
    let past =
        |db: &Db| Vec::from_iter((0..=last).map(|ts| text(db.snapshot_at(ts).unwrap().scan(..))));
    let before = past(&db);
    assert_eq!(db.redate_future_commits()?, Some(3));
    db.put_expiring("fresh", "1", SECOND)?;
    let db = rig.reopen(db);
    db.compact()?;
    reader.refresh()?;
    for db in [&db, &reader] {
        assert_eq!(text(db.scan(..)), "a= b= fresh=1 late=1");
        assert_eq!((past(db), db.stats().future_dated_by), (before.clone(), None));
    }
    Ok(())
}

#[test]
fn a_cache_stays_at_a_steady_size_and_empties_once_the_writes_stop() -> Result<()> {
    for (is_rising, value_bytes) in [(true, 100), (false, 100), (false, 5000)] {
        let (rig, db) = open(stepped().durability(Durability::Buffered));
        let mut sizes = Vec::new();
        for n in 0..3000 {
            let key = key(if is_rising { n } else { n.wrapping_mul(2_654_435_761) });
            db.put_expiring(key, noise(n, value_bytes), SECOND)?;
            rig.clock.shift(5);
            if n % 100 == 99 {
                db.settle()?;
                sizes.push(db.stats().disk_bytes);
            }
        }
        let [early, late] = [&sizes[..15], &sizes[15..]].map(|sizes| *sizes.iter().max().unwrap());
        assert!(late <= early * 3 / 2 && late < 1500 * (value_bytes as u64 + 20), "{sizes:?}");

        let last = db.latest_ts();
        rig.clock.shift(1000);
        while db.step()? {}
        assert_eq!((db.stats().versions, db.latest_ts()), (0, last + 1));
        assert!(rig.disk_bytes() < 20_000);
    }
    Ok(())
}

#[test]
fn no_commit_is_made_for_expiry_if_that_is_forbidden_or_frees_nothing() -> Result<()> {
    for options in [stepped().expiry_commits(false), stepped().retention(Retention::Forever)] {
        let (rig, db) = open(options);
        (0..100).try_for_each(|n| db.put_expiring(key(n), noise(n, 1000), SECOND).map(drop))?;
        db.close()?;
        let db = stepped().clock(rig.clock.clone()).open(rig.path())?;
        rig.clock.shift(1000);
        while db.step()? {}
        db.compact()?;
        assert_eq!((db.latest_ts(), db.snapshot_at(100)?.keys(..).count()), (100, 100));
    }
    Ok(())
}

#[test]
fn an_ingest_that_waits_for_a_lock_keeps_its_deadlines() -> Result<()> {
    let (_rig, db) = open(stepped());
    let mut txn = db.begin();
    txn.lock("a", LockMode::Exclusive)?;
    let ingest = spawn_waiter(&db, |db| {
        let mut ingest = db.begin_ingest()?;
        ingest.put_expiring("a", "1", SECOND)?;
        ingest.commit()
    });
    drop(txn);
    ingest.join().unwrap()?;
    assert_eq!(db.get("a")?.unwrap(), "1");
    Ok(())
}
