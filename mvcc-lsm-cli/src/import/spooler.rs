//! Checking rows, and gathering them into the commits of a spool.

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::time::SystemTime;

use mini_mvcc_lsm::{
    KeyRange, MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_MESSAGE_BYTES, MAX_VALUE_BYTES, Timestamp,
};

use super::record::Record;
use super::repeats::Repeats;
use super::sorter::{BUFFER_BYTES, Sorter, rewound};
use super::spool::{RangeDelete, Spool, Stamp, key_range, write_commit_start};
use super::targets::{Target, Targets};
use super::unique::UniqueColumns;
use crate::failure::{Failure, Result};
use crate::input::{MemoryCheck, check_size};
use crate::interrupt;
use crate::text::quoted;

/// What a write counts towards a batch's limit on top of its bytes.
const WRITE_OVERHEAD: usize = 8;

pub struct Spooler<'a> {
    prefix: &'a [u8],
    replace: bool,
    file: BufWriter<File>,
    targets: Targets<'a>,
    has_header: bool,
    knows_keyspaces: bool,
    first: Option<Stamp>,
    first_time: Option<SystemTime>,
    open: Option<OpenCommit>,
    sorter: Sorter,
    rows: u64,
    has_range_deletes: bool,
    repeats: Repeats,
    /// The columns that could be the key, where the user has chosen one.
    pub unique: Option<UniqueColumns>,
    /// Whether `--skip` can start the file at any row.
    pub can_skip_lines: bool,
    pub notes: Vec<String>,
}

struct OpenCommit {
    stamp: Stamp,
    message: Option<String>,
    /// In the order of the input, each with the number of writes before it.
    ranges: Vec<(u64, RangeDelete)>,
    bytes: usize,
    memory: MemoryCheck,
}

impl<'a> Spooler<'a> {
    pub fn new(keyspace: Option<&'a str>, prefix: &'a [u8], replace: bool) -> Result<Self> {
        Ok(Self {
            prefix,
            replace,
            file: BufWriter::with_capacity(
                BUFFER_BYTES,
                tempfile::tempfile().map_err(Failure::temporary_file)?,
            ),
            targets: Targets::new(keyspace),
            has_header: false,
            knows_keyspaces: false,
            first: None,
            first_time: None,
            open: None,
            sorter: Sorter::default(),
            rows: 0,
            has_range_deletes: false,
            repeats: Repeats::default(),
            unique: None,
            can_skip_lines: true,
            notes: Vec::new(),
        })
    }

    /// Whether a format row has come, after which rows may name their keyspaces and deadlines.
    pub fn has_header(&self) -> bool {
        self.has_header
    }

    /// Takes a format row with no list of keyspaces. An export has it before its first deadline.
    pub fn accept_header(&mut self) {
        self.has_header = true;
    }

    /// Takes a format row's keyspaces, each with its floor if the file is a history.
    pub fn declare(&mut self, keyspaces: Vec<(String, Option<Timestamp>)>) -> Result {
        if self.open.is_some() || self.knows_keyspaces {
            return Err(Failure::bad_input(
                "a format row with \"keyspaces\" can only come once, before all rows",
            )
            .hint("import each export by itself"));
        }
        (self.has_header, self.knows_keyspaces) = (true, true);
        for (name, floor) in keyspaces {
            let number = self.targets.number(Some(&name))?;
            if let Some(floor @ 1..) = floor {
                self.refuse_in_replace("a history")?;
                self.targets.set_floor(number, floor);
            }
        }
        self.targets.complete();
        Ok(())
    }

    pub fn set_floor(&mut self, line: u64, keyspace: Option<&str>, floor: Timestamp) -> Result {
        if self.open.is_some() {
            return Err(Failure::bad_input("\"oldest_ts\" can only come before all rows"));
        }
        self.refuse_in_replace("a history")?;
        if floor > 0 {
            let number = self.targets.number(keyspace)?;
            self.targets.set_floor(number, floor);
            // The state at the floor is a commit even if it has no rows.
            self.enter(Stamp { line, ts: Some(floor), time: None }, 0, None)?;
        }
        Ok(())
    }

    /// Makes a commit at the stamp's timestamp, even if no row has it.
    pub fn reach(&mut self, stamp: Stamp) -> Result {
        self.refuse_in_replace("a history")?;
        if stamp.ts == Some(0) { Ok(()) } else { self.enter(stamp, 0, None) }
    }

    pub fn write(
        &mut self,
        stamp: Stamp,
        keyspace: Option<&str>,
        key: Vec<u8>,
        value: Option<Vec<u8>>,
        expires: Option<SystemTime>,
    ) -> Result {
        let keyspace = self.targets.number(keyspace)?;
        let key = self.prefixed(key)?;
        let value_len = value.as_ref().map_or(0, Vec::len);
        check_size("value", value_len, MAX_VALUE_BYTES)?;
        self.enter(stamp, key.len() + value_len, None)?;
        let order = self.rows;
        self.rows += 1;
        self.sorter
            .add(Record { keyspace, key, order, line: stamp.line, value, expires })
            .map_err(Failure::temporary_file)
    }

    /// `None` is an open end.
    pub fn delete_range(
        &mut self,
        stamp: Stamp,
        keyspace: Option<&str>,
        start: Option<Vec<u8>>,
        end: Option<Vec<u8>>,
    ) -> Result {
        self.refuse_in_replace("a range delete")?;
        let start = self.prefixed(start.unwrap_or_default())?;
        let end = match end {
            // The end of an inclusive range is its last key and a zero, which may pass the limit.
            Some(mut end) if end.last() == Some(&0) => {
                end.pop();
                Some([self.prefixed(end)?, vec![0]].concat())
            }
            Some(end) => Some(self.prefixed(end)?),
            None => KeyRange::prefix(self.prefix).end().map(<[u8]>::to_vec),
        };
        let keyspace = self.targets.number(keyspace)?;
        self.has_range_deletes = true;
        self.enter(
            stamp,
            start.len() + end.as_ref().map_or(0, Vec::len),
            Some((keyspace, key_range(start, end))),
        )
    }

    pub fn finish(mut self) -> Result<Spool> {
        if self.replace && self.rows == 0 {
            return Err(Failure::bad_input(
                "the file has no rows, and --replace would delete every key",
            )
            .hint("if that is what you want, use `mvcc-lsm delete --prefix P`"));
        }
        let last = self.open.as_ref().map(|open| open.stamp);
        self.close_commit()?;
        let targets = self.targets.finish()?;
        last.map(|last| check_floors_are_reached(&targets, last)).transpose()?;
        if let Some(note) = self.repeats.note(self.rows) {
            self.notes.push(note);
            self.notes.extend(self.unique.as_ref().map(UniqueColumns::advice));
        }
        let file = BufReader::with_capacity(
            BUFFER_BYTES,
            rewound(self.file).map_err(Failure::temporary_file)?,
        );
        Ok(Spool {
            file,
            targets,
            knows_keyspaces: self.knows_keyspaces,
            first: self.first,
            first_time: self.first_time,
            rows: self.rows,
            can_skip_lines: self.can_skip_lines,
            has_range_deletes: self.has_range_deletes,
            notes: self.notes,
        })
    }

    fn prefixed(&self, key: Vec<u8>) -> Result<Vec<u8>> {
        check_size("key", self.prefix.len() + key.len(), MAX_KEY_BYTES)?;
        Ok(if self.prefix.is_empty() { key } else { [self.prefix, &key].concat() })
    }

    fn refuse_in_replace(&self, what: &str) -> Result {
        if self.replace {
            Err(Failure::bad_input(format!("--replace takes one state, not {what}")))
        } else {
            Ok(())
        }
    }

    /// Gives a message to the commit of the last row.
    pub fn set_message(&mut self, message: String) -> Result {
        check_size("message", message.len(), MAX_MESSAGE_BYTES)?;
        match &mut self.open {
            Some(open) if open.message.as_ref().is_none_or(|own| *own == message) => {
                open.message = Some(message)
            }
            Some(_) => {
                return Err(Failure::bad_input("two rows of one commit have different messages")
                    .hint("rows with one \"ts\", or with none, make one commit"));
            }
            None => {
                return Err(Failure::bad_input(
                    "the row has a \"message\", but belongs to no commit",
                ));
            }
        }
        Ok(())
    }

    /// Closes the open commit, if a row with this stamp belongs to a later one.
    pub fn close_commit_before(&mut self, stamp: Stamp) -> Result {
        if let Some(OpenCommit { stamp: open, .. }) = &self.open
            && open.ts != stamp.ts
        {
            let (Some(open_ts), Some(ts)) = (open.ts, stamp.ts) else {
                return Err(Failure::bad_input(format!(
                    "only one of this row and line {} has a \"ts\"",
                    open.line
                ))
                .hint("give every row a \"ts\", or none"));
            };
            if ts < open_ts {
                return Err(Failure::bad_input(format!(
                    "timestamp {ts} comes after {open_ts}, but timestamps must rise"
                ))
                .hint("sort the rows by \"ts\""));
            }
            self.refuse_in_replace("several timestamps")?;
            self.close_commit()?;
        }
        Ok(())
    }

    /// Counts a row into the open commit, or into a new one if its timestamp is higher.
    fn enter(&mut self, stamp: Stamp, bytes: usize, range: Option<RangeDelete>) -> Result {
        interrupt::check()?;
        self.close_commit_before(stamp)?;
        let open = self.open.get_or_insert_with(|| OpenCommit {
            stamp,
            message: None,
            ranges: Vec::new(),
            bytes: 0,
            memory: MemoryCheck::new(),
        });
        self.first.get_or_insert(stamp);
        self.first_time = self.first_time.or(stamp.time);
        open.stamp.time = open.stamp.time.max(stamp.time);
        open.ranges.extend(range.map(|range| (self.rows, range)));
        open.bytes += bytes + WRITE_OVERHEAD;
        // Only a batch can hold a range delete.
        if open.ranges.is_empty() {
            Ok(())
        } else {
            check_size("commit with a range delete", open.bytes, MAX_BATCH_BYTES)?;
            open.memory.check("a commit with a range delete", open.bytes)
        }
    }

    fn close_commit(&mut self) -> Result {
        let Some(commit) = self.open.take() else { return Ok(()) };
        write_commit_start(
            &mut self.file,
            commit.stamp,
            commit.message.as_deref(),
            commit.ranges.iter().map(|(_, range)| range),
        )
        .map_err(Failure::temporary_file)?;
        for sorted in self.sorter.drain().map_err(Failure::temporary_file)? {
            interrupt::check()?;
            let (record, is_repeated) = sorted.map_err(Failure::temporary_file)?;
            if is_repeated {
                self.repeats.drop_row(&record);
                continue;
            }
            self.repeats.keep_row(&record, self.targets.name(record.keyspace));
            let mut later_ranges =
                commit.ranges.iter().rev().take_while(|(writes, _)| *writes > record.order);
            if !later_ranges.any(|(_, (keyspace, range))| {
                *keyspace == record.keyspace && range.contains(&record.key)
            }) {
                record.write(&mut self.file).map_err(Failure::temporary_file)?;
            }
        }
        Record::write_end(&mut self.file).map_err(Failure::temporary_file)
    }
}

/// A history that stops below a keyspace's floor lacks that keyspace, which would pass for empty.
fn check_floors_are_reached(targets: &[Target], last: Stamp) -> Result {
    let Some(Target { name, floor }) =
        targets.iter().find(|target| target.floor > last.ts.unwrap_or(0))
    else {
        return Ok(());
    };
    Err(Failure::bad_input(format!(
        "the history of keyspace {} starts at timestamp {floor}, but the rows end before that",
        quoted(name)
    ))
    .hint("the file seems to be cut short; export it again"))
}
