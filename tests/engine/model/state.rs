//! The content of one keyspace, the writes that change it, and what a reader sees of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use mini_mvcc_lsm::{Bytes, KeyRange, Timestamp};

use super::time::{Millis, to_millis};

/// The newest version of each key that is not deleted, whether or not it has expired.
pub type State = BTreeMap<Bytes, Arc<Version>>;
pub type Row = (Bytes, Bytes);

#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    pub bytes: Bytes,
    pub deadline: Option<Millis>,
}

impl Value {
    pub fn new(bytes: Bytes, expires_at: Option<SystemTime>) -> Self {
        Self { bytes, deadline: expires_at.map(to_millis) }
    }

    /// A value that the engine gives in two parts. There is no deadline without a value.
    pub fn of(bytes: Option<Bytes>, expires_at: Option<SystemTime>) -> Option<Self> {
        assert!(bytes.is_some() || expires_at.is_none());
        bytes.map(|bytes| Self::new(bytes, expires_at))
    }

    pub fn has_expired(&self, time: Millis) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= time)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    /// 0 for a transaction's own write.
    pub ts: Timestamp,
    pub value: Value,
}

impl From<mini_mvcc_lsm::Version> for Version {
    fn from(found: mini_mvcc_lsm::Version) -> Self {
        Self { ts: found.ts, value: Value::new(found.value, found.expires_at) }
    }
}

/// A state as a reader finds it at some time.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub state: &'a State,
    pub time: Millis,
}

impl<'a> Seen<'a> {
    pub fn version(self, key: &[u8]) -> Option<&'a Version> {
        let stored = self.state.get(key).map(|version| &**version);
        stored.filter(|version| !version.value.has_expired(self.time))
    }

    pub fn value(self, key: &[u8]) -> Option<Value> {
        self.version(key).map(|version| version.value.clone())
    }

    pub fn bytes(self, key: &[u8]) -> Option<Bytes> {
        self.value(key).map(|value| value.bytes)
    }

    /// Whether `key` is absent only because its value has expired.
    pub fn hides(self, key: &[u8]) -> bool {
        self.state.contains_key(key) && self.version(key).is_none()
    }

    pub fn values(self) -> impl Iterator<Item = (&'a Bytes, &'a Value)> {
        let stored = self.state.iter().map(|(key, version)| (key, &version.value));
        stored.filter(move |(_, value)| !value.has_expired(self.time))
    }

    pub fn rows_in(self, range: &KeyRange) -> Vec<Row> {
        let values = self.values().filter(|(key, _)| range.contains(key));
        values.map(|(key, value)| (key.clone(), value.bytes.clone())).collect()
    }

    /// The keys of `range` whose value or deadline differs, each with its value here and in `to`.
    pub fn diff(self, range: &KeyRange, to: Seen<'_>) -> BTreeMap<Bytes, [Option<Value>; 2]> {
        let keys = self.state.keys().chain(to.state.keys()).filter(|key| range.contains(key));
        keys.map(|key| (key.clone(), [self.value(key), to.value(key)]))
            .filter(|(_, [old, new])| old != new)
            .collect()
    }
}

/// The writes to one keyspace. Its points are newer than its ranges.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Writes {
    pub ranges: Vec<KeyRange>,
    pub points: BTreeMap<Bytes, Option<Value>>,
}

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.points.is_empty()
    }

    pub fn applied_to(&self, state: &State, ts: Timestamp) -> State {
        let mut state = state.clone();
        for range in &self.ranges {
            state.retain(|key, _| !range.contains(key));
        }
        for (key, value) in &self.points {
            match value {
                Some(value) => {
                    state.insert(key.clone(), Arc::new(Version { ts, value: value.clone() }))
                }
                None => state.remove(key),
            };
        }
        state
    }

    /// What `key` becomes, if these writes touch it.
    pub fn of(&self, key: &[u8]) -> Option<Option<Value>> {
        self.points.get(key).cloned().or(self
            .ranges
            .iter()
            .any(|range| range.contains(key))
            .then_some(None))
    }

    /// The part within `bounds`, with ranges that meet joined, so that equal effects compare equal.
    pub fn within(&self, bounds: &KeyRange) -> Self {
        let mut parts: Vec<_> = self.ranges.iter().map(|range| overlap(range, bounds)).collect();
        parts.retain(|part| !part.is_empty());
        parts.sort_by(|a, b| a.start().cmp(b.start()));
        let mut ranges: Vec<KeyRange> = Vec::new();
        for part in parts {
            match ranges.last_mut().filter(|last| last.end().is_none_or(|end| end >= part.start()))
            {
                Some(last) => {
                    *last = span(last.start(), last.end().zip(part.end()).map(|(a, b)| a.max(b)))
                }
                None => ranges.push(part),
            }
        }
        let points = self.points.iter().filter(|(key, _)| bounds.contains(key));
        Self { ranges, points: points.map(|(key, value)| (key.clone(), value.clone())).collect() }
    }

    /// Every key touched, as ranges.
    pub fn footprint(&self) -> Vec<KeyRange> {
        self.points.keys().map(|key| KeyRange::from(key..=key)).chain(self.ranges.clone()).collect()
    }
}

pub fn span(start: &[u8], end: Option<&[u8]>) -> KeyRange {
    end.map_or_else(|| (start..).into(), |end| (start..end).into())
}

pub fn overlap(a: &KeyRange, b: &KeyRange) -> KeyRange {
    span(a.start().max(b.start()), a.end().into_iter().chain(b.end()).min())
}
