//! The shell's open transactions, by name. The unnamed one has the empty name.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mini_mvcc_lsm::{Error, LockMode, Savepoint, Transaction, TransactionOptions};

use super::statement::Control;
use crate::commands::{Extent, in_keyspace};
use crate::failure::{Failure, Kind, Result};
use crate::output::Output;
use crate::store::Store;
use crate::text::{UNLOGGED_MESSAGE, quoted};

#[derive(Default)]
pub struct Transactions(BTreeMap<String, Open>);

struct Open {
    txn: Transaction,
    read_only: bool,
    /// The keyspaces that have been dropped since it began.
    dropped: BTreeSet<String>,
    /// Oldest first. Of two with one name, the newer counts.
    savepoints: Vec<(String, Savepoint)>,
}

impl Transactions {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn descriptions(&self) -> impl Iterator<Item = String> {
        self.names().map(describe)
    }

    pub fn savepoints(&self) -> impl Iterator<Item = &str> {
        self.0.values().flat_map(|open| &open.savepoints).map(|(name, _)| name.as_str())
    }

    pub fn note_drop(&mut self, keyspace: &str) {
        for open in self.0.values_mut() {
            open.dropped.insert(keyspace.to_owned());
        }
    }

    pub fn is_read_only(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|open| open.read_only)
    }

    /// Refuses an absent `keyspace` that the transaction `name` began with, as a handle of it would.
    pub fn check_not_dropped(&self, name: &str, keyspace: &str) -> Result {
        match self.0.get(name) {
            Some(open) if open.dropped.contains(keyspace) => {
                let message = format!(
                    "the keyspace {} has been dropped since {} began",
                    quoted(keyspace),
                    describe(name)
                );
                Err(Failure::other("keyspace_dropped", message)
                    .hint("a drop is final; in a new transaction, a write under the same name starts a new, empty keyspace"))
            }
            _ => Ok(()),
        }
    }

    /// The transaction that a command belongs to. A mistyped name must not make it commit by itself.
    pub fn addressed(&mut self, name: &str) -> Result<Option<&mut Transaction>> {
        match self.0.get_mut(name) {
            None if !name.is_empty() => Err(not_open(name)),
            open => Ok(open.map(|open| &mut open.txn)),
        }
    }

    pub fn control(
        &mut self,
        name: &str,
        control: &Control,
        store: &mut Store,
        out: &mut Output,
    ) -> Result {
        match control {
            Control::Begin { .. } if self.0.contains_key(name) => {
                return Err(Failure::other(
                    "transaction_open",
                    format!("{} is open already", describe(name)),
                )
                .hint("end it with `commit` or `rollback`, or open another with `NAME: begin`"));
            }
            Control::Begin { level, read_only } => {
                let txn = store
                    .reader()?
                    .begin_with(TransactionOptions::new((*level).into()).read_only(*read_only));
                self.0.insert(
                    name.to_owned(),
                    Open {
                        txn,
                        read_only: *read_only,
                        dropped: BTreeSet::new(),
                        savepoints: Vec::new(),
                    },
                );
            }
            Control::Commit { message } => {
                let mut txn = self.take(name)?;
                match message.message.as_ref().map(|text| txn.message(text)) {
                    // A read-only transaction makes no commit.
                    None | Some(Ok(()) | Err(Error::ReadOnly)) => {}
                    Some(Err(error)) => return Err(error.into()),
                }
                let db = store.reader()?;
                let has_message = !message.text().is_empty();
                let writes = has_message.then(|| db.all_changes(.., db.latest_ts())).transpose()?;
                let ts = txn.commit().map_err(|error| match error {
                    Error::LockTimeout { .. } => Failure::from(error).hint(
                        "this transaction is rolled back; run it again once the lock is free",
                    ),
                    error => error.into(),
                })?;
                out.number("ts", ts)?;
                if writes.is_some_and(|mut writes| matches!(writes.wait(Duration::ZERO), Ok(false)))
                {
                    out.note(UNLOGGED_MESSAGE)?;
                }
            }
            Control::Rollback => self.take(name)?.rollback(),
            Control::Savepoint { name: savepoint } => {
                let open = self.open(name)?;
                open.savepoints.push((savepoint.clone(), open.txn.savepoint()));
            }
            Control::RollbackTo { name: savepoint } => {
                let open = self.open(name)?;
                let index = open.find(savepoint)?;
                open.txn.rollback_to(open.savepoints[index].1)?;
                open.savepoints.truncate(index + 1);
            }
            Control::Release { name: savepoint } => {
                let open = self.open(name)?;
                let index = open.find(savepoint)?;
                open.txn.release(open.savepoints[index].1)?;
                open.savepoints.truncate(index);
            }
            Control::Lock { key, shared } => {
                let mode = if *shared { LockMode::Shared } else { LockMode::Exclusive };
                let (open, key) = (self.open(name)?, out.notation.argument(key)?);
                in_keyspace(&mut open.txn, Extent::of(&key, &[]), store, out)?.lock(key, mode)?;
            }
        }
        Ok(())
    }

    /// Says who holds a locked key, by the names that the user gave.
    pub fn name_holders(&self, failure: Failure) -> Failure {
        let Kind::KeyLocked(ids) = &failure.kind else { return failure };
        let holders: Vec<_> = self
            .0
            .iter()
            .filter(|(_, open)| ids.contains(&open.txn.id()))
            .map(|(name, _)| describe(name))
            .collect();
        Failure {
            message: format!("{} by {}", failure.message, holders.join(" and ")),
            hint: failure.hint.or_else(|| {
                Some("a lock is freed when its holder commits or rolls back".to_owned())
            }),
            ..failure
        }
    }

    fn open(&mut self, name: &str) -> Result<&mut Open> {
        self.0.get_mut(name).ok_or_else(|| not_open(name))
    }

    fn take(&mut self, name: &str) -> Result<Transaction> {
        self.0.remove(name).map(|open| open.txn).ok_or_else(|| not_open(name))
    }
}

impl Open {
    fn find(&self, savepoint: &str) -> Result<usize> {
        let index = self.savepoints.iter().rposition(|(name, _)| name == savepoint);
        index.ok_or_else(|| {
            Failure::other(
                "no_such_savepoint",
                format!("there is no savepoint named {}", quoted(savepoint)),
            )
        })
    }
}

fn describe(name: &str) -> String {
    if name.is_empty() {
        "the unnamed transaction".to_owned()
    } else {
        format!("transaction {name}")
    }
}

fn not_open(name: &str) -> Failure {
    let hint = match name {
        "" => "open it with `begin`, or address a named one as `NAME: COMMAND`".to_owned(),
        name => format!("open it with `{name}: begin`"),
    };
    Failure::other("no_transaction", format!("{} is not open", describe(name))).hint(hint)
}
