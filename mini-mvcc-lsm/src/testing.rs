//! Hooks for testing the engine itself. They may change in any release.
//!
//! See also [`Options::fs`], [`Options::clock`], [`Options::manual_background`] and [`Db::step`].

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

pub use crate::base::clock::Clock;
use crate::base::config::Config;
use crate::base::error::IoContext;
use crate::base::source::Source;
pub use crate::fs::{Dir, File, FileId, Fs, LockAttempt, OsFs, Status};
use crate::fs::{Handle, OpenDir};
use crate::manifest::Manifest;
use crate::table::{ReadPlan, Table, TableCursor, Tables};
use crate::util::codec::IGNORE_CHECKSUMS;
use crate::{Db, Options, Result, wal};

impl Options {
    /// Replaces the filesystem.
    pub fn fs(mut self, fs: Arc<dyn Fs>) -> Self {
        self.fs = fs;
        self
    }

    /// Replaces the time of day.
    pub fn clock(mut self, clock: Arc<dyn Clock>) -> Self {
        self.clock = clock;
        self
    }

    /// Changes the size from which values lie in value files. At least 1.
    pub fn large_value_bytes(mut self, bytes: usize) -> Self {
        self.config.large_value_bytes = bytes.max(1);
        self
    }

    /// Makes each level twice the size of the one above, so that a small database has many.
    pub fn narrow_levels(mut self) -> Self {
        self.config.fanout = 2;
        self
    }

    /// Starts no threads, so one thread's file operations are the same on every run. A commit that has
    /// no room left flushes, and all other background work waits for [`Db::step`].
    pub fn manual_background(mut self) -> Self {
        self.config.background_threads = false;
        self
    }
}

impl Db {
    /// Does one piece of the work that the background threads would do. False if there was none.
    pub fn step(&self) -> Result<bool> {
        self.engine.step()
    }
}

/// Runs `read` with every checksum on this thread taken as right, so that damaged bytes reach the
/// parsers behind the checksums.
pub fn ignoring_checksums<T>(read: impl FnOnce() -> T) -> T {
    let before = IGNORE_CHECKSUMS.replace(true);
    let result = read();
    IGNORE_CHECKSUMS.set(before);
    result
}

/// Parses `bytes` as the log with this number, and counts its commits.
pub fn read_wal(bytes: &[u8], number: u64) -> Result<usize> {
    let mut reader = wal::Reader::new(&scratch_file(bytes)?, number, 0)?;
    let mut commits = 0;
    while reader.next_commit()?.is_some() {
        commits += 1;
    }
    Ok(commits)
}

/// Parses `bytes` as a table, reads it in every way, and counts its versions.
pub fn read_table(bytes: &[u8]) -> Result<usize> {
    let tables = scratch_tables()?;
    let table = Table::from_file(tables.dir.adopt_temporary(scratch_file(bytes)?), &tables)?;
    let mut forward = TableCursor::new(table.clone(), ReadPlan::UNCACHED);
    let mut probe = TableCursor::new(table.clone(), ReadPlan::UNCACHED);
    let mut versions = 0;
    forward.seek_first()?;
    while let Some(entry) = forward.entry() {
        probe.seek(entry.position())?;
        probe.seek_before(Some(entry.key))?;
        probe.prev()?;
        table.get(&crate::util::filter::HashedKey::new(entry.key), entry.ts, |_| ())?;
        versions += 1;
        forward.next()?;
    }
    table.check().into_iter().next().map_or(Ok(versions), Err)
}

/// Parses `bytes` as a manifest, and counts the files that it names.
pub fn read_manifest(bytes: &[u8]) -> Result<usize> {
    Ok(Manifest::decode(bytes, &scratch_tables()?, None)?.files().count())
}

fn scratch_tables() -> Result<Tables> {
    let dir = OpenDir::open(Arc::new(OsFs), &std::env::temp_dir())?;
    Ok(Tables::new(dir, &Config { cache_bytes: 0, ..Config::default() }, true))
}

fn scratch_file(bytes: &[u8]) -> Result<Handle> {
    let path = Path::new("scratch");
    let write = || -> io::Result<std::fs::File> {
        let mut file = tempfile::tempfile()?;
        file.write_all(bytes)?;
        Ok(file)
    };
    Ok(Handle::new(Box::new(write().context("write", path)?), path.to_owned()))
}
