//! Every commit ever made, with the whole state after it. Nothing is ever collected.

use std::collections::BTreeMap;
use std::rc::Rc;

use mini_mvcc_lsm::{Bytes, KeyRange, Timestamp};

/// Numbers the keyspaces in order of creation. A name that is used again gets a new one.
pub type Id = usize;
pub const DEFAULT: Id = 0;

/// The writes of a commit or a transaction, by keyspace.
pub type Parts = BTreeMap<Id, Writes>;
pub type State = BTreeMap<Bytes, Bytes>;
pub type Row = (Bytes, Bytes);

/// The writes to one keyspace. Its points are newer than its ranges.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Writes {
    pub ranges: Vec<KeyRange>,
    pub points: BTreeMap<Bytes, Option<Bytes>>,
}

impl Writes {
    pub fn point(key: Bytes, value: Option<Bytes>) -> Self {
        Self { points: [(key, value)].into(), ranges: Vec::new() }
    }

    pub fn delete_range(&mut self, range: KeyRange) {
        if !range.is_empty() {
            self.points.retain(|key, _| !range.contains(key));
            self.ranges.push(range);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.points.is_empty()
    }

    pub fn applied_to(&self, state: &State) -> State {
        let mut state = state.clone();
        for range in &self.ranges {
            state.retain(|key, _| !range.contains(key));
        }
        for (key, value) in &self.points {
            match value {
                Some(value) => state.insert(key.clone(), value.clone()),
                None => state.remove(key),
            };
        }
        state
    }

    /// What `key` becomes, if these writes touch it.
    pub fn of(&self, key: &[u8]) -> Option<Option<Bytes>> {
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

pub fn rows_in(state: &State, range: &KeyRange) -> Vec<Row> {
    state
        .iter()
        .filter(|(key, _)| range.contains(key))
        .map(|(key, value)| (key.clone(), value.clone()))
        .collect()
}

#[derive(Default)]
pub struct Commit {
    pub ts: Timestamp,
    /// In milliseconds. `None` only for the empty database.
    pub time: Option<u64>,
    /// None of them is empty.
    pub parts: Parts,
    pub dropped: Option<Id>,
    states: BTreeMap<Id, Rc<State>>,
}

impl Commit {
    pub fn state(&self, id: Id) -> &State {
        static EMPTY: State = State::new();
        self.states.get(&id).map_or(&EMPTY, |state| state)
    }

    pub fn writes(&self, id: Id) -> &Writes {
        writes_in(&self.parts, id)
    }
}

pub fn writes_in(parts: &Parts, id: Id) -> &Writes {
    static NONE: Writes = Writes { ranges: Vec::new(), points: BTreeMap::new() };
    parts.get(&id).unwrap_or(&NONE)
}

/// Oldest first, from the empty database at timestamp 0.
pub struct Oracle(Vec<Commit>);

impl Oracle {
    pub fn new() -> Self {
        Self(vec![Commit::default()])
    }

    pub fn commit(&mut self, ts: Timestamp, time: u64, mut parts: Parts) -> &mut Commit {
        parts.retain(|_, writes| !writes.is_empty());
        let last = self.latest();
        let mut states = last.states.clone();
        for (&id, writes) in &parts {
            states.insert(id, Rc::new(writes.applied_to(last.state(id))));
        }
        self.0.push(Commit { ts, time: last.time.max(Some(time)), parts, dropped: None, states });
        self.0.last_mut().unwrap()
    }

    pub fn latest(&self) -> &Commit {
        self.at(Timestamp::MAX)
    }

    /// The last commit at or below `ts`.
    pub fn at(&self, ts: Timestamp) -> &Commit {
        &self.0[self.0.partition_point(|commit| commit.ts <= ts) - 1]
    }

    /// The last commit made at or before `time`.
    pub fn at_time(&self, time: u64) -> &Commit {
        &self.0[self.0.partition_point(|commit| commit.time <= Some(time)) - 1]
    }

    pub fn after(&self, ts: Timestamp) -> &[Commit] {
        &self.0[self.0.partition_point(|commit| commit.ts <= ts)..]
    }

    /// The keys of `range` that differ, each with its value at `from` and at `to`.
    pub fn diff(
        &self,
        id: Id,
        range: &KeyRange,
        from: Timestamp,
        to: Timestamp,
    ) -> BTreeMap<Bytes, [Option<Bytes>; 2]> {
        let (old, new) = (self.at(from).state(id), self.at(to).state(id));
        let keys = old
            .keys()
            .chain(new.keys())
            .filter(|key| range.contains(key) && old.get(*key) != new.get(*key));
        keys.map(|key| (key.clone(), [old.get(key).cloned(), new.get(key).cloned()])).collect()
    }

    /// How many puts and deletes are above `horizon`, or are what it or one of `held` sees.
    pub fn versions_in_sight(&self, id: Id, horizon: Timestamp, held: &[Timestamp]) -> u64 {
        let mut newest: BTreeMap<&Bytes, Timestamp> = BTreeMap::new();
        let mut count = 0;
        for commit in &self.0 {
            let (ts, writes) = (&commit.ts, commit.writes(id));
            let mut replace = |written: Timestamp| {
                count += u64::from(
                    *ts > horizon || held.iter().any(|held| (written..*ts).contains(held)),
                );
            };
            for range in &writes.ranges {
                newest
                    .extract_if(.., |key, _| range.contains(key))
                    .for_each(|(_, written)| replace(written));
            }
            writes.points.keys().filter_map(|key| newest.insert(key, *ts)).for_each(replace);
        }
        count + newest.len() as u64
    }
}
