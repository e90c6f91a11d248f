//! What a database must hold, and where a crash or a failure leaves it a choice.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use mini_mvcc_lsm::{Db, Error, Keyspace, Retention, Timestamp};

use super::contents::Contents;
use super::settings::{Identity, Settings, Shown};
use super::workload::{DEFAULT, keys};
use crate::harness::{Context, Outcome, Rows, bail, ensure, rows_of, text};

#[derive(Clone)]
pub struct Model {
    /// The state after each commit. Above `acknowledged` are those of unknown outcome.
    states: BTreeMap<Timestamp, Arc<State>>,
    /// A commit of unknown outcome may also use up its timestamp, and write nothing.
    pub unknown: Option<Timestamp>,
    /// Outlives a killed process.
    pub acknowledged: Timestamp,
    /// Outlives a power cut.
    pub durable: Timestamp,
    /// No history of the keyspace from here on was ever given up.
    retained_from: BTreeMap<Identity, Timestamp>,
    /// One of these is stored. There are several while a change is in doubt.
    settings: Vec<Arc<Settings>>,
}

#[derive(Clone)]
pub struct State {
    /// Without what has expired by `time`.
    pub contents: Contents,
    /// The name of the keyspace that each drop so far took, by its timestamp.
    pub drops: BTreeMap<Timestamp, String>,
    pub time: SystemTime,
    /// False if the commit may have used up its timestamp and left no record.
    pub is_dated: bool,
    pub is_sync: bool,
    pub message: Option<String>,
}

impl State {
    /// The keyspace that has this name, or else the next that will.
    pub fn identity(&self, name: &str) -> Identity {
        let last_drop = self.drops.iter().rfind(|(_, dropped)| *dropped == name);
        Identity { name: name.into(), since: last_drop.map_or(0, |(&ts, _)| ts) }
    }

    pub fn is_alive(&self, keyspace: &Identity) -> bool {
        self.identity(&keyspace.name) == *keyspace
    }
}

impl Model {
    pub fn new(retention: Retention) -> Self {
        let (contents, drops) = Default::default();
        let empty = State {
            contents,
            drops,
            time: UNIX_EPOCH,
            is_dated: false,
            is_sync: true,
            message: None,
        };
        Self {
            states: BTreeMap::from([(0, Arc::new(empty))]),
            unknown: None,
            acknowledged: 0,
            durable: 0,
            retained_from: BTreeMap::new(),
            settings: vec![Arc::new(Settings::new(retention))],
        }
    }

    pub fn at(&self, ts: Timestamp) -> &State {
        &self.states[&ts]
    }

    pub fn rows_at(&self, keyspace: &str, ts: Timestamp) -> &Rows {
        self.at(ts).contents.rows(keyspace)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings[0]
    }

    /// What `name` means after the last acknowledged commit.
    pub fn identity(&self, name: &str) -> Identity {
        self.at(self.acknowledged).identity(name)
    }

    /// The keyspaces there are if `ts` is the last commit.
    pub fn living_at(&self, ts: Timestamp) -> Vec<Identity> {
        let created = self.settings().keyspaces.keys();
        created.filter(|keyspace| self.at(ts).is_alive(keyspace)).cloned().collect()
    }

    pub fn retained_from(&self, keyspace: &Identity) -> Timestamp {
        self.retained_from.get(keyspace).copied().unwrap_or(keyspace.since)
    }

    /// A synced commit at `time` that writes nothing, for the caller to fill in.
    pub fn next_state(&self, time: SystemTime) -> State {
        let State { contents, drops, .. } = self.at(self.acknowledged);
        State {
            contents: contents.at(time),
            drops: drops.clone(),
            time,
            is_dated: true,
            is_sync: true,
            message: None,
        }
    }

    /// Adds a commit that may have been stored.
    pub fn attempt(&mut self, ts: Timestamp, state: State) {
        self.states.insert(ts, Arc::new(state));
        self.follow_retention();
    }

    /// Adds settings that may have been stored.
    pub fn propose(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.settings().clone();
        change(&mut settings);
        self.settings.push(Arc::new(settings));
        self.follow_retention();
    }

    pub fn confirm_proposal(&mut self) {
        self.settings.drain(..self.settings.len() - 1);
    }

    pub fn give_up_history_before(&mut self, keyspace: &Identity, ts: Timestamp) {
        self.retained_from.insert(keyspace.clone(), self.retained_from(keyspace).max(ts));
    }

    fn follow_retention(&mut self) {
        let latest = self.states.keys().next_back().copied().unwrap_or_default();
        for settings in self.settings.clone() {
            for keyspace in settings.keyspaces.keys() {
                let horizon = match settings.retention_of(keyspace) {
                    Retention::None => latest,
                    Retention::Timestamps(count) => latest.saturating_sub(count),
                    _ => 0,
                };
                self.give_up_history_before(keyspace, horizon);
            }
        }
    }

    /// What holds at any moment on the way from `before` to this model.
    pub fn on_the_way_from(&self, before: &Self) -> Self {
        let mut between = before.clone();
        between.states = self.states.clone().into_iter().chain(before.states.clone()).collect();
        between.unknown = before.unknown.or(self.unknown);
        between.settings.extend(self.settings.iter().cloned());
        for (keyspace, &ts) in &self.retained_from {
            between.give_up_history_before(keyspace, ts);
        }
        between
    }

    /// The promises that are left after a power cut.
    pub fn after_power_cut(&self) -> Self {
        Self { acknowledged: self.durable, ..self.clone() }
    }

    /// Reads all of `db` at every timestamp, and returns the model with its choices settled.
    pub fn check(&self, db: &Db) -> Outcome<Self> {
        let settled = self.settled_by(db)?;
        let mut dated_from = db.oldest_ts();
        for keyspace in db.keyspaces() {
            settled.check_keyspace(&keyspace).during(keyspace.name())?;
            // A keyspace can be read from before its creation, when times may already be gone.
            let has_rows = |ts: &u64| !settled.rows_at(keyspace.name(), *ts).is_empty();
            dated_from = (keyspace.oldest_ts()..dated_from).find(has_rows).unwrap_or(dated_from);
        }
        for (&ts, state) in settled.states.range(dated_from.max(1)..) {
            let time = db.time_of(ts)?;
            ensure!(!state.is_dated || time == Some(state.time), "{ts} is dated {time:?}");
        }
        Ok(settled)
    }

    fn check_keyspace(&self, keyspace: &Keyspace) -> Outcome {
        let (name, latest, oldest) = (keyspace.name(), self.acknowledged, keyspace.oldest_ts());
        let identity = self.identity(name);
        let promised = identity.since..=self.retained_from(&identity);
        ensure!(promised.contains(&oldest), "history starts at {oldest}, not in {promised:?}");
        let pinned: Vec<_> = self.settings().pins_on(&identity).map(|(_, ts)| ts).collect();
        for ts in 0..=latest {
            match keyspace.snapshot_at(ts) {
                Err(Error::TooOld { .. }) if ts < oldest && !pinned.contains(&ts) => {}
                snapshot => {
                    let rows = snapshot.and_then(|snapshot| rows_of(snapshot.scan(..)));
                    let rows = rows.during(format_args!("reading at {ts}"))?;
                    ensure!(ts >= identity.since, "read at {ts}, before the drop of its name");
                    let expected = self.rows_at(name, ts);
                    ensure!(rows == *expected, "at {ts} read {rows:?}, not {expected:?}");
                }
            }
        }
        for entry in keyspace.log(..)? {
            let entry = entry?;
            let State { is_dated, message, .. } = self.at(entry.ts);
            ensure!(
                !is_dated || entry.message.as_deref() == message.as_deref(),
                "the log has {entry:?}"
            );
        }
        let (state, now) = (self.at(latest), keyspace.snapshot().time()?);
        ensure!(now >= state.time || !state.is_dated, "the present lies before the last commit");
        let present = state.contents.at(now);
        for key in keys() {
            let found = keyspace.get_version(&key)?.map(|it| (text(it.value), it.expires_at));
            let found = found.as_ref().map(|(value, deadline)| (value, *deadline));
            ensure!(found == present.version(name, &key), "{key} reads as {found:?}");
        }
        Ok(())
    }

    /// Adds what a read-only handle shows as the latest state. Nothing may take back a sync commit that
    /// any reader has seen, whether or not it had been acknowledged.
    pub fn note_reader(&mut self, db: &Db) -> Outcome {
        let latest = db.latest_ts();
        ensure!(latest >= self.acknowledged, "a reader at {latest} misses {}", self.acknowledged);
        ensure!(self.states.contains_key(&latest), "a reader sees the commit {latest}, never made");
        let (seen, state) = (Contents::latest_in(db)?, self.latest_state_in(db)?);
        let expected = &state.contents;
        ensure!(seen == *expected, "at {latest} a reader sees {seen:?}, not {expected:?}");
        self.settings_in(db, &state).during("a reader")?;
        self.states.insert(latest, state);
        self.unknown = self.unknown.filter(|&ts| ts > latest);
        let last_sync = self.states.range(..=latest).rfind(|(_, state)| state.is_sync);
        self.durable = last_sync.map_or(0, |(&ts, _)| ts).max(self.durable);
        self.acknowledged = latest;
        Ok(())
    }

    /// What `db` must hold at its latest timestamp, given how it has settled an unknown commit there.
    fn latest_state_in(&self, db: &Db) -> Outcome<Arc<State>> {
        let (latest, state) = (db.latest_ts(), &self.states[&db.latest_ts()]);
        if self.unknown != Some(latest) {
            return Ok(state.clone());
        }
        let is_stored = match state.drops.get(&latest) {
            Some(name) => db.find_keyspace(name).is_none(),
            None => Contents::latest_in(db)? == state.contents,
        };
        let settled = self.at(if is_stored { latest } else { latest - 1 }).clone();
        Ok(Arc::new(State { is_dated: false, is_sync: state.is_sync, ..settled }))
    }

    /// Which of the possible settings `db` has, when `state` is its latest.
    fn settings_in(&self, db: &Db, state: &State) -> Outcome<Arc<Settings>> {
        let (found, shown) = (Shown::by(db), |of: &Settings| of.shown(|it| state.is_alive(it)));
        // Two may look alike: a keyspace's own retention can equal the one that it would follow.
        let has_own = |settings: &Settings| {
            let is_own = |name: &str| settings.keyspaces[&state.identity(name)].is_some();
            let mut others = db.stats().keyspaces.into_iter().filter(|of| of.name != DEFAULT);
            others.all(|of| of.has_own_retention == is_own(&of.name))
        };
        match self.settings.iter().find(|settings| shown(settings) == found && has_own(settings)) {
            Some(settings) => Ok(settings.clone()),
            None => bail!("found {found:?}, not one of {:?} less {:?}", self.settings, state.drops),
        }
    }

    fn settled_by(&self, db: &Db) -> Outcome<Self> {
        let latest = db.latest_ts();
        ensure!(latest >= self.acknowledged, "commits {latest}+1..={} are lost", self.acknowledged);
        ensure!(self.states.contains_key(&latest), "commit {latest} was refused or never made");
        let state = self.latest_state_in(db)?;
        let settings = self.settings_in(db, &state)?;
        ensure!(
            settings.pins.values().all(|pin| pin.ts <= latest),
            "{settings:?} is past {latest}"
        );
        let retained =
            |keyspace: &Identity| (keyspace.clone(), self.retained_from(keyspace).min(latest));
        let retained_from = settings.keyspaces.keys().map(retained).collect();

        let mut states = self.states.clone();
        states.retain(|&ts, _| ts <= latest);
        states.insert(latest, state);
        let durable = self.durable.max(db.durable_ts());
        ensure!(durable <= latest, "{durable} is durable, but the latest commit is {latest}");
        let settings = vec![settings];
        Ok(Self { states, unknown: None, acknowledged: latest, durable, retained_from, settings })
    }
}
