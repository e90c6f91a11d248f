//! The half of writing a table that compresses, indexes and does the I/O, one segment at a time.

use std::sync::Arc;

use super::commit_index::{CommitIndex, Commits};
use super::frame::{Extent, FrameEncoder};
use super::index::{Index, Segment, TsRange};
use super::root::{MAGIC, Root};
use super::summary::Summary;
use super::{Table, TableMeta, Tables};
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::fs::{Handle, StoredFile};
use crate::util::filter::Filter;

const WRITE_BUFFER_BYTES: usize = 256 << 10;

/// The blocks of one segment, not yet compressed.
#[derive(Default)]
pub(super) struct Draft {
    pub content: Vec<u8>,
    pub last_keys: Vec<u8>,
    pub blocks: Vec<DraftBlock>,
    pub hashes: Vec<u64>,
}

pub(super) struct DraftBlock {
    /// Where it ends in `content`, and its last key in `last_keys`.
    pub ends: (usize, usize),
    pub last_ts: Timestamp,
    pub times: TsRange,
    pub summary: Summary,
}

pub(super) struct Output {
    file: Arc<StoredFile>,
    handle: Arc<Handle>,
    durable: bool,
    tables: Tables,
    encoder: FrameEncoder,
    buffer: Vec<u8>,
    written: u64,
    segment_index: Vec<u8>,
    segment_summaries: Vec<Summary>,
    times: TsRange,
    digest: crc32fast::Hasher,
}

impl Output {
    pub(super) fn new(
        file: Arc<StoredFile>,
        handle: Arc<Handle>,
        durable: bool,
        tables: Tables,
    ) -> Self {
        let (encoder, segment_index, segment_summaries) = Default::default();
        Self {
            file,
            handle,
            durable,
            tables,
            encoder,
            buffer: MAGIC.to_vec(),
            written: 0,
            segment_index,
            segment_summaries,
            times: TsRange::EMPTY,
            digest: crc32fast::Hasher::new(),
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    /// Writes a segment, and empties the draft for the next.
    pub(super) fn write_segment(&mut self, draft: &mut Draft) -> Result<()> {
        let (mut index, mut times, mut starts, mut last) =
            (Vec::new(), TsRange::EMPTY, (0, 0), (&[][..], 0));
        for block in &draft.blocks {
            let extent = self.frame(&draft.content[starts.0..block.ends.0])?;
            last = (&draft.last_keys[starts.1..block.ends.1], block.last_ts);
            Index::encode_slot(&mut index, last, extent, block.times);
            times.cover(block.times);
            starts = block.ends;
        }
        let summaries: Vec<_> = draft.blocks.iter().map(|block| block.summary).collect();
        self.segment_summaries.push(Summary::sum(&summaries));
        let extent =
            self.frame(&Segment::encode(&index, &summaries, &Filter::new(&draft.hashes)))?;
        Index::encode_slot(&mut self.segment_index, last, extent, times);
        self.times.cover(times);
        draft.content.clear();
        draft.last_keys.clear();
        draft.blocks.clear();
        draft.hashes.clear();
        Ok(())
    }

    pub(super) fn finish(mut self, meta: TableMeta, commits: Commits) -> Result<Arc<Table>> {
        let digest = Some(self.digest.clone().finalize());
        let summary = Summary::sum(&self.segment_summaries);
        let meta =
            TableMeta { min_ts: self.times.min, max_ts: self.times.max, digest, summary, ..meta };
        let mut index = CommitIndex { after: commits.after, frames: Vec::new() };
        let frames = commits.into_frames().map_err(|error| error.at(&self.file.path(), 0))?;
        for (ts, content) in frames {
            index.frames.push((ts, self.frame(&content)?));
        }
        let root =
            self.frame(&Root::encode(&meta, &self.segment_index, &self.segment_summaries, &index))?;
        Root::encode_footer(&mut self.buffer, root);
        self.write()?;
        if self.durable {
            self.handle.sync()?;
            self.file.keep_open(self.handle);
        }
        Ok(Table::new(self.file, TableMeta { size: self.written, ..meta }, &self.tables))
    }

    fn frame(&mut self, content: &[u8]) -> Result<Extent> {
        let offset = self.size();
        self.encoder.encode(content, &mut self.buffer);
        self.digest.update(&self.buffer[self.buffer.len() - size_of::<u32>()..]);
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
