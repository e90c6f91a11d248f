//! Replaying the history of an embedded database, at unchanged timestamps.

use std::iter::Peekable;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mini_mvcc_lsm::{ChangeKind, Changes, Db, Ingest, KeyRange, Keyspace, Timestamp, WriteBatch};
use prost::Message;
use tonic::Code;

use super::{Data, EventLog};
use crate::error::{Error, Refusal, Result};
use crate::etcd::Revision;
use crate::limits;
use crate::record::{Position, StoredEvent, Version};

/// A larger commit is written straight into tables.
const MOST_BATCH_BYTES: usize = 16 << 20;
/// A response has to hold two, for an event with its previous value.
const MOST_VALUE_BYTES: usize = limits::RESPONSE_BYTES / 2;

/// Fills `data`, which must be empty. The keys at the source's floor count as created there.
pub fn import(source: &Db, data: &Data) -> Result<()> {
    if let Some(other) = source.keyspaces().iter().find(|keyspace| keyspace.name() != "default") {
        return Err(cannot_carry(format!("the keyspace {:?}", other.name())));
    }
    let (floor, latest) = (source.oldest_ts(), source.latest_ts());
    if Revision::try_from(latest).is_err() {
        return Err(cannot_carry(format!("the timestamp {latest}, which is above 2^63 - 1")));
    }
    if floor > 0 {
        let (mut commit, mut rows) = (
            Commit::new(data, floor, source.time_of(floor)?, None)?,
            source.snapshot_at(floor)?.cursor(..),
        );
        rows.seek_first()?;
        while let Some((key, value)) = rows.entry() {
            commit.put(Bytes::copy_from_slice(key), value, rows.expires_at())?;
            rows.next()?;
        }
        commit.finish()?;
    }
    let mut changes = source.changes(.., floor)?.peekable();
    while let Some(first) = changes.peek() {
        let first = first.clone()?;
        replay(Commit::new(data, first.ts, first.time, first.message)?, &mut changes)?;
    }
    if data.db.latest_ts() < latest {
        Commit::new(data, latest, source.time_of(latest)?, None)?.finish()?;
    }
    data.forget_before(floor as Revision)
}

/// A feed gives the range deletes of a commit first, and then the rest by key.
fn replay(mut commit: Commit<'_>, changes: &mut Peekable<Changes>) -> Result<()> {
    let ts = commit.ts;
    let mut kinds =
        std::iter::from_fn(|| changes.next_if(|next| !matches!(next, Ok(next) if next.ts != ts)))
            .map(|change| change.map(|it| it.kind))
            .peekable();
    let mut ranges = Vec::new();
    while let Some(Ok(ChangeKind::DeleteRange { range, .. })) =
        kinds.next_if(|kind| matches!(kind, Ok(ChangeKind::DeleteRange { .. })))
    {
        ranges.push(range);
    }
    let mut cleared = keys_in(&commit.data.versions, ranges).peekable();
    for kind in kinds {
        let (key, put) = match kind? {
            ChangeKind::Put { key, value, expires_at, .. } => (key, Some((value, expires_at))),
            ChangeKind::Delete { key, .. } => (key, None),
            other => return Err(cannot_carry(format!("the change {other:?}"))),
        };
        while let Some(earlier) = cleared.next_if(|next| !matches!(next, Ok(next) if *next > key)) {
            Some(earlier?)
                .filter(|earlier| *earlier != key)
                .map_or(Ok(()), |earlier| commit.delete(earlier))?;
        }
        match put {
            Some((value, expires_at)) => commit.put(key, &value, expires_at)?,
            None => commit.delete(key)?,
        }
    }
    cleared.try_for_each(|key| commit.delete(key?))?;
    commit.finish()
}

/// In order and once each, though the ranges may overlap.
fn keys_in(
    keyspace: &Keyspace,
    mut ranges: Vec<KeyRange>,
) -> impl Iterator<Item = mini_mvcc_lsm::Result<Bytes>> + use<> {
    ranges.sort_by(|a, b| a.start().cmp(b.start()));
    let (snapshot, mut last) = (keyspace.snapshot(), None);
    let keys = ranges.into_iter().flat_map(move |range| snapshot.keys(range));
    keys.filter(move |key| match key {
        Ok(key) if last.as_ref() >= Some(key) => false,
        key => {
            last = key.as_ref().ok().cloned();
            true
        }
    })
}

/// One revision, whose keys must come in order.
struct Commit<'a> {
    data: &'a Data,
    values: Keyspace,
    ts: Timestamp,
    time: SystemTime,
    message: Arc<str>,
    events: EventLog,
    rows: Vec<(Keyspace, Vec<u8>, Option<Vec<u8>>)>,
    bytes: usize,
    ingest: Option<Ingest>,
}

impl<'a> Commit<'a> {
    fn new(
        data: &'a Data,
        ts: Timestamp,
        time: Option<SystemTime>,
        message: Option<Arc<str>>,
    ) -> Result<Self> {
        let (values, events) = (data.db.keyspace("default")?, EventLog::new(ts as Revision));
        // An unknown time is raised to that of the commit before.
        let (time, message) = (time.unwrap_or(SystemTime::UNIX_EPOCH), message.unwrap_or_default());
        Ok(Self {
            data,
            values,
            ts,
            time,
            message,
            events,
            rows: Vec::new(),
            bytes: 0,
            ingest: None,
        })
    }

    fn put(&mut self, key: Bytes, value: &[u8], expires_at: Option<SystemTime>) -> Result<()> {
        let objection = match () {
            () if key.is_empty() => Some("an empty key".to_owned()),
            () if key.len() > limits::KEY_BYTES => {
                Some(format!("a key of more than {} bytes", limits::KEY_BYTES))
            }
            () if value.len() > MOST_VALUE_BYTES => {
                Some(format!("a value of more than {} MiB", MOST_VALUE_BYTES >> 20))
            }
            () => expires_at.map(|_| "a deadline".to_owned()),
        };
        if let Some(what) = objection {
            let shown = String::from_utf8_lossy(&key[..key.len().min(100)]);
            return Err(cannot_carry(format!(
                "{what} (the key {shown:?} at timestamp {})",
                self.ts
            )));
        }
        let revision = self.ts as Revision;
        let old = self.data.versions.get(&key)?.map(Version::decode).transpose()?;
        let old = old.unwrap_or(Version { create_revision: revision, ..Version::default() });
        self.change(
            key,
            Some((Version { mod_revision: revision, version: old.version + 1, ..old }, value)),
        )
    }

    /// The delete of an absent key is no event.
    fn delete(&mut self, key: Bytes) -> Result<()> {
        if self.data.versions.get(&key)?.is_some() { self.change(key, None) } else { Ok(()) }
    }

    fn change(&mut self, key: Bytes, put: Option<(Version, &[u8])>) -> Result<()> {
        self.write(&self.values.clone(), key.to_vec(), put.map(|(_, value)| value.to_vec()))?;
        self.write(
            &self.data.versions,
            key.to_vec(),
            put.map(|(version, _)| version.encode_to_vec()),
        )?;
        let row = self.events.add(StoredEvent {
            key,
            version: put.map(|(version, _)| version),
            ..StoredEvent::default()
        });
        row.map_or(Ok(()), |(key, events)| self.write(&self.data.events, key, Some(events)))
    }

    fn write(&mut self, keyspace: &Keyspace, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<()> {
        self.bytes += limits::BYTES_PER_KEY + key.len() + value.as_ref().map_or(0, Vec::len);
        self.rows.push((keyspace.clone(), key, value));
        if self.bytes > MOST_BATCH_BYTES {
            let ingest = self.ingest.take().map_or_else(|| self.data.db.begin_ingest(), Ok)?;
            let ingest = self.ingest.insert(ingest);
            self.rows.drain(..).try_for_each(|(keyspace, key, value)| match value {
                Some(value) => ingest.on(&keyspace).put(key, value),
                None => ingest.on(&keyspace).delete(key),
            })?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<()> {
        if let Some((key, events)) = self.events.take() {
            self.write(&self.data.events, key, Some(events))?;
        }
        let position = Position { applied: None, revision: self.ts as Revision };
        self.write(&self.data.state, Data::POSITION.into(), Some(position.encode_to_vec()))?;
        if let Some(mut ingest) = self.ingest {
            ingest.time(self.time).message(self.message);
            return Ok(ingest.commit_at(self.ts).map(drop)?);
        }
        let mut batch = WriteBatch::new();
        batch.time(self.time).message(self.message);
        for (keyspace, key, value) in self.rows {
            match value {
                Some(value) => _ = batch.on(&keyspace).put(key, value),
                None => _ = batch.on(&keyspace).delete(key),
            }
        }
        Ok(self.data.db.write_at(batch, self.ts).map(drop)?)
    }
}

fn cannot_carry(what: String) -> Error {
    Refusal::new(Code::InvalidArgument, format!("etcd's protocol cannot carry {what}")).into()
}
