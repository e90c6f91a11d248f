//! Turning sorted versions into a run of tables, and the value files for its large values.

use std::sync::Arc;

use super::sink::{Finishing, Sink};
use super::writer::{MOST_SEGMENT_BYTES, numbered_output};
use super::{Role, Table, TableWriter, Tables};
use crate::base::entry::{Content, Entry};
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceId;
use crate::util::codec::Encode;
use crate::value::{Encoded, Reference, ValueFile, ValueWriter};

/// Writes sorted versions as a run of tables.
///
/// All versions of a key go into the same table. Compaction moves whole tables, so it can then never
/// leave an older version of a key above a newer one.
pub(crate) struct RunWriter {
    tables: Tables,
    keyspace: KeyspaceId,
    table_bytes: u64,
    /// Becomes each table's [`TableMeta::swept_ts`].
    pub swept_ts: Timestamp,
    /// Versions above this are indexed by their commit.
    pub horizon: Timestamp,
    /// If it writes history, when the version that is being added was replaced.
    pub until: Option<Timestamp>,
    buffer: Vec<u8>,
    /// Whether to compress and write on a second thread.
    pub use_thread: bool,
    current: Option<TableWriter>,
    /// The table before, whose sync a helper may still be waiting for.
    finishing: Option<Finishing>,
    finished: Vec<Arc<Table>>,
    values: ValueWriter,
    /// Held until the tables hold them. All but the last are finished.
    value_files: Vec<Arc<ValueFile>>,
}

impl RunWriter {
    pub(crate) fn new(tables: Tables, keyspace: KeyspaceId, table_bytes: u64) -> Self {
        Self {
            values: ValueWriter::new(tables.values.clone()),
            value_files: Vec::new(),
            tables,
            keyspace,
            table_bytes,
            swept_ts: 0,
            horizon: Timestamp::MAX,
            until: None,
            buffer: Vec::new(),
            use_thread: false,
            current: None,
            finishing: None,
            finished: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn last_key(&self) -> Option<&[u8]> {
        let finished = || self.finished.last().map(|table| &table.meta.last[..]);
        self.current.as_ref().map(|table| &table.block.last_key[..]).or_else(finished)
    }

    /// A large value goes into a value file. A reference is taken as it is: its file must be durable
    /// that far, in the same directory, and held by the caller until the run is finished.
    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        if entry.value.len() >= self.tables.values.threshold {
            return self.add_content(entry.key, entry.ts, entry.into());
        }
        self.add_as_it_is(entry)
    }

    /// Adds a reference to a copy of its value, which lies in `from`.
    pub(crate) fn add_copy(
        &mut self,
        entry: Entry<'_>,
        from: &ValueFile,
        reference: &Reference,
    ) -> Result<()> {
        let copy = self.values.copy(from, reference)?;
        self.add_reference(entry.key, entry.ts, entry.into(), copy)
    }

    fn add_reference(
        &mut self,
        key: &[u8],
        ts: Timestamp,
        content: Content<'_>,
        (file, reference): (Arc<ValueFile>, Reference),
    ) -> Result<()> {
        if self.value_files.last().is_none_or(|last| last.number() != file.number()) {
            self.finish_value_file()?;
            self.value_files.push(file);
        }
        self.add_content(key, ts, content.referring_to(&reference.encode()))
    }

    fn finish_value_file(&self) -> Result<()> {
        let Some(file) = self.value_files.last() else { return Ok(()) };
        // It may have been found lost by another thread.
        file.finish().and_then(|()| file.persist(file.len()))
    }

    #[inline]
    fn add_as_it_is(&mut self, entry: Entry<'_>) -> Result<()> {
        let Some(until) = self.until else { return self.table_for(entry.key)?.add(entry) };
        let mut value = std::mem::take(&mut self.buffer);
        value.clear();
        value.extend_from_slice(entry.value);
        value.put_u64(until.saturating_sub(entry.ts));
        let table = self.table_for(entry.key)?;
        table.meta.until = table.meta.until.max(until);
        table.add(Entry { value: &value, ..entry })?;
        self.buffer = value;
        Ok(())
    }

    #[inline]
    fn table_for(&mut self, key: &[u8]) -> Result<&mut TableWriter> {
        let fits = |table: &TableWriter| {
            table.sink.size() < self.table_bytes || table.block.last_key == key
        };
        if !self.current.as_ref().is_some_and(fits) {
            self.end_table()?;
        }
        match self.current {
            Some(ref mut table) => Ok(table),
            None => self.next_table(),
        }
    }

    #[inline]
    pub(crate) fn add_content(
        &mut self,
        key: &[u8],
        ts: Timestamp,
        content: Content<'_>,
    ) -> Result<()> {
        let Content { kind, deadline, payload } = content;
        if payload.len() >= self.tables.values.threshold && !kind.is_reference() {
            let written = self.values.append(&Encoded::new(payload))?;
            return self.add_reference(key, ts, content, written);
        }
        if deadline.is_none() {
            return self.add_as_it_is(Entry { key, ts, kind, value: payload });
        }
        let mut value = Vec::with_capacity(content.len());
        content.encode(&mut value);
        self.add_as_it_is(Entry { key, ts, kind, value: &value })
    }

    /// Finishes the table that is under way. Only later keys may follow.
    pub(crate) fn pause(&mut self) -> Result<()> {
        self.end_table()?;
        self.values.seal();
        self.finish_value_file()?;
        self.finished.extend(self.finishing.take().map(Finishing::wait).transpose()?);
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Vec<Arc<Table>>> {
        self.pause().map(|()| self.finished)
    }

    #[cold]
    fn next_table(&mut self) -> Result<&mut TableWriter> {
        let output = numbered_output(&self.tables)?;
        // A helper reports the size late, which only a large table can overlook.
        let sink = if self.use_thread && self.table_bytes >= 16 * MOST_SEGMENT_BYTES as u64 {
            Sink::beside(output)?
        } else {
            Sink::Here(Box::new(output))
        };
        let role = if self.until.is_some() { Role::History } else { Role::Data };
        let mut table = TableWriter::new(&self.tables, role, self.keyspace, sink);
        table.meta.swept_ts = self.swept_ts;
        table.commits.after = self.horizon;
        // A table can only end once a segment has been written.
        table.segment_bytes = (self.table_bytes / 2).min(MOST_SEGMENT_BYTES as u64) as usize;
        Ok(self.current.insert(table))
    }

    fn end_table(&mut self) -> Result<()> {
        if let Some(table) = self.current.take()
            && let Some(before) = self.finishing.replace(table.start_finishing()?)
        {
            self.finished.push(before.wait()?);
        }
        Ok(())
    }
}
