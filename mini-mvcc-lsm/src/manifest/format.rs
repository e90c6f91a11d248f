//! The bytes of the manifest.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::draft::Draft;
use super::pins::PinParser;
use super::tables::{Parser, TABLE, VALUE_FILE, encode_tables};
use super::{
    DropRecord, KeyspaceRecord, Keyspaces, Levels, Lineage, LogRecord, Manifest, PinRecord, Run,
    Slot,
};
use crate::base::config::{Retention, Strategy};
use crate::base::error::{Error, Result};
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId, MAX_ID};
use crate::fs::{FileKind, FileName, Handle, MANIFEST, ManifestFile};
use crate::table::{Role, Table, Tables};
use crate::util::codec::{
    DecodeError, Decoded, Decoder, Encode, FORMAT_VERSION, check_version, ensure, skip_unknown,
    strip_checksum,
};

const MAGIC: [u8; 8] = *b"mvccMAN\n";

const STATE: u64 = 2;
const RETENTION: u64 = 4;
const LOG: u64 = 6;
const PIN: u64 = 10;
const STRATEGY: u64 = 12;
const ADDS_COMMITS: u64 = 13;
const KEYSPACES: u64 = 14;
const LINEAGE: u64 = 15;
const KEYSPACE: u64 = 16;
const REACHED_TIME: u64 = 17;
const DROP: u64 = 18;
const NO_EXPIRY_COMMITS: u64 = 19;

impl Manifest {
    /// Writes it into an empty file.
    pub(super) fn encode(&self, next_number: u64, file: Handle) -> Result<ManifestFile> {
        let mut draft = Draft::new(file);
        draft.add(|out| self.encode_state(out, next_number))?;
        for (id, record) in self.keyspaces.iter() {
            draft.add(|out| out.extend_from_slice(record.encoded(id)))?;
        }
        for dropped in &self.keyspaces.drops {
            draft.add(|out| {
                out.put_field(DROP, |out| {
                    out.put_bytes(dropped.name.as_bytes());
                    put_all(out, &[dropped.id, dropped.ts]);
                })
            })?;
        }
        draft.add(|out| self.encode_value_files(out))?;
        for (name, pin) in self.pins.by_name() {
            draft.add(|out| {
                out.put_field(PIN, |out| {
                    out.put_bytes(name.as_bytes());
                    put_all(out, &[pin.ts, pin.time.is_some().into(), pin.time.unwrap_or(0)]);
                    put_all(out, pin.lacking.ids());
                })
            })?;
        }
        draft.finish()
    }

    fn encode_state(&self, out: &mut Vec<u8>, next_number: u64) {
        out.extend(MAGIC);
        out.put_u32(FORMAT_VERSION);
        let floors = self.keyspaces.get(DEFAULT_ID).map(|record| (record.floor, record.gc_floor));
        let (floor, gc_floor) = floors.unwrap_or_default();
        out.put_field(STATE, |out| {
            put_all(out, &[self.flushed_ts, self.flushed_time, floor, gc_floor, next_number])
        });
        out.put_field(RETENTION, |out| put_retention(out, self.retention));
        let Keyspaces { next_id, forgotten_ts, .. } = self.keyspaces;
        // Left out until a keyspace has been created, so that the first release can still read it.
        if next_id > DEFAULT_ID + 1 {
            out.put_field(KEYSPACES, |out| {
                put_all(out, &[next_id, forgotten_ts, self.times_floor])
            });
        }
        out.put_field(STRATEGY, |out| match self.strategy {
            Strategy::Leveled => out.put_varint(0),
            Strategy::Tiered => out.put_varint(1),
        });
        out.put_field(LINEAGE, |out| self.lineage.encode(out));
        if self.adds_commits {
            out.put_field(ADDS_COMMITS, |_| ());
        }
        if self.no_expiry_commits {
            out.put_field(NO_EXPIRY_COMMITS, |_| ());
        }
        if self.reached_time > 0 || self.redatings > 0 {
            out.put_field(REACHED_TIME, |out| put_all(out, &[self.reached_time, self.redatings]));
        }
        for log in &self.logs {
            out.put_field(LOG, |out| put_all(out, &[log.file.name.number, log.closed_len]));
        }
        self.encode_commit_tables(out);
    }

    /// It reads the listings too. What `previous` has already is shared with it, not read again.
    pub(crate) fn decode(bytes: &[u8], tables: &Tables, previous: Option<&Self>) -> Result<Self> {
        Self::decode_without(bytes, tables, previous, |_, cause| Err(cause))
    }

    /// The same, but it leaves out a run whose listing cannot be read, if `leave_out` accepts the cause.
    pub(crate) fn decode_without(
        bytes: &[u8],
        tables: &Tables,
        previous: Option<&Self>,
        mut leave_out: impl FnMut(KeyspaceId, Error) -> Result<()>,
    ) -> Result<Self> {
        let locate = |error: DecodeError| error.at(&tables.dir.path_of(MANIFEST), 0);
        let (mut parser, nothing) = (Parser::new(tables), Self::default());
        let (mut manifest, owned) =
            Self::parse(bytes, tables, previous.unwrap_or(&nothing), &mut parser)
                .map_err(locate)?;
        for (id, tables) in owned {
            let (listings, tables): (Vec<_>, _) =
                tables.into_iter().partition(|(_, table)| table.meta.role == Role::Listing);
            let mut listed = Vec::new();
            for (slot, listing) in listings {
                match parser.listed_run(slot, listing) {
                    Ok(run) => listed.push(run),
                    Err(cause) => leave_out(id, cause)?,
                }
            }
            place_tables(manifest.keyspaces.records.get_mut(&id), tables, listed)
                .map_err(locate)?;
        }
        // Or the first change would do this for all of them, under the manifest's lock.
        manifest.keyspaces.iter().for_each(|(id, record)| _ = record.encoded(id));
        manifest.check().map(|()| manifest).map_err(locate)
    }

    /// The tables of keyspaces are returned apart.
    fn parse<'a>(
        bytes: &[u8],
        tables: &Tables,
        previous: &'a Self,
        parser: &mut Parser<'a>,
    ) -> Decoded<(Self, BTreeMap<KeyspaceId, Placed>)> {
        let mut fields = Decoder(strip_checksum(bytes)?);
        ensure(fields.array()? == MAGIC, "this is not a manifest")?;
        check_version(fields.u32()?)?;
        let (mut manifest, mut owned) = (Self::default(), BTreeMap::<_, Vec<_>>::new());
        let mut pins = PinParser::new(&previous.pins);
        parser.learn_tables(previous.commit_tables());
        previous.keyspaces.get(DEFAULT_ID).into_iter().for_each(|record| parser.learn(record));
        while let (from_here, Some((tag, mut field))) = (fields, fields.field()?) {
            match tag {
                STATE => {
                    (manifest.flushed_ts, manifest.flushed_time) =
                        (field.varint()?, field.varint()?);
                    let floors = (field.varint()?, field.varint()?);
                    manifest
                        .keyspaces
                        .edit(DEFAULT_ID, |record| (record.floor, record.gc_floor) = floors);
                    (manifest.times_floor, manifest.next_number) = (floors.0, field.varint()?);
                }
                ADDS_COMMITS => manifest.adds_commits = true,
                REACHED_TIME => {
                    (manifest.reached_time, manifest.redatings) = (field.varint()?, field.varint()?)
                }
                NO_EXPIRY_COMMITS => manifest.no_expiry_commits = true,
                LINEAGE => manifest.lineage = Lineage::decode(field)?,
                RETENTION => manifest.retention = parse_retention(field)?,
                STRATEGY => {
                    manifest.strategy = match field.varint()? {
                        0 => Strategy::Leveled,
                        1 => Strategy::Tiered,
                        other => return Err(DecodeError::Unknown("compaction strategy", other)),
                    }
                }
                LOG => {
                    let file =
                        tables.dir.adopt(FileName { number: field.varint()?, kind: FileKind::Log });
                    manifest.logs.push(LogRecord { file, closed_len: field.varint()? });
                }
                TABLE => {
                    let (slot, table) = parser.table(field)?;
                    match table.meta.role {
                        Role::Times => manifest.times.push(table),
                        Role::FormerTimes => manifest.former_times.push(table),
                        Role::Messages => manifest.messages.push(table),
                        _ => owned.entry(table.meta.keyspace).or_default().push((slot, table)),
                    }
                }
                VALUE_FILE => parser.value_file(field)?,
                PIN => pins.add(Decoder(field.bytes()?).text()?, parse_pin(field)?),
                KEYSPACES => {
                    let Keyspaces { next_id, forgotten_ts, .. } = &mut manifest.keyspaces;
                    (*next_id, *forgotten_ts) = (field.varint()?, field.varint()?);
                    manifest.times_floor = field.varint()?;
                }
                KEYSPACE => {
                    let (id, record) = parse_keyspace(field)?;
                    let known = previous.keyspaces.get(id);
                    let record = match known.zip(known.and_then(|known| past(from_here, id, known)))
                    {
                        Some((known, rest)) => {
                            fields = rest;
                            known.clone()
                        }
                        None => {
                            known.into_iter().for_each(|known| parser.learn(known));
                            Arc::new(record)
                        }
                    };
                    let is_new = manifest.keyspaces.records.insert(id, record).is_none();
                    ensure(is_new, "two keyspaces have one id")?;
                }
                DROP => {
                    let (name, id, ts) =
                        (parse_name(&mut field)?, field.varint()?, field.varint()?);
                    manifest.keyspaces.drops.push(DropRecord { id, name, ts });
                }
                _ => skip_unknown(tag)?,
            }
        }
        manifest.pins = pins.finish();
        Ok((manifest, owned))
    }

    fn check(&self) -> Decoded<()> {
        let mut numbers = HashSet::new();
        let numbered_once = self
            .files()
            .all(|file| file.name.number < self.next_number && numbers.insert(file.name.number));
        ensure(
            numbered_once && (1..FileName::MAX_NUMBER).contains(&self.next_number),
            "file numbers clash",
        )?;
        ensure(self.logs.is_sorted_by_key(|log| log.file.name), "the logs are out of order")?;
        let in_order = self.messages.is_sorted_by(|a, b| a.meta.max_ts < b.meta.min_ts);
        ensure(in_order, "the tables of messages are out of order")?;
        let (keyspaces, mut names) = (&self.keyspaces, HashSet::new());
        let are_distinct = keyspaces
            .iter()
            .all(|(id, record)| id < keyspaces.next_id && names.insert(&record.name));
        ensure(are_distinct && keyspaces.next_id <= MAX_ID, "keyspaces clash")?;
        self.keyspaces.iter().try_for_each(|(_, record)| self.check_keyspace(record))
    }

    fn check_keyspace(&self, record: &KeyspaceRecord) -> Decoded<()> {
        let runs = record.levels.all_runs();
        ensure(runs.iter().all(|run| run.is_disjoint()), "the tables of a run overlap")?;
        let mut timestamps = runs
            .iter()
            .flat_map(|run| {
                [run.max_ts, if run.slot.is_history() { run.until } else { run.slot.rank.0 }]
            })
            .chain([record.floor, record.gc_floor]);
        ensure(timestamps.all(|ts| ts <= self.flushed_ts), "a timestamp is above the last flush")
    }
}

impl KeyspaceRecord {
    /// Its fields lie together, so that a reader can tell by their bytes that it has not changed.
    fn encoded(&self, id: KeyspaceId) -> &[u8] {
        self.encoded.get_or_init(|| {
            let mut out = Vec::new();
            if id != DEFAULT_ID {
                out.put_field(KEYSPACE, |out| {
                    out.put_bytes(self.name.as_bytes());
                    put_all(out, &[id, self.since, self.floor, self.gc_floor]);
                    self.retention.into_iter().for_each(|retention| put_retention(out, retention));
                });
            }
            encode_tables(&mut out, self);
            out.into()
        })
    }
}

/// What follows the keyspace that `fields` begin with, if that is just as `known` has it.
fn past<'a>(fields: Decoder<'a>, id: KeyspaceId, known: &KeyspaceRecord) -> Option<Decoder<'a>> {
    let rest = Decoder(fields.0.strip_prefix(known.encoded(id))?);
    ({ rest }.varint().ok() != Some(TABLE)).then_some(rest)
}

type Placed = Vec<(Slot, Arc<Table>)>;

fn place_tables(
    record: Option<&mut Arc<KeyspaceRecord>>,
    tables: Placed,
    listed: Vec<Run>,
) -> Decoded<()> {
    let record =
        Arc::make_mut(record.ok_or(DecodeError::Damaged("a table belongs to no keyspace"))?);
    record.encoded.take();
    let (data, range_deletes): (Vec<_>, _) =
        tables.into_iter().partition(|(_, table)| table.meta.role != Role::RangeDeletes);
    record.levels = Levels::of([Levels::new(data).all_runs(), &listed].concat());
    ensure(
        record.levels.all_runs().is_sorted_by(|a, b| a.slot < b.slot),
        "two runs have one place",
    )?;
    record.range_deletes = range_deletes.into_iter().map(|(_, table)| table).collect();
    let in_order = record.range_deletes.is_sorted_by(|a, b| a.meta.max_ts < b.meta.min_ts);
    ensure(in_order, "the tables of range deletes are out of order")
}

fn put_all(out: &mut Vec<u8>, numbers: &[u64]) {
    numbers.iter().for_each(|&number| out.put_varint(number));
}

fn put_retention(out: &mut Vec<u8>, retention: Retention) {
    match retention {
        Retention::None => put_all(out, &[0]),
        Retention::Forever => put_all(out, &[1]),
        Retention::Timestamps(count) => put_all(out, &[2, count]),
        Retention::Age(age) => put_all(out, &[3, age.as_secs(), age.subsec_nanos().into()]),
    }
}

fn parse_name(field: &mut Decoder<'_>) -> Decoded<String> {
    Decoder(field.bytes()?).text().map(str::to_owned)
}

fn parse_pin(mut field: Decoder<'_>) -> Decoded<PinRecord> {
    let (ts, has_time, time) = (field.varint()?, field.varint()? != 0, field.varint()?);
    let lacking = std::iter::from_fn(|| (!field.0.is_empty()).then(|| field.varint()));
    Ok(PinRecord { ts, time: has_time.then_some(time), lacking: lacking.collect::<Decoded<_>>()? })
}

fn parse_keyspace(mut field: Decoder<'_>) -> Decoded<(KeyspaceId, KeyspaceRecord)> {
    let (name, id) = (parse_name(&mut field)?, field.varint()?);
    let (since, floor, gc_floor) = (field.varint()?, field.varint()?, field.varint()?);
    let retention = (!field.0.is_empty()).then(|| parse_retention(field)).transpose()?;
    Ok((
        id,
        KeyspaceRecord { name, retention, since, floor, gc_floor, ..KeyspaceRecord::default() },
    ))
}

fn parse_retention(mut field: Decoder<'_>) -> Decoded<Retention> {
    Ok(match field.varint()? {
        0 => Retention::None,
        1 => Retention::Forever,
        2 => Retention::Timestamps(field.varint()?),
        3 => Retention::Age(
            Duration::from_secs(field.varint()?)
                .saturating_add(Duration::from_nanos(field.varint()?)),
        ),
        other => return Err(DecodeError::Unknown("retention", other)),
    })
}
