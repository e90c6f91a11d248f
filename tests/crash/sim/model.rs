//! What a database must hold, and where a crash or a failure leaves it a choice.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use mini_mvcc_lsm::{Db, Error, Retention, Timestamp};

use super::workload::{Write, keys};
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
    /// No history from here on was ever given up.
    pub retained_from: Timestamp,
    /// One of these is stored. There are several while a change is in doubt.
    settings: Vec<Settings>,
}

struct State {
    rows: Rows,
    time: Option<SystemTime>,
    is_sync: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub pins: BTreeMap<String, Timestamp>,
    pub retention: Retention,
}

impl Model {
    pub fn new(retention: Retention) -> Self {
        Self {
            states: BTreeMap::from([(
                0,
                Arc::new(State { rows: Rows::new(), time: None, is_sync: true }),
            )]),
            unknown: None,
            acknowledged: 0,
            durable: 0,
            retained_from: 0,
            settings: vec![Settings { pins: BTreeMap::new(), retention }],
        }
    }

    pub fn rows_at(&self, ts: Timestamp) -> &Rows {
        &self.states[&ts].rows
    }

    pub fn settings(&self) -> &Settings {
        &self.settings[0]
    }

    /// Adds a commit that may have been stored.
    pub fn attempt(&mut self, ts: Timestamp, writes: &[Write], time: SystemTime, is_sync: bool) {
        let mut rows = self.rows_at(self.acknowledged).clone();
        for write in writes {
            match write {
                Write::Put(key, value) => drop(rows.insert(key.clone(), value.clone())),
                Write::Delete(key) => drop(rows.remove(key)),
                Write::DeleteRange(start, end) => {
                    rows.retain(|key, _| !(start..end).contains(&key))
                }
            }
        }
        self.states.insert(ts, Arc::new(State { rows, time: Some(time), is_sync }));
        self.follow_retention();
    }

    /// Adds settings that may have been stored.
    pub fn propose(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.settings().clone();
        change(&mut settings);
        self.settings.push(settings);
        self.follow_retention();
    }

    pub fn confirm_proposal(&mut self) {
        self.settings.drain(..self.settings.len() - 1);
    }

    pub fn give_up_history_before(&mut self, ts: Timestamp) {
        self.retained_from = self.retained_from.max(ts);
    }

    fn follow_retention(&mut self) {
        let latest = self.states.keys().next_back().copied().unwrap_or_default();
        let horizon = |settings: &Settings| match settings.retention {
            Retention::None => latest,
            Retention::Timestamps(count) => latest.saturating_sub(count),
            _ => 0,
        };
        self.give_up_history_before(self.settings.iter().map(horizon).max().unwrap_or_default());
    }

    /// What holds at any moment on the way from `before` to this model.
    pub fn on_the_way_from(&self, before: &Self) -> Self {
        let mut between = before.clone();
        between.states = self.states.clone().into_iter().chain(before.states.clone()).collect();
        between.unknown = before.unknown.or(self.unknown);
        between.settings.extend(self.settings.iter().cloned());
        between.give_up_history_before(self.retained_from);
        between
    }

    /// The promises that are left after a power cut.
    pub fn after_power_cut(&self) -> Self {
        Self { acknowledged: self.durable, ..self.clone() }
    }

    /// Reads all of `db` at every timestamp, and returns the model with its choices settled.
    pub fn check(&self, db: &Db) -> Outcome<Self> {
        let settled = self.settled_by(db)?;
        let (latest, oldest) = (db.latest_ts(), db.oldest_ts());
        for ts in 0..=latest {
            let is_pinned = settled.settings().pins.values().any(|&pinned| pinned == ts);
            match db.snapshot_at(ts) {
                Err(Error::TooOld { .. }) if ts < oldest && !is_pinned => {}
                snapshot => {
                    let rows = snapshot.and_then(|snapshot| rows_of(snapshot.scan(..)));
                    let rows = rows.during(format_args!("reading at {ts}"))?;
                    let expected = settled.rows_at(ts);
                    ensure!(rows == *expected, "at {ts} read {rows:?}, not {expected:?}");
                }
            }
        }
        for (&ts, state) in settled.states.range(oldest.max(1)..) {
            let time = db.time_of(ts)?;
            ensure!(state.time.is_none() || time == state.time, "{ts} is dated {time:?}");
        }
        for key in keys() {
            let value = db.get(&key)?.map(text);
            ensure!(
                value.as_ref() == settled.rows_at(latest).get(&key),
                "{key} reads as {value:?}"
            );
        }
        Ok(settled)
    }

    /// Adds what a read-only handle shows as the latest state. Nothing may take back a sync commit that
    /// any reader has seen, whether or not it had been acknowledged.
    pub fn note_reader(&mut self, db: &Db) -> Outcome {
        let latest = db.latest_ts();
        ensure!(latest >= self.acknowledged, "a reader at {latest} misses {}", self.acknowledged);
        ensure!(self.states.contains_key(&latest), "a reader sees the commit {latest}, never made");
        let (rows, state) = (rows_of(db.scan(..))?, self.latest_state_in(db)?);
        ensure!(rows == state.rows, "at {latest} a reader sees {rows:?}, not {:?}", state.rows);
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
        let is_stored = rows_of(db.scan(..))? == state.rows;
        let rows = self.rows_at(if is_stored { latest } else { latest - 1 }).clone();
        Ok(Arc::new(State { rows, time: None, is_sync: state.is_sync }))
    }

    fn settled_by(&self, db: &Db) -> Outcome<Self> {
        let (latest, oldest) = (db.latest_ts(), db.oldest_ts());
        ensure!(latest >= self.acknowledged, "commits {latest}+1..={} are lost", self.acknowledged);
        ensure!(self.states.contains_key(&latest), "commit {latest} was refused or never made");
        let retained_from = self.retained_from.min(latest);
        ensure!(oldest <= retained_from, "history starts at {oldest}, not by {retained_from}");
        let pins = db.pins().into_iter().map(|pin| (pin.name, pin.ts)).collect();
        let settings = Settings { pins, retention: db.retention() };
        if !self.settings.contains(&settings) {
            bail!("found {settings:?}, not one of {:?}", self.settings);
        }
        ensure!(settings.pins.values().all(|&ts| ts <= latest), "{settings:?} is past {latest}");

        let mut states = self.states.clone();
        states.retain(|&ts, _| ts <= latest);
        states.insert(latest, self.latest_state_in(db)?);
        let durable = self.durable.max(db.durable_ts());
        ensure!(durable <= latest, "{durable} is durable, but the latest commit is {latest}");
        let settings = vec![settings];
        Ok(Self { states, unknown: None, acknowledged: latest, durable, retained_from, settings })
    }
}
