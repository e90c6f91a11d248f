//! What the story leaves in a keyspace, worked out without the engine.

use std::collections::BTreeMap;
use std::time::SystemTime;

use mini_mvcc_lsm::{Bytes, Expiry, KeyRange, Timestamp};

use super::story::{self, Write};

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub value: Bytes,
    pub ts: Timestamp,
    pub expires_at: Option<SystemTime>,
}

/// A write as a feed reports it.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Put(Bytes, Row),
    Delete(Bytes),
    DeleteRange(KeyRange),
}

/// One keyspace after one commit.
#[derive(Clone, Default)]
pub struct Step {
    pub effects: Vec<Effect>,
    /// Expired ones included.
    rows: BTreeMap<Bytes, Row>,
}

/// The steps of a keyspace, indexed by commit.
pub fn steps(keyspace: &str) -> Vec<Step> {
    let mut steps = vec![Step::default()];
    let mut step = Step::default();
    for commit in 1..=story::LAST {
        step.effects.clear();
        if story::dropped_by(commit) == Some(keyspace) {
            step.rows.clear();
        }
        for (_, writes) in story::writes(commit).into_iter().filter(|part| part.0 == keyspace) {
            writes.into_iter().for_each(|write| step.apply(write, commit));
        }
        steps.push(step.clone());
    }
    steps
}

impl Step {
    pub fn get(&self, key: &[u8], time: SystemTime) -> Option<&Row> {
        self.rows.get(key).filter(|row| row.expires_at.is_none_or(|deadline| deadline > time))
    }

    pub fn scan(&self, time: SystemTime) -> Vec<(Bytes, Bytes)> {
        let row = |key: &Bytes| Some((key.clone(), self.get(key, time)?.value.clone()));
        self.rows.keys().filter_map(row).collect()
    }

    fn apply(&mut self, write: Write, commit: u64) {
        let effect = self.effect_of(write, commit);
        match &effect {
            Effect::Put(key, row) => _ = self.rows.insert(key.clone(), row.clone()),
            Effect::Delete(key) => _ = self.rows.remove(key),
            Effect::DeleteRange(range) => self.rows.retain(|key, _| !range.contains(key)),
        }
        self.effects.push(effect);
    }

    fn effect_of(&self, write: Write, commit: u64) -> Effect {
        let (ts, time) = (story::ts(commit), story::time(commit));
        let deadline = |expiry: Option<Expiry>| match expiry? {
            Expiry::After(duration) => Some(time + duration),
            Expiry::At(deadline) => Some(deadline),
            other => panic!("the story has no {other:?}"),
        };
        let (key, value, expires_at) = match write {
            Write::Delete(key) => return Effect::Delete(key.into()),
            Write::DeleteRange(start, end) => return Effect::DeleteRange((start..end).into()),
            Write::Put(key, value, expiry) => (key, value, deadline(expiry)),
            Write::Add(key, amount, expiry) => {
                let old = self.get(key.as_bytes(), time);
                let sum = old.map_or(0, number) + amount;
                (key, sum.to_string().into(), old.map_or(deadline(expiry), |old| old.expires_at))
            }
            Write::Append(key, tail) => match self.get(key.as_bytes(), time) {
                Some(old) => (key, [&old.value[..], &tail].concat(), old.expires_at),
                None => (key, tail, None),
            },
        };
        Effect::Put(key.into(), Row { value: value.into(), ts, expires_at })
    }
}

fn number(row: &Row) -> i64 {
    String::from_utf8_lossy(&row.value).parse().unwrap()
}
