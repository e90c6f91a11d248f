//! Writes as a caller gives them, and what they come to at some time.

use std::collections::BTreeMap;

use mini_mvcc_lsm::{Bytes, Error, Expiry, KeyRange};

use super::keyspaces::Spaces;
use super::oracle::{Id, Oracle, Parts};
use super::state::{Seen, Value, Writes};
use super::time::{Millis, to_millis};

/// The edits of a batch or a transaction, by keyspace.
pub type Draft = BTreeMap<Id, Edits>;

#[derive(Clone, Debug, PartialEq)]
pub enum Edit {
    Put(Bytes, Option<Expiry>),
    Delete,
    Add(i64, Option<Expiry>),
    Append(Bytes),
}

impl Edit {
    /// Whether it builds on the value before it.
    pub fn is_update(&self) -> bool {
        matches!(self, Self::Add(..) | Self::Append(_))
    }

    fn apply(&self, before: Option<Value>, time: Millis) -> Result<Option<Value>, Failure> {
        let deadline = |expiry: &Option<Expiry>| expiry.map(|expiry| deadline_of(expiry, time));
        Ok(Some(match (self, before.filter(|value| !value.has_expired(time))) {
            (Self::Delete, _) => return Ok(None),
            (Self::Put(bytes, expiry), _) => {
                Value { bytes: bytes.clone(), deadline: deadline(expiry) }
            }
            (Self::Add(amount, expiry), None) => {
                Value { bytes: amount.to_string().into(), deadline: deadline(expiry) }
            }
            (Self::Add(amount, _), Some(before)) => {
                let number = String::from_utf8_lossy(&before.bytes).parse::<i64>();
                let sum = number.map_err(|_| Failure::NotANumber)?.checked_add(*amount);
                Value { bytes: sum.ok_or(Failure::Overflow)?.to_string().into(), ..before }
            }
            (Self::Append(bytes), None) => Value { bytes: bytes.clone(), deadline: None },
            (Self::Append(bytes), Some(before)) => {
                Value { bytes: [&before.bytes[..], bytes].concat().into(), ..before }
            }
        }))
    }
}

fn deadline_of(expiry: Expiry, commit_time: Millis) -> Millis {
    match expiry {
        Expiry::After(duration) => commit_time + duration.as_millis() as Millis,
        Expiry::At(time) => to_millis(time),
        other => panic!("the model does not know {other:?}"),
    }
}

/// Why an `add` has no result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    NotANumber,
    Overflow,
}

/// The keys whose edits have no result.
#[derive(Debug, Default)]
pub struct Failures(pub Vec<(Id, Bytes, Failure)>);

impl Failures {
    /// Whether `error` is that of one of them.
    pub fn explain(&self, spaces: &Spaces, error: &Error) -> bool {
        let found = match error {
            Error::NotANumber { keyspace, key, .. } => (&**keyspace, key, Failure::NotANumber),
            Error::Overflow { keyspace, key, .. } => (&**keyspace, key, Failure::Overflow),
            _ => return false,
        };
        self.0.iter().any(|(id, key, failure)| (spaces[*id].name, key, *failure) == found)
    }
}

/// The edits to one keyspace. Those of its points are newer than its ranges.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Edits {
    pub ranges: Vec<KeyRange>,
    /// For each key, its last put or delete if it has one, and the updates since.
    pub points: BTreeMap<Bytes, Vec<Edit>>,
}

impl Edits {
    pub fn point(key: Bytes, edit: Edit) -> Self {
        Self { points: [(key, vec![edit])].into(), ranges: Vec::new() }
    }

    pub fn push(&mut self, key: Bytes, edit: Edit) {
        let edits = self.points.entry(key).or_default();
        if !edit.is_update() {
            edits.clear();
        }
        edits.push(edit);
    }

    pub fn delete_range(&mut self, range: KeyRange) {
        if !range.is_empty() {
            self.points.retain(|key, _| !range.contains(key));
            self.ranges.push(range);
        }
    }

    fn deletes(&self, key: &[u8]) -> bool {
        self.ranges.iter().any(|range| range.contains(key))
    }

    pub fn touches(&self, key: &[u8]) -> bool {
        self.points.contains_key(key) || self.deletes(key)
    }

    /// What they make of `key`. The value may have expired already.
    pub fn result(&self, key: &[u8], before: Seen<'_>) -> Result<Option<Value>, Failure> {
        let stored = before.value(key).filter(|_| !self.deletes(key));
        let mut edits = self.points.get(key).into_iter().flatten();
        edits.try_fold(stored, |value, edit| edit.apply(value, before.time))
    }

    /// The writes that they come to. Keys that fail are left out, and added to `failures`.
    pub fn resolve(&self, id: Id, before: Seen<'_>, failures: &mut Failures) -> Writes {
        let mut writes = Writes { ranges: self.ranges.clone(), points: BTreeMap::new() };
        for key in self.points.keys() {
            match self.result(key, before) {
                Ok(value) => _ = writes.points.insert(key.clone(), value),
                Err(failure) => failures.0.push((id, key.clone(), failure)),
            }
        }
        writes
    }
}

/// What the next commit writes, if it is made at `time`.
pub fn resolve(draft: &Draft, oracle: &Oracle, time: Millis) -> Result<Parts, Failures> {
    let (mut parts, mut failures) = (Parts::new(), Failures::default());
    for (&id, edits) in draft {
        parts.insert(id, edits.resolve(id, oracle.latest().seen_at(id, time), &mut failures));
    }
    if failures.0.is_empty() { Ok(parts) } else { Err(failures) }
}
