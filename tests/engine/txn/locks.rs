//! Key locks: who they keep out, and until when.

use std::thread;
use std::time::Duration;

use mini_mvcc_lsm::LockMode::{Exclusive, Shared};
use mini_mvcc_lsm::{
    Db, Error, Isolation, LockMode, Result, Transaction, TransactionOptions, WriteBatch,
};

use super::{LEVELS, holding};
use crate::support::{Call, during, number, open, spawn_waiter, text, tiny};

/// A transaction that never waits for a lock.
fn impatient(db: &Db) -> Transaction {
    db.begin_with(TransactionOptions::default().lock_timeout(Duration::ZERO))
}

fn is_free(db: &Db, key: &str, mode: LockMode) -> bool {
    match impatient(db).lock(key, mode) {
        Err(Error::LockTimeout { .. }) => false,
        other => other.map(|()| true).unwrap(),
    }
}

#[test]
fn only_shared_locks_go_together_and_a_sole_holder_upgrades() -> Result<()> {
    let (_rig, db) = open(tiny());
    let (mut txn, other) = (impatient(&db), holding(&db, "k", Shared));
    txn.lock("k", Shared)?;
    assert!(
        is_free(&db, "k", Shared)
            && !is_free(&db, "k", Exclusive)
            && is_free(&db, "k\0", Exclusive)
    );
    assert_fails!(txn.lock("k", Exclusive), Error::LockTimeout { .. });
    drop(other);
    txn.lock("k", Exclusive)?;
    txn.lock("k", Shared)?;
    assert!(!is_free(&db, "k", Shared), "asking for less does not downgrade");
    Ok(())
}

#[test]
fn sole_holder_upgrades_ahead_of_those_who_wait_for_it() -> Result<()> {
    let (_rig, db) = open(tiny());
    let mut txn = holding(&db, "k", Shared);
    let waiter =
        spawn_waiter(&db, |db| db.begin_with(Isolation::ReadCommitted).get_for_update("k"));
    txn.lock("k", Exclusive)?;
    txn.put("k", "first")?;
    txn.commit()?;
    assert_eq!(waiter.join().unwrap()?.unwrap(), "first");
    Ok(())
}

#[test]
fn every_end_of_a_transaction_releases_its_locks() -> Result<()> {
    let ends: [fn(Transaction); 6] = [
        |txn| assert!(txn.commit().is_ok()),
        |mut txn| assert!(txn.put("k", "v").and_then(|()| txn.commit()).is_ok()),
        |mut txn| {
            assert_fails!(
                txn.put("contested", "v").and_then(|()| txn.commit()),
                Error::Conflict { .. }
            )
        },
        Transaction::rollback,
        drop,
        |txn| assert!(thread::spawn(move || panic!("on purpose, holding {txn:?}")).join().is_err()),
    ];
    let (_rig, db) = open(tiny());
    for end in ends {
        let mut txn = db.begin();
        txn.lock("k", Exclusive)?;
        txn.lock("other", Shared)?;
        db.put("contested", "rival")?;
        let waiter = spawn_waiter(&db, |db| db.begin().lock("k", Exclusive));
        end(txn);
        waiter.join().unwrap()?;
        assert!(is_free(&db, "other", Exclusive));
    }
    Ok(())
}

#[test]
fn lock_binds_every_kind_of_writer() -> Result<()> {
    let writers: [fn(&Db) -> Result<u64>; 9] = [
        |db| db.put("k", "x"),
        |db| db.delete("k"),
        |db| db.write(WriteBatch::new().put("a", "x").put("k", "x").clone()),
        |db| db.delete_range("j".."l"),
        |db| db.ingest([("a", "x"), ("k", "x")]),
        |db| db.revert(.., 0),
        |db| db.compare_and_swap("k", Some(b"v"), None).map(Result::unwrap),
        |db| db.transact(Isolation::Snapshot, |txn| txn.put("k", "x")).map(|()| db.latest_ts()),
        |db| {
            db.transact(Isolation::ReadCommitted, |txn| txn.delete_range("k"..))
                .map(|()| db.latest_ts())
        },
    ];
    for (write, mode) in writers.into_iter().flat_map(|write| [(write, Shared), (write, Exclusive)])
    {
        let (_rig, db) = open(tiny());
        db.pin("empty", 0)?;
        db.put("k", "v")?;
        let holder = holding(&db, "k", mode);
        let writer = spawn_waiter(&db, move |db| write(&db));
        assert_eq!((db.latest_ts(), text(db.scan(..))), (1, "k=v".into()));
        drop(holder);
        assert_eq!(writer.join().unwrap()?, 2);
    }
    Ok(())
}

#[test]
fn writes_around_a_locked_key_do_not_wait() -> Result<()> {
    let (_rig, db) = open(tiny().lock_timeout(Duration::ZERO));
    let _holder = holding(&db, "k", Exclusive);
    db.put("k\0", "x")?;
    db.delete_range("a".."k")?;
    db.ingest([("j", "x"), ("l", "x")])?;
    assert_eq!(db.stats().lock_waits, 0);
    Ok(())
}

#[test]
fn option_locks_each_key_as_it_is_written() -> Result<()> {
    let (_rig, db) = open(tiny());
    let mut txn = db.begin_with(TransactionOptions::default().lock_writes(true));
    let savepoint = txn.savepoint();
    txn.put("put", "v")?;
    txn.delete("deleted")?;
    txn.get("read")?;
    txn.rollback_to(savepoint)?;
    assert_eq!(
        ["put", "deleted", "read"].map(|key| is_free(&db, key, Shared)),
        [false, false, true]
    );
    Ok(())
}

#[test]
fn lock_is_granted_only_once_a_write_waiting_for_its_sync_is_published() -> Result<()> {
    let writers: [fn(&Db) -> Result<()>; 3] = [
        |db| db.delete("k").map(drop),
        |db| db.delete_range(..).map(drop),
        |db| db.transact(TransactionOptions::default().lock_writes(true), |txn| txn.delete("k")),
    ];
    for write in writers {
        let (rig, db) = open(tiny());
        db.put("k", "stale")?;
        thread::scope(|scope| {
            let gate = rig.fs.hold(Call::LogSync);
            let writer = scope.spawn(|| write(&db));
            gate.wait_until_reached();
            let locker =
                scope.spawn(|| db.begin_with(Isolation::ReadCommitted).get_for_update("k"));
            // A wrongly early grant gets its chance. A right one passes however long this takes.
            thread::sleep(Duration::from_millis(50));
            drop(gate);
            assert_eq!(locker.join().unwrap()?, None);
            writer.join().unwrap()
        })?;
    }
    Ok(())
}

#[test]
fn get_for_update_gives_the_latest_value_or_fails_at_once() -> Result<()> {
    for level in LEVELS {
        let (_rig, db) = open(tiny());
        let mut txn = db.begin_with(level);
        let ts = db.put("k", "changed")?;
        // One that is bound to fail does not wait for this lock first.
        let _holder = (level != Isolation::ReadCommitted).then(|| holding(&db, "k", Exclusive));
        assert_eq!(txn.get_for_update("unchanged")?, None);
        if level == Isolation::ReadCommitted {
            assert_eq!(txn.get_for_update("k")?.unwrap(), "changed");
        } else {
            assert_fails!(txn.get_for_update("k"), Error::Conflict { ts: winner, .. } if winner == ts);
        }
    }
    Ok(())
}

#[test]
fn locked_counter_needs_no_retries() -> Result<()> {
    let (_rig, db) = open(tiny());
    let once = TransactionOptions::new(Isolation::ReadCommitted).max_retries(0);
    let increment = |txn: &mut Transaction| {
        let count = number(txn.get_for_update("n")?);
        txn.put("n", (count + 1).to_string())
    };
    during(
        8,
        |_| (0..200).for_each(|_| db.transact(once.clone(), increment).unwrap()),
        || db.compact().unwrap(),
    );
    assert_eq!((number(db.get("n")?), db.stats().conflicts, db.stats().deadlocks), (1600, 0, 0));
    Ok(())
}
