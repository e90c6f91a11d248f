//! Turning sorted versions into tables.

use std::sync::Arc;

use super::block_builder::BlockBuilder;
use super::index::TsRange;
use super::output::{Draft, DraftBlock, Output};
use super::sink::{Finishing, Sink};
use super::summary::Summary;
use super::{Role, Table, TableMeta, Tables};
use crate::base::entry::{Content, Entry, Kind};
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId};
use crate::fs::FileKind;
use crate::util::filter::HashedKey;

const BLOCKS_PER_SEGMENT: usize = 64;
/// Large values end a segment early, since it is put together in memory.
const MOST_SEGMENT_BYTES: usize = 1 << 20;

/// Writes one table. Dropped unfinished, it leaves nothing behind.
pub(crate) struct TableWriter {
    sink: Sink,
    meta: TableMeta,
    block_bytes: usize,
    segment_bytes: usize,
    block: BlockBuilder,
    block_times: TsRange,
    block_summary: Summary,
    draft: Draft,
    /// Becomes [`TableMeta::newest`].
    newest: [u64; 2],
}

impl TableWriter {
    pub(crate) fn create(tables: &Tables, role: Role, keyspace: KeyspaceId) -> Result<Self> {
        Ok(Self::new(tables, role, keyspace, Sink::Here(numbered_output(tables)?)))
    }

    /// A table outside the database, which lasts until it is dropped.
    pub(crate) fn temporary(tables: &Tables) -> Result<Self> {
        let file = tables.dir.create_temporary()?;
        let output = Output::new(file.clone(), file.handle()?, false, tables.cache.clone());
        Ok(Self::new(tables, Role::Data, DEFAULT_ID, Sink::Here(output)))
    }

    fn new(tables: &Tables, role: Role, keyspace: KeyspaceId, sink: Sink) -> Self {
        Self {
            sink,
            meta: TableMeta { role, keyspace, ..TableMeta::default() },
            block_bytes: tables.block_bytes,
            segment_bytes: MOST_SEGMENT_BYTES,
            block: BlockBuilder::default(),
            block_times: TsRange::EMPTY,
            block_summary: Summary::default(),
            draft: Draft::default(),
            newest: [0; 2],
        }
    }

    /// Versions must come in order.
    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        if self.meta.versions == 0 {
            self.meta.first = entry.key.to_vec();
        }
        self.meta.versions += 1;
        self.block_times.include(entry.ts);
        if entry.kind != Kind::Put {
            self.block_summary.include(entry);
        }
        let is_new_key = self.block.add(entry) || self.meta.versions == 1;
        self.newest[usize::from(entry.kind.is_tombstone())] += u64::from(is_new_key);
        // A key whose versions run on into a new segment goes into that one's filter too.
        if is_new_key || self.draft.hashes.is_empty() {
            self.draft.hashes.push(HashedKey::new(entry.key).hash);
        }
        if self.block.size() >= self.block_bytes {
            self.end_block();
            if self.draft.blocks.len() == BLOCKS_PER_SEGMENT
                || self.draft.content.len() >= self.segment_bytes
            {
                self.sink.write_segment(&mut self.draft)?;
            }
        }
        Ok(())
    }

    /// Makes the table durable, apart from its name. There is none if nothing was added.
    pub(crate) fn finish(self) -> Result<Option<Arc<Table>>> {
        (self.meta.versions > 0).then(|| self.start_finishing()?.wait()).transpose()
    }

    fn start_finishing(mut self) -> Result<Finishing> {
        if self.block.size() > 0 {
            self.end_block();
        }
        if !self.draft.blocks.is_empty() {
            self.sink.write_segment(&mut self.draft)?;
        }
        self.sink.finish(TableMeta {
            last: self.block.last_key,
            newest: Some(self.newest.into()),
            ..self.meta
        })
    }

    fn end_block(&mut self) {
        let Draft { content, last_keys, blocks, .. } = &mut self.draft;
        self.block.finish(content);
        last_keys.extend_from_slice(&self.block.last_key);
        let times = std::mem::replace(&mut self.block_times, TsRange::EMPTY);
        blocks.push(DraftBlock {
            ends: (content.len(), last_keys.len()),
            last_ts: self.block.last_ts,
            times,
            summary: std::mem::take(&mut self.block_summary),
        });
    }
}

fn numbered_output(tables: &Tables) -> Result<Output> {
    let (file, handle) = tables.dir.create_numbered(FileKind::Table)?;
    Ok(Output::new(file, Arc::new(handle), true, tables.cache.clone()))
}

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
    /// Whether to compress and write on a second thread.
    pub use_thread: bool,
    current: Option<TableWriter>,
    /// The table before, whose sync a helper may still be waiting for.
    finishing: Option<Finishing>,
    finished: Vec<Arc<Table>>,
}

impl RunWriter {
    pub(crate) fn new(tables: Tables, keyspace: KeyspaceId, table_bytes: u64) -> Self {
        Self {
            tables,
            keyspace,
            table_bytes,
            swept_ts: 0,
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

    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        match &mut self.current {
            Some(table)
                if table.sink.size() < self.table_bytes || table.block.last_key == entry.key =>
            {
                table.add(entry)
            }
            _ => self.next_table()?.add(entry),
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
        if deadline.is_none() {
            return self.add(Entry { key, ts, kind, value: payload });
        }
        let mut value = Vec::with_capacity(content.len());
        content.encode(&mut value);
        self.add(Entry { key, ts, kind, value: &value })
    }

    /// Finishes the table that is under way. Only later keys may follow.
    pub(crate) fn pause(&mut self) -> Result<()> {
        self.end_table()?;
        self.finished.extend(self.finishing.take().map(Finishing::wait).transpose()?);
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Vec<Arc<Table>>> {
        self.pause().map(|()| self.finished)
    }

    #[cold]
    fn next_table(&mut self) -> Result<&mut TableWriter> {
        self.end_table()?;
        let output = numbered_output(&self.tables)?;
        // A helper reports the size late, which only a large table can overlook.
        let sink = if self.use_thread && self.table_bytes >= 16 * MOST_SEGMENT_BYTES as u64 {
            Sink::beside(output)?
        } else {
            Sink::Here(output)
        };
        let mut table = TableWriter::new(&self.tables, Role::Data, self.keyspace, sink);
        table.meta.swept_ts = self.swept_ts;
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
