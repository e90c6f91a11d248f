//! Turning sorted versions into a table.

use std::sync::Arc;

use super::block_builder::BlockBuilder;
use super::commit_index::{BLOCKS_PER_SEGMENT, BlockId, Commits};
use super::index::TsRange;
use super::output::{Draft, DraftBlock, Output};
use super::sink::{Finishing, Sink};
use super::summary::Summary;
use super::{Role, Table, TableMeta, Tables};
use crate::base::entry::{Entry, Kind};
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId};
use crate::fs::FileKind;
use crate::util::filter::HashedKey;
use crate::value::Reference;

/// Large values end a segment early, since it is put together in memory.
pub(super) const MOST_SEGMENT_BYTES: usize = 1 << 20;

/// Writes one table. Dropped unfinished, it leaves nothing behind.
pub(crate) struct TableWriter {
    pub(super) sink: Sink,
    pub(super) meta: TableMeta,
    block_bytes: usize,
    pub(super) segment_bytes: usize,
    pub(super) block: BlockBuilder,
    block_times: TsRange,
    block_summary: Summary,
    draft: Draft,
    pub(super) commits: Commits,
    /// That of the block under way.
    block_id: BlockId,
    /// Becomes [`TableMeta::newest`].
    newest: [u64; 2],
}

impl TableWriter {
    pub(crate) fn create(tables: &Tables, role: Role, keyspace: KeyspaceId) -> Result<Self> {
        Ok(Self::new(tables, role, keyspace, Sink::Here(Box::new(numbered_output(tables)?))))
    }

    /// A table outside the database, which lasts until it is dropped.
    pub(crate) fn temporary(tables: &Tables) -> Result<Self> {
        let file = tables.dir.create_temporary()?;
        let output = Output::new(file.clone(), file.handle()?, false, tables.clone());
        Ok(Self::new(tables, Role::Data, DEFAULT_ID, Sink::Here(Box::new(output))))
    }

    pub(super) fn new(tables: &Tables, role: Role, keyspace: KeyspaceId, sink: Sink) -> Self {
        Self {
            sink,
            meta: TableMeta { role, keyspace, ..TableMeta::default() },
            block_bytes: tables.block_bytes,
            segment_bytes: MOST_SEGMENT_BYTES,
            block: BlockBuilder::default(),
            block_times: TsRange::EMPTY,
            block_summary: Summary::default(),
            draft: Draft::default(),
            commits: Commits::above(Timestamp::MAX),
            block_id: 0,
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
        self.commits.add(entry.ts, self.block_id);
        if entry.kind != Kind::Put {
            self.block_summary.include(entry);
            if let Some(reference) = Reference::of(entry)? {
                self.block_summary.value_bytes += reference.bytes;
                *self.meta.value_files.entry(reference.file).or_default() += reference.bytes;
            }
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
                self.block_id = self.block_id.next_multiple_of(BLOCKS_PER_SEGMENT as BlockId);
            }
        }
        Ok(())
    }

    /// Makes the table durable, apart from its name. There is none if nothing was added.
    pub(crate) fn finish(self) -> Result<Option<Arc<Table>>> {
        (self.meta.versions > 0).then(|| self.start_finishing()?.wait()).transpose()
    }

    pub(super) fn start_finishing(mut self) -> Result<Finishing> {
        if self.block.size() > 0 {
            self.end_block();
        }
        if !self.draft.blocks.is_empty() {
            self.sink.write_segment(&mut self.draft)?;
        }
        self.sink.finish(
            TableMeta { last: self.block.last_key, newest: Some(self.newest.into()), ..self.meta },
            self.commits,
        )
    }

    fn end_block(&mut self) {
        self.block_id += 1;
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

pub(super) fn numbered_output(tables: &Tables) -> Result<Output> {
    let (file, handle) = tables.dir.create_numbered(FileKind::Table)?;
    Ok(Output::new(file, Arc::new(handle), true, tables.clone()))
}
