//! Which blocks of a table each commit has written to.
//!
//! A table is sorted by key, so the writes of a few commits may lie in any of its blocks. This index lists
//! pairs of a timestamp and a block in order of timestamp. It covers only retained history, so a database
//! that keeps none pays nothing for it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Table;
use super::frame::Extent;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::util::codec::{DecodeError, Decoded, Decoder, Encode, ensure};

pub(super) const PAIRS_PER_FRAME: usize = 1024;
pub(super) const BLOCKS_PER_SEGMENT: usize = 64;
/// A table with fewer blocks is as quickly read as its index.
const LEAST_BLOCKS: u32 = 8;
/// A writer packs its pairs after so many, which takes a quarter of the memory.
const PAIRS_PER_PIECE: usize = 32 * PAIRS_PER_FRAME;

/// A block's segment times [`BLOCKS_PER_SEGMENT`], plus its number there.
pub(super) type BlockId = u32;

type Pair = (Timestamp, BlockId);
/// Pairs in order: the first timestamp, and the steps from each pair to the next.
type Packed = (Timestamp, Vec<u8>);

/// The pairs of a table that is being written.
pub(super) struct Commits {
    pub after: Timestamp,
    pieces: Vec<Packed>,
    recent: Vec<Pair>,
}

impl Commits {
    pub(super) fn above(after: Timestamp) -> Self {
        Self { after, pieces: Vec::new(), recent: Vec::new() }
    }

    #[inline]
    pub(super) fn add(&mut self, ts: Timestamp, block: BlockId) {
        if ts > self.after && self.recent.last() != Some(&(ts, block)) {
            if self.recent.len() == PAIRS_PER_PIECE {
                self.end_piece();
            }
            self.recent.push((ts, block));
        }
    }

    fn end_piece(&mut self) {
        self.recent.sort_unstable();
        self.pieces.push(pack(&self.recent));
        self.recent.clear();
    }

    pub(super) fn into_frames(mut self) -> Decoded<Vec<Packed>> {
        if self.recent.last().is_none_or(|last| last.1 < LEAST_BLOCKS) {
            return Ok(Vec::new());
        }
        self.end_piece();
        let mut pieces: Vec<_> =
            self.pieces.iter().map(|piece| unpack(piece.0, &piece.1)).collect();
        let mut heads = BinaryHeap::new();
        for (nth, piece) in pieces.iter_mut().enumerate() {
            heads.extend(piece.next().transpose()?.map(|pair| Reverse((pair, nth))));
        }
        let (mut frames, mut pairs) = (Vec::new(), self.recent);
        while let Some(Reverse((pair, nth))) = heads.pop() {
            heads.extend(pieces[nth].next().transpose()?.map(|pair| Reverse((pair, nth))));
            if pairs.last() != Some(&pair) {
                if pairs.len() == PAIRS_PER_FRAME {
                    frames.push(pack(&pairs));
                    pairs.clear();
                }
                pairs.push(pair);
            }
        }
        frames.push(pack(&pairs));
        Ok(frames)
    }
}

fn pack(pairs: &[Pair]) -> Packed {
    let first = pairs.first().map_or(0, |pair| pair.0);
    let (mut out, mut last) = (Vec::new(), (first, 0));
    for &(ts, block) in pairs {
        out.put_varint(ts - last.0);
        out.put_varint((block - if ts == last.0 { last.1 } else { 0 }).into());
        last = (ts, block);
    }
    out.shrink_to_fit();
    (first, out)
}

fn unpack(first: Timestamp, content: &[u8]) -> impl Iterator<Item = Decoded<Pair>> {
    let (mut bytes, mut ts, mut block) = (Decoder(content), first, 0);
    std::iter::from_fn(move || {
        (!bytes.0.is_empty()).then(|| {
            let (step, number) = (bytes.varint()?, bytes.varint()?);
            ts = ts.saturating_add(step);
            block = small(number.saturating_add(if step == 0 { block.into() } else { 0 }))?;
            Ok((ts, block))
        })
    })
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
        unpack(first, &content)
            .try_for_each(|pair| pair.map(|(ts, block)| visit(ts, block)))
            .map_err(|error| self.locate(error, extent))
    }
}

fn small(number: u64) -> Decoded<u32> {
    number.try_into().map_err(|_| DecodeError::Damaged("a number in an index is too large"))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn frames_hold_each_pair_once_and_in_order_however_many_pieces_there_were() {
        let mut rng = fastrand::Rng::with_seed(0);
        for count in [1000, PAIRS_PER_PIECE, PAIRS_PER_PIECE + 1, 3 * PAIRS_PER_PIECE + 7] {
            let pairs: Vec<_> = (0..count as u32).map(|n| (rng.u64(..200), n / 100)).collect();
            let mut commits = Commits::above(9);
            pairs.iter().for_each(|&(ts, block)| commits.add(ts, block));
            let frames = commits.into_frames().unwrap();
            let found = frames.iter().flat_map(|(first, content)| unpack(*first, content));
            let expected = BTreeSet::from_iter(pairs.into_iter().filter(|pair| pair.0 > 9));
            assert!(found.map(|pair| pair.unwrap()).eq(expected));
        }
    }
}
