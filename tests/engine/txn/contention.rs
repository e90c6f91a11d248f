//! `transact` gets through however many others write its keys.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use mini_mvcc_lsm::Isolation::{Serializable, Snapshot};
use mini_mvcc_lsm::{
    Db, Durability, Error, LockMode, Options, Result, Transaction, TransactionOptions,
};

use super::holding;
use crate::support::{during, eventually, fill, finishes, key, number, open, spawn_waiter};

fn synced() -> Options {
    Options::new().durability(Durability::Sync)
}

/// Runs `body` 10 times on each of 64 threads, and gives the most attempts that a call took.
fn most_attempts(
    db: &Db,
    options: &TransactionOptions,
    body: impl Fn(&mut Transaction) -> Result<()> + Sync,
) -> u32 {
    let call = |_| {
        let mut attempts = 0;
        let counted = |txn: &mut Transaction| {
            attempts += 1;
            // Lets the others overtake it.
            body(txn).map(|()| thread::sleep(Duration::from_micros(50)))
        };
        db.transact(options.clone(), counted).unwrap();
        attempts
    };
    let most = during(64, |_| (0..10).map(call).max(), || thread::sleep(Duration::from_millis(5)));
    most.into_iter().flatten().max().unwrap()
}

fn increment(txn: &mut Transaction, key: &str, locks: bool) -> Result<()> {
    let count = number(if locks { txn.get_for_update(key) } else { txn.get(key) }?);
    txn.put(key, (count + 1).to_string())
}

#[test]
fn no_increment_of_a_hot_counter_starves_even_with_one_retry() -> Result<()> {
    for (level, locks) in [Snapshot, Serializable].into_iter().flat_map(|l| [(l, false), (l, true)])
    {
        for max_retries in [100, 1] {
            let (_rig, db) = open(synced());
            let options = TransactionOptions::new(level).max_retries(max_retries);
            let most = most_attempts(&db, &options, |txn| increment(txn, "n", locks));
            assert!(most <= 10, "{most} attempts");
            assert_eq!(number(db.get("n")?), 640);
        }
    }
    Ok(())
}

#[test]
fn several_hot_keys_take_no_more_retries_than_one() -> Result<()> {
    for (locks, max_retries) in [(false, 1), (true, 2)] {
        let (_rig, db) = open(synced());
        let options = TransactionOptions::new(Snapshot).max_retries(max_retries);
        most_attempts(&db, &options, |txn| (0..5).try_for_each(|n| increment(txn, &key(n), locks)));
        assert_eq!(number(db.get(key(4))?), 640);
    }
    Ok(())
}

#[test]
fn no_insert_into_a_scanned_range_starves() {
    let (_rig, db) = open(synced());
    most_attempts(&db, &TransactionOptions::new(Serializable).max_retries(1), |txn| {
        let last = txn.scan_prefix("key").next_back().transpose()?;
        let next = number(last.map(|row| row.1)) + 1;
        txn.put(key(next as u32), next.to_string())
    });
    assert_eq!(db.scan(..).count(), 640);
}

#[test]
fn transaction_whose_keys_change_with_each_attempt_does_not_starve() {
    let (_rig, db) = open(synced());
    fill(&db, 0..640, 0);
    let most = most_attempts(&db, &Snapshot.into(), |txn| {
        let (first, _) = txn.scan(..).next().unwrap()?;
        txn.delete(first)
    });
    assert!(most <= 15, "{most} attempts");
    assert_eq!(db.scan(..).count(), 0);
}

#[test]
fn long_transaction_gets_through_a_stream_of_short_writes() {
    let rivals: [fn(&Db) -> Result<()>; 4] = [
        |db| db.put("n", "0").map(drop),
        |db| db.delete_range("m".."o").map(drop),
        |db| db.compare_and_swap("n", db.get("n")?.as_deref(), Some(b"0")).map(drop),
        |db| db.transact(Snapshot, |txn| increment(txn, "n", false)),
    ];
    for rival in rivals {
        let (_rig, db) = open(synced());
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    while !done.load(SeqCst) {
                        rival(&db).unwrap();
                    }
                });
            }
            eventually("the stream runs", || db.latest_ts() > 10);
            let outcome =
                db.transact(TransactionOptions::new(Serializable).max_retries(1), |txn| {
                    txn.get("n")?;
                    thread::sleep(Duration::from_millis(150));
                    txn.put("report", "done")
                });
            done.store(true, SeqCst);
            outcome.unwrap();
        });
    }
}

#[test]
fn closure_that_writes_its_key_from_outside_loses_every_attempt_without_hanging() {
    let rivals: [fn(&Db) -> Result<()>; 3] = [
        |db| db.put("k", "rival").map(drop),
        |db| db.compare_and_swap("k", db.get("k")?.as_deref(), Some(b"rival")).map(drop),
        |db| db.transact(Snapshot, |txn| txn.put("k", "rival")),
    ];
    for (rival, joins) in rivals.into_iter().flat_map(|rival| [(rival, false), (rival, true)]) {
        let (_rig, db) = open(synced().lock_timeout(Duration::MAX));
        finishes(move || {
            let mut attempts = 0;
            let outcome = db.transact(Snapshot, |txn| {
                attempts += 1;
                if joins {
                    thread::scope(|scope| scope.spawn(|| rival(&db)).join().unwrap())?;
                } else {
                    rival(&db)?;
                }
                txn.put("k", "mine")
            });
            assert_fails!(outcome, Error::Conflict { .. });
            assert_eq!((attempts, db.latest_ts()), (101, 101));
            assert!(db.stats().lock_waits <= if joins { 8 } else { 0 });
        });
    }
}

/// Loses one attempt on the key `k`, and calls `meanwhile` in its second and last.
fn retry_with(db: &Db, mut meanwhile: impl FnMut() -> Result<()>) -> Result<()> {
    let mut rival = Some("rival");
    db.transact(TransactionOptions::new(Serializable).max_retries(1), |txn| {
        txn.get("k")?;
        match rival.take() {
            Some(value) => db.put("k", value).map(drop),
            None => meanwhile(),
        }?;
        txn.put("result", "v")
    })
}

#[test]
fn only_writers_of_its_keys_wait_for_a_retry() -> Result<()> {
    let (_rig, db) = open(synced());
    let mut writer = None;
    retry_with(&db, || {
        thread::scope(|scope| scope.spawn(|| db.put("other", "v")).join().unwrap())?;
        writer = Some(spawn_waiter(&db, |db| db.put("k", "later")));
        Ok(())
    })?;
    assert_eq!((writer.unwrap().join().unwrap()?, db.stats().lock_waits), (4, 1));
    Ok(())
}

#[test]
fn retry_makes_no_one_time_out() {
    let rivals: [fn(&Db) -> Result<()>; 2] = [
        |db| db.put("k", "impatient").map(drop),
        |db| db.compare_and_swap("k", Some(b"rival"), None).map(drop),
    ];
    for rival in rivals {
        let (_rig, db) = open(synced().lock_timeout(Duration::from_millis(1)));
        let outcome =
            retry_with(&db, || thread::scope(|scope| scope.spawn(|| rival(&db)).join().unwrap()));
        assert_fails!(outcome, Error::Conflict { ts: 2, .. });
    }
}

#[test]
fn retry_does_not_wait_out_an_idle_lock_on_a_key_that_it_only_reads() -> Result<()> {
    let (_rig, db) = open(synced().lock_timeout(Duration::MAX));
    finishes(move || {
        let mut holder = None;
        db.transact(TransactionOptions::new(Serializable).max_retries(1), |txn| {
            txn.get("k")?;
            if holder.is_none() {
                db.put("k", "rival")?;
                holder = Some(holding(&db, "k", LockMode::Exclusive));
            }
            txn.put("result", "v")
        })
    })
}
