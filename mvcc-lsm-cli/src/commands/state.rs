//! What a read sees of one keyspace: the open transaction, unless `--at` names a moment.

use mini_mvcc_lsm::{
    Bytes, KeyRange, Keys, Keyspace, Scan, Snapshot, Timestamp, Transaction, TransactionOn,
};

use crate::failure::Result;
use crate::output::Output;
use crate::store::Store;
use crate::when;

pub enum State<'a> {
    Transaction(TransactionOn<&'a Transaction>),
    Snapshot(Snapshot),
}

impl<'a> State<'a> {
    pub fn open(
        at: Option<&str>,
        store: &Store,
        txn: Option<&'a Transaction>,
        out: &mut Output,
    ) -> Result<Self> {
        let db = store.reader()?;
        let keyspace = store.keyspace(&db)?;
        Self::of(&keyspace, when::to_read(&db, &keyspace, at, out)?, txn.filter(|_| at.is_none()))
    }

    /// `keyspace` as `txn` sees it, or without one, as it was at `ts`.
    pub fn of(keyspace: &Keyspace, ts: Timestamp, txn: Option<&'a Transaction>) -> Result<Self> {
        Ok(match txn {
            Some(txn) => Self::Transaction(txn.on(keyspace)),
            None => Self::Snapshot(keyspace.snapshot_at(ts)?),
        })
    }

    pub fn get(&self, key: &[u8]) -> mini_mvcc_lsm::Result<Option<Bytes>> {
        match self {
            Self::Transaction(txn) => txn.get(key),
            Self::Snapshot(snapshot) => snapshot.get(key),
        }
    }

    pub fn scan(&self, range: &KeyRange) -> Scan {
        match self {
            Self::Transaction(txn) => txn.scan(range),
            Self::Snapshot(snapshot) => snapshot.scan(range),
        }
    }

    pub fn keys(&self, range: &KeyRange) -> Keys {
        match self {
            Self::Transaction(txn) => txn.keys(range),
            Self::Snapshot(snapshot) => snapshot.keys(range),
        }
    }
}
