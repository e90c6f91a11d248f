//! What a read sees of one keyspace: the open transaction, unless `--at` names a moment.

use mini_mvcc_lsm::{Bytes, KeyRange, Keys, Scan, Snapshot, Transaction, TransactionOn};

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
        Ok(match txn.filter(|_| at.is_none()) {
            Some(txn) => Self::Transaction(txn.on(&keyspace)),
            None => Self::Snapshot(when::to_read(&db, &keyspace, at, out)?.snapshot(&keyspace)?),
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
