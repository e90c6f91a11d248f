//! Waiting for a lock: in what order, how, and for how long.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use mini_mvcc_lsm::LockMode::{Exclusive, Shared};
use mini_mvcc_lsm::{Error, Result, TransactionOptions};

use super::holding;
use crate::support::{eventually, open, spawn_waiter, tiny};

#[test]
fn waiters_are_served_in_the_order_that_they_came() {
    let (_rig, db) = open(tiny());
    let first = holding(&db, "k", Shared);
    let (served, order) = mpsc::channel();
    // The shared requests would fit beside the holder, but may not pass an exclusive one.
    let modes = [Exclusive, Shared, Exclusive, Exclusive, Shared, Exclusive];
    let waiters = Vec::from_iter(modes.into_iter().enumerate().map(|(nth, mode)| {
        let served = served.clone();
        spawn_waiter(&db, move |db| {
            let _txn = holding(&db, "k", mode);
            served.send(nth).unwrap();
        })
    }));
    drop(first);
    waiters.into_iter().for_each(|waiter| waiter.join().unwrap());
    assert_eq!(Vec::from_iter(order.try_iter()), [0, 1, 2, 3, 4, 5]);
    assert_eq!(db.stats().lock_waits, 6);
}

#[test]
fn plain_writer_keeps_its_place_in_the_queue() -> Result<()> {
    let (_rig, db) = open(tiny());
    let holder = holding(&db, "k", Shared);
    let writer = spawn_waiter(&db, |db| db.put("k", "plain"));
    let later = spawn_waiter(&db, |db| holding(&db, "k", Shared).get("k"));
    drop(holder);
    assert_eq!(later.join().unwrap()?.unwrap(), "plain");
    writer.join().unwrap().map(drop)
}

#[test]
fn waiter_that_times_out_lets_those_behind_it_through() -> Result<()> {
    let (_rig, db) = open(tiny());
    let _holder = holding(&db, "k", Shared);
    let brief = TransactionOptions::default().lock_timeout(Duration::from_millis(200));
    thread::scope(|scope| {
        let blocker = scope.spawn(|| db.begin_with(brief).lock("k", Exclusive));
        eventually("it is in the queue", || db.stats().lock_waits == 1);
        db.begin().lock("k", Shared)?;
        assert_fails!(blocker.join().unwrap(), Error::LockTimeout { .. });
        Ok(())
    })
}

#[test]
#[cfg(target_os = "linux")]
fn waiter_sleeps_rather_than_spins() {
    let (_rig, db) = open(tiny());
    let holder = holding(&db, "k", Exclusive);
    let (tell, told) = mpsc::channel();
    let waiter = spawn_waiter(&db, move |db| {
        tell.send(std::fs::canonicalize("/proc/thread-self").unwrap().join("status")).unwrap();
        drop(holding(&db, "k", Exclusive));
    });
    let status = told.recv().unwrap();
    let activity = || {
        let status = std::fs::read_to_string(&status).unwrap();
        String::from_iter(
            status
                .lines()
                .filter(|line| line.starts_with("State") || line.contains("ctxt_switches")),
        )
    };
    eventually("the waiter stays asleep", || {
        let before = activity();
        thread::sleep(Duration::from_millis(50));
        before.contains("sleeping") && activity() == before
    });
    drop(holder);
    waiter.join().unwrap();
}

#[test]
fn timeout_names_the_holders_and_the_transaction_goes_on() -> Result<()> {
    let (_rig, db) = open(tiny().lock_timeout(Duration::from_millis(5)));
    let (holder, mut txn) = (holding(&db, "k", Exclusive), db.begin());
    assert_fails!(txn.lock("k", Shared), Error::LockTimeout { key, holders, .. } if key == "k" && holders == [holder.id()]);
    assert_fails!(db.put("k", "v"), Error::LockTimeout { .. });
    txn.put("other", "v")?;
    assert_eq!(txn.commit()?, 1);
    Ok(())
}

#[test]
#[ignore = "waits for half a minute"]
fn default_timeout_is_thirty_seconds() {
    let (_rig, db) = open(tiny());
    let (_holder, start) = (holding(&db, "k", Exclusive), Instant::now());
    assert_fails!(db.put("k", "v"), Error::LockTimeout { .. });
    assert!((30..40).contains(&start.elapsed().as_secs()));
}
