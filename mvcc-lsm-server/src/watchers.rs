//! Passing the events of each new revision to the watchers that are up to date.
//!
//! A watcher is either registered here, and then gets every event from its first revision on, or it is behind,
//! and reads its events from the disk. Registering and publishing exclude each other, so no revision falls
//! between the two. Publishing never waits for a client: a watcher whose queue is full falls behind.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::etcd::{Event, KeyValue, Revision};
use crate::keys::Keys;
use crate::kv::{Change, event_bytes};
use crate::limits;

/// Unique among all watchers of this process.
pub type Serial = u64;

pub fn new_serial() -> Serial {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub struct Watchers(Mutex<Registry>);

#[derive(Default)]
struct Registry {
    /// The last one that was published.
    revision: Revision,
    by_keys: BTreeMap<Keys, HashMap<Serial, Watcher>>,
}

struct Watcher {
    first: Revision,
    queue: Arc<Queue>,
}

/// What waits for the watchers of one stream, in order.
#[derive(Default)]
pub struct Queue {
    waiting: Mutex<Waiting>,
    pub is_filled: Notify,
}

#[derive(Default)]
struct Waiting {
    notices: Vec<(Serial, Notice)>,
    /// Events that several watchers share count once.
    bytes: usize,
}

pub enum Notice {
    /// Those of one revision.
    Events(Arc<[Event]>),
    /// It is registered no more, and lacks the events from this revision on.
    Behind(Revision),
}

impl Watchers {
    pub fn new(revision: Revision) -> Self {
        Self(Mutex::new(Registry { revision, ..Registry::default() }))
    }

    pub fn revision(&self) -> Revision {
        self.0.lock().revision
    }

    /// Registers a watcher, unless `first` has been published already. Returns the last revision that has.
    pub fn register(
        &self,
        serial: Serial,
        keys: &Keys,
        first: Revision,
        queue: &Arc<Queue>,
    ) -> Revision {
        let mut registry = self.0.lock();
        if first > registry.revision {
            let watcher = Watcher { first, queue: queue.clone() };
            registry.by_keys.entry(keys.clone()).or_default().insert(serial, watcher);
        }
        registry.revision
    }

    pub fn remove(&self, serial: Serial, keys: &Keys) {
        self.0.lock().remove(serial, keys);
    }

    /// Empties `queue`. It had all that its registered watchers get up to the revision that is returned.
    pub fn drain(&self, queue: &Queue) -> (Vec<(Serial, Notice)>, Revision) {
        let registry = self.0.lock();
        (std::mem::take(&mut *queue.waiting.lock()).notices, registry.revision)
    }

    pub fn publish(&self, revision: Revision, changes: &[Change]) {
        let mut registry = self.0.lock();
        registry.revision = revision;
        if registry.by_keys.is_empty() {
            return;
        }
        let mut matches = BTreeMap::<&Keys, Option<Vec<Event>>>::new();
        for change in changes {
            match change {
                Change::Key(event) => {
                    let mut copy = None;
                    for keys in event.kv.iter().flat_map(|kv| registry.containing(&kv.key)) {
                        let copy = copy.get_or_insert_with(|| detached(event));
                        matches
                            .entry(keys)
                            .or_insert(Some(Vec::new()))
                            .iter_mut()
                            .for_each(|events| events.push(copy.clone()));
                    }
                }
                Change::Cleared { key, range_end } => {
                    let cleared = Keys::new(key, range_end);
                    let overlapping = registry
                        .by_keys
                        .keys()
                        .filter(|keys| keys.intersection(&cleared).is_some());
                    matches.extend(overlapping.map(|keys| (keys, None)));
                }
            }
        }
        let mut behind = Vec::new();
        for (keys, events) in matches {
            let events = events.map(Arc::from);
            for (&serial, watcher) in
                registry.by_keys[keys].iter().filter(|(_, it)| it.first <= revision)
            {
                if !watcher.queue.push(serial, revision, events.as_ref()) {
                    behind.push((serial, keys.clone()));
                }
            }
        }
        behind.iter().for_each(|(serial, keys)| registry.remove(*serial, keys));
    }

    /// Goes on to `revision` without events, which every watcher then has to read from the disk.
    pub fn leap_to(&self, revision: Revision) {
        let mut registry = self.0.lock();
        let next = std::mem::replace(&mut registry.revision, revision) + 1;
        for (serial, watcher) in std::mem::take(&mut registry.by_keys).into_values().flatten() {
            watcher.queue.push(serial, next.max(watcher.first), None);
        }
    }
}

impl Registry {
    fn containing<'a>(&'a self, key: &Bytes) -> impl Iterator<Item = &'a Keys> {
        let single = self.by_keys.get_key_value(&Keys::One(key.clone()));
        let ranges = self.by_keys.range(Keys::Range(Bytes::new(), None)..);
        let started = ranges
            .take_while(move |(keys, _)| matches!(keys, Keys::Range(start, _) if start <= key));
        single
            .into_iter()
            .chain(started)
            .map(|(keys, _)| keys)
            .filter(move |keys| keys.contains(key))
    }

    fn remove(&mut self, serial: Serial, keys: &Keys) {
        if self
            .by_keys
            .get_mut(keys)
            .is_some_and(|all| all.remove(&serial).is_some() && all.is_empty())
        {
            self.by_keys.remove(keys);
        }
    }
}

impl Queue {
    /// Adds the events of one revision, if they are given and fit. If not, it notes that the watcher is
    /// behind, and returns false.
    fn push(&self, serial: Serial, revision: Revision, events: Option<&Arc<[Event]>>) -> bool {
        let Waiting { notices, bytes } = &mut *self.waiting.lock();
        let added = match (notices.last(), events) {
            (Some((_, Notice::Events(last))), Some(events)) if Arc::ptr_eq(last, events) => 0,
            _ => events.iter().flat_map(|events| events.iter()).map(event_bytes).sum(),
        };
        let total = *bytes + added + size_of::<(Serial, Notice)>();
        let events = events.filter(|_| total <= limits::WATCH_QUEUE_BYTES);
        match events {
            Some(events) => {
                notices.push((serial, Notice::Events(events.clone())));
                *bytes = total;
            }
            None => notices.push((serial, Notice::Behind(revision))),
        }
        self.is_filled.notify_one();
        events.is_some()
    }
}

/// An event's bytes are part of its request, all of which a queue would otherwise keep alive.
fn detached(event: &Event) -> Event {
    let copy = |kv: &KeyValue| KeyValue {
        key: Bytes::copy_from_slice(&kv.key),
        value: Bytes::copy_from_slice(&kv.value),
        ..*kv
    };
    Event { kind: event.kind, kv: event.kv.as_ref().map(copy), prev_kv: None }
}
