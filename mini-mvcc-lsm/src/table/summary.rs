//! What the versions of a frame or of a table hold besides plain values.

use crate::base::deadline::{Deadline, Deadlines};
use crate::base::entry::Entry;
use crate::util::codec::{Decoded, Decoder, Encode, ensure};

/// It lets a search for expiring or large values pass over the frames that have none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    pub deadlines: Deadlines,
    /// The deadlines that count from the time of an ingest.
    pub lifetimes: Deadlines,
    /// What their values take in value files.
    pub value_bytes: u64,
}

impl Summary {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    #[inline]
    pub(super) fn include(&mut self, entry: Entry<'_>) {
        if let Some(deadline) = entry.deadline() {
            match Deadline(deadline).lifetime() {
                Some(lifetime) => self.lifetimes.include(lifetime),
                None => self.deadlines.include(deadline),
            }
        }
    }

    pub(super) fn sum(parts: &[Self]) -> Self {
        parts.iter().fold(Self::default(), |sum, part| Self {
            deadlines: sum.deadlines.and(part.deadlines),
            lifetimes: sum.lifetimes.and(part.lifetimes),
            value_bytes: sum.value_bytes + part.value_bytes,
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.value_bytes);
        for Deadlines { count, earliest, latest } in [self.deadlines, self.lifetimes] {
            out.put_varint(count);
            if count > 0 {
                [earliest, latest - earliest].into_iter().for_each(|n| out.put_varint(n));
            }
        }
    }

    pub(super) fn decode(bytes: &mut Decoder<'_>) -> Decoded<Self> {
        let value_bytes = bytes.varint()?;
        // The bound keeps sums over all tables from overflowing.
        ensure(value_bytes < 1 << 48, "a summary is out of range")?;
        Ok(Self {
            value_bytes,
            deadlines: decode_deadlines(bytes)?,
            lifetimes: decode_deadlines(bytes)?,
        })
    }

    /// Reads those of `frames` frames, or of none if the field is absent.
    pub(super) fn decode_all(mut bytes: Decoder<'_>, frames: usize) -> Decoded<Box<[Self]>> {
        let all = std::iter::from_fn(|| (!bytes.0.is_empty()).then(|| Self::decode(&mut bytes)));
        let all: Box<[Self]> = all.collect::<Decoded<_>>()?;
        ensure(
            all.is_empty() || all.len() == frames,
            "an index and its summaries differ in length",
        )?;
        Ok(all)
    }

    /// Writes a field with these, unless all are empty.
    pub(super) fn encode_all(all: &[Self], tag: u64, out: &mut Vec<u8>) {
        if !all.iter().all(Self::is_empty) {
            out.put_field(tag, |out| all.iter().for_each(|summary| summary.encode(out)));
        }
    }
}

fn decode_deadlines(bytes: &mut Decoder<'_>) -> Decoded<Deadlines> {
    let count = bytes.varint()?;
    let (earliest, span) = if count > 0 { (bytes.varint()?, bytes.varint()?) } else { (0, 0) };
    Ok(Deadlines { count, earliest, latest: earliest.saturating_add(span) })
}
