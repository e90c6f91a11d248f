//! What each level sees, and exactly when its commit fails.

use mini_mvcc_lsm::ConflictKind::{Read, Write};
use mini_mvcc_lsm::{ConflictKind, Db, Error, Isolation, Result, Transaction, TransactionOptions};

use super::LEVELS;
use crate::support::{fill, finishes, open, stepped, text};

type Ours = fn(&mut Transaction) -> Result<()>;
type Theirs = fn(&Db) -> Result<u64>;
/// What a transaction does, what another commits meanwhile, and the clash under `Serializable`.
type Case = (&'static str, Ours, Theirs, Option<(ConflictKind, &'static str)>);

fn consume<T>(mut rows: impl Iterator<Item = Result<T>>) -> Result<()> {
    rows.try_for_each(|row| row.map(drop))
}

/// Over the rows `b`, `d` and `f`.
#[rustfmt::skip]
const CASES: &[Case] = &[
    ("two updates", |txn| txn.put("b", "x"), |db| db.put("b", "y"), Some((Write, "b"))),
    ("two inserts", |txn| txn.put("c", "x"), |db| db.put("c", "x"), Some((Write, "c"))),
    ("two deletes", |txn| txn.delete("c"), |db| db.delete("c"), Some((Write, "c"))),
    ("keys that share a prefix", |txn| txn.put("b", "x"), |db| db.put("b\0", "y"), None),
    ("a put under a range delete", |txn| txn.put("c", "x"), |db| db.delete_range("c".."d"), Some((Write, "c"))),
    ("a range delete over a put", |txn| txn.delete_range("a".."d"), |db| db.put("c", "y"), Some((Write, "c"))),
    ("ranges that overlap", |txn| txn.delete_range("m".."p"), |db| db.delete_range("o".."r"), Some((Write, "o"))),
    ("ranges that only meet", |txn| txn.delete_range("m".."p"), |db| db.delete_range("p".."r"), None),
    ("a read key", |txn| txn.get("b").map(drop), |db| db.put("b", "y"), Some((Read, "b"))),
    ("an absent key", |txn| txn.get("c").map(drop), |db| db.put("c", "y"), Some((Read, "c"))),
    ("a read under a range delete", |txn| txn.get("b").map(drop), |db| db.delete_range(.."c"), Some((Read, "b"))),
    ("a phantom", |txn| consume(txn.scan("a".."h")), |db| db.put("g", "y"), Some((Read, "g"))),
    ("a phantom, backwards", |txn| consume(txn.scan("a".."h").rev()), |db| db.put("a", "y"), Some((Read, "a"))),
    ("an empty range", |txn| consume(txn.scan_prefix("p")), |db| db.put("p1", "y"), Some((Read, "p1"))),
    ("the end of a range", |txn| consume(txn.scan("a".."h")), |db| db.put("h", "y"), None),
    ("a scan never started", |txn| consume(txn.scan(..).take(0)), |db| db.put("b", "y"), None),
    ("the consumed part", |txn| consume(txn.scan(..).take(2)), |db| db.put("d", "y"), Some((Read, "d"))),
    ("past the consumed part", |txn| consume(txn.scan(..).take(2)), |db| db.put("d\0", "y"), None),
    ("the part consumed backwards", |txn| consume(txn.scan(..).rev().take(2)), |db| db.put("e", "y"), Some((Read, "e"))),
    ("before the part consumed backwards", |txn| consume(txn.scan(..).rev().take(2)), |db| db.put("c", "y"), None),
];

#[test]
fn commit_fails_exactly_when_its_level_says_so() -> Result<()> {
    for (name, ours, theirs, clash) in CASES {
        for (level, compacted) in
            LEVELS.into_iter().flat_map(|level| [(level, false), (level, true)])
        {
            let (_rig, db) = open(stepped());
            db.ingest([("b", "1"), ("d", "1"), ("f", "1")])?;
            let mut txn = db.begin_with(level);
            ours(&mut txn)?;
            txn.put("zz", "written")?;
            let winner = theirs(&db)?;
            if compacted {
                db.compact()?;
            }
            let applies = |kind| {
                level == Isolation::Serializable || level == Isolation::Snapshot && kind == Write
            };
            let expected = clash
                .filter(|(kind, _)| applies(*kind))
                .map(|(kind, key)| (kind, key.into(), winner));
            let found = match txn.commit() {
                Err(Error::Conflict { kind, key, ts, .. }) => Some((kind, key, ts)),
                other => other.map(|_| None)?,
            };
            assert_eq!(found, expected, "{name} under {level:?}, compacted: {compacted}");
            assert_eq!(db.get("zz")?.is_some(), found.is_none());
        }
    }
    Ok(())
}

#[test]
fn only_read_committed_sees_later_commits() -> Result<()> {
    for (level, expected) in LEVELS.into_iter().zip(["new", "old", "old"]) {
        let (_rig, db) = open(stepped());
        let ts = db.put("k", "old")?;
        let txn = db.begin_with(level);
        let opened_before = txn.scan(..);
        db.put("k", "new")?;
        assert_eq!(txn.get("k")?.unwrap(), expected);
        assert_eq!(
            (text(txn.scan(..)), text(opened_before)),
            (format!("k={expected}"), "k=old".into())
        );
        assert_eq!((txn.read_ts(), txn.commit()?), (ts, ts), "one that wrote nothing never fails");
    }
    Ok(())
}

#[test]
fn writing_while_scanning_does_not_feed_the_scan() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.put("a", "1")?;
    let mut txn = db.begin();
    txn.put("b", "2")?;
    for row in txn.scan(..) {
        let (key, value) = row?;
        txn.put([&key[..], b"+"].concat(), value)?;
    }
    assert_eq!((text(txn.scan(..)), text(db.scan(..))), ("a=1 a+=1 b=2 b+=2".into(), "a=1".into()));
    drop(txn);
    assert_eq!(db.latest_ts(), 1, "dropping rolls back");
    Ok(())
}

#[test]
fn of_two_that_write_into_each_others_empty_range_one_fails() -> Result<()> {
    let (_rig, db) = open(stepped());
    let [mut first, mut second] = [(); 2].map(|()| db.begin_with(Isolation::Serializable));
    assert_ne!(first.id(), second.id());
    assert_eq!(first.scan_prefix("a").count() + second.scan_prefix("b").count(), 0);
    first.put("b1", "x")?;
    second.put("a1", "x")?;
    first.commit()?;
    assert_fails!(second.commit(), Error::Conflict { kind: Read, .. });
    Ok(())
}

#[test]
fn read_only_transaction_refuses_writes() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.put("k", "v")?;
    let mut txn = db.begin_with(TransactionOptions::new(Isolation::Serializable).read_only(true));
    for outcome in [
        txn.put("k", "x"),
        txn.delete("k"),
        txn.delete_range(..),
        txn.get_for_update("k").map(drop),
    ] {
        assert_fails!(outcome, Error::ReadOnly);
    }
    assert_eq!(txn.get("k")?.unwrap(), "v");
    txn.commit().map(drop)
}

#[test]
fn conflict_leaves_nothing_that_later_commits_wait_for() -> Result<()> {
    let (_rig, db) = open(crate::support::tiny());
    let mut txn = db.begin();
    txn.put("k", "loser")?;
    db.put("k", "winner")?;
    assert_fails!(txn.commit(), Error::Conflict { .. });
    finishes(move || {
        assert_eq!(fill(&db, 0..2000, 0), 101);
        db.flush()?;
        assert!(db.stats().flushes >= 10);
        db.close()
    })
}

#[test]
fn conflict_check_reads_nothing_that_is_older_than_the_transaction() -> Result<()> {
    let (rig, db) = open(stepped().cache_bytes(0));
    fill(&db, 0..1000, 0);
    db.compact()?;
    let mut txn = db.begin_with(Isolation::Serializable);
    assert_eq!(txn.scan_prefix("key").count(), 1000);
    txn.put(crate::support::key(7), "x")?;
    db.put("elsewhere", "y")?;
    assert_eq!(rig.fs.table_bytes_read_by(|| assert!(txn.commit().is_ok())), 0);
    Ok(())
}
