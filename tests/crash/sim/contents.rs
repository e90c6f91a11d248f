//! The rows of all keyspaces at one timestamp, and their deadlines.

use std::collections::BTreeMap;
use std::time::SystemTime;

use mini_mvcc_lsm::{Db, Expiry, Result};

use super::workload::Write;
use crate::harness::{Rows, rows_of};

/// By name. An empty keyspace is left out, since creating one changes no timestamp's contents.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    rows: BTreeMap<String, Rows>,
    /// By keyspace and key.
    deadlines: BTreeMap<(String, String), SystemTime>,
}

/// A write that fails its whole commit.
pub struct NotANumber;

impl Contents {
    /// As of the last commit's time.
    pub fn latest_in(db: &Db) -> Result<Self> {
        let mut contents = Self::default();
        for keyspace in db.keyspaces() {
            let snapshot = keyspace.snapshot_at(db.latest_ts())?;
            for (key, value) in rows_of(snapshot.scan(..))? {
                let deadline = snapshot.get_version(&key)?.and_then(|found| found.expires_at);
                contents.put(keyspace.name(), &key, value, deadline);
            }
        }
        Ok(contents)
    }

    pub fn rows(&self, keyspace: &str) -> &Rows {
        static EMPTY: Rows = Rows::new();
        self.rows.get(keyspace).unwrap_or(&EMPTY)
    }

    pub fn deadline(&self, keyspace: &str, key: &str) -> Option<SystemTime> {
        self.deadlines.get(&(keyspace.into(), key.into())).copied()
    }

    /// The value of a key, and its deadline.
    pub fn version(&self, keyspace: &str, key: &str) -> Option<(&String, Option<SystemTime>)> {
        Some((self.rows(keyspace).get(key)?, self.deadline(keyspace, key)))
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.rows.keys()
    }

    /// What a reader with this time sees of them.
    pub fn at(&self, time: SystemTime) -> Self {
        let mut left = self.clone();
        left.expire(time);
        left
    }

    pub fn expire(&mut self, time: SystemTime) {
        let passed = self.deadlines.extract_if(.., |_, deadline| *deadline <= time);
        for ((keyspace, key), _) in Vec::from_iter(passed) {
            self.remove(&keyspace, |other| *other == key);
        }
    }

    pub fn put(&mut self, keyspace: &str, key: &str, value: String, deadline: Option<SystemTime>) {
        self.rows.entry(keyspace.into()).or_default().insert(key.into(), value);
        match deadline {
            Some(deadline) => self.deadlines.insert((keyspace.into(), key.into()), deadline),
            None => self.deadlines.remove(&(keyspace.into(), key.into())),
        };
    }

    pub fn remove(&mut self, keyspace: &str, is_gone: impl Fn(&String) -> bool) {
        self.rows.entry(keyspace.into()).or_default().retain(|key, _| !is_gone(key));
        self.rows.retain(|_, rows| !rows.is_empty());
        self.deadlines.retain(|(name, key), _| name != keyspace || !is_gone(key));
    }

    /// Makes `keyspace` what it is in `past`.
    pub fn revert(&mut self, keyspace: &str, past: &Self) {
        self.remove(keyspace, |_| true);
        for (key, value) in past.rows(keyspace) {
            self.put(keyspace, key, value.clone(), past.deadline(keyspace, key));
        }
    }

    /// Takes in one write of a commit at `time`, by which nothing here may have expired.
    pub fn apply(&mut self, name: &str, write: &Write, time: SystemTime) -> Result<(), NotANumber> {
        let deadline_of = |expiry: Expiry| match expiry {
            Expiry::At(deadline) => deadline,
            Expiry::After(lifetime) => time + lifetime,
            other => unreachable!("{other:?}"),
        };
        match write {
            Write::Put(key, value) => self.put(name, key, value.clone(), None),
            Write::PutExpiring(key, value, expiry) => {
                self.put(name, key, value.clone(), Some(deadline_of(*expiry)));
            }
            Write::Add(key, amount, expiry) => {
                let (number, deadline) = match self.version(name, key) {
                    Some((value, deadline)) => (value.parse().or(Err(NotANumber))?, deadline),
                    None => (0i64, expiry.map(deadline_of)),
                };
                self.put(name, key, (number + amount).to_string(), deadline);
            }
            Write::Append(key, tail) => {
                let value = self.rows(name).get(key).cloned().unwrap_or_default() + tail;
                self.put(name, key, value, self.deadline(name, key));
            }
            Write::Delete(key) => self.remove(name, |other| other == key),
            Write::DeleteRange(start, end) => self.remove(name, |key| (start..end).contains(&key)),
        }
        self.expire(time);
        Ok(())
    }
}
