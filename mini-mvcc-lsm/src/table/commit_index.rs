//! Which blocks of a table each commit has written to.
//!
//! A table is sorted by key, so the writes of a few commits may lie in any of its blocks. This index lists
//! pairs of a timestamp and a block in order of timestamp. It covers only retained history, so a database
//! that keeps none pays nothing for it.

use super::Table;
use super::frame::Extent;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::util::codec::{DecodeError, Decoded, Decoder, Encode, ensure};

pub(super) const PAIRS_PER_FRAME: usize = 1024;
pub(super) const BLOCKS_PER_SEGMENT: usize = 64;
/// A table with fewer blocks is as quickly read as its index.
const LEAST_BLOCKS: u32 = 8;

/// A block's segment times [`BLOCKS_PER_SEGMENT`], plus its number there.
pub(super) type BlockId = u32;

/// The pairs of a table that is being written.
pub(super) struct Commits {
    pub after: Timestamp,
    pairs: Vec<(Timestamp, BlockId)>,
}

impl Commits {
    pub(super) fn above(after: Timestamp) -> Self {
        Self { after, pairs: Vec::new() }
    }

    #[inline]
    pub(super) fn add(&mut self, ts: Timestamp, block: BlockId) {
        if ts > self.after && self.pairs.last() != Some(&(ts, block)) {
            self.pairs.push((ts, block));
        }
    }

    /// The first timestamp and the content of each frame.
    pub(super) fn frames(&mut self) -> impl Iterator<Item = (Timestamp, Vec<u8>)> {
        if self.pairs.last().is_some_and(|last| last.1 < LEAST_BLOCKS) {
            self.pairs.clear();
        }
        self.pairs.sort_unstable();
        self.pairs.dedup();
        self.pairs.chunks(PAIRS_PER_FRAME).map(|pairs| {
            let (mut out, mut last) = (Vec::new(), (pairs[0].0, 0));
            for &(ts, block) in pairs {
                out.put_varint(ts - last.0);
                out.put_varint((block - if ts == last.0 { last.1 } else { 0 }).into());
                last = (ts, block);
            }
            (pairs[0].0, out)
        })
    }
}

/// What the root knows of the index.
pub(super) struct CommitIndex {
    /// It lists the versions above this.
    pub after: Timestamp,
    /// Each with its first timestamp.
    pub frames: Vec<(Timestamp, Extent)>,
}

impl CommitIndex {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.after);
        for (ts, extent) in &self.frames {
            [*ts, extent.offset, extent.len.into()].into_iter().for_each(|n| out.put_varint(n));
        }
    }

    pub(super) fn decode(mut bytes: Decoder<'_>) -> Decoded<Self> {
        let (after, mut frames) = (bytes.varint()?, Vec::new());
        while !bytes.0.is_empty() {
            let (ts, offset) = (bytes.varint()?, bytes.varint()?);
            frames.push((ts, Extent { offset, len: small(bytes.varint()?)? }));
        }
        ensure(frames.is_sorted_by_key(|frame| frame.0), "an index is out of order")?;
        Ok(Self { after, frames })
    }
}

impl Table {
    /// In order, the blocks with versions above `after` and at or below `until`. `None` if the index does not
    /// cover those, or would name most blocks anyway.
    pub(super) fn blocks_written(
        &self,
        after: Timestamp,
        until: Timestamp,
    ) -> Result<Option<Vec<BlockId>>> {
        let root = self.root()?;
        let Some(index) = root.commits.as_ref().filter(|index| index.after <= after) else {
            return Ok(None);
        };
        let starting_up_to = |ts| index.frames.partition_point(|frame| frame.0 <= ts);
        let frames = &index.frames
            [starting_up_to(after.min(until)).saturating_sub(1)..starting_up_to(until)];
        if frames.len().saturating_sub(2) * PAIRS_PER_FRAME
            > root.segments.slots.len() * BLOCKS_PER_SEGMENT
        {
            return Ok(None);
        }
        let mut blocks = Vec::new();
        for frame in frames {
            self.read_commits(frame, |ts, block| {
                blocks.extend((ts > after && ts <= until).then_some(block))
            })?;
        }
        blocks.sort_unstable();
        blocks.dedup();
        Ok(Some(blocks))
    }

    pub(super) fn read_commits(
        &self,
        &(first, extent): &(Timestamp, Extent),
        mut visit: impl FnMut(Timestamp, BlockId),
    ) -> Result<()> {
        let content = self.read_frame(extent)?;
        let mut decode = || {
            let (mut bytes, mut ts, mut block) = (Decoder(&content), first, 0);
            while !bytes.0.is_empty() {
                let (step, number) = (bytes.varint()?, bytes.varint()?);
                (ts, block) = (
                    ts.saturating_add(step),
                    small(number.saturating_add(if step == 0 { block.into() } else { 0 }))?,
                );
                visit(ts, block);
            }
            Ok(())
        };
        decode().map_err(|error| self.locate(error, extent))
    }
}

fn small(number: u64) -> Decoded<u32> {
    number.try_into().map_err(|_| DecodeError::Damaged("a number in an index is too large"))
}
