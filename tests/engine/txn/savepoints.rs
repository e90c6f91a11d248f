//! Undoing part of a transaction.

use allocation_counter::measure;
use mini_mvcc_lsm::{ConflictKind, Error, Isolation, Result};

use crate::support::{key, open, stepped, text};

#[test]
fn rollback_restores_earlier_writes_and_deletes_and_drops_later_savepoints() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.ingest([("a", "0"), ("b", "0"), ("c", "0")])?;
    let mut txn = db.begin();
    txn.put("a", "1")?;
    txn.delete("b")?;
    let outer = txn.savepoint();
    txn.delete_range(..)?;
    txn.put("b", "2")?;
    let inner = txn.savepoint();
    txn.put("d", "3")?;

    txn.rollback_to(inner)?;
    assert_eq!(text(txn.scan(..)), "b=2");
    for _ in ["once", "and again"] {
        txn.put("e", "4")?;
        txn.rollback_to(outer)?;
    }
    assert_fails!(txn.rollback_to(inner), Error::InvalidSavepoint);
    txn.commit()?;
    assert_eq!(text(db.scan(..)), "a=1 c=0");
    Ok(())
}

#[test]
fn released_and_foreign_savepoints_are_refused() -> Result<()> {
    let (_rig, db) = open(stepped());
    let (mut txn, foreign) = (db.begin(), db.begin().savepoint());
    let (outer, inner) = (txn.savepoint(), txn.savepoint());
    txn.put("k", "kept")?;
    txn.release(outer)?;
    txn.savepoint();
    for savepoint in [outer, inner, foreign] {
        assert_fails!(txn.rollback_to(savepoint), Error::InvalidSavepoint);
        assert_fails!(txn.release(savepoint), Error::InvalidSavepoint);
    }
    txn.commit()?;
    assert_eq!(text(db.scan(..)), "k=kept");
    Ok(())
}

#[test]
fn undone_writes_no_longer_conflict_but_reads_still_do() -> Result<()> {
    for reads in [false, true] {
        let (_rig, db) = open(stepped());
        let mut txn = db.begin_with(Isolation::Serializable);
        txn.put("other", "x")?;
        let savepoint = txn.savepoint();
        if reads {
            txn.get("k")?;
        }
        txn.put("k", "undone")?;
        txn.rollback_to(savepoint)?;
        db.put("k", "rival")?;
        if reads {
            assert_fails!(txn.commit(), Error::Conflict { kind: ConflictKind::Read, .. });
        } else {
            txn.commit()?;
        }
    }
    Ok(())
}

#[test]
fn savepoint_does_not_copy_the_transaction() -> Result<()> {
    let (_rig, db) = open(stepped());
    let allocated = |size| {
        let mut txn = db.begin();
        (0..size).for_each(|n| txn.put(key(n), "v").unwrap());
        let undo_one_write = || {
            let savepoint = txn.savepoint();
            txn.put(key(size / 2), "undone").unwrap();
            txn.rollback_to(savepoint).unwrap();
        };
        measure(undo_one_write).bytes_total
    };
    let (small, large) = (allocated(100), allocated(20_000));
    assert!(large < 4 * small, "{small} bytes became {large}");
    Ok(())
}
