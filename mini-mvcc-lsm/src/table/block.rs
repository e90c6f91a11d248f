//! Reading a block in place. Every offset in it is checked as it is used.

use std::sync::Arc;

use crate::base::clock::Millis;
use crate::base::deadline::Deadline;
use crate::base::entry::{Entry, Kind};
use crate::base::key::{Position, SUFFIX_BYTES, compare_positions, split_stored};
use crate::util::codec::{DecodeError, Decoded, Decoder, ensure};

const HEADER_BYTES: usize = 8;
const RESTART_BYTES: usize = 8;
const TYPICAL_KEYS_BYTES: usize = 640;

const OUT_OF_BOUNDS: &str = "an entry reaches outside its block";

/// A position in a block, which is never empty. Once loaded, it is always on an entry.
pub(super) struct BlockCursor {
    data: Arc<[u8]>,
    restarts: usize,
    /// Where the keys start, and where they end and the values start.
    keys_at: usize,
    values_at: usize,
    /// Where the current key's record starts, and the next one's.
    record_at: usize,
    next_at: usize,
    stored_key: Vec<u8>,
    kind: Kind,
    value: (usize, usize),
}

struct Record<'a> {
    kind: u8,
    shared: usize,
    rest: &'a [u8],
    value_len: usize,
    end: usize,
}

impl BlockCursor {
    /// Opens a block, to be followed by a seek. `spare` is an allocation to build keys in.
    #[inline]
    pub(super) fn new(data: Arc<[u8]>, spare: Vec<u8>) -> Decoded<Self> {
        touch_keys(&data);
        let mut header = Decoder(&data);
        let (restarts, keys_len) = (header.u32()? as usize, header.u32()? as usize);
        let keys_at = restarts.saturating_mul(RESTART_BYTES).saturating_add(HEADER_BYTES);
        let values_at = keys_at.saturating_add(keys_len);
        ensure(restarts > 0 && values_at <= data.len(), OUT_OF_BOUNDS)?;
        Ok(Self {
            data,
            restarts,
            keys_at,
            values_at,
            record_at: 0,
            next_at: 0,
            stored_key: spare,
            kind: Kind::Put,
            value: (0, 0),
        })
    }

    pub(super) fn into_spare(self) -> Vec<u8> {
        self.stored_key
    }

    #[inline(always)]
    pub(super) fn position(&self) -> Position<'_> {
        split_stored(&self.stored_key).unwrap_or_default()
    }

    #[inline(always)]
    pub(super) fn entry(&self) -> Entry<'_> {
        let (key, ts) = self.position();
        Entry {
            key,
            ts,
            kind: self.kind,
            value: self.data.get(self.value.0..self.value.1).unwrap_or_default(),
        }
    }

    pub(super) fn seek_first(&mut self) -> Decoded<()> {
        self.go_to_restart(0)
    }

    pub(super) fn seek_last(&mut self) -> Decoded<()> {
        self.go_to_restart(self.restarts - 1)?;
        while self.next()? {}
        Ok(())
    }

    /// Moves to the first entry at or after `target`, which the index has promised is here.
    #[inline]
    pub(super) fn seek(&mut self, target: Position<'_>) -> Decoded<()> {
        let (mut low, mut high) = (0, self.restarts - 1);
        while low < high {
            let middle = (low + high).div_ceil(2);
            let whole_key = self.record(self.restart(middle)?.0)?.rest;
            let position = split_stored(whole_key).ok_or(DecodeError::Damaged(OUT_OF_BOUNDS))?;
            if compare_positions(position, target).is_le() {
                low = middle
            } else {
                high = middle - 1
            }
        }
        self.go_to_restart(low)?;
        while compare_positions(self.position(), target).is_lt() {
            ensure(self.next()?, "a block ends before its index says")?;
        }
        Ok(())
    }

    /// Steps on, unless this is the last entry.
    #[inline(always)]
    pub(super) fn next(&mut self) -> Decoded<bool> {
        if self.next_at >= self.values_at {
            return Ok(false);
        }
        let record = parse(&self.data[..self.values_at], self.next_at)?;
        let value_end = self.value.1.saturating_add(record.value_len);
        let fits = record.shared <= self.stored_key.len()
            && record.shared + record.rest.len() >= SUFFIX_BYTES;
        ensure(fits && value_end <= self.data.len(), OUT_OF_BOUNDS)?;
        self.kind = Kind::from_tag(record.kind)
            .ok_or(DecodeError::Unknown("entry kind", record.kind.into()))?;
        self.stored_key.truncate(record.shared);
        self.stored_key.extend_from_slice(record.rest);
        self.value = (self.value.1, value_end);
        (self.record_at, self.next_at) = (self.next_at, record.end);
        Ok(true)
    }

    /// Steps back by reading on from the restart point before, unless this is the first entry.
    pub(super) fn prev(&mut self) -> Decoded<bool> {
        let (from, mut low, mut high) = (self.record_at, 0, self.restarts);
        while low < high {
            let middle = low.midpoint(high);
            if self.restart(middle)?.0 < from { low = middle + 1 } else { high = middle }
        }
        let Some(restart) = low.checked_sub(1) else { return Ok(false) };
        self.go_to_restart(restart)?;
        while self.next_at < from && self.next()? {}
        Ok(true)
    }

    #[inline]
    fn go_to_restart(&mut self, index: usize) -> Decoded<()> {
        (self.next_at, self.value.1) = self.restart(index)?;
        self.stored_key.clear();
        ensure(self.next()?, OUT_OF_BOUNDS)
    }

    /// Where a restart point's record and value start.
    #[inline]
    fn restart(&self, index: usize) -> Decoded<(usize, usize)> {
        let mut restart = Decoder(&self.data[HEADER_BYTES + index * RESTART_BYTES..]);
        Ok((
            self.keys_at.saturating_add(restart.u32()? as usize),
            self.values_at.saturating_add(restart.u32()? as usize),
        ))
    }

    #[inline]
    fn record(&self, at: usize) -> Decoded<Record<'_>> {
        parse(&self.data[..self.values_at], at)
    }
}

/// Turns the lifetimes in a block of an ingested table into times, so that no reader meets one.
pub(super) fn resolve_lifetimes(data: Arc<[u8]>, ingest_time: Millis) -> Decoded<Arc<[u8]>> {
    let (mut resolved, mut block) = (data.to_vec(), BlockCursor::new(data, Vec::new())?);
    block.seek_first()?;
    loop {
        if let Some(lifetime) = block.entry().deadline().and_then(|raw| Deadline(raw).lifetime()) {
            let time = ingest_time.saturating_add(lifetime).to_le_bytes();
            resolved[block.value.0..][..Deadline::BYTES].copy_from_slice(&time);
        }
        if !block.next()? {
            return Ok(resolved.into());
        }
    }
}

/// Reads a byte of each cache line of the keys, so that the lines come from memory together and not in turn.
#[inline]
pub(super) fn touch_keys(block: &[u8]) {
    let keys = &block[..block.len().min(TYPICAL_KEYS_BYTES)];
    std::hint::black_box(keys.iter().step_by(64).fold(0, |sum, byte| sum ^ byte));
}

#[inline(always)]
fn parse(keys: &[u8], at: usize) -> Decoded<Record<'_>> {
    let mut bytes = Decoder(keys.get(at..).unwrap_or_default());
    let (kind, shared, rest_len, value_len) = match *bytes.0 {
        [kind, shared, rest_len, value_len, ref tail @ ..]
            if (shared | rest_len | value_len) < 0x80 =>
        {
            bytes.0 = tail;
            (kind, shared.into(), rest_len.into(), value_len.into())
        }
        _ => (bytes.u8()?, bytes.len()?, bytes.len()?, bytes.len()?),
    };
    let rest = bytes.take(rest_len)?;
    Ok(Record { kind, shared, rest, value_len, end: keys.len() - bytes.0.len() })
}
