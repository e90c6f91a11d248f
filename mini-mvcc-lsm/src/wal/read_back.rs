//! Seeing that a log still holds all that was written to it.
//!
//! If someone cuts a log short, the next append makes it long again, with a hole of zeros that a
//! reopen could not read past. So each sync reads back what is new since the one before.

use std::borrow::Cow;
use std::ops::Range;

use crate::base::error::Result;
use crate::fs::{Fingerprint, Handle};

const PIECE_BYTES: u64 = 64 << 10;

/// A log, with a part of it at hand. The checks after a sync all look near its end, and one read for them
/// all makes a sync a few percent faster.
pub(super) struct Prefetched<'a> {
    file: &'a Handle,
    start: u64,
    bytes: Vec<u8>,
}

impl<'a> Prefetched<'a> {
    /// Reads `range` if it is short.
    pub(super) fn new(file: &'a Handle, range: Range<u64>) -> Result<Self> {
        let is_short = range.end.saturating_sub(range.start) <= PIECE_BYTES;
        let bytes = if is_short { file.read_range(range.clone())? } else { Vec::new() };
        Ok(Self { file, start: range.start, bytes })
    }

    /// As much of `range` as the file has.
    fn read(&self, range: Range<u64>) -> Result<Cow<'_, [u8]>> {
        let within = |offset: u64| usize::try_from(offset.checked_sub(self.start)?).ok();
        let bounds = within(range.start).zip(within(range.end));
        match bounds.and_then(|(start, end)| self.bytes.get(start..end)) {
            Some(bytes) => Ok(bytes.into()),
            None => self.file.read_range(range).map(Cow::from),
        }
    }

    pub(super) fn matches(&self, fingerprint: Fingerprint) -> Result<bool> {
        let place = fingerprint.place();
        Ok(Fingerprint::ending(&self.read(place.clone())?, place.start) == fingerprint)
    }
}

/// How far a log has been read back.
#[derive(Clone, Copy)]
pub(super) struct ReadBack {
    len: u64,
    /// Of all that this writer has appended, up to `len`.
    sum: u64,
    /// Ends with the last byte that is not zero, which any cut that does harm takes away.
    tail: Option<Fingerprint>,
}

impl ReadBack {
    /// Takes the first `len` bytes of `file` as they are.
    pub(super) fn new(file: &Handle, len: u64) -> Result<Self> {
        let (mut end, mut tail) = (len, None);
        while tail.is_none() && end > 0 {
            let start = end.saturating_sub(4096);
            (end, tail) = (start, tail_of(&file.read_range(start..end)?, start));
        }
        Ok(Self { len, sum: 0, tail })
    }

    /// Whether `file` has `len` bytes, and still has those that were read back.
    pub(super) fn still_holds(&self, file: &Prefetched<'_>, len: u64) -> Result<bool> {
        Ok(!file.read(len - 1..len)?.is_empty()
            && self.tail.map_or(Ok(true), |tail| file.matches(tail))?)
    }

    /// Reads on up to `len`, and says whether the bytes up to there have this [`byte_sum`].
    pub(super) fn advance(&mut self, file: &Prefetched<'_>, len: u64, sum: u64) -> Result<bool> {
        if len <= self.len {
            return Ok(true);
        }
        let (mut found, mut tail) = (self.sum, self.tail);
        for start in (self.len..len).step_by(PIECE_BYTES as usize) {
            let piece = file.read(start..len.min(start + PIECE_BYTES))?;
            found += byte_sum(&piece);
            tail = tail_of(&piece, start).or(tail);
        }
        let is_intact = found == sum;
        if is_intact {
            *self = Self { len, sum, tail };
        }
        Ok(is_intact)
    }
}

/// Any hole lowers it, and it costs a commit far less than a second checksum would.
#[inline]
pub(super) fn byte_sum(bytes: &[u8]) -> u64 {
    let sum = |piece: &[u8]| piece.iter().fold(0u16, |sum, &byte| sum.wrapping_add(byte.into()));
    bytes.chunks(256).map(|piece| u64::from(sum(piece))).sum()
}

fn tail_of(bytes: &[u8], offset: u64) -> Option<Fingerprint> {
    let last = bytes.iter().rposition(|&byte| byte != 0)?;
    Some(Fingerprint::ending(&bytes[..=last], offset))
}
