//! The pins, by name and by timestamp. A clone shares them, so it costs the same however many there are.

use std::iter::Peekable;
use std::sync::Arc;

use rpds::RedBlackTreeMapSync as Map;

use crate::base::clock::Millis;
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceSet;

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct PinRecord {
    pub ts: Timestamp,
    pub time: Option<Millis>,
    /// The keyspaces that had lost this moment when it was pinned.
    pub lacking: KeyspaceSet,
}

#[derive(Clone, Default)]
pub(crate) struct Pins {
    by_name: Map<Arc<str>, PinRecord>,
    by_ts: Map<(Timestamp, Arc<str>), PinRecord>,
}

impl Pins {
    pub(crate) fn get(&self, name: &str) -> Option<&PinRecord> {
        self.by_name.get(name)
    }

    /// Replaces any pin of that name.
    pub(crate) fn insert(&mut self, name: &str, pin: PinRecord) {
        self.remove(name);
        let name = Arc::<str>::from(name);
        self.by_ts.insert_mut((pin.ts, name.clone()), pin.clone());
        self.by_name.insert_mut(name, pin);
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Timestamp> {
        let ts = self.get(name)?.ts;
        self.by_name.remove_mut(name);
        self.by_ts.remove_mut(&(ts, name.into()));
        Some(ts)
    }

    pub(crate) fn by_name(&self) -> impl Iterator<Item = (&str, &PinRecord)> {
        self.by_name.iter().map(|(name, pin)| (&**name, pin))
    }

    /// Those at or above `ts`, by timestamp and then by name.
    pub(crate) fn starting_at(&self, ts: Timestamp) -> impl Iterator<Item = (&str, &PinRecord)> {
        self.by_ts.range((ts, Arc::default())..).map(|((_, name), pin)| (&**name, pin))
    }

    /// The first by name of those at `ts`.
    pub(crate) fn at(&self, ts: Timestamp) -> Option<(&str, &PinRecord)> {
        self.starting_at(ts).next().filter(|(_, pin)| pin.ts == ts)
    }

    pub(crate) fn oldest_ts(&self) -> Option<Timestamp> {
        self.by_ts.first().map(|(_, pin)| pin.ts)
    }

    pub(crate) fn newest_ts(&self) -> Option<Timestamp> {
        self.by_ts.last().map(|(_, pin)| pin.ts)
    }
}

/// Makes the pins of a manifest that is being read, by changing those of the previous one where they differ.
pub(super) struct PinParser<'a> {
    pins: Pins,
    /// The previous pins whose names have not been reached.
    ahead: Peekable<Box<dyn Iterator<Item = (&'a str, &'a PinRecord)> + 'a>>,
}

impl<'a> PinParser<'a> {
    pub(super) fn new(previous: &'a Pins) -> Self {
        let ahead: Box<dyn Iterator<Item = _>> = Box::new(previous.by_name());
        Self { pins: previous.clone(), ahead: ahead.peekable() }
    }

    /// Pins are stored by name. Any other order is only slower.
    pub(super) fn add(&mut self, name: &str, pin: PinRecord) {
        while let Some((gone, _)) = self.ahead.next_if(|(known, _)| *known < name) {
            self.pins.remove(gone);
        }
        if self.ahead.next_if(|(known, _)| *known == name).is_none_or(|(_, known)| *known != pin) {
            self.pins.insert(name, pin);
        }
    }

    pub(super) fn finish(mut self) -> Pins {
        self.ahead.for_each(|(gone, _)| _ = self.pins.remove(gone));
        self.pins
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_orders_follow_every_change_and_a_clone_follows_none() {
        let at = |ts| PinRecord { ts, ..PinRecord::default() };
        let mut pins = Pins::default();
        [("c", 4), ("a", 6), ("b", 4), ("d", 2)]
            .into_iter()
            .for_each(|(name, ts)| pins.insert(name, at(ts)));
        let before = pins.clone();
        pins.insert("a", at(1));
        assert_eq!((pins.remove("d"), pins.remove("d")), (Some(2), None));

        let by_ts = |pins: &Pins| pins.starting_at(0).map(|(name, _)| name).collect::<String>();
        assert_eq!((by_ts(&before), by_ts(&pins)), ("dbca".into(), "abc".into()));
        assert_eq!([2, 4, 6].map(|ts| pins.at(ts).map(|(name, _)| name)), [None, Some("b"), None]);
        assert_eq!((pins.oldest_ts(), pins.newest_ts()), (Some(1), Some(4)));
    }
}
