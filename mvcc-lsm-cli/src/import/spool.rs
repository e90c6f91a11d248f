//! The checked input, as a temporary file of commits whose keys are sorted and distinct.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Bound;
use std::time::SystemTime;

use mini_mvcc_lsm::{KeyRange, Timestamp};

use super::record::{
    Record, read_bytes, read_number, read_time, write_bytes, write_number, write_time,
};
use super::targets::Target;
use crate::failure::{Failure, Result};

/// Which commit a row belongs to, and where in the input it is.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub line: u64,
    pub ts: Option<Timestamp>,
    pub time: Option<SystemTime>,
}

impl Stamp {
    pub fn at_line(line: u64) -> Self {
        Self { line, ts: None, time: None }
    }
}

/// What comes before the records of a commit.
pub struct CommitStart {
    pub stamp: Stamp,
    pub message: Option<String>,
    pub ranges: Vec<RangeDelete>,
}

/// The keyspace's number, and the keys.
pub type RangeDelete = (usize, KeyRange);

pub struct Spool {
    pub file: BufReader<File>,
    /// The keyspaces, by the numbers that records and range deletes carry.
    pub targets: Vec<Target>,
    /// Whether a format row has a list of keyspaces.
    pub knows_keyspaces: bool,
    /// That of the first commit.
    pub first: Option<Stamp>,
    /// The first time that any row gives.
    pub first_time: Option<SystemTime>,
    pub rows: u64,
    /// Whether `--skip` can start the file at any row.
    pub can_skip_lines: bool,
    pub has_range_deletes: bool,
    pub notes: Vec<String>,
}

impl Spool {
    /// Those that the import needs. A file with no rows writes nothing, and needs only those that it lists.
    pub fn keyspaces(&self) -> impl Iterator<Item = &str> {
        let targets = self.targets.iter().filter(|_| self.first.is_some() || self.knows_keyspaces);
        targets.map(|target| target.name.as_str())
    }

    /// The start of the next commit. Its records must be read before the next.
    pub fn next_commit(&mut self) -> Result<Option<CommitStart>> {
        let ended = self.file.fill_buf().map_err(Failure::temporary_file)?.is_empty();
        (!ended)
            .then(|| read_commit_start(&mut self.file))
            .transpose()
            .map_err(Failure::temporary_file)
    }

    pub fn next_record(&mut self) -> Result<Option<Record>> {
        Record::read(&mut self.file).map_err(Failure::temporary_file)
    }
}

pub fn key_range(start: Vec<u8>, end: Option<Vec<u8>>) -> KeyRange {
    (Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded)).into()
}

/// No commit has timestamp 0, so that stands for "not given".
pub fn write_commit_start<'a>(
    file: &mut impl Write,
    stamp: Stamp,
    message: Option<&str>,
    ranges: impl Iterator<Item = &'a RangeDelete>,
) -> io::Result<()> {
    write_number(file, stamp.line)?;
    write_number(file, stamp.ts.unwrap_or(0))?;
    write_time(file, stamp.time)?;
    write_bytes(file, message.map(str::as_bytes))?;
    for (keyspace, range) in ranges {
        write_bytes(file, Some(range.start()))?;
        write_number(file, *keyspace as u64)?;
        write_bytes(file, range.end())?;
    }
    write_bytes(file, None)
}

fn read_commit_start(file: &mut impl Read) -> io::Result<CommitStart> {
    let (line, ts, time) = (read_number(file)?, read_number(file)?, read_time(file)?);
    let message = read_bytes(file)?.map(String::from_utf8).transpose().map_err(io::Error::other)?;
    let mut ranges = Vec::new();
    while let Some(start) = read_bytes(file)? {
        ranges.push((read_number(file)? as usize, key_range(start, read_bytes(file)?)));
    }
    Ok(CommitStart {
        stamp: Stamp { line, ts: Some(ts).filter(|&ts| ts > 0), time },
        message,
        ranges,
    })
}
