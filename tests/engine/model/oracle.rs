//! Every commit ever made, with the whole state after it. Nothing is ever collected.

use std::collections::BTreeMap;
use std::rc::Rc;

use mini_mvcc_lsm::{Bytes, Timestamp};

use super::state::{Seen, State, Value, Writes};
use super::time::Millis;

/// Numbers the keyspaces in order of creation. A name that is used again gets a new one.
pub type Id = usize;
pub const DEFAULT: Id = 0;

/// The writes of a commit or a transaction, by keyspace.
pub type Parts = BTreeMap<Id, Writes>;

/// What fixes a read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReadAt {
    pub ts: Timestamp,
    pub time: Millis,
}

#[derive(Default)]
pub struct Commit {
    pub ts: Timestamp,
    /// `None` only for the empty database. Re-dating lowers it.
    pub time: Option<Millis>,
    /// The time that it first had, which reads by its timestamp go by.
    pub read_time: Millis,
    /// None of them is empty.
    pub parts: Parts,
    pub dropped: Option<Id>,
    pub message: Option<String>,
    states: BTreeMap<Id, Rc<State>>,
}

impl Commit {
    /// As a read by its timestamp finds it.
    pub fn seen(&self, id: Id) -> Seen<'_> {
        self.seen_at(id, self.read_time)
    }

    pub fn seen_at(&self, id: Id, time: Millis) -> Seen<'_> {
        Seen { state: self.state(id), time }
    }

    fn state(&self, id: Id) -> &State {
        static EMPTY: State = State::new();
        self.states.get(&id).map_or(&EMPTY, |state| state)
    }

    pub fn writes(&self, id: Id) -> &Writes {
        static NONE: Writes = Writes { ranges: Vec::new(), points: BTreeMap::new() };
        self.parts.get(&id).unwrap_or(&NONE)
    }
}

pub struct Oracle {
    /// Oldest first, from the empty database at timestamp 0.
    commits: Vec<Commit>,
    /// For each re-dating, the latest commit then and the time that it went back to.
    redatings: Vec<ReadAt>,
}

impl Oracle {
    pub fn new() -> Self {
        Self { commits: vec![Commit::default()], redatings: Vec::new() }
    }

    pub fn commit(&mut self, ts: Timestamp, time: Millis, mut parts: Parts) -> &mut Commit {
        parts.retain(|_, writes| !writes.is_empty());
        let last = self.latest();
        let mut states = last.states.clone();
        for (&id, writes) in &parts {
            states.insert(id, Rc::new(writes.applied_to(last.state(id), ts)));
        }
        self.commits.push(Commit {
            ts,
            time: Some(time),
            read_time: time,
            parts,
            dropped: None,
            message: None,
            states,
        });
        self.commits.last_mut().unwrap()
    }

    pub fn latest(&self) -> &Commit {
        self.at(Timestamp::MAX)
    }

    /// The last commit at or below `ts`.
    pub fn at(&self, ts: Timestamp) -> &Commit {
        &self.commits[self.commits.partition_point(|commit| commit.ts <= ts) - 1]
    }

    /// The last commit made at or before `time`.
    pub fn at_time(&self, time: Millis) -> &Commit {
        &self.commits[self.commits.partition_point(|commit| commit.time <= Some(time)) - 1]
    }

    pub fn after(&self, ts: Timestamp) -> &[Commit] {
        &self.commits[self.commits.partition_point(|commit| commit.ts <= ts)..]
    }

    pub fn seen(&self, id: Id, at: ReadAt) -> Seen<'_> {
        self.at(at.ts).seen_at(id, at.time)
    }

    /// A read by timestamp alone.
    pub fn read_at(&self, ts: Timestamp) -> ReadAt {
        ReadAt { ts, time: self.at(ts).read_time }
    }

    /// Goes back from `reached` to `now`. What has expired in between stays away.
    pub fn redate(&mut self, ids: &[Id], now: Millis, reached: Millis) {
        let latest = self.commits.last_mut().unwrap();
        for (_, state) in latest.states.iter_mut().filter(|(id, _)| ids.contains(id)) {
            Rc::make_mut(state).retain(|key, version| {
                let would_return =
                    version.value.has_expired(reached) && !version.value.has_expired(now);
                // Only what no read of this commit sees may go without a delete.
                let is_seen = !version.value.has_expired(latest.read_time);
                assert!(!(would_return && is_seen), "re-dating did not delete {key:?}");
                !would_return
            });
        }
        self.redatings.push(ReadAt { ts: latest.ts, time: now });
        self.commits.iter_mut().for_each(|commit| commit.time = commit.time.min(Some(now)));
    }

    pub fn redatings(&self) -> usize {
        self.redatings.len()
    }

    /// Each time that a commit has had since there were this many re-datings.
    pub fn times_of(&self, commit: &Commit, redatings: usize) -> Vec<Millis> {
        let mut times = vec![commit.read_time];
        for redating in &self.redatings {
            let time = *times.last().unwrap();
            times.push(if commit.ts <= redating.ts { time.min(redating.time) } else { time });
        }
        times.split_off(redatings)
    }

    /// How many puts and deletes are above `horizon`, or are what it or one of `held` sees.
    pub fn versions_in_sight(&self, id: Id, horizon: Timestamp, held: &[Timestamp]) -> u64 {
        let mut newest: BTreeMap<&Bytes, Timestamp> = BTreeMap::new();
        let mut count = 0;
        for commit in &self.commits {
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
        // A value that had expired for the oldest reader of all hides nothing, and no one sees it.
        let oldest = self.at(held.iter().copied().fold(horizon, Timestamp::min));
        let is_gone = |value: &Value| value.has_expired(oldest.time.unwrap_or(0));
        let versions = self.latest().state(id).values();
        let expired = versions.filter(|version| version.ts <= oldest.ts && is_gone(&version.value));
        count + (newest.len() - expired.count()) as u64
    }
}
