//! Transactions.

mod contention;
mod deadlocks;
mod fairness;
mod isolation;
mod locks;
mod retries;
mod savepoints;
mod stats;
mod threaded;
mod waiting;

use mini_mvcc_lsm::{Db, Isolation, LockMode, Transaction};

const LEVELS: [Isolation; 3] =
    [Isolation::ReadCommitted, Isolation::Snapshot, Isolation::Serializable];

/// A transaction that holds one lock.
#[track_caller]
fn holding(db: &Db, key: &str, mode: LockMode) -> Transaction {
    let mut txn = db.begin_with(Isolation::ReadCommitted);
    txn.lock(key, mode).unwrap();
    txn
}
