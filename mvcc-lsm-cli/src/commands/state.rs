//! What a read sees of one keyspace: the open transaction, unless `--at` names a moment.

use mini_mvcc_lsm::{Cursor, KeyRange, Keys, Snapshot, Transaction, TransactionOn, Version};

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

    pub fn get(&self, key: &[u8]) -> mini_mvcc_lsm::Result<Option<Version>> {
        match self {
            Self::Transaction(txn) => txn.get_version(key),
            Self::Snapshot(snapshot) => snapshot.get_version(key),
        }
    }

    pub fn cursor(&self, range: &KeyRange) -> Cursor {
        match self {
            Self::Transaction(txn) => txn.cursor(range),
            Self::Snapshot(snapshot) => snapshot.cursor(range),
        }
    }

    pub fn keys(&self, range: &KeyRange) -> Keys {
        match self {
            Self::Transaction(txn) => txn.keys(range),
            Self::Snapshot(snapshot) => snapshot.keys(range),
        }
    }
}
