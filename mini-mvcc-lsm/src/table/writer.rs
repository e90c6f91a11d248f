//! Writing tables.

use std::sync::Arc;

use super::block_builder::BlockBuilder;
use super::frame::{Extent, FrameEncoder};
use super::index::{Index, Segment, TsRange};
use super::root::{MAGIC, Root};
use super::{Role, Table, TableMeta, Tables};
use crate::error::Result;
use crate::filter::{Filter, HashedKey};
use crate::fs::{FileKind, Handle, StoredFile};
use crate::key::{Entry, Timestamp};

const BLOCKS_PER_SEGMENT: usize = 64;
const WRITE_BUFFER_BYTES: usize = 256 << 10;

/// Writes one table. Dropped unfinished, it leaves nothing behind.
pub(crate) struct TableWriter {
    tables: Tables,
    output: Output,
    meta: TableMeta,
    block: BlockBuilder,
    block_times: TsRange,
    /// The index and the key hashes of the segment in the making.
    block_index: Vec<u8>,
    hashes: Vec<u64>,
    blocks: usize,
    segment_times: TsRange,
    segment_index: Vec<u8>,
    table_times: TsRange,
}

impl TableWriter {
    pub(crate) fn create(tables: &Tables, role: Role) -> Result<Self> {
        let (file, handle) = tables.dir.create_numbered(FileKind::Table)?;
        Ok(Self::new(tables, role, Output::new(file, Arc::new(handle), true)))
    }

    /// A table outside the database, which lasts until it is dropped.
    pub(crate) fn temporary(tables: &Tables) -> Result<Self> {
        let file = tables.dir.create_temporary()?;
        let handle = file.handle()?;
        Ok(Self::new(tables, Role::Data, Output::new(file, handle, false)))
    }

    fn new(tables: &Tables, role: Role, output: Output) -> Self {
        Self {
            tables: tables.clone(),
            output,
            meta: TableMeta { role, ..TableMeta::default() },
            block: BlockBuilder::default(),
            block_times: TsRange::EMPTY,
            block_index: Vec::new(),
            hashes: Vec::new(),
            blocks: 0,
            segment_times: TsRange::EMPTY,
            segment_index: Vec::new(),
            table_times: TsRange::EMPTY,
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
        // A key whose versions run on into a new segment goes into that one's filter too.
        if self.block.add(entry) || self.hashes.is_empty() {
            self.hashes.push(HashedKey::new(entry.key).hash);
        }
        if self.block.size() >= self.tables.block_bytes { self.end_block() } else { Ok(()) }
    }

    /// Makes the table durable, apart from its name. There is none if nothing was added.
    pub(crate) fn finish(mut self) -> Result<Option<Arc<Table>>> {
        if self.meta.versions == 0 {
            return Ok(None);
        }
        if self.block.size() > 0 {
            self.end_block()?;
        }
        if self.blocks > 0 {
            self.end_segment()?;
        }
        let TsRange { min: min_ts, max: max_ts } = self.table_times;
        let meta = TableMeta { last: self.block.last_key, min_ts, max_ts, ..self.meta };
        let root = self.output.frame(|out| Root::encode(out, &meta, &self.segment_index))?;
        Root::encode_footer(&mut self.output.buffer, root);
        self.output.write()?;
        if self.output.durable {
            self.output.handle.sync()?;
        }
        Ok(Some(Table::new(
            self.output.file,
            TableMeta { size: self.output.written, ..meta },
            &self.tables.cache,
        )))
    }

    fn end_block(&mut self) -> Result<()> {
        let extent = self.output.frame(|out| self.block.finish(out))?;
        let times = std::mem::replace(&mut self.block_times, TsRange::EMPTY);
        Index::encode_slot(
            &mut self.block_index,
            (&self.block.last_key, self.block.last_ts),
            extent,
            times,
        );
        [times.min, times.max].into_iter().for_each(|ts| self.segment_times.include(ts));
        self.blocks += 1;
        if self.blocks == BLOCKS_PER_SEGMENT { self.end_segment() } else { Ok(()) }
    }

    fn end_segment(&mut self) -> Result<()> {
        let extent = self
            .output
            .frame(|out| Segment::encode(out, &self.block_index, &Filter::new(&self.hashes)))?;
        let times = std::mem::replace(&mut self.segment_times, TsRange::EMPTY);
        Index::encode_slot(
            &mut self.segment_index,
            (&self.block.last_key, self.block.last_ts),
            extent,
            times,
        );
        [times.min, times.max].into_iter().for_each(|ts| self.table_times.include(ts));
        self.block_index.clear();
        self.hashes.clear();
        self.blocks = 0;
        Ok(())
    }
}

/// Frames on their way into a file.
struct Output {
    file: Arc<StoredFile>,
    handle: Arc<Handle>,
    durable: bool,
    encoder: FrameEncoder,
    content: Vec<u8>,
    buffer: Vec<u8>,
    written: u64,
}

impl Output {
    fn new(file: Arc<StoredFile>, handle: Arc<Handle>, durable: bool) -> Self {
        Self {
            file,
            handle,
            durable,
            encoder: FrameEncoder::default(),
            content: Vec::new(),
            buffer: MAGIC.to_vec(),
            written: 0,
        }
    }

    fn size(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    fn frame(&mut self, content: impl FnOnce(&mut Vec<u8>)) -> Result<Extent> {
        self.content.clear();
        content(&mut self.content);
        let offset = self.size();
        self.encoder.encode(&self.content, &mut self.buffer);
        let extent = Extent { offset, len: (self.size() - offset) as u32 };
        if self.buffer.len() >= WRITE_BUFFER_BYTES {
            self.write()?;
        }
        Ok(extent)
    }

    fn write(&mut self) -> Result<()> {
        self.handle.write_all(&self.buffer, self.written)?;
        self.written = self.size();
        self.buffer.clear();
        Ok(())
    }
}

/// Writes sorted versions as a run of tables.
///
/// All versions of a key go into the same table. Compaction moves whole tables, so it can then never
/// leave an older version of a key above a newer one.
pub(crate) struct RunWriter {
    tables: Tables,
    table_bytes: u64,
    /// Becomes each table's [`TableMeta::swept_ts`].
    pub swept_ts: Timestamp,
    current: Option<TableWriter>,
    finished: Vec<Arc<Table>>,
}

impl RunWriter {
    pub(crate) fn new(tables: Tables, table_bytes: u64) -> Self {
        Self { tables, table_bytes, swept_ts: 0, current: None, finished: Vec::new() }
    }

    #[inline]
    pub(crate) fn last_key(&self) -> Option<&[u8]> {
        self.current.as_ref().map(|table| &table.block.last_key[..])
    }

    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        match &mut self.current {
            Some(table)
                if table.output.size() < self.table_bytes || table.block.last_key == entry.key =>
            {
                table.add(entry)
            }
            _ => self.next_table()?.add(entry),
        }
    }

    pub(crate) fn finish(mut self) -> Result<Vec<Arc<Table>>> {
        self.end_table()?;
        Ok(self.finished)
    }

    #[cold]
    fn next_table(&mut self) -> Result<&mut TableWriter> {
        self.end_table()?;
        let mut table = TableWriter::create(&self.tables, Role::Data)?;
        table.meta.swept_ts = self.swept_ts;
        Ok(self.current.insert(table))
    }

    fn end_table(&mut self) -> Result<()> {
        if let Some(table) = self.current.take() {
            self.finished.extend(table.finish()?);
        }
        Ok(())
    }
}
