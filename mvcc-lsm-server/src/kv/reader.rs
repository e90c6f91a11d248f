//! Reading keys at one revision, with the writes of a transaction that is under way.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use mini_mvcc_lsm::{Cursor, KeyRange, Snapshot};
use prost::Message;

use super::data::{Data, timestamp};
use crate::error::{Error, Refusal, Result};
use crate::etcd::{KeyValue, Revision};
use crate::keys::Keys;
use crate::limits;
use crate::record::Version;

pub struct Reader {
    values: Snapshot,
    versions: Snapshot,
    /// What the transaction has put or deleted, key by key.
    pub(super) written: BTreeMap<Bytes, Option<(Version, Bytes)>>,
    /// What it has deleted as a whole, before any of those writes there.
    pub(super) cleared: Vec<Keys>,
    /// A read that comes to more keys than this is refused as too large.
    pub most_keys: usize,
}

/// A key that a read has come to. Its value is read only on demand.
pub struct Row<'a> {
    pub key: &'a [u8],
    pub version: Version,
    value: Value<'a>,
}

enum Value<'a> {
    Written(&'a Bytes),
    Stored(&'a Snapshot),
    /// The cursor stands on an earlier key, or on none.
    Ahead(&'a mut Cursor),
}

impl Reader {
    pub fn latest(data: &Data) -> Self {
        Self::new(data, data.db.snapshot())
    }

    pub fn at(data: &Data, revision: Revision) -> Result<Self> {
        Ok(Self::new(data, data.db.snapshot_at(timestamp(revision))?))
    }

    fn new(data: &Data, values: Snapshot) -> Self {
        Self {
            versions: values.on(&data.versions),
            values,
            written: BTreeMap::new(),
            cleared: Vec::new(),
            most_keys: usize::MAX,
        }
    }

    /// The revision that it reads on top of.
    pub fn base(&self) -> Revision {
        self.values.ts() as Revision
    }

    /// The next one, once anything is written.
    pub fn revision(&self) -> Revision {
        self.base() + Revision::from(!self.written.is_empty() || !self.cleared.is_empty())
    }

    pub fn get(&self, key: &Bytes) -> Result<Option<KeyValue>> {
        let mut found = None;
        self.each(&Keys::One(key.clone()), |row| {
            found = Some(row.with_value()?);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    /// Of all keys with their values and versions. It does not depend on what has been collected.
    pub fn hash(&self) -> Result<u32> {
        let mut hash = crc32fast::Hasher::new();
        self.each(&Keys::Range(Bytes::new(), None), |row| {
            hash.update(&row.with_value()?.encode_length_delimited_to_vec());
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(hash.finalize())
    }

    /// Visits the keys that exist, in order.
    pub fn each(
        &self,
        keys: &Keys,
        mut visit: impl FnMut(Row<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let Keys::One(key) = keys else { return self.each_in(&keys.range(), visit) };
        let row = match self.written.get(key) {
            Some(written) => written_row(key, written),
            None if self.is_cleared(key) => None,
            None => {
                let version = self.versions.get(key)?.map(Version::decode).transpose()?;
                version.map(|version| Row { key, version, value: Value::Stored(&self.values) })
            }
        };
        row.map_or(Ok(()), |row| visit(row).map(drop))
    }

    fn each_in(
        &self,
        range: &KeyRange,
        mut visit: impl FnMut(Row<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut written = self.written_in(range).peekable();
        let (mut versions, mut values) = (self.versions.cursor(range), self.values.cursor(range));
        versions.seek_first()?;
        for _ in 0..self.most_keys {
            let stored = versions.entry();
            let own =
                written.next_if(|(key, _)| stored.is_none_or(|(stored, _)| key[..] <= *stored));
            let (row, passes_stored) = match (own, stored) {
                (Some((key, own)), _) => {
                    (written_row(key, own), stored.is_some_and(|(stored, _)| stored == key))
                }
                (None, Some((key, _))) if self.is_cleared(key) => (None, true),
                (None, Some((key, version))) => (
                    Some(Row {
                        key,
                        version: Version::decode(version)?,
                        value: Value::Ahead(&mut values),
                    }),
                    true,
                ),
                (None, None) => return Ok(()),
            };
            if let Some(row) = row
                && visit(row)?.is_break()
            {
                return Ok(());
            }
            if passes_stored {
                versions.next()?;
            }
        }
        Err(Refusal::response_too_large().into())
    }

    /// Whether the transaction has written to any of `keys`.
    pub(super) fn has_written(&self, keys: &Keys) -> bool {
        self.written_in(&keys.range()).next().is_some()
            || self.cleared.iter().any(|cleared| cleared.intersection(keys).is_some())
    }

    fn written_in<'a>(
        &'a self,
        range: &'a KeyRange,
    ) -> impl Iterator<Item = (&'a Bytes, &'a Option<(Version, Bytes)>)> {
        let from_start =
            self.written.range::<[u8], _>((Bound::Included(range.start()), Bound::Unbounded));
        from_start.take_while(|(key, _)| range.contains(key))
    }

    fn is_cleared(&self, key: &[u8]) -> bool {
        self.cleared.iter().any(|keys| keys.contains(key))
    }
}

fn written_row<'a>(key: &'a [u8], written: &'a Option<(Version, Bytes)>) -> Option<Row<'a>> {
    written.as_ref().map(|(version, value)| Row {
        key,
        version: *version,
        value: Value::Written(value),
    })
}

impl Row<'_> {
    pub fn without_value(&self) -> KeyValue {
        key_value(Bytes::copy_from_slice(self.key), self.version, Bytes::new())
    }

    pub fn with_value(self) -> Result<KeyValue> {
        let kv = self.without_value();
        self.value().map(|value| KeyValue { value, ..kv })
    }

    pub fn value(self) -> Result<Bytes> {
        let found = match self.value {
            Value::Written(value) => Some(value.clone()),
            Value::Stored(snapshot) => snapshot.get(self.key)?,
            Value::Ahead(cursor) => {
                if cursor.entry().is_some() {
                    cursor.next()?;
                }
                if cursor.entry().is_none_or(|(key, _)| key != self.key) {
                    cursor.seek(self.key)?;
                }
                cursor
                    .entry()
                    .filter(|(key, _)| *key == self.key)
                    .map(|(_, value)| Bytes::copy_from_slice(value))
            }
        };
        found.ok_or_else(|| no_value(self.key))
    }
}

pub(super) fn no_value(key: &[u8]) -> Error {
    Error::Damaged(format!("the key \"{}\" has a version but no value", key.escape_ascii()))
}

pub(super) fn key_value(key: Bytes, version: Version, value: Bytes) -> KeyValue {
    let Version { create_revision, mod_revision, version, lease } = version;
    KeyValue { key, create_revision, mod_revision, version, value, lease }
}

/// How many bytes one response may still take.
#[derive(Clone, Copy)]
pub struct Budget(pub usize);

impl Default for Budget {
    fn default() -> Self {
        Self(limits::RESPONSE_BYTES)
    }
}

impl Budget {
    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        let left = self.0.checked_sub(bytes + limits::BYTES_PER_KEY);
        self.0 = left.unwrap_or(0);
        left.map(drop).ok_or_else(|| Refusal::response_too_large().into())
    }

    pub fn spend_on(&mut self, kv: &KeyValue) -> Result<()> {
        self.spend(kv.key.len() + kv.value.len())
    }
}
