//! A commit that waits for a lock holds its place for all that it writes.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use mini_mvcc_lsm::LockMode::{Exclusive, Shared};
use mini_mvcc_lsm::{Db, Error, Isolation, Result, Timestamp, TransactionOptions, WriteBatch};

use super::holding;
use crate::support::{Rig, eventually, fill, key, open, spawn_waiter, tiny};

const ROWS: u32 = 200;

/// Each writes every key from `key(0)` up to `key(ROWS)`, and nothing outside that range.
const WIDE_COMMITS: [fn(&Db) -> Result<Timestamp>; 6] = [
    |db| db.delete_range(key(0)..key(ROWS)),
    |db| db.revert(key(0)..key(ROWS), 0),
    |db| db.ingest((0..ROWS).map(|n| (key(n), "wide"))),
    |db| {
        let mut batch = WriteBatch::new();
        (0..ROWS).for_each(|n| _ = batch.put(key(n), "wide"));
        db.write(batch)
    },
    |db| {
        let mut txn = db.begin_with(Isolation::ReadCommitted);
        txn.delete_range(key(0)..key(ROWS))?;
        txn.commit()
    },
    |db| {
        let mut txn = holding(db, "own", Exclusive);
        (0..ROWS).try_for_each(|n| txn.put(key(n), "wide"))?;
        txn.commit()
    },
];

fn filled() -> (Rig, Db) {
    let (rig, db) = open(tiny());
    db.pin("empty", 0).unwrap();
    fill(&db, 0..ROWS, 0);
    (rig, db)
}

fn impatient() -> TransactionOptions {
    TransactionOptions::new(Isolation::ReadCommitted).lock_timeout(Duration::ZERO)
}

#[test]
fn later_lockers_queue_behind_a_waiting_commit_in_their_order() -> Result<()> {
    for commit in WIDE_COMMITS {
        let (_rig, db) = filled();
        let (holder, before) = (holding(&db, &key(5), Shared), db.latest_ts());
        let wide = spawn_waiter(&db, move |db| commit(&db));
        let lockers = [(); 3].map(|()| {
            spawn_waiter(&db, |db| {
                let mut txn = holding(&db, &key(9), Exclusive);
                txn.put(key(9), "later").and_then(|()| txn.commit())
            })
        });
        assert_fails!(db.begin_with(impatient()).lock(key(7), Shared), Error::LockTimeout { holders, .. } if holders == [holder.id()]);
        drop(holder);
        assert_eq!(wide.join().unwrap()?, before + 1);
        assert_eq!(lockers.map(|locker| locker.join().unwrap().unwrap() - before), [2, 3, 4]);
    }
    Ok(())
}

#[test]
fn wide_commit_is_overtaken_at_most_once_by_each_locker_of_a_stream() -> Result<()> {
    const LOCKERS: u32 = 16;
    for commit in WIDE_COMMITS {
        let (_rig, db) = filled();
        let (holder, next) = (holding(&db, &key(0), Shared), AtomicU32::new(0));
        let stop = AtomicU32::new(u32::MAX);
        let lock_and_write = || {
            while next.load(SeqCst) < stop.load(SeqCst) {
                let row = key(1 + next.fetch_add(1, SeqCst) % (ROWS - 1));
                let mut txn = holding(&db, &row, Exclusive);
                thread::sleep(Duration::from_millis(1));
                txn.put(row, "stream").and_then(|()| txn.commit()).unwrap();
            }
        };
        let (waiting_since, committed) = thread::scope(|scope| {
            (0..LOCKERS).for_each(|_| _ = scope.spawn(lock_and_write));
            eventually("the stream runs", || next.load(SeqCst) > 2 * LOCKERS);
            let wide = scope.spawn(|| commit(&db));
            // Only the waiting commit keeps a second shared lock off this key.
            eventually("it waits", || {
                wide.is_finished() || db.begin_with(impatient()).lock(key(0), Shared).is_err()
            });
            let waiting_since = db.latest_ts();
            stop.store(next.load(SeqCst) + 50 * LOCKERS, SeqCst);
            drop(holder);
            let committed = wide.join().unwrap();
            stop.store(0, SeqCst);
            (waiting_since, committed)
        });
        let overtakers = committed? - waiting_since - 1;
        assert!(overtakers <= LOCKERS.into(), "{overtakers} commits went first");
    }
    Ok(())
}

#[test]
fn locks_and_writes_outside_a_waiting_commit_do_not_wait() -> Result<()> {
    for (nth, commit) in WIDE_COMMITS.into_iter().enumerate() {
        let (_rig, db) = filled();
        let holder = holding(&db, &key(5), Exclusive);
        let wide = spawn_waiter(&db, move |db| commit(&db));
        let writes_single_keys = [2, 3, 5].contains(&nth);
        let between = writes_single_keys.then(|| key(7) + "+");
        for outside in ["a".into(), key(ROWS)].into_iter().chain(between) {
            db.begin_with(impatient()).lock(&outside, Exclusive)?;
            db.put(outside, "v")?;
        }
        assert_eq!(db.stats().lock_waits, 1);
        drop(holder);
        wide.join().unwrap()?;
    }
    Ok(())
}

#[test]
fn write_of_an_unlocked_key_passes_a_waiting_commit() -> Result<()> {
    let (_rig, db) = filled();
    let holder = holding(&db, &key(5), Exclusive);
    let wide = spawn_waiter(&db, |db| db.delete_range(..));
    let ts = db.put(key(6), "v")?;
    drop(holder);
    assert_eq!((wide.join().unwrap()?, db.stats().lock_waits), (ts + 1, 1));
    Ok(())
}

#[test]
fn holders_that_a_commit_waits_for_take_more_locks_and_finish() -> Result<()> {
    for commit in WIDE_COMMITS {
        let (_rig, db) = filled();
        let holders = [5, 6].map(|n| (n, holding(&db, &key(n), Exclusive)));
        let wide = spawn_waiter(&db, move |db| commit(&db));
        let mut last = 0;
        for (n, mut holder) in holders.into_iter().rev() {
            holder.lock(key(n + 10), Exclusive)?;
            holder.put(key(n + 10), "holder")?;
            last = holder.commit()?;
        }
        assert_eq!((wide.join().unwrap()?, db.stats().deadlocks), (last + 1, 0));
        assert_ne!(db.get(key(15))?.unwrap_or_default(), "holder");
    }
    Ok(())
}

#[test]
fn later_locker_passes_a_commit_that_waits_for_it_through_another() -> Result<()> {
    for (commit, holder_waits_first) in
        WIDE_COMMITS.into_iter().flat_map(|c| [(c, true), (c, false)])
    {
        let (_rig, db) = filled();
        let mut holder = holding(&db, &key(5), Exclusive);
        let wide = spawn_waiter(&db, move |db| commit(&db));
        let mut later = holding(&db, "outside", Exclusive);
        let mut waits: [Box<dyn FnOnce() -> Result<()> + Send>; 2] = [
            Box::new(move || later.lock(key(9), Exclusive)),
            Box::new(move || holder.lock("outside", Exclusive)),
        ];
        if holder_waits_first {
            waits.reverse();
        }
        let [first, second] = waits;
        let first = spawn_waiter(&db, |_| first());
        second().and(first.join().unwrap()).and(wide.join().unwrap())?;
        assert_eq!(db.stats().deadlocks, 0);
    }
    Ok(())
}

#[test]
fn deadlock_is_found_while_one_of_its_members_is_behind_a_commit() -> Result<()> {
    let (_rig, db) = filled();
    let (idle, mut older) = (holding(&db, &key(5), Exclusive), holding(&db, &key(6), Exclusive));
    let wide = spawn_waiter(&db, |db| db.delete_range(key(0)..key(ROWS)));
    let mut younger = holding(&db, "outside", Exclusive);
    let younger = spawn_waiter(&db, move |_| younger.lock(key(6), Exclusive));
    older.lock("outside", Exclusive)?;
    assert_fails!(younger.join().unwrap(), Error::Deadlock { .. });
    drop((idle, older));
    wide.join().unwrap().map(drop)
}

#[test]
fn commit_that_times_out_lets_those_behind_it_through() -> Result<()> {
    let (_rig, db) = filled();
    let _holder = holding(&db, &key(5), Exclusive);
    let (tell, told) = mpsc::channel();
    let wide = spawn_waiter(&db, move |db| {
        let mut txn = db.begin_with(impatient().lock_timeout(Duration::from_millis(300)));
        tell.send(txn.delete_range(..).and_then(|()| txn.commit())).unwrap();
    });
    db.begin().lock(key(9), Exclusive)?;
    assert_fails!(told.recv().unwrap(), Error::LockTimeout { key: named, .. } if named == key(5));
    wide.join().unwrap();
    Ok(())
}
