//! The manifest: which files make up the database, and its stored settings.
//!
//! It is one small file, replaced whole on every change. So it has no history to replay or to grow,
//! and damage to it can never be taken for an older state.

mod draft;
mod format;
mod keyspaces;
mod levels;
mod lineage;
mod pins;
mod tables;

use std::collections::HashSet;
use std::sync::Arc;

pub(crate) use keyspaces::{DropRecord, KeyspaceRecord, Keyspaces};
pub(crate) use levels::{HISTORY_LEVEL, LAST_LEVEL, Levels, Run, Slot};
pub(crate) use lineage::Lineage;
pub(crate) use pins::{PinRecord, Pins};

use crate::base::clock::Millis;
use crate::base::config::{Retention, Strategy};
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::fs::{Directory, MANIFEST_DRAFT, ManifestFile, StoredFile};
use crate::table::Table;
use crate::value::Uses;

#[derive(Clone, Default)]
pub(crate) struct Manifest {
    /// Every commit up to this one is in the tables, and every later one in the logs.
    pub flushed_ts: Timestamp,
    /// The time of that commit.
    pub flushed_time: Millis,
    /// A time at which readers have found values expired, as of the last close. No later reader has an
    /// earlier one, whatever the clock says.
    pub reached_time: Millis,
    /// How often the time has been set back, which other processes then do too.
    pub redatings: u64,
    /// No file has had this number or a higher one.
    pub next_number: u64,
    /// Whether it flushes commits that the manifest before it did not, and which may be nowhere else.
    pub adds_commits: bool,
    pub lineage: Lineage,
    pub retention: Retention,
    pub strategy: Strategy,
    /// Whether the engine may make no commit of its own.
    pub no_expiry_commits: bool,
    pub pins: Pins,
    /// Oldest first.
    pub logs: Vec<LogRecord>,
    pub keyspaces: Keyspaces,
    /// The times of the flushed commits, oldest first.
    pub times: Vec<Arc<Table>>,
    /// The times that re-dated commits had, which reads by timestamp still go by. Each table covers
    /// the timestamps from its first key to its last.
    pub former_times: Vec<Arc<Table>>,
    /// The messages of the flushed commits, oldest first.
    pub messages: Vec<Arc<Table>>,
    /// Times are known from this timestamp on, and messages above it.
    pub times_floor: Timestamp,
}

#[derive(Clone)]
pub(crate) struct LogRecord {
    pub file: Arc<StoredFile>,
    /// Its length when it was created or last closed. All of that is durable.
    pub closed_len: u64,
}

impl Manifest {
    pub(crate) fn retention_of(&self, keyspace: &KeyspaceRecord) -> Retention {
        keyspace.retention.unwrap_or(self.retention)
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.keyspaces.iter().flat_map(|(_, record)| record.tables()).chain(self.commit_tables())
    }

    /// The tables that describe commits, and so belong to no keyspace.
    fn commit_tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.times.iter().chain(&self.former_times).chain(&self.messages)
    }

    pub(crate) fn table_bytes(&self) -> u64 {
        let shared = self.commit_tables().map(|table| table.meta.size);
        self.keyspaces.iter().map(|(_, record)| record.bytes(|run| run.bytes)).chain(shared).sum()
    }

    /// Its logs and tables. Value files are not among them: the loss of one costs only its values.
    pub(crate) fn files(&self) -> impl Iterator<Item = &Arc<StoredFile>> {
        self.logs.iter().map(|log| &log.file).chain(self.tables().map(|table| &table.file))
    }

    /// Those of its files that `other` lacks. The runs that both have cost nothing.
    pub(crate) fn files_not_in<'a>(&'a self, other: &'a Self) -> Vec<&'a Arc<StoredFile>> {
        let theirs: HashSet<_> = other.unshared_files(self).map(|file| file.name).collect();
        self.unshared_files(other).filter(|file| !theirs.contains(&file.name)).collect()
    }

    fn unshared_files<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Arc<StoredFile>> {
        let changed = self.keyspaces.iter().map(|(id, record)| (record, other.keyspaces.get(id)));
        let changed =
            changed.filter(|(mine, theirs)| theirs.is_none_or(|theirs| !Arc::ptr_eq(mine, theirs)));
        let tables = changed.flat_map(|(mine, theirs)| {
            let is_shared = move |run: &Run| {
                theirs
                    .and_then(|theirs| theirs.levels.run(run.slot))
                    .is_some_and(|other| run.is(other))
            };
            let runs = mine.levels.all_runs().iter().filter(move |run| !is_shared(run));
            runs.flat_map(Run::all_tables).chain(&mine.range_deletes)
        });
        let tables = tables.chain(self.commit_tables());
        self.logs.iter().map(|log| &log.file).chain(tables.map(|table| &table.file))
    }

    /// The value files that its tables refer to.
    pub(crate) fn values(&self) -> Uses {
        self.keyspaces
            .iter()
            .flat_map(|(_, record)| record.levels.all_runs())
            .map(|run| &run.values)
            .collect()
    }

    pub(crate) fn has_deadlines(&self) -> bool {
        self.keyspaces.iter().any(|(_, record)| !record.levels.deadlines().is_empty())
    }

    /// The highest timestamp that it mentions, all of which were durable when it was written.
    pub(crate) fn durable_ts(&self) -> Timestamp {
        self.flushed_ts.max(self.keyspaces.last_drop_ts()).max(self.pins.newest_ts().unwrap_or(0))
    }

    /// Whether it may be a later state of `earlier` in which the logs so far mean just what they did.
    pub(crate) fn keeps_logs_of(&self, earlier: &Self) -> bool {
        let identity = |log: &LogRecord| (log.file.name, log.closed_len);
        (self.flushed_ts, self.flushed_time) == (earlier.flushed_ts, earlier.flushed_time)
            && self.redatings == earlier.redatings
            && self.next_number >= earlier.next_number
            && self.lineage == earlier.lineage
            && self.keyspaces.are_those_of(&earlier.keyspaces)
            && self
                .logs
                .iter()
                .take(earlier.logs.len())
                .map(identity)
                .eq(earlier.logs.iter().map(identity))
    }

    /// Those of its files that the directory lacks.
    pub(crate) fn missing_files(
        &self,
        dir: &Directory,
    ) -> Result<impl Iterator<Item = &Arc<StoredFile>>> {
        let present = dir.numbered_files()?;
        Ok(self.files().filter(move |file| !present.contains(&file.name)))
    }

    /// Writes and syncs it beside the manifest in force, ready for [`Directory::install`].
    pub(crate) fn write_draft(&self, dir: &Directory) -> Result<ManifestFile> {
        dir.remove(MANIFEST_DRAFT)?;
        let file = dir.create(MANIFEST_DRAFT)?;
        let draft = self.encode(dir.next_number(), file)?;
        draft.file.sync()?;
        draft.file.fence_off(0)?;
        Ok(draft)
    }
}
