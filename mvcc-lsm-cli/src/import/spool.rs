//! The checked input, as a temporary file of commits whose keys are sorted and distinct.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Bound;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mini_mvcc_lsm::{KeyRange, MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES, Timestamp};

use super::record::{Record, read_bytes, read_number, write_bytes, write_number};
use super::sorter::{BUFFER_BYTES, Sorter, rewound};
use crate::failure::{Failure, Result};
use crate::input::MemoryCheck;
use crate::interrupt;
use crate::text::{counted, grouped, quoted};

/// What a write counts towards a batch's limit on top of its bytes.
const WRITE_OVERHEAD: usize = 8;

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

pub struct Spool {
    file: BufReader<File>,
    /// The timestamp below which the history had been collected.
    pub floor: Option<Timestamp>,
    /// The first time that any row gives.
    pub first_time: Option<SystemTime>,
    pub rows: u64,
    pub has_range_deletes: bool,
    pub notes: Vec<String>,
}

impl Spool {
    /// The next commit's first row and its range deletes. Its records must be read before the next.
    pub fn next_commit(&mut self) -> Result<Option<(Stamp, Vec<KeyRange>)>> {
        let ended = self.file.fill_buf().map_err(Failure::temporary_file)?.is_empty();
        (!ended).then(|| read_header(&mut self.file)).transpose().map_err(Failure::temporary_file)
    }

    pub fn next_record(&mut self) -> Result<Option<Record>> {
        Record::read(&mut self.file).map_err(Failure::temporary_file)
    }
}

/// Gathers rows into commits.
pub struct Spooler<'a> {
    prefix: &'a [u8],
    replace: bool,
    file: BufWriter<File>,
    floor: Option<Timestamp>,
    first_time: Option<SystemTime>,
    open: Option<OpenCommit>,
    sorter: Sorter,
    rows: u64,
    has_range_deletes: bool,
    repeats: u64,
    first_repeat: Option<String>,
    pub notes: Vec<String>,
}

struct OpenCommit {
    stamp: Stamp,
    /// With their lines, in the order of the input.
    ranges: Vec<(u64, KeyRange)>,
    bytes: usize,
    memory: MemoryCheck,
}

impl<'a> Spooler<'a> {
    pub fn new(prefix: &'a [u8], replace: bool) -> Result<Self> {
        Ok(Self {
            prefix,
            replace,
            file: BufWriter::with_capacity(
                BUFFER_BYTES,
                tempfile::tempfile().map_err(Failure::temporary_file)?,
            ),
            floor: None,
            first_time: None,
            open: None,
            sorter: Sorter::default(),
            rows: 0,
            has_range_deletes: false,
            repeats: 0,
            first_repeat: None,
            notes: Vec::new(),
        })
    }

    pub fn set_floor(&mut self, line: u64, floor: Timestamp) -> Result {
        if self.open.is_some() {
            return Err(Failure::bad_input("\"oldest_ts\" can only come before all rows"));
        }
        self.refuse_in_replace("a history")?;
        if floor > 0 {
            self.floor = Some(floor);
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

    pub fn write(&mut self, stamp: Stamp, key: Vec<u8>, value: Option<Vec<u8>>) -> Result {
        let key = self.prefixed(key)?;
        let value_len = value.as_ref().map_or(0, Vec::len);
        check_size("value", value_len, MAX_VALUE_BYTES)?;
        self.enter(stamp, key.len() + value_len, None)?;
        self.rows += 1;
        self.sorter.add(Record { key, line: stamp.line, value }).map_err(Failure::temporary_file)
    }

    /// `None` is an open end.
    pub fn delete_range(
        &mut self,
        stamp: Stamp,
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
        self.has_range_deletes = true;
        self.enter(
            stamp,
            start.len() + end.as_ref().map_or(0, Vec::len),
            Some(key_range(start, end)),
        )
    }

    pub fn finish(mut self) -> Result<Spool> {
        if self.replace && self.rows == 0 {
            return Err(Failure::bad_input(
                "the file has no rows, and --replace would delete every key",
            )
            .hint("if that is what you want, use `mvcc-lsm delete --prefix P`"));
        }
        self.close_commit()?;
        if let Some(first) = self.first_repeat {
            self.notes.push(match self.repeats {
                1 => format!("a key is repeated in one commit and keeps its last value: {first}"),
                repeats => format!(
                    "{} are repeated in one commit and keep their last values, such as {first}",
                    counted(repeats, "key")
                ),
            });
        }
        let file = BufReader::with_capacity(
            BUFFER_BYTES,
            rewound(self.file).map_err(Failure::temporary_file)?,
        );
        Ok(Spool {
            file,
            floor: self.floor,
            first_time: self.first_time,
            rows: self.rows,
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

    /// Counts a row into the open commit, or into a new one if its timestamp is higher.
    fn enter(&mut self, stamp: Stamp, bytes: usize, range: Option<KeyRange>) -> Result {
        interrupt::check()?;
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
        let open = self.open.get_or_insert_with(|| OpenCommit {
            stamp,
            ranges: Vec::new(),
            bytes: 0,
            memory: MemoryCheck::new(),
        });
        self.first_time = self.first_time.or(stamp.time);
        open.stamp.time = open.stamp.time.max(stamp.time);
        open.ranges.extend(range.map(|range| (stamp.line, range)));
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
        write_header(&mut self.file, &commit).map_err(Failure::temporary_file)?;
        let mut records = self.sorter.drain().map_err(Failure::temporary_file)?.peekable();
        let mut first_line = None;
        while let Some(record) = records.next().transpose().map_err(Failure::temporary_file)? {
            interrupt::check()?;
            if matches!(records.peek(), Some(Ok(next)) if next.key == record.key) {
                first_line.get_or_insert(record.line);
                continue;
            }
            if let Some(first) = first_line.take() {
                self.repeats += 1;
                self.first_repeat.get_or_insert_with(|| {
                    format!("{} on lines {first} and {}", quoted(&record.key), record.line)
                });
            }
            let mut later_ranges =
                commit.ranges.iter().rev().take_while(|(line, _)| *line > record.line);
            if !later_ranges.any(|(_, range)| range.contains(&record.key)) {
                record.write(&mut self.file).map_err(Failure::temporary_file)?;
            }
        }
        Record::write_end(&mut self.file).map_err(Failure::temporary_file)
    }
}

fn check_size(what: &str, size: usize, limit: usize) -> Result {
    if size <= limit {
        return Ok(());
    }
    let (size, limit) = (grouped(size as u64), grouped(limit as u64));
    Err(Failure::other(
        "too_large",
        format!("a {what} of {size} bytes is over the limit of {limit} bytes"),
    ))
}

fn key_range(start: Vec<u8>, end: Option<Vec<u8>>) -> KeyRange {
    (Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded)).into()
}

/// No commit has timestamp 0, and times are shifted by 1, so 0 stands for "not given".
fn write_header(
    file: &mut impl Write,
    OpenCommit { stamp, ranges, .. }: &OpenCommit,
) -> io::Result<()> {
    let millis = stamp.time.map_or(0, |time| {
        time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64 + 1
    });
    [stamp.line, stamp.ts.unwrap_or(0), millis]
        .into_iter()
        .try_for_each(|number| write_number(file, number))?;
    for (_, range) in ranges {
        write_bytes(file, Some(range.start()))?;
        write_bytes(file, range.end())?;
    }
    write_bytes(file, None)
}

fn read_header(file: &mut impl Read) -> io::Result<(Stamp, Vec<KeyRange>)> {
    let (line, ts, millis) = (read_number(file)?, read_number(file)?, read_number(file)?);
    let time = millis.checked_sub(1).map(|millis| UNIX_EPOCH + Duration::from_millis(millis));
    let mut ranges = Vec::new();
    while let Some(start) = read_bytes(file)? {
        ranges.push(key_range(start, read_bytes(file)?));
    }
    Ok((Stamp { line, ts: Some(ts).filter(|&ts| ts > 0), time }, ranges))
}
