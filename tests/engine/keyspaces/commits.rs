//! Names, handles, and commits that span keyspaces.

use std::time::Duration;

use mini_mvcc_lsm::{Error, Isolation, LockMode, Result, WriteBatch};

use super::{names, two};
use crate::support::{
    contents, copy_files, during, key, number, open, spawn_waiter, stepped, text, tiny,
};

#[test]
fn any_text_of_1_to_255_bytes_is_a_name_and_creating_takes_no_timestamp() -> Result<()> {
    let (rig, db) = open(stepped());
    let long = "é".repeat(127) + "x";
    let mut all = vec!["../up", "a\0\n", "MANIFEST", &long];
    for name in &all {
        db.keyspace(name)?;
    }
    let before = contents(rig.path());
    for name in ["", &"é".repeat(128)] {
        assert_fails!(db.keyspace(name), Error::InvalidKeyspaceName { .. });
    }
    assert!(db.find_keyspace("other").is_none() && contents(rig.path()) == before);
    let db = rig.reopen(db);
    all.push("default");
    all.sort_unstable();
    assert_eq!((names(&db), db.latest_ts()), (all.into_iter().map(String::from).collect(), 0));
    Ok(())
}

#[test]
fn one_key_has_its_own_value_in_each_keyspace_through_a_kill_and_a_compaction() -> Result<()> {
    let (rig, db) = open(stepped());
    let (a, b) = two(&db);
    let mut batch = WriteBatch::new();
    batch.put("k", "default").on(&b).put("k", "b").put("l", "b");
    batch.on(&a).put("k", "a").put("l", "a").delete_range("l"..);
    assert_eq!((batch.len(), db.write(batch)?), (6, 1));

    let killed = copy_files(rig.path());
    db.compact()?;
    for db in [db, rig.options.open(&killed)?] {
        let rows = db.keyspaces().into_iter().map(|keyspace| text(keyspace.scan(..)));
        assert_eq!(rows.collect::<Vec<_>>(), ["k=a", "k=b l=b", "k=default"]);
    }
    Ok(())
}

#[test]
fn handle_of_another_database_is_refused_everywhere_and_nothing_is_written() -> Result<()> {
    let ((_rig, db), (_other_rig, other)) = (open(stepped()), open(stepped()));
    db.keyspace("a")?.put("k", "own")?;
    for foreign in [other.keyspace("a")?, other.keyspace("default")?] {
        let (mut batch, mut ingest) = (WriteBatch::new(), db.begin_ingest()?);
        batch.put("k", "v").on(&foreign).put("k", "v");
        let mut txn = db.begin_with(Isolation::ReadCommitted);
        let outcomes = [
            db.write(batch).map(drop),
            ingest.on(&foreign).put("k", "v"),
            ingest.commit().map(drop),
            txn.on(&foreign).get("k").map(drop),
            txn.on(&foreign).scan(..).next().unwrap().map(drop),
            txn.on_mut(&foreign).put("k", "v"),
            txn.on_mut(&foreign).lock("k", LockMode::Shared),
            db.snapshot().on(&foreign).get("k").map(drop),
            db.snapshot().on(&foreign).cursor(..).next(),
            db.changes_in([&foreign], 0).map(drop),
            db.diff_in([&foreign], 0, 1).map(drop),
            db.revert_in([&foreign], 0).map(drop),
        ];
        for outcome in outcomes {
            assert_fails!(outcome, Error::ForeignKeyspace { .. });
        }
    }
    assert_eq!((db.latest_ts(), other.latest_ts()), (1, 0));
    Ok(())
}

#[test]
fn conflicts_and_locks_are_per_keyspace_and_name_it() -> Result<()> {
    let (_rig, db) = open(stepped().lock_timeout(Duration::from_millis(20)));
    let (a, b) = two(&db);
    let mut txn = db.begin_with(Isolation::Serializable);
    assert_eq!(txn.on(&a).scan(..).count(), 0);
    txn.on_mut(&b).get_for_update("k")?;
    txn.on_mut(&b).put("k", "txn")?;
    db.delete_range(..)?;
    assert_fails!(b.delete_range(..), Error::LockTimeout { keyspace, key, .. } if keyspace == "b" && key == "k");
    assert_fails!(b.ingest([("k", "")]), Error::LockTimeout { keyspace, .. } if keyspace == "b");
    a.put("k", "")?;
    assert_fails!(txn.commit(), Error::Conflict { keyspace, key, .. } if keyspace == "a" && key == "k");
    assert_eq!(b.get("k")?, None);
    Ok(())
}

#[test]
fn deadlock_across_keyspaces_is_broken() -> Result<()> {
    let (_rig, db) = open(stepped());
    let (a, b) = two(&db);
    let (mut older, mut younger) = (db.begin(), db.begin());
    older.on_mut(&a).lock("k", LockMode::Exclusive)?;
    younger.on_mut(&b).lock("k", LockMode::Exclusive)?;
    let waiter = spawn_waiter(&db, move |_| older.on_mut(&b).lock("k", LockMode::Exclusive));
    assert_fails!(younger.on_mut(&a).lock("k", LockMode::Shared), Error::Deadlock { keyspace, .. } if keyspace == "a");
    waiter.join().unwrap()
}

#[test]
fn savepoint_covers_all_keyspaces() -> Result<()> {
    let (_rig, db) = open(stepped());
    let (a, b) = two(&db);
    let mut txn = db.begin();
    txn.on_mut(&a).put("k", "kept")?;
    let savepoint = txn.savepoint();
    txn.on_mut(&a).delete_range(..)?;
    txn.on_mut(&b).put("k", "undone")?;
    txn.rollback_to(savepoint)?;
    db.drop_keyspace("b")?;
    txn.commit()?;
    assert_eq!(text(a.scan(..)), "k=kept");
    Ok(())
}

#[test]
fn transfers_between_keyspaces_keep_their_total_in_every_snapshot() {
    for isolation in [Isolation::ReadCommitted, Isolation::Snapshot, Isolation::Serializable] {
        let (_rig, db) = open(tiny());
        let (a, b) = two(&db);
        let transfer = |_| {
            db.transact(isolation, |txn| {
                for (keyspace, amount) in [(&a, -1), (&b, 1)] {
                    let balance = number(txn.on_mut(keyspace).get_for_update("k")?);
                    txn.on_mut(keyspace).put("k", (balance + amount).to_string())?;
                }
                Ok::<_, Error>(())
            })
        };
        let check = || {
            let snapshot = db.snapshot();
            assert_eq!(
                [&a, &b]
                    .map(|keyspace| number(snapshot.on(keyspace).get("k").unwrap()))
                    .iter()
                    .sum::<i64>(),
                0
            );
        };
        during(4, |_| (0..200).try_for_each(transfer).unwrap(), check);
        assert_eq!(number(b.get("k").unwrap()), 800);
    }
}

#[test]
fn ingest_that_goes_round_many_keyspaces_is_one_commit_and_keeps_each_order() -> Result<()> {
    let (_rig, db) = open(stepped());
    let all: Vec<_> = (0..12).map(|n| db.keyspace(key(n)).unwrap()).collect();
    let filled = || {
        let mut ingest = db.begin_ingest().unwrap();
        for row in ["1", "2"] {
            all.iter().for_each(|keyspace| ingest.on(keyspace).put(row, "").unwrap());
        }
        ingest
    };
    assert_fails!(filled().on(&all[0]).put("2", ""), Error::OutOfOrder { .. });
    assert_eq!(filled().commit()?, 1);
    assert!(all.iter().all(|keyspace| text(keyspace.scan(..)) == "1= 2="));
    assert!(db.verify()?.is_ok());
    Ok(())
}
