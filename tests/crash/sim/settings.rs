//! What the manifest stores beside the data: keyspaces, retentions and pins.

use std::collections::{BTreeMap, BTreeSet};

use mini_mvcc_lsm::{Db, Retention, Timestamp};

use super::workload::DEFAULT;

/// One keyspace among all that have had its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    pub name: String,
    /// The drop of its predecessor, or 0.
    pub since: Timestamp,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub pins: BTreeMap<String, Pin>,
    /// Every keyspace ever created, with its own retention. The commits tell which are dropped.
    pub keyspaces: BTreeMap<Identity, Option<Retention>>,
    pub retention: Retention,
}

#[derive(Clone, Debug)]
pub struct Pin {
    pub ts: Timestamp,
    /// The keyspaces that had already lost that moment.
    pub lacking: BTreeSet<Identity>,
}

/// The part of the settings that a database tells.
#[derive(Debug, PartialEq)]
pub struct Shown {
    pins: BTreeMap<String, Timestamp>,
    retentions: BTreeMap<String, Retention>,
}

impl Shown {
    pub fn by(db: &Db) -> Self {
        let keyspaces = db.keyspaces().into_iter();
        Self {
            pins: db.pins().into_iter().map(|pin| (pin.name, pin.ts)).collect(),
            retentions: keyspaces.map(|space| (space.name().into(), space.retention())).collect(),
        }
    }
}

impl Settings {
    pub fn new(retention: Retention) -> Self {
        let keyspaces = BTreeMap::from([(Identity { name: DEFAULT.into(), since: 0 }, None)]);
        Self { pins: BTreeMap::new(), keyspaces, retention }
    }

    pub fn retention_of(&self, keyspace: &Identity) -> Retention {
        self.keyspaces[keyspace].unwrap_or(self.retention)
    }

    pub fn set_retention(&mut self, keyspace: Identity, retention: Option<Retention>) {
        if keyspace.name == DEFAULT {
            self.retention = retention.unwrap_or(self.retention);
        } else {
            self.keyspaces.insert(keyspace, retention);
        }
    }

    /// Pins `ts`, which the keyspaces in `lacking` have lost unless another pin holds it for them.
    pub fn pin(&mut self, name: &str, ts: Timestamp, mut lacking: BTreeSet<Identity>) {
        lacking.retain(|keyspace| !self.pins_on(keyspace).any(|(_, pinned)| pinned == ts));
        self.pins.insert(name.into(), Pin { ts, lacking: BTreeSet::new() });
        for pin in self.pins.values_mut().filter(|pin| pin.ts == ts) {
            pin.lacking.clone_from(&lacking);
        }
    }

    /// The name and the timestamp of each pin that holds `keyspace`.
    pub fn pins_on(&self, keyspace: &Identity) -> impl Iterator<Item = (&String, Timestamp)> {
        let holds = |pin: &Pin| pin.ts >= keyspace.since && !pin.lacking.contains(keyspace);
        self.pins.iter().filter(move |(_, pin)| holds(pin)).map(|(name, pin)| (name, pin.ts))
    }

    pub fn shown(&self, is_alive: impl Fn(&Identity) -> bool) -> Shown {
        let living = self.keyspaces.keys().filter(|keyspace| is_alive(keyspace));
        Shown {
            pins: self.pins.iter().map(|(name, pin)| (name.clone(), pin.ts)).collect(),
            retentions: living
                .map(|space| (space.name.clone(), self.retention_of(space)))
                .collect(),
        }
    }
}
