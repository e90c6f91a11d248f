//! The rows of all keyspaces at one timestamp.

use std::collections::BTreeMap;

use mini_mvcc_lsm::{Db, Result};

use super::workload::Write;
use crate::harness::{Rows, rows_of};

/// By name. An empty keyspace is left out, since creating one changes no timestamp's contents.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents(BTreeMap<String, Rows>);

impl Contents {
    pub fn latest_in(db: &Db) -> Result<Self> {
        let mut contents = Self::default();
        for keyspace in db.keyspaces() {
            let rows = rows_of(keyspace.scan(..))?;
            contents.edit(keyspace.name(), |empty| *empty = rows);
        }
        Ok(contents)
    }

    pub fn rows(&self, keyspace: &str) -> &Rows {
        static EMPTY: Rows = Rows::new();
        self.0.get(keyspace).unwrap_or(&EMPTY)
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }

    pub fn edit(&mut self, keyspace: &str, change: impl FnOnce(&mut Rows)) {
        change(self.0.entry(keyspace.into()).or_default());
        self.0.retain(|_, rows| !rows.is_empty());
    }

    pub fn apply(&mut self, keyspace: &str, write: &Write) {
        self.edit(keyspace, |rows| match write {
            Write::Put(key, value) => drop(rows.insert(key.clone(), value.clone())),
            Write::Delete(key) => drop(rows.remove(key)),
            Write::DeleteRange(start, end) => rows.retain(|key, _| !(start..end).contains(&key)),
        });
    }
}
