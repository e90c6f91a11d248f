//! What the manifest says of keyspaces.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Levels;
use crate::base::config::Retention;
use crate::base::key::Timestamp;
use crate::base::keyspace::{DEFAULT_ID, DEFAULT_NAME, KeyspaceId};
use crate::table::Table;

#[derive(Clone, Default)]
pub(crate) struct KeyspaceRecord {
    pub name: String,
    /// Without one it follows the database's, as the default keyspace always does.
    pub retention: Option<Retention>,
    /// The tables are whole from this timestamp on.
    pub floor: Timestamp,
    /// The highest timestamp that `gc_before` was given.
    pub gc_floor: Timestamp,
    pub levels: Levels,
    /// The flushed range deletes.
    pub range_deletes: Option<Arc<Table>>,
}

impl KeyspaceRecord {
    pub(crate) fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.range_deletes.iter().chain(self.levels.tables())
    }
}

/// The default keyspace is always among them.
#[derive(Clone)]
pub(crate) struct Keyspaces {
    pub(super) records: BTreeMap<KeyspaceId, Arc<KeyspaceRecord>>,
}

impl Default for Keyspaces {
    fn default() -> Self {
        let default = KeyspaceRecord { name: DEFAULT_NAME.to_owned(), ..KeyspaceRecord::default() };
        Self { records: BTreeMap::from([(DEFAULT_ID, Arc::new(default))]) }
    }
}

impl Keyspaces {
    /// In order of creation.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (KeyspaceId, &Arc<KeyspaceRecord>)> {
        self.records.iter().map(|(id, record)| (*id, record))
    }

    pub(crate) fn get(&self, id: KeyspaceId) -> Option<&Arc<KeyspaceRecord>> {
        self.records.get(&id)
    }

    /// Changes a record, if the keyspace is there.
    pub(crate) fn edit(&mut self, id: KeyspaceId, change: impl FnOnce(&mut KeyspaceRecord)) {
        self.records.entry(id).and_modify(|record| change(Arc::make_mut(record)));
    }

    pub(crate) fn lowest_floor(&self) -> Timestamp {
        self.records.values().map(|record| record.floor).min().unwrap_or(0)
    }
}
