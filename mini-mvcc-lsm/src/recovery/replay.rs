//! Reading the logs in order.
//!
//! Each commit names the one before it. A power cut can tear one log's tail and still keep the start
//! of the next; the broken chain shows that, and the commits past the break are dropped. It can
//! also keep a commit and lose a large value of it, which ends the replay as a torn record does.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::key::{Stamp, Timestamp};
use crate::base::keyspace::KeyspaceId;
use crate::batch::Payload;
use crate::fs::{FileKind, FileName, Fingerprint, Handle, OpenDir, unless_read_only};
use crate::manifest::{Lineage, LogRecord, Manifest};
use crate::table::Tables;
use crate::value::{ValueFiles, read_id};
use crate::wal::{self, Commit, FILE_HEADER_BYTES};

/// A position in the logs, which can go on from where it stopped as they grow.
pub(crate) struct Replay {
    logs: Vec<Log>,
    /// The first log that may still grow.
    current: usize,
    pub last: Stamp,
    pub lineage: Lineage,
    /// As far as the files prove.
    pub durable_ts: Timestamp,
    next_keyspace: KeyspaceId,
    /// Whether to stop short of commits that a failure could still take back.
    confirmed_only: bool,
    /// Whether the last advance stopped at a commit that lacks a value.
    pub lacks_value: bool,
    /// Value files that nothing names, to be removed once the logs are gone.
    pub leftover_values: Vec<FileName>,
    values: Arc<ValueFiles>,
    /// The value files of commits that were taken on the word of a living writer.
    unsynced: HashSet<u64>,
}

struct Log {
    file: Handle,
    number: u64,
    closed_len: u64,
    /// Where the next record starts; 0 before the file's header has been checked.
    offset: u64,
    /// The last record that has been taken, or the header.
    last: Fingerprint,
    /// The file's size when it was last read to its end.
    searched_size: Option<u64>,
}

impl Log {
    fn open(log: &LogRecord) -> Result<Self> {
        let (file, number) = (log.file.open()?, log.file.name.number);
        let last = wal::file_fingerprint(number);
        Ok(Self { file, number, closed_len: log.closed_len, offset: 0, searched_size: None, last })
    }

    /// Reads on from `offset`, and returns the file's size too. What follows the last record is
    /// searched for signs of damage only once for each size, since it may be a megabyte of zeros.
    fn read_on(&self) -> Result<(wal::Reader, u64)> {
        let size = self.file.size()?;
        let reader = if self.searched_size == Some(size) {
            wal::Reader::up_to_last_record(&self.file, self.number, self.offset, size)
        } else {
            wal::Reader::new(&self.file, self.number, self.offset)
        };
        Ok((reader?, size))
    }

    /// How much of what has been read can no longer be taken back.
    fn confirmed_len(&self) -> Result<u64> {
        match self.file.fence()? {
            Some(fence) => Ok(fence),
            // Its writer may have died before a sync, or have cut off what a failed one lost.
            None => unless_read_only(self.file.sync()).and_then(|()| self.file.size()),
        }
    }
}

impl Replay {
    pub(crate) fn new(manifest: &Manifest, tables: &Tables) -> Result<Self> {
        let last = Stamp { ts: manifest.flushed_ts, previous: 0, time: manifest.flushed_time };
        Ok(Self {
            logs: manifest.logs.iter().map(Log::open).collect::<Result<_>>()?,
            current: 0,
            last,
            lineage: manifest.lineage.clone(),
            durable_ts: manifest.durable_ts(),
            next_keyspace: manifest.keyspaces.next_id,
            confirmed_only: false,
            lacks_value: false,
            leftover_values: Vec::new(),
            unsynced: HashSet::new(),
            values: tables.values.clone(),
        })
    }

    /// For a reader that shows commits which it has not made durable by recovering them.
    pub(crate) fn confirmed_only(manifest: &Manifest, tables: &Tables) -> Result<Self> {
        Ok(Self { confirmed_only: true, ..Self::new(manifest, tables)? })
    }

    /// Goes on under a manifest that [has the same commits in tables](Manifest::keeps_logs_of).
    pub(crate) fn adopt(&mut self, manifest: &Manifest) -> Result<()> {
        let new = manifest
            .logs
            .iter()
            .skip(self.logs.len())
            .map(Log::open)
            .collect::<Result<Vec<_>>>()?;
        self.logs.extend(new);
        self.durable_ts = self.durable_ts.max(manifest.durable_ts());
        Ok(())
    }

    /// Passes each commit that has not been seen yet to `apply`.
    pub(crate) fn advance(&mut self, mut apply: impl FnMut(&Commit)) -> Result<()> {
        self.lacks_value = false;
        for index in self.current..self.logs.len() {
            let (mut reader, size) = self.logs[index].read_on()?;
            let mut confirmed_len = None;
            // A sync covers the values of what had been read by then, and not those of the next log.
            let mut synced_files = HashSet::new();
            while let Some(mut commit) = reader.next_commit()? {
                if commit.stamp.previous != self.last.ts {
                    // A sync of one log covers those before it, so after one no break is innocent.
                    let was_synced = self.logs[index].closed_len.max(commit.synced)
                        > FILE_HEADER_BYTES
                        || reader.was_synced_past(FILE_HEADER_BYTES);
                    if index == self.current || was_synced {
                        return Err(self.damage_at_end("commits are missing from here on"));
                    }
                    return self.check_nothing_durable_is_missing();
                }
                if self.confirmed_only && commit.extent.end > self.logs[index].closed_len {
                    let len = confirmed_len.map_or_else(|| self.confirm(index), Ok)?;
                    let log = &mut self.logs[index];
                    if commit.extent.end > *confirmed_len.insert(len) {
                        (log.offset, log.searched_size) = (commit.extent.start, Some(size));
                        return self.check_nothing_durable_is_missing();
                    }
                }
                let log = &self.logs[index];
                if Payload::Writes(&commit.writes).keyspaces().any(|id| id >= self.next_keyspace) {
                    let reason = "a commit is in a keyspace that the manifest does not know";
                    return Err(Error::corruption(log.file.path(), commit.extent.start, reason));
                }
                let is_durable = commit.values_synced || commit.extent.end <= log.closed_len;
                commit.writes.attach(&self.values, is_durable)?;
                if !is_durable
                    && commit.writes.values().next().is_some()
                    && !self.has_its_values(index, &commit, &mut synced_files)?
                    && !self.was_synced(index, &commit, &reader)?
                {
                    let log = &mut self.logs[index];
                    (log.offset, log.searched_size, self.lacks_value) =
                        (commit.extent.start, Some(size), true);
                    return self.check_nothing_durable_is_missing();
                }
                let log = &mut self.logs[index];
                if self.confirmed_only && !is_durable {
                    let files = commit.writes.values().flat_map(|uses| uses.files());
                    self.unsynced.extend(
                        files
                            .map(|file| file.number())
                            .filter(|number| !synced_files.contains(number)),
                    );
                }
                apply(&commit);
                log.last = commit.fingerprint;
                // The manifest knows the epochs up to the last close.
                if let Some(id) = commit.epoch.filter(|_| commit.extent.end > log.closed_len) {
                    self.lineage.record_epoch(commit.stamp.previous, id);
                }
                if commit.extent.end <= log.closed_len {
                    self.durable_ts = self.durable_ts.max(commit.stamp.ts);
                } else if commit.synced >= commit.extent.start && commit.synced > FILE_HEADER_BYTES
                {
                    self.durable_ts = self.durable_ts.max(commit.stamp.previous);
                }
                (self.current, self.last, log.offset) = (index, commit.stamp, commit.extent.end);
            }
            let log = &mut self.logs[index];
            log.offset = reader.offset();
            if log.offset < log.closed_len {
                return Err(reader.ends_before_its_close());
            }
            log.searched_size = Some(size);
        }
        self.check_nothing_durable_is_missing()
    }

    /// How much of a log a reader may show. A writer that has died never syncs its earlier logs and
    /// values, and a power cut that tears one of those takes every later commit with it.
    fn confirm(&mut self, log: usize) -> Result<u64> {
        let len = self.logs[log].confirmed_len()?;
        let earlier = self.logs[..log].iter().filter(|log| log.offset > log.closed_len);
        let rests_on_others = earlier.clone().next().is_some() || !self.unsynced.is_empty();
        if rests_on_others && self.logs[log].file.fence()?.is_none() {
            for &number in &self.unsynced {
                match self.values.get(number).persist_for_writer() {
                    // The file is gone, which a read of its values reports.
                    Err(Error::Corruption { .. } | Error::Stale { .. }) => {}
                    synced => unless_read_only(synced)?,
                }
            }
            self.unsynced.clear();
            for log in earlier {
                unless_read_only(log.file.sync())?;
            }
        }
        Ok(len)
    }

    /// Reads the values of a commit that may not have been synced.
    fn has_its_values(
        &self,
        log: usize,
        commit: &Commit,
        synced_files: &mut HashSet<u64>,
    ) -> Result<bool> {
        // A writer that is still there has written them before the commit.
        if self.confirmed_only && self.logs[log].file.fence()?.is_some() {
            return Ok(true);
        }
        for (_, writes) in &commit.writes.parts {
            for reference in writes.references() {
                let reference = reference?;
                let file = writes.values.require(&reference)?;
                // A cut may tear the header and keep the value.
                let header = file.handle().and_then(|handle| read_id(&handle));
                match header.and_then(|_| file.check(&reference)) {
                    Err(Error::Corruption { .. } | Error::Stale { .. }) => return Ok(false),
                    checked => checked?,
                }
                if self.confirmed_only && synced_files.insert(file.number()) {
                    unless_read_only(file.persist_for_writer())?;
                }
            }
        }
        Ok(true)
    }

    /// Whether anything proves that `commit` was durable. A value that it lacks is then damage, or has gone
    /// with a dropped keyspace.
    fn was_synced(&self, log: usize, commit: &Commit, rest: &wal::Reader) -> Result<bool> {
        if commit.stamp.ts <= self.durable_ts || rest.was_synced_past(commit.extent.start) {
            return Ok(true);
        }
        for later in &self.logs[log + 1..] {
            if later.closed_len > FILE_HEADER_BYTES
                || wal::Reader::new(&later.file, later.number, 0)?
                    .was_synced_past(FILE_HEADER_BYTES)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the directory still has these logs, with what has been read of them.
    pub(crate) fn logs_are_in_place(&self, dir: &OpenDir) -> Result<bool> {
        for log in &self.logs {
            let name = FileName { number: log.number, kind: FileKind::Log };
            if !dir.holds(name, &log.file, log.last)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether this has read every commit that `earlier` has, and not others in their place.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        self.last.ts >= earlier.last.ts && self.lineage.continues(&earlier.lineage, earlier.last.ts)
    }

    /// Whether a log ends in the one byte that is left of commits that were taken back. That was not
    /// synced, so a power cut may bring them back.
    pub(crate) fn has_a_retraction(&self) -> bool {
        self.logs.iter().any(|log| log.searched_size == Some(log.offset + 1))
    }

    /// Whether there is one log, just as it was closed, and no hard-linked copy of the database
    /// shares it.
    pub(crate) fn ends_cleanly(&self) -> Result<bool> {
        let [only] = &self.logs[..] else { return Ok(false) };
        let file = only.file.status()?;
        Ok(only.offset == only.closed_len && file.size == only.closed_len && file.links == 1)
    }

    fn check_nothing_durable_is_missing(&self) -> Result<()> {
        if self.last.ts < self.durable_ts {
            Err(self.damage_at_end("the log ends before a pinned commit"))
        } else {
            Ok(())
        }
    }

    fn damage_at_end(&self, reason: &'static str) -> Error {
        match self.logs.get(self.current) {
            Some(log) => {
                Error::corruption(log.file.path(), log.offset.max(FILE_HEADER_BYTES), reason)
            }
            None => Error::corruption(crate::fs::MANIFEST.as_ref(), 0, reason),
        }
    }
}
