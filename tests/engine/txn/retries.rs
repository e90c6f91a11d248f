//! `transact` and `compare_and_swap`.

use mini_mvcc_lsm::{Error, Isolation, Result, TransactionOptions};

use crate::support::{during, number, open, stepped, tiny};

#[derive(Debug)]
enum Refusal {
    SoldOut,
    Store(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

#[test]
fn conflicts_are_retried_up_to_the_limit() {
    for (lost_rounds, succeeds) in [(3, true), (4, false)] {
        let (_rig, db) = open(stepped());
        let mut attempts = 0;
        let outcome = db.transact(TransactionOptions::default().max_retries(3), |txn| {
            attempts += 1;
            if attempts <= lost_rounds {
                db.put("k", "rival")?;
            }
            txn.put("k", "mine")?;
            Ok::<_, Refusal>(attempts)
        });
        assert_eq!(attempts, 4);
        if succeeds {
            assert_eq!((outcome.unwrap(), db.get("k").unwrap().unwrap()), (4, "mine".into()));
        } else {
            assert_fails!(outcome, Refusal::Store(Error::Conflict { .. }));
        }
    }
}

#[test]
fn callers_own_error_rolls_back_without_a_retry() {
    let (_rig, db) = open(stepped());
    let mut attempts = 0;
    let outcome: Result<(), _> = db.transact(Isolation::Snapshot, |txn| {
        attempts += 1;
        txn.put("k", "v")?;
        Err(Refusal::SoldOut)
    });
    assert_fails!(outcome, Refusal::SoldOut);
    assert_eq!((attempts, db.latest_ts()), (1, 0));
}

#[test]
fn conflict_wrapped_in_the_callers_error_is_still_retried() {
    let (_rig, db) = open(stepped());
    let mut rival = Some("rival");
    let seen = db.transact(Isolation::Snapshot, |txn| {
        rival.take().map(|value| db.put("k", value)).transpose()?;
        Ok::<_, Refusal>(txn.get_for_update("k")?)
    });
    assert_eq!(seen.unwrap().unwrap(), "rival");
}

#[test]
fn compare_and_swap_tells_absent_from_empty() -> Result<()> {
    let (_rig, db) = open(stepped());
    assert_eq!(db.compare_and_swap("k", Some(b""), Some(b"x"))?, Err(None));
    assert_eq!(db.compare_and_swap("k", None, Some(b""))?, Ok(1));
    assert_eq!(db.compare_and_swap("k", None, Some(b"x"))?, Err(Some("".into())));
    assert_eq!(db.compare_and_swap("k", Some(b""), None)?, Ok(2));
    assert_eq!(db.get("k")?, None);
    Ok(())
}

#[test]
fn compare_and_swap_loses_no_update() -> Result<()> {
    let (_rig, db) = open(tiny());
    let add = |_| {
        let mut seen = None;
        for _ in 0..100 {
            loop {
                let next = (number(seen.clone()) + 1).to_string();
                match db.compare_and_swap("n", seen.as_deref(), Some(next.as_bytes())).unwrap() {
                    Ok(_) => break,
                    Err(found) => seen = found,
                }
            }
        }
    };
    during(4, add, || db.compact().unwrap());
    assert_eq!(number(db.get("n")?), 400);
    Ok(())
}
