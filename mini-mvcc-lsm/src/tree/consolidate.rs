//! Merging the chunks of a memtable, so that reads have few to look at.
//!
//! Filters make a spare chunk cheap for a get, so under writes and gets a version is merged only once
//! or twice. A scan has to seek in every chunk, so scans earn further merges.

use std::ops::Range;
use std::sync::Arc;

use crate::base::error::Result;
use crate::iter::Merge;
use crate::memtable::{Chunk, ChunkBuilder, ChunkCursor};

/// How many chunks of one generation are merged into one of the next.
const WIDTH: usize = 8;

/// The oldest chunks that are of one generation and enough for a merge.
pub(super) fn pick_peers(chunks: &[Arc<Chunk>], most_bytes: usize) -> Option<Range<usize>> {
    let are_peers =
        |group: &[Arc<Chunk>]| group.iter().all(|chunk| chunk.generation == group[0].generation);
    chunks
        .windows(WIDTH)
        .rposition(|group| are_peers(group) && data_bytes(group) <= most_bytes)
        .map(|at| at..at + WIDTH)
}

/// The most neighbouring chunks that fit into one.
pub(super) fn pick_most(chunks: &[Arc<Chunk>], most_bytes: usize) -> Option<Range<usize>> {
    let fitting = |at: usize| {
        let sums = chunks[at..].iter().scan(0, |sum, chunk| {
            *sum += chunk.data_bytes();
            Some(*sum)
        });
        at..at + sums.take_while(|&sum| sum <= most_bytes).count()
    };
    (0..chunks.len()).map(fitting).max_by_key(Range::len).filter(|group| group.len() > 1)
}

pub(super) fn merge(group: &[Arc<Chunk>]) -> Result<Option<Arc<Chunk>>> {
    let mut builder =
        ChunkBuilder::new(group.iter().map(|chunk| chunk.len()).sum(), data_bytes(group));
    let mut versions =
        Merge::new(group.iter().map(|chunk| ChunkCursor::new(chunk.clone())).collect());
    versions.seek_first()?;
    while let Some(entry) = versions.entry() {
        builder.add(entry);
        versions.next()?;
    }
    Ok(builder
        .finish(group.iter().map(|chunk| chunk.generation.saturating_add(1)).max().unwrap_or(0)))
}

fn data_bytes(chunks: &[Arc<Chunk>]) -> usize {
    chunks.iter().map(|chunk| chunk.data_bytes()).sum()
}
