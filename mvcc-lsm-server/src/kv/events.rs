//! The events of each revision, in the order of the operations that made them.
//!
//! An event names its key, and the value is read from the history of that key.

use bytes::Bytes;
use mini_mvcc_lsm::WriteBatch;
use prost::Message;

use super::data::timestamp;
use super::reader::{key_value, no_value};
use super::{Budget, Data};
use crate::error::{Error, Result};
use crate::etcd::{Event, EventKind, KeyValue, Revision};
use crate::keys::Keys;
use crate::limits;
use crate::record::{Events, StoredEvent, Version};

/// With these sizes, a row of events stays out of the value files unless its keys are long.
const EVENTS_PER_ROW: usize = 32;
/// A read ends with the revision at which it has passed this many rows, or found this many bytes.
const ROWS_PER_READ: usize = 4096;
const BYTES_PER_READ: usize = 128 << 10;

/// What an operation has done.
pub enum Change {
    Key(Event),
    /// A delete of too many keys to name.
    Cleared {
        key: Bytes,
        range_end: Bytes,
    },
}

impl From<&Change> for StoredEvent {
    fn from(change: &Change) -> Self {
        match change {
            Change::Cleared { key, range_end } => {
                Self { key: key.clone(), range_end: Some(range_end.clone()), ..Self::default() }
            }
            Change::Key(event) => {
                let KeyValue { key, create_revision, mod_revision, version, lease, .. } =
                    event.kv.clone().unwrap_or_default();
                let version = Version { create_revision, mod_revision, version, lease };
                Self {
                    key,
                    version: (event.kind() == EventKind::Put).then_some(version),
                    ..Self::default()
                }
            }
        }
    }
}

/// Packs the events of one revision into rows, whose keys rise.
pub struct EventLog {
    revision: Revision,
    rows: u32,
    events: Events,
}

impl EventLog {
    pub fn new(revision: Revision) -> Self {
        Self { revision, rows: 0, events: Events::default() }
    }

    /// Returns a row once it is full.
    pub fn add(&mut self, event: StoredEvent) -> Option<(Vec<u8>, Vec<u8>)> {
        self.events.events.push(event);
        if self.events.events.len() == EVENTS_PER_ROW { self.take() } else { None }
    }

    /// The events that are in no row yet.
    pub fn take(&mut self) -> Option<(Vec<u8>, Vec<u8>)> {
        let events = Some(std::mem::take(&mut self.events)).filter(|row| !row.events.is_empty())?;
        self.rows += 1;
        Some((
            [&self.revision.to_be_bytes()[..], &self.rows.to_be_bytes()].concat(),
            events.encode_to_vec(),
        ))
    }

    /// Has `batch` delete the events below `compacted`.
    pub fn trim(data: &Data, batch: &mut WriteBatch, compacted: Revision) {
        batch.on(&data.events).delete_range(..timestamp(compacted).to_be_bytes());
    }
}

/// The events on `keys` of some whole revisions, from `first` on and up to `last` at most. Also returns the
/// first revision that it has not read.
pub fn read_events(
    data: &Data,
    keys: &Keys,
    first: Revision,
    last: Revision,
) -> Result<(Vec<Event>, Revision)> {
    let [start, end] = [timestamp(first), timestamp(last) + 1].map(u64::to_be_bytes);
    let (mut found, mut budget, mut bytes, mut current) = (Vec::new(), Budget::default(), 0, 0);
    for (passed, row) in data.events.scan(start..end).enumerate() {
        let (key, events) = row?;
        let revision = key.first_chunk().map(|revision| Revision::from_be_bytes(*revision));
        let revision = revision.ok_or_else(|| Error::Damaged("an event has no revision".into()))?;
        if revision != current {
            if passed >= ROWS_PER_READ || bytes >= BYTES_PER_READ {
                return Ok((found, revision));
            }
            (current, budget) = (revision, Budget::default());
        }
        for stored in Events::decode(events)?.events {
            expand(data, stored, keys, revision, |kind, kv| {
                budget.spend_on(&kv)?;
                let event = Event { kind: kind.into(), kv: Some(kv), prev_kv: None };
                bytes += event_bytes(&event);
                found.push(event);
                Ok(())
            })?;
        }
    }
    Ok((found, first.max(last + 1)))
}

fn expand(
    data: &Data,
    stored: StoredEvent,
    keys: &Keys,
    revision: Revision,
    mut add: impl FnMut(EventKind, KeyValue) -> Result<()>,
) -> Result<()> {
    let deleted = |key| KeyValue { key, mod_revision: revision, ..KeyValue::default() };
    match stored {
        StoredEvent { key, range_end: Some(end), .. } => {
            let Some(keys) = Keys::new(&key, &end).intersection(keys) else { return Ok(()) };
            let before = data.versions.snapshot_at(timestamp(revision - 1))?;
            before.keys(keys.range()).try_for_each(|key| add(EventKind::Delete, deleted(key?)))
        }
        StoredEvent { key, .. } if !keys.contains(&key) => Ok(()),
        StoredEvent { key, version: None, .. } => add(EventKind::Delete, deleted(key)),
        StoredEvent { key, version: Some(version), value, .. } => {
            let value = match value {
                Some(value) => value,
                None => data.db.get_at(&key, timestamp(revision))?.ok_or_else(|| no_value(&key))?,
            };
            add(EventKind::Put, key_value(key, version, value))
        }
    }
}

/// About the memory that it takes.
pub fn event_bytes(event: &Event) -> usize {
    let bytes = |kv: &KeyValue| kv.key.len() + kv.value.len();
    event.kv.iter().chain(&event.prev_kv).map(bytes).sum::<usize>() + 2 * limits::BYTES_PER_KEY
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_from_the_future_never_goes_back() {
        let folder = tempfile::tempdir().unwrap();
        let data = Data::open(&mini_mvcc_lsm::Options::new(), folder.path()).unwrap();
        let next = |first| read_events(&data, &Keys::One("a".into()), first, 500).unwrap().1;
        assert_eq!([next(7), next(1000)], [501, 1000]);
    }
}
