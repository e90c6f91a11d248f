//! The bytes of a log.
//!
//! A record's header has a checksum of its own, so its length is checked before it is used, and a
//! search for intact records past damage is cheap.

use crate::base::entry::{Entry, Kind};
use crate::base::key::Stamp;
use crate::base::keyspace::DEFAULT_ID;
use crate::batch::{WriteBatch, WriteSet, Writes};
use crate::fs::{FileKind, Fingerprint};
use crate::util::codec::{
    DecodeError, Decoded, Decoder, Encode, FORMAT_VERSION, check_version, checksum,
    checksum_matches, ensure, skip_unknown, strip_checksum,
};
use crate::value::{Reference, Uses};

pub(crate) const FILE_HEADER_BYTES: u64 = 24;
pub(super) const RECORD_HEADER_BYTES: usize = 24;

const PUT: u64 = 2;
const DELETE: u64 = 4;
const DELETE_RANGE: u64 = 6;
const STAMP: u64 = 8;
const EPOCH: u64 = 9;
const KEYSPACE: u64 = 10;
const VALUES_SYNCED: u64 = 11;
const DROP: u64 = 12;
const OTHER_PUT: u64 = 14;
const MESSAGE: u64 = 16;

/// A decoded record.
pub(crate) struct Commit {
    pub stamp: Stamp,
    /// The id of the epoch that this is the first logged commit of.
    pub epoch: Option<u64>,
    pub writes: WriteSet,
    /// Whether the values that it refers to were durable when it was written.
    pub values_synced: bool,
    /// Where the record starts and ends in its log.
    pub extent: std::ops::Range<u64>,
    /// How much of the log had been synced when it was written.
    pub synced: u64,
    pub fingerprint: Fingerprint,
}

pub(super) fn file_header(log: u64) -> Vec<u8> {
    let mut header = FileKind::Log.magic().to_vec();
    header.put_u32(FORMAT_VERSION);
    header.put_u64(log);
    header.put_checksum(0);
    header
}

pub(super) fn check_file_header(header: &[u8], log: u64) -> Decoded<()> {
    let mut header = Decoder(strip_checksum(header)?);
    ensure(header.array()? == FileKind::Log.magic(), "this is not a log")?;
    check_version(header.u32()?)?;
    ensure(header.u64()? == log, "the log has another log's number")
}

pub(crate) fn file_fingerprint(log: u64) -> Fingerprint {
    Fingerprint::ending(&file_header(log), 0)
}

/// The checksum of the header of `record`, which covers all of it.
#[inline]
pub(super) fn fingerprint(record: &[u8], offset: u64) -> Fingerprint {
    Fingerprint::ending(&record[..RECORD_HEADER_BYTES.min(record.len())], offset)
}

/// A log's number and an offset in it.
type Place = (u64, u64);

/// Ties a record to its place, so that a copy of one inside a user's value is not taken for a record.
fn place_tag((log, offset): Place) -> [u8; 4] {
    ((log as u32).wrapping_mul(0x9e37_79b1) ^ offset as u32).to_le_bytes()
}

/// Replaces the content of `out` with one record.
pub(super) fn encode(
    out: &mut Vec<u8>,
    place: Place,
    synced: u64,
    stamp: Stamp,
    epoch: Option<u64>,
    writes: &WriteSet,
) {
    out.clear();
    out.resize(RECORD_HEADER_BYTES, 0);
    out.put_field(STAMP, |out| {
        [stamp.ts, stamp.ts - stamp.previous, stamp.time]
            .into_iter()
            .for_each(|n| out.put_varint(n))
    });
    if let Some(id) = epoch {
        out.put_field(EPOCH, |out| out.put_u64(id));
    }
    if let Some(message) = &writes.message {
        out.put_field(MESSAGE, |out| out.extend_from_slice(message.as_bytes()));
    }
    if writes.values().next().is_some() && writes.values().all(Uses::is_durable) {
        out.put_field(VALUES_SYNCED, |_| ());
    }
    for (keyspace, writes) in &writes.parts {
        if *keyspace != DEFAULT_ID {
            out.put_field(KEYSPACE, |out| out.put_varint(*keyspace));
        }
        encode_writes(out, writes);
    }
    if let Some(keyspace) = writes.dropped {
        out.put_field(DROP, |out| out.put_varint(keyspace));
    }
    let (header, body) = out.split_at_mut(RECORD_HEADER_BYTES);
    header[..4].copy_from_slice(&place_tag(place));
    header[4..8].copy_from_slice(&(body.len() as u32).to_le_bytes());
    header[8..16].copy_from_slice(&synced.to_le_bytes());
    header[16..20].copy_from_slice(&checksum(body).to_le_bytes());
    let own_checksum = checksum(&header[..20]);
    header[20..].copy_from_slice(&own_checksum.to_le_bytes());
}

#[inline]
fn encode_writes(out: &mut Vec<u8>, writes: &Writes) {
    for range in &writes.ranges {
        out.put_field(DELETE_RANGE, |out| out.put_range(range));
    }
    for entry in writes.entries(0) {
        // Written by hand, since the length is known: `put_field` would move a long value.
        let key_len_bytes =
            1 + usize::from(entry.key.len() >= 1 << 7) + usize::from(entry.key.len() >= 1 << 14);
        let len = (key_len_bytes + entry.key.len() + entry.value.len()) as u64;
        match entry.kind {
            Kind::Put => [PUT, len].into_iter().for_each(|n| out.put_varint(n)),
            Kind::Delete => [DELETE, len].into_iter().for_each(|n| out.put_varint(n)),
            kind => [OTHER_PUT, len + 1, kind as u64].into_iter().for_each(|n| out.put_varint(n)),
        }
        out.put_bytes(entry.key);
        out.extend_from_slice(entry.value);
    }
}

/// The length of the body, how much of the log had been synced, and the body's checksum.
#[inline]
pub(super) fn decode_header(header: &[u8], place: Place) -> Option<(u32, u64, u32)> {
    let fields = header.starts_with(&place_tag(place)).then(|| strip_checksum(header))?.ok()?;
    let mut fields = Decoder(fields.get(4..)?);
    Some((fields.u32().ok()?, fields.u64().ok()?, fields.u32().ok()?))
}

/// A record whose checksums are right.
pub(super) struct Intact<'a> {
    pub synced: u64,
    header: &'a [u8],
    body: &'a [u8],
}

impl<'a> Intact<'a> {
    /// The record that `bytes` begins with, if there is one.
    #[inline]
    pub(super) fn find(bytes: &'a [u8], place: Place) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<RECORD_HEADER_BYTES>()?;
        let (len, synced, body_checksum) = decode_header(header, place)?;
        let body = rest.get(..len as usize)?;
        checksum_matches(body, body_checksum).then_some(Self { synced, header, body })
    }

    pub(super) fn len(&self) -> usize {
        RECORD_HEADER_BYTES + self.body.len()
    }

    /// The commit in it. A record with only skippable fields has none.
    pub(super) fn decode(&self, offset: u64) -> Decoded<Option<Commit>> {
        let (mut fields, mut stamp, mut batch) = (Decoder(self.body), None, WriteBatch::new());
        let (mut epoch, mut dropped, mut keyspace) = (None, None, DEFAULT_ID);
        let mut values_synced = false;
        while let Some((tag, mut field)) = fields.field()? {
            match tag {
                KEYSPACE => keyspace = field.varint()?,
                DROP => dropped = Some(field.varint()?),
                PUT => _ = batch.set(keyspace, field.bytes()?, Some(field.0)),
                DELETE => _ = batch.set(keyspace, field.bytes()?, None),
                OTHER_PUT => {
                    let entry = decode_put(field)?;
                    batch.set(keyspace, entry.key, entry);
                }
                DELETE_RANGE => _ = batch.add_range(keyspace, field.range()?),
                STAMP => {
                    let (ts, step, time) = (field.varint()?, field.varint()?, field.varint()?);
                    ensure((1..=ts).contains(&step), "a commit is not above the one before it")?;
                    stamp = Some(Stamp { ts, previous: ts - step, time });
                }
                MESSAGE => _ = batch.message(field.text()?),
                VALUES_SYNCED => values_synced = true,
                EPOCH => epoch = Some(field.u64()?),
                _ => skip_unknown(tag)?,
            }
        }
        ensure(
            stamp.is_some() || batch.is_empty() && dropped.is_none(),
            "a commit has no timestamp",
        )?;
        ensure(dropped != Some(DEFAULT_ID), "a commit drops the default keyspace")?;
        let writes =
            batch.into_writes().map_err(|_| DecodeError::Damaged("a write is over its limit"))?;
        Ok(stamp.map(|stamp| Commit {
            stamp,
            epoch,
            writes: WriteSet { dropped, ..writes },
            values_synced,
            extent: offset..offset + self.len() as u64,
            synced: self.synced,
            fingerprint: fingerprint(self.header, offset),
        }))
    }
}

fn decode_put(mut field: Decoder<'_>) -> Decoded<Entry<'_>> {
    let tag = field.u8()?;
    let kind = Kind::from_tag(tag).filter(|kind| !kind.is_tombstone());
    let kind = kind.ok_or(DecodeError::Unknown("entry kind", tag.into()))?;
    let entry = Entry { key: field.bytes()?, ts: 0, kind, value: field.0 };
    if kind.is_reference() {
        Reference::decode(entry.payload())?;
    }
    ensure(entry.is_well_formed(), "a deadline is cut short or is no time").map(|()| entry)
}
