//! The rows of one state, which can be read more than once.

use std::time::SystemTime;

use mini_mvcc_lsm::{Snapshot, Transaction};

use crate::commands::scope::Scope;
use crate::commands::state::State;
use crate::failure::Result;
use crate::interrupt;
use crate::output::Output;

pub struct Rows<'a> {
    pub scope: &'a Scope,
    snapshot: Snapshot,
    txn: Option<&'a Transaction>,
}

pub struct Entry<'a> {
    pub keyspace: &'a str,
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub expires: Option<SystemTime>,
}

impl<'a> Rows<'a> {
    /// Those of the open transaction, unless `at` names a moment.
    pub fn open(
        scope: &'a Scope,
        at: Option<&str>,
        txn: Option<&'a Transaction>,
        out: &mut Output,
    ) -> Result<Self> {
        let snapshot = scope.snapshot(scope.moment_to_read(at, out)?)?;
        Ok(Self { scope, snapshot, txn: txn.filter(|_| at.is_none()) })
    }

    pub fn for_each(&self, mut visit: impl FnMut(&Entry<'_>) -> Result) -> Result {
        for (keyspace, range) in self.scope.ranges() {
            let state = match self.txn {
                Some(txn) => State::Transaction(txn.on(keyspace)),
                None => State::Snapshot(self.snapshot.on(keyspace)),
            };
            let mut rows = state.cursor(range);
            rows.next()?;
            while let Some((key, value)) = rows.entry() {
                interrupt::check()?;
                visit(&Entry {
                    keyspace: keyspace.name(),
                    key,
                    value,
                    expires: rows.expires_at(),
                })?;
                rows.next()?;
            }
        }
        Ok(())
    }
}
