//! Indexes of frames, and the segments that pair an index of blocks with their filter.

use std::sync::Arc;

use super::frame::Extent;
use super::shortcut::Shortcut;
use super::summary::Summary;
use crate::base::key::{Position, Timestamp, compare_positions};
use crate::util::codec::{DecodeError, Decoded, Decoder, Encode, ensure, skip_unknown};
use crate::util::filter::Filter;
use crate::util::search::SortedKeys;

const INDEX: u64 = 2;
const FILTER: u64 = 4;
const SUMMARIES: u64 = 5;

/// The lowest and highest timestamp among some versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TsRange {
    pub min: Timestamp,
    pub max: Timestamp,
}

impl TsRange {
    pub(super) const EMPTY: Self = Self { min: Timestamp::MAX, max: 0 };

    #[inline]
    pub(super) fn include(&mut self, ts: Timestamp) {
        (self.min, self.max) = (self.min.min(ts), self.max.max(ts));
    }

    pub(super) fn cover(&mut self, other: Self) {
        self.include(other.min);
        self.include(other.max);
    }
}

/// What an index knows of one frame, apart from its last key.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub extent: Extent,
    pub times: TsRange,
    last_ts: Timestamp,
}

/// Frames in key order, each known by its last version. Never empty.
pub(super) struct Index {
    keys: SortedKeys,
    pub slots: Box<[Slot]>,
    /// One for each frame, or none if all would be empty.
    summaries: Box<[Summary]>,
}

impl Index {
    /// Appends one frame to an index that is being written.
    pub(super) fn encode_slot(
        out: &mut Vec<u8>,
        last: Position<'_>,
        extent: Extent,
        times: TsRange,
    ) {
        out.put_bytes(last.0);
        for number in
            [extent.offset, extent.len.into(), times.min, times.max - times.min, last.1 - times.min]
        {
            out.put_varint(number);
        }
    }

    pub(super) fn decode(mut bytes: Decoder<'_>, summaries: Decoder<'_>) -> Decoded<Self> {
        let (mut keys, mut slots) =
            (Vec::<&[u8]>::with_capacity(64), Vec::<Slot>::with_capacity(64));
        while !bytes.0.is_empty() {
            let (key, offset) = (bytes.bytes()?, bytes.varint()?);
            let len = bytes
                .varint()?
                .try_into()
                .map_err(|_| DecodeError::Damaged("a frame is too long"))?;
            let min = bytes.varint()?;
            let (max, last_ts) =
                (min.saturating_add(bytes.varint()?), min.saturating_add(bytes.varint()?));
            let previous = keys.last().zip(slots.last()).map(|(key, slot)| (*key, slot.last_ts));
            ensure(
                previous.is_none_or(|previous| compare_positions(previous, (key, last_ts)).is_lt()),
                "an index is out of order",
            )?;
            keys.push(key);
            slots.push(Slot {
                extent: Extent { offset, len },
                times: TsRange { min, max },
                last_ts,
            });
        }
        ensure(!slots.is_empty(), "an index is empty")?;
        let summaries = Summary::decode_all(summaries, slots.len())?;
        Ok(Self { keys: SortedKeys::new(&keys), slots: slots.into(), summaries })
    }

    pub(super) fn summary(&self, frame: usize) -> Summary {
        self.summaries.get(frame).copied().unwrap_or_default()
    }

    /// The frame that holds the first version at or after `target`; past the last if there is none.
    #[inline]
    pub(super) fn find(&self, (key, ts): Position<'_>) -> usize {
        self.keys.count_before(key, |i| self.slots[i].last_ts > ts)
    }

    pub(super) fn last_of(&self, frame: usize) -> Position<'_> {
        (self.keys.get(frame), self.slots[frame].last_ts)
    }

    /// The frame at or around an offset in the file.
    pub(super) fn near(&self, offset: u64) -> &Slot {
        let ending_before = self.slots.partition_point(|slot| {
            slot.extent.offset.saturating_add(slot.extent.len.into()) <= offset
        });
        &self.slots[ending_before.min(self.slots.len() - 1)]
    }
}

pub(super) struct Segment {
    pub filter: Filter,
    pub blocks: Index,
    /// One for each block, in a cache that uses them.
    pub shortcuts: Option<Arc<[Shortcut]>>,
}

impl Segment {
    pub(super) fn encode(index: &[u8], summaries: &[Summary], filter: &Filter) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_field(INDEX, |out| out.extend_from_slice(index));
        out.put_field(FILTER, |out| filter.encode(out));
        Summary::encode_all(summaries, SUMMARIES, &mut out);
        out
    }

    pub(super) fn decode(bytes: &[u8], with_shortcuts: bool) -> Decoded<Self> {
        let (mut fields, mut blocks, mut filter) = (Decoder(bytes), None, None);
        let mut summaries = Decoder(&[]);
        while let Some((tag, field)) = fields.field()? {
            match tag {
                INDEX => blocks = Some(field),
                SUMMARIES => summaries = field,
                FILTER => filter = Some(Filter::decode(field.0)?),
                _ => skip_unknown(tag)?,
            }
        }
        let (blocks, filter) = blocks
            .zip(filter)
            .ok_or(DecodeError::Damaged("a segment lacks its index or its filter"))?;
        let blocks = Index::decode(blocks, summaries)?;
        let shortcuts =
            with_shortcuts.then(|| blocks.slots.iter().map(|_| Shortcut::default()).collect());
        Ok(Self { filter, blocks, shortcuts })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.filter.bytes()
            + self.blocks.keys.bytes()
            + size_of_val(&*self.blocks.slots)
            + size_of_val(&*self.blocks.summaries)
            + self.shortcuts.as_deref().map_or(0, size_of_val)
    }
}
