//! What is known of a table without reading its versions. Both the table and the manifest hold it.

use std::collections::BTreeMap;

use super::summary::Summary;
use crate::base::clock::Millis;
use crate::base::deadline::Deadlines;
use crate::base::key::Timestamp;
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId};
use crate::fs::FileName;
use crate::util::codec::{DecodeError, Decoded, Decoder, Encode, ensure, skip_unknown};

const ROLE: u64 = 2;
const COUNTS: u64 = 4;
const KEYS: u64 = 6;
const TIMESTAMPS: u64 = 8;
const INGESTED: u64 = 10;
const SWEPT: u64 = 11;
const KEYSPACE: u64 = 12;
const DIGEST: u64 = 13;
const SUMMARY: u64 = 14;
const NEWEST: u64 = 15;
const INGEST_TIME: u64 = 16;
const VALUE_FILE: u64 = 18;
const UNTIL: u64 = 20;

/// What a table's entries are. The numbers are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    /// Versions of users' keys.
    #[default]
    Data = 0,
    /// When commits were made.
    Times = 1,
    RangeDeletes = 2,
    /// When commits were dated before they were re-dated.
    FormerTimes = 3,
    /// Versions that the present does not need. Each value ends with how long its version was in force.
    History = 4,
    /// The tables of one long run, which the manifest then need not list.
    Listing = 5,
    /// The messages of commits.
    Messages = 6,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TableMeta {
    pub role: Role,
    pub keyspace: KeyspaceId,
    /// The file's size. The file itself stores 0.
    pub size: u64,
    pub versions: u64,
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    pub min_ts: Timestamp,
    pub max_ts: Timestamp,
    /// For history: no reader at or above this sees anything in it.
    pub until: Timestamp,
    /// Whether the file stores timestamp 0 throughout, and every version is really at `max_ts`.
    pub ingested: bool,
    /// It holds nothing that a range delete at or below this timestamp hides.
    pub swept_ts: Timestamp,
    /// A checksum of the checksums of its blocks and segments, which tells it from a table of the same
    /// name and shape in a copy of the database. Not every release wrote one.
    pub digest: Option<u32>,
    /// For how many keys its newest version is a put, and for how many a delete. Not every release
    /// counted them.
    pub newest: Option<(u64, u64)>,
    pub summary: Summary,
    /// For each value file that it refers to, by number, how much of that.
    pub value_files: BTreeMap<u64, u64>,
    /// What its lifetimes count from, if it has any. Only the manifest knows.
    pub ingest_time: Millis,
}

impl TableMeta {
    /// Its own size, and that of the values which it refers to.
    pub(crate) fn size_with_values(&self) -> u64 {
        self.size.saturating_add(self.summary.value_bytes)
    }

    pub(crate) fn deadlines(&self) -> Deadlines {
        let Summary { deadlines, lifetimes, .. } = self.summary;
        let [earliest, latest] = [lifetimes.earliest, lifetimes.latest]
            .map(|time| time.saturating_add(self.ingest_time));
        deadlines.and(Deadlines { earliest, latest, ..lifetimes })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_field(ROLE, |out| out.put_varint(self.role as u64));
        out.put_field(COUNTS, |out| {
            [self.size, self.versions].into_iter().for_each(|n| out.put_varint(n))
        });
        out.put_field(KEYS, |out| {
            [&self.first, &self.last].into_iter().for_each(|key| out.put_bytes(key))
        });
        out.put_field(TIMESTAMPS, |out| {
            [self.min_ts, self.max_ts].into_iter().for_each(|ts| out.put_varint(ts))
        });
        if self.ingested {
            out.put_field(INGESTED, |_| ());
        }
        out.put_field(SWEPT, |out| out.put_varint(self.swept_ts));
        if self.keyspace != DEFAULT_ID {
            out.put_field(KEYSPACE, |out| out.put_varint(self.keyspace));
        }
        if !self.summary.is_empty() {
            out.put_field(SUMMARY, |out| self.summary.encode(out));
        }
        for (&number, &bytes) in &self.value_files {
            out.put_field(VALUE_FILE, |out| {
                [number, bytes].into_iter().for_each(|n| out.put_varint(n))
            });
        }
        if self.role == Role::History {
            out.put_field(UNTIL, |out| out.put_varint(self.until));
        }
        if self.ingest_time > 0 {
            out.put_field(INGEST_TIME, |out| out.put_varint(self.ingest_time));
        }
        if let Some((puts, deletes)) = self.newest {
            out.put_field(NEWEST, |out| {
                [puts, deletes].into_iter().for_each(|n| out.put_varint(n))
            });
        }
        if let Some(digest) = self.digest {
            out.put_field(DIGEST, |out| out.put_u32(digest));
        }
    }

    pub(crate) fn decode(mut fields: Decoder<'_>) -> Decoded<Self> {
        let mut meta = Self::default();
        while let Some((tag, mut field)) = fields.field()? {
            match tag {
                ROLE => {
                    let number = field.varint()?;
                    let role = [
                        Role::Data,
                        Role::Times,
                        Role::RangeDeletes,
                        Role::FormerTimes,
                        Role::History,
                        Role::Listing,
                        Role::Messages,
                    ]
                    .into_iter()
                    .find(|role| *role as u64 == number);
                    meta.role = role.ok_or(DecodeError::Unknown("table role", number))?;
                }
                COUNTS => (meta.size, meta.versions) = (field.varint()?, field.varint()?),
                KEYS => {
                    (meta.first, meta.last) = (field.bytes()?.to_vec(), field.bytes()?.to_vec())
                }
                TIMESTAMPS => (meta.min_ts, meta.max_ts) = (field.varint()?, field.varint()?),
                INGESTED => meta.ingested = true,
                SWEPT => meta.swept_ts = field.varint()?,
                KEYSPACE => meta.keyspace = field.varint()?,
                NEWEST => meta.newest = Some((field.varint()?, field.varint()?)),
                SUMMARY => meta.summary = Summary::decode(&mut field)?,
                VALUE_FILE => {
                    let (number, bytes) = (field.varint()?, field.varint()?);
                    ensure(
                        number < FileName::MAX_NUMBER / 2 && bytes < 1 << 48,
                        "a value file is out of range",
                    )?;
                    meta.value_files.insert(number, bytes);
                }
                UNTIL => meta.until = field.varint()?,
                INGEST_TIME => meta.ingest_time = field.varint()?,
                DIGEST => meta.digest = Some(field.u32()?),
                _ => skip_unknown(tag)?,
            }
        }
        // The bound on counts keeps sums over all tables from overflowing.
        let in_range = (1..1 << 48).contains(&meta.versions) && meta.size < 1 << 48;
        ensure(
            in_range && meta.first <= meta.last && meta.min_ts <= meta.max_ts,
            "a table's description contradicts itself",
        )?;
        Ok(meta)
    }

    /// Whether this, from a manifest, describes the file that says `in_file` of itself.
    pub(super) fn describes(&self, in_file: &Self) -> bool {
        let (min_ts, max_ts) = if self.ingested { (0, 0) } else { (self.min_ts, self.max_ts) };
        let (digest, newest) = (self.digest.or(in_file.digest), self.newest.or(in_file.newest));
        *in_file
            == Self {
                size: 0,
                min_ts,
                max_ts,
                ingested: false,
                ingest_time: 0,
                digest,
                newest,
                ..self.clone()
            }
    }
}
