//! What the manifest says of keyspaces.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use super::{Levels, Run};
use crate::base::config::Retention;
use crate::base::key::Timestamp;
use crate::base::keyspace::{DEFAULT_ID, DEFAULT_NAME, KeyspaceId};
use crate::table::Table;

/// Of older drops, only the latest timestamp is remembered.
const MOST_DROPS: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct KeyspaceRecord {
    pub name: String,
    /// Without one it follows the database's, as the default keyspace always does.
    pub retention: Option<Retention>,
    /// The last drop of its name.
    pub since: Timestamp,
    /// The tables are whole from this timestamp on.
    pub floor: Timestamp,
    /// The highest timestamp that `gc_before` was given.
    pub gc_floor: Timestamp,
    pub levels: Levels,
    /// The flushed range deletes, oldest first.
    pub range_deletes: Vec<Arc<Table>>,
    /// Its fields in the manifest, kept so that a change to another keyspace only has to copy them.
    pub(super) encoded: OnceLock<Arc<[u8]>>,
}

impl KeyspaceRecord {
    pub(crate) fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.range_deletes.iter().chain(self.levels.all_runs().iter().flat_map(Run::all_tables))
    }

    /// The size of its tables, with `of_run` giving that of a run's.
    pub(crate) fn bytes(&self, of_run: fn(&Run) -> u64) -> u64 {
        let runs = self.levels.all_runs();
        let others = self.range_deletes.iter().chain(runs.iter().flat_map(|run| &run.listing));
        runs.iter().map(of_run).chain(others.map(|table| table.meta.size)).sum()
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct DropRecord {
    pub id: KeyspaceId,
    pub name: String,
    pub ts: Timestamp,
}

/// The default keyspace is always among them.
#[derive(Clone)]
pub(crate) struct Keyspaces {
    pub(super) records: BTreeMap<KeyspaceId, Arc<KeyspaceRecord>>,
    /// No keyspace has had this id or a higher one.
    pub next_id: KeyspaceId,
    /// Oldest first.
    pub drops: Vec<DropRecord>,
    /// The latest drop that is no longer among them.
    pub forgotten_ts: Timestamp,
}

impl Default for Keyspaces {
    fn default() -> Self {
        let default = KeyspaceRecord { name: DEFAULT_NAME.to_owned(), ..KeyspaceRecord::default() };
        let records = BTreeMap::from([(DEFAULT_ID, Arc::new(default))]);
        Self { records, next_id: DEFAULT_ID + 1, drops: Vec::new(), forgotten_ts: 0 }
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
        if let Some(record) = self.records.get_mut(&id).map(Arc::make_mut) {
            record.encoded.take();
            change(record);
        }
    }

    /// Adds an empty keyspace. Neither `id`, nor a higher one, nor `name` may be in use.
    pub(crate) fn create(&mut self, id: KeyspaceId, name: &str) {
        let dropped = self.drops.iter().rfind(|dropped| dropped.name == name);
        let since = dropped.map_or(self.forgotten_ts, |dropped| dropped.ts);
        let record = KeyspaceRecord { name: name.to_owned(), since, ..KeyspaceRecord::default() };
        self.records.insert(id, Arc::new(record));
        self.next_id = id + 1;
    }

    /// Carries out a drop that is durable, unless that has been done.
    pub(crate) fn remove(&mut self, dropped: &DropRecord) {
        if self.records.remove(&dropped.id).is_some() {
            self.drops.push(dropped.clone());
        }
        if self.drops.len() > MOST_DROPS {
            self.forgotten_ts = self.drops.remove(0).ts;
        }
    }

    pub(crate) fn last_drop_ts(&self) -> Timestamp {
        self.drops.last().map_or(self.forgotten_ts, |dropped| dropped.ts)
    }

    /// Whether no keyspace has been created or dropped between the two.
    pub(crate) fn are_those_of(&self, other: &Self) -> bool {
        self.next_id == other.next_id && self.records.keys().eq(other.records.keys())
    }

    pub(crate) fn lowest_floor(&self) -> Timestamp {
        self.records.values().map(|record| record.floor.max(record.since)).min().unwrap_or(0)
    }
}
