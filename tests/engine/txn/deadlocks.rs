//! Cycles of lock waits. No wait here can time out, so each is found in the wait-for graph.

use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mini_mvcc_lsm::LockMode::{Exclusive, Shared};
use mini_mvcc_lsm::{Db, Error, Isolation, Result, Transaction, TransactionOptions};

use super::holding;
use crate::support::{Rig, during, eventually, finishes, key, number, open, spawn_waiter, tiny};

fn patient() -> (Rig, Db) {
    open(tiny().lock_timeout(Duration::MAX))
}

/// Asks for `key` on another thread. The transaction ends as soon as it has its answer.
#[track_caller]
fn wait_for(db: &Db, mut txn: Transaction, key: String) -> JoinHandle<Result<()>> {
    spawn_waiter(db, move |_| txn.lock(key, Exclusive))
}

#[test]
fn youngest_in_a_cycle_is_the_victim_whoever_closes_it() {
    for (size, closer) in (2..=4).flat_map(|size| (0..size).map(move |closer| (size, closer))) {
        let (_rig, db) = patient();
        let mut txns: Vec<_> = (0..size).map(|n| (n, holding(&db, &key(n), Exclusive))).collect();
        let wanted = move |n| key((n + 1) % size);
        let (_, mut last) = txns.remove(closer as usize);
        let mut waiters: Vec<_> =
            txns.into_iter().map(|(n, txn)| wait_for(&db, txn, wanted(n))).collect();
        waiters
            .insert(closer as usize, thread::spawn(move || last.lock(wanted(closer), Exclusive)));

        let mut outcomes =
            finishes(|| Vec::from_iter(waiters.into_iter().map(|waiter| waiter.join().unwrap())));
        assert_fails!(outcomes.pop().unwrap(), Error::Deadlock { key: named, .. } if named == key(0));
        assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
        assert_eq!(db.stats().deadlocks, 1);
    }
}

#[test]
fn of_two_holders_that_both_upgrade_the_younger_loses() -> Result<()> {
    for older_first in [true, false] {
        let (_rig, db) = patient();
        let (older, younger) = (holding(&db, "k", Shared), holding(&db, "k", Shared));
        let (first, mut second) = if older_first { (older, younger) } else { (younger, older) };
        let first = wait_for(&db, first, "k".into());
        let (second, first) =
            finishes(move || (second.lock("k", Exclusive), first.join().unwrap()));
        let (older, younger) = if older_first { (first, second) } else { (second, first) };
        assert_fails!(younger, Error::Deadlock { .. });
        older?;
    }
    Ok(())
}

#[test]
fn victim_loses_its_locks_at_once_and_cannot_commit() -> Result<()> {
    let (_rig, db) = patient();
    let (older, mut victim) = (holding(&db, "a", Exclusive), holding(&db, "b", Exclusive));
    victim.put("b", "never")?;
    let older = wait_for(&db, older, "b".into());
    assert_fails!(victim.lock("a", Shared), Error::Deadlock { .. });
    finishes(|| older.join().unwrap())?;
    assert_fails!(victim.commit(), Error::Deadlock { .. });
    assert_eq!(db.latest_ts(), 0);
    Ok(())
}

#[test]
fn younger_waiter_outside_the_cycle_is_spared() -> Result<()> {
    let (_rig, db) = patient();
    let (mut oldest, mut middle) = (holding(&db, "a", Exclusive), holding(&db, "b", Exclusive));
    oldest.lock("c", Exclusive)?;
    let bystander = wait_for(&db, db.begin(), "c".into());
    let oldest = wait_for(&db, oldest, "b".into());
    assert_fails!(middle.lock("a", Exclusive), Error::Deadlock { .. });
    finishes(|| oldest.join().unwrap().and(bystander.join().unwrap()))
}

#[test]
fn cycle_through_a_place_in_the_queue_is_found() -> Result<()> {
    let (_rig, db) = patient();
    let (reader, writer, mut youngest) =
        (holding(&db, "a", Shared), db.begin(), holding(&db, "b", Exclusive));
    let writer = wait_for(&db, writer, "a".into());
    let reader = wait_for(&db, reader, "b".into());
    assert_fails!(finishes(move || youngest.lock("a", Shared)), Error::Deadlock { .. });
    finishes(|| reader.join().unwrap().and(writer.join().unwrap()))
}

#[test]
fn commit_that_waits_for_a_lock_is_part_of_a_cycle() -> Result<()> {
    let writes: [fn(&mut Transaction) -> Result<()>; 2] =
        [|txn| txn.put("a", "x"), |txn| txn.delete_range(.."b")];
    for write in writes {
        let (_rig, db) = patient();
        let (mut older, mut younger) = (holding(&db, "a", Exclusive), holding(&db, "b", Exclusive));
        write(&mut younger)?;
        let younger = spawn_waiter(&db, |_| younger.commit());
        finishes(move || older.lock("b", Exclusive))?;
        assert_fails!(younger.join().unwrap(), Error::Deadlock { .. });
    }
    Ok(())
}

#[test]
fn plain_batch_that_waits_is_never_a_victim() -> Result<()> {
    let (_rig, db) = patient();
    let mut txn = holding(&db, "b", Exclusive);
    let batch = spawn_waiter(&db, |db| {
        db.write(mini_mvcc_lsm::WriteBatch::new().put("a", "x").put("b", "x").clone())
    });
    finishes(move || txn.lock("a", Exclusive))?;
    batch.join().unwrap().map(drop)
}

#[test]
fn retry_keeps_its_age() -> Result<()> {
    let (_rig, db) = patient();
    let mut newcomer = None;
    let mut attempts = 0;
    db.transact(Isolation::Snapshot, |txn| {
        attempts += 1;
        if attempts == 1 {
            // Younger than the first attempt, and older than the second.
            newcomer = Some(holding(&db, "b", Exclusive));
            db.put("lost", "to a rival")?;
            return txn.put("lost", "x");
        }
        txn.lock("a", Exclusive)?;
        let newcomer =
            wait_for(&db, newcomer.take().expect("the retry was made the victim"), "a".into());
        txn.lock("b", Exclusive)?;
        assert_fails!(newcomer.join().unwrap(), Error::Deadlock { .. });
        Ok(())
    })
}

#[test]
fn transact_runs_a_victim_again() -> Result<()> {
    let (_rig, db) = patient();
    let mut older = holding(&db, "a", Exclusive);
    let (attempt, attempts) = mpsc::channel();
    let victim = spawn_waiter(&db, move |db| {
        db.transact(Isolation::ReadCommitted, |txn| {
            attempt.send(()).unwrap();
            txn.lock("b", Exclusive).and_then(|()| txn.lock("a", Exclusive))
        })
    });
    finishes(move || older.lock("b", Exclusive))?;
    eventually("the retry succeeds", || victim.is_finished());
    assert_eq!(attempts.try_iter().count(), 2);
    victim.join().unwrap()
}

#[test]
fn locks_taken_in_any_order_never_hang_or_lose_an_update() {
    let (_rig, db) = patient();
    let add = |txn: &mut Transaction, key: &String| {
        txn.lock(key, Shared)?;
        thread::yield_now();
        let count = number(txn.get_for_update(key)?);
        txn.put(key, (count + 1).to_string())
    };
    finishes(move || {
        let options = TransactionOptions::new(Isolation::ReadCommitted).max_retries(u32::MAX);
        let work = |thread: u32| {
            let mut rng = fastrand::Rng::with_seed(thread.into());
            for _ in 0..100 {
                let keys = [(); 3].map(|()| key(rng.u32(..5)));
                db.transact(options.clone(), |txn| keys.iter().try_for_each(|key| add(txn, key)))
                    .unwrap();
            }
        };
        during(6, work, || {
            assert!(db.delete_range(key(2) + "+"..key(3)).is_ok() && db.flush().is_ok())
        });
        assert_eq!(db.scan(..).map(|row| number(Some(row.unwrap().1))).sum::<i64>(), 1800);
        assert!(db.stats().deadlocks > 0);
    });
}
