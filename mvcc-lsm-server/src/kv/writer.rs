//! The writes of one revision. Nothing is stored until its batch is.

use std::ops::ControlFlow;

use bytes::Bytes;
use mini_mvcc_lsm::WriteBatch;
use prost::Message;

use super::data::lease_key;
use super::events::{Change, EventLog};
use super::reader::key_value;
use super::{Budget, Data, Reader};
use crate::error::{KEY_NOT_FOUND, Result};
use crate::etcd::{
    DeleteRequest, DeleteResponse, Event, EventKind, Header, KeyValue, PutRequest, PutResponse,
    Revision,
};
use crate::keys::Keys;
use crate::record::{StoredEvent, Version};

/// A delete of more keys is stored as one range, so that its memory does not grow with their number.
const MOST_DELETED_BY_NAME: usize = 1024;

pub struct Writer<'a> {
    pub(super) data: &'a Data,
    pub(super) reader: Reader,
    pub(super) budget: Budget,
    batch: WriteBatch,
    changes: Vec<Change>,
}

impl<'a> Writer<'a> {
    pub fn new(data: &'a Data) -> Self {
        let (budget, batch, changes) = Default::default();
        Self { data, reader: Reader::latest(data), budget, batch, changes }
    }

    fn next_revision(&self) -> Revision {
        self.reader.base() + 1
    }

    pub(super) fn put(&mut self, request: &PutRequest) -> Result<PutResponse> {
        let (key, revision, mut old) = (&request.key, self.next_revision(), None);
        self.reader.each(&Keys::One(key.clone()), |row| {
            let needs_value = request.prev_kv || request.ignore_value;
            old = Some(if needs_value { row.with_value()? } else { row.without_value() });
            Ok(ControlFlow::Break(()))
        })?;
        if old.is_none() && (request.ignore_value || request.ignore_lease) {
            return Err(KEY_NOT_FOUND.into());
        }
        let absent = KeyValue { create_revision: revision, ..KeyValue::default() };
        let before = old.as_ref().unwrap_or(&absent);
        let value = if request.ignore_value { &before.value } else { &request.value };
        if request.ignore_value {
            // It is written again, and no limit on the request has counted it.
            self.budget.spend(value.len())?;
        }
        let version = Version {
            create_revision: before.create_revision,
            mod_revision: revision,
            version: before.version + 1,
            lease: if request.ignore_lease { before.lease } else { request.lease },
        };
        if version.lease != before.lease {
            detach(&mut self.batch, self.data, key, before.lease);
            if version.lease != 0 {
                self.batch.on(&self.data.lease_keys).put(lease_key(version.lease, key), []);
            }
        }
        self.batch.put(key, value).on(&self.data.versions).put(key, version.encode_to_vec());
        self.reader.written.insert(key.clone(), Some((version, value.clone())));
        self.note(EventKind::Put, key_value(key.clone(), version, value.clone()));

        let prev_kv = old.filter(|_| request.prev_kv);
        prev_kv.iter().try_for_each(|kv| self.budget.spend_on(kv))?;
        Ok(PutResponse { header: Header::at(revision), prev_kv })
    }

    pub fn delete(&mut self, request: &DeleteRequest) -> Result<DeleteResponse> {
        let keys = Keys::new(&request.key, &request.range_end);
        // A range's events are worked out from the revision before, which knows nothing of earlier writes.
        let most_named =
            if self.reader.has_written(&keys) { usize::MAX } else { MOST_DELETED_BY_NAME };
        let (mut deleted, mut named, mut prev_kvs) = (0, Vec::new(), Vec::new());
        self.reader.each(&keys, |row| {
            deleted += 1;
            detach(&mut self.batch, self.data, row.key, row.version.lease);
            if named.len() <= most_named {
                named.push(Bytes::copy_from_slice(row.key));
            }
            if named.len() > MOST_DELETED_BY_NAME + 1 {
                self.budget.spend(row.key.len())?;
            }
            if request.prev_kv {
                let kv = row.with_value()?;
                self.budget.spend_on(&kv)?;
                prev_kvs.push(kv);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if named.len() > most_named {
            self.batch
                .delete_range(keys.range())
                .on(&self.data.versions)
                .delete_range(keys.range());
            self.reader.cleared.push(keys);
            self.changes.push(Change::Cleared {
                key: request.key.clone(),
                range_end: request.range_end.clone(),
            });
        } else {
            for key in named {
                self.batch.delete(&key).on(&self.data.versions).delete(&key);
                self.reader.written.insert(key.clone(), None);
                let mod_revision = self.next_revision();
                self.note(EventKind::Delete, KeyValue { key, mod_revision, ..KeyValue::default() });
            }
        }
        Ok(DeleteResponse { header: Header::at(self.reader.revision()), deleted, prev_kvs })
    }

    fn note(&mut self, kind: EventKind, kv: KeyValue) {
        self.changes.push(Change::Key(Event { kind: kind.into(), kv: Some(kv), prev_kv: None }));
    }

    /// The commit of the next revision, and its changes in order. `None` if no key has changed.
    pub fn finish(mut self) -> Option<(WriteBatch, Vec<Change>)> {
        let mut log = EventLog::new(self.next_revision());
        for change in &self.changes {
            let mut event = StoredEvent::from(change);
            if let (Change::Key(Event { kv: Some(kv), .. }), Some(version)) =
                (change, event.version)
            {
                let last = self.reader.written.get(&kv.key).and_then(Option::as_ref);
                let is_last =
                    last.is_some_and(|(last, value)| *last == version && *value == kv.value);
                event.value = (!is_last).then(|| kv.value.clone());
            }
            if let Some((key, events)) = log.add(event) {
                self.batch.on(&self.data.events).put(key, events);
            }
        }
        if let Some((key, events)) = log.take() {
            self.batch.on(&self.data.events).put(key, events);
        }
        (!self.changes.is_empty()).then_some((self.batch, self.changes))
    }
}

fn detach(batch: &mut WriteBatch, data: &Data, key: &[u8], lease: i64) {
    if lease != 0 {
        batch.on(&data.lease_keys).delete(lease_key(lease, key));
    }
}
