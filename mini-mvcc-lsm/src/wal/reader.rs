//! Reading a log, and telling a torn tail from damage.
//!
//! Pages that were never synced may reach the disk in any order, so a bad record with good ones
//! after it proves nothing. It is damage only if a later record says that the log had been synced
//! past it.

use std::path::PathBuf;

use super::record::{
    Commit, FILE_HEADER_BYTES, Intact, RECORD_HEADER_BYTES, check_file_header, decode_header,
};
use crate::base::error::{Error, Result};
use crate::fs::{Handle, StoredFile};

pub(crate) struct Reader {
    path: PathBuf,
    log: u64,
    /// The file from `base` on.
    bytes: Vec<u8>,
    base: u64,
    at: usize,
}

impl Reader {
    /// Reads what the log holds now, from the record at `offset`, or from the first if that is 0.
    pub(crate) fn new(file: &Handle, log: u64, offset: u64) -> Result<Self> {
        if offset == 0 {
            let mut header = [0; FILE_HEADER_BYTES as usize];
            file.read_exact(&mut header, 0)?;
            check_file_header(&header, log).map_err(|error| error.at(file.path(), 0))?;
        }
        let base = offset.max(FILE_HEADER_BYTES);
        Ok(Self { path: file.path().to_owned(), log, bytes: file.read_to_end(base)?, base, at: 0 })
    }

    /// Reads only the records that follow each other from `offset` on, and not the zeros after them.
    /// It cannot tell damage from the end of the log.
    pub(crate) fn up_to_last_record(
        file: &Handle,
        log: u64,
        offset: u64,
        size: u64,
    ) -> Result<Self> {
        let (mut end, mut header) = (offset, [0; RECORD_HEADER_BYTES]);
        while end < size
            && file.read_up_to(&mut header, end)? == header.len()
            && let Some((len, ..)) = decode_header(&header, (log, end))
            && let next = end + header.len() as u64 + u64::from(len)
            && next <= size
        {
            end = next;
        }
        let bytes = file.read_range(offset..end)?;
        Ok(Self { path: file.path().to_owned(), log, bytes, base: offset, at: 0 })
    }

    /// Where the next record starts.
    pub(crate) fn offset(&self) -> u64 {
        self.base + self.at as u64
    }

    /// The next commit, or `None` at the end of the log or at a torn tail.
    pub(crate) fn next_commit(&mut self) -> Result<Option<Commit>> {
        while let Some(record) = self.intact_at(self.at) {
            let commit = record
                .decode(self.offset())
                .map_err(|error| error.at(&self.path, self.offset()))?;
            self.at += record.len();
            if commit.is_some() {
                return Ok(commit);
            }
        }
        if self.was_synced_past(self.offset()) {
            return Err(Error::corruption(
                &self.path,
                self.offset(),
                "a record that had been synced is unreadable",
            ));
        }
        Ok(None)
    }

    /// Whether any record still ahead says that the log had been synced past `offset`.
    pub(crate) fn was_synced_past(&self, offset: u64) -> bool {
        self.intact_from(self.at).any(|(_, record)| record.synced > offset)
    }

    /// The error for a log that has ended short of the length that it was closed with.
    pub(crate) fn ends_before_its_close(&self) -> Error {
        Error::corruption(&self.path, self.offset(), "a record of a closed log is unreadable")
    }

    /// Moves to the next intact record past the current position, and says whether there is one.
    fn skip_damage(&mut self) -> bool {
        let next = self.intact_from(self.at + 1).next().map(|(at, _)| at);
        self.at = next.unwrap_or(self.bytes.len());
        next.is_some()
    }

    fn intact_at(&self, at: usize) -> Option<Intact<'_>> {
        Intact::find(&self.bytes[at..], (self.log, self.base + at as u64))
    }

    fn intact_from(&self, mut at: usize) -> impl Iterator<Item = (usize, Intact<'_>)> {
        std::iter::from_fn(move || {
            let (found, record) =
                (at..self.bytes.len()).find_map(|at| Some((at, self.intact_at(at)?)))?;
            at = found + record.len();
            Some((found, record))
        })
    }
}

/// Visits every intact commit of a log that was closed at `closed_len`, going on past damage, and
/// lists the damage. What may be just a torn tail is damage only if `distrust_tail`.
pub(crate) fn walk(
    file: &StoredFile,
    closed_len: u64,
    distrust_tail: bool,
    mut visit: impl FnMut(Commit),
) -> Vec<Error> {
    let (number, mut problems) = (file.name.number, Vec::new());
    let reader = file.open().and_then(|file| {
        Reader::new(&file, number, 0).or_else(|bad_header| {
            problems.push(bad_header);
            Reader::new(&file, number, FILE_HEADER_BYTES)
        })
    });
    let Ok(mut reader) = reader.map_err(|error| problems.push(error)) else { return problems };
    loop {
        match reader.next_commit() {
            Ok(Some(commit)) => visit(commit),
            end => {
                problems.push(match end {
                    Err(error) => error,
                    _ if reader.offset() < closed_len => reader.ends_before_its_close(),
                    _ if distrust_tail
                        && reader.bytes[reader.at..].iter().any(|&byte| byte != 0) =>
                    {
                        Error::corruption(
                            &reader.path,
                            reader.offset(),
                            "a record is torn or damaged",
                        )
                    }
                    _ => return problems,
                });
                if !reader.skip_damage() {
                    return problems;
                }
            }
        }
    }
}
