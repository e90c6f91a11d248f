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
use crate::value::{Reference, read_id};
use crate::{Db, Error, Options, Result, wal};

/// Stands in errors for bytes that are in no file of a database.
const SCRATCH: &str = "scratch";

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

    /// Runs the compaction that is most due among those that need not wait for another, and says
    /// whether there was one.
    pub fn compact_if_due(&self) -> Result<bool> {
        self.engine.compact_if_due()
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
    while let Some(commit) = reader.next_commit()? {
        for (_, writes) in &commit.writes.parts {
            writes.references().try_for_each(|reference| reference.map(drop))?;
        }
        commits += 1;
    }
    Ok(commits)
}

/// Parses `bytes` as a table, reads it in every way, and counts its versions. It follows no reference.
pub fn read_table(bytes: &[u8]) -> Result<usize> {
    let table = scratch_table(bytes)?;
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
    let damage = table.walk(|entry, _| {
        Reference::of(entry)?.iter().try_for_each(|it| table.values.require(it).map(drop))
    })?;
    damage.into_iter().next().map_or(Ok(versions), |damage| Err(damage.cause))
}

/// Parses `input` as references and then their value file, reads each value in every way, and counts
/// them. Each reference follows its length in one byte, and a length of 0 ends them.
pub fn read_values(mut input: &[u8]) -> Result<usize> {
    let mut references = Vec::new();
    while let Some(reference) = input
        .split_off_first()
        .filter(|&&len| len > 0)
        .and_then(|&len| input.split_off(..len.into()))
    {
        references
            .push(Reference::decode(reference).map_err(|error| error.at(SCRATCH.as_ref(), 0))?);
    }
    let file = scratch_tables()?.values.get(1);
    file.stored.keep_open(Arc::new(scratch_file(input)?));
    read_id(&*file.handle()?)?;
    for reference in &references {
        file.read(reference, false)?;
        file.check(reference)?;
    }
    Ok(references.len())
}

/// The input of [`read_values`] for the value file with this number, as far as `tables` refer to it.
pub fn value_input<'a>(
    file: &[u8],
    number: u64,
    tables: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Vec<u8>> {
    let mut input = Vec::new();
    for table in tables {
        scratch_table(table)?.walk(|entry, _| {
            if let Some(reference) = Reference::of(entry)?.filter(|it| it.file == number) {
                let encoded = reference.encode();
                input.push(encoded.len() as u8);
                input.extend(encoded);
            }
            Ok(())
        })?;
    }
    Ok([&input, &[0][..], file].concat())
}

/// Parses `bytes` as a manifest, and again as a reader that already has it. Counts the files that it names.
/// No listing is there, so naming one is damage.
pub fn read_manifest(bytes: &[u8]) -> Result<usize> {
    let tables = scratch_tables()?;
    let decode =
        |previous| Manifest::decode(bytes, &tables, previous).map_err(Error::when_nothing_moved);
    let first = decode(None)?;
    Ok(decode(Some(&first))?.files().count())
}

fn scratch_table(bytes: &[u8]) -> Result<Arc<Table>> {
    let tables = scratch_tables()?;
    Table::from_file(tables.dir.adopt_temporary(scratch_file(bytes)?), &tables)
}

fn scratch_tables() -> Result<Tables> {
    let dir = OpenDir::open(Arc::new(OsFs), &std::env::temp_dir())?;
    Ok(Tables::new(dir, &Config { cache_bytes: 0, ..Config::default() }, true))
}

fn scratch_file(bytes: &[u8]) -> Result<Handle> {
    let path = Path::new(SCRATCH);
    let write = || -> io::Result<std::fs::File> {
        let mut file = tempfile::tempfile()?;
        file.write_all(bytes)?;
        Ok(file)
    };
    Ok(Handle::new(Box::new(write().context("write", path)?), path.to_owned()))
}
