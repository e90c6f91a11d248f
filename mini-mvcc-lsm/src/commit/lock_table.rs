//! Who holds which key, who waits for it, and who waits for whom. Plain data: nothing here blocks.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Condvar;

use crate::range::KeyRange;

/// How a key is locked. Either mode keeps all other writers out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LockMode {
    /// Others may hold it shared too.
    Shared,
    /// No one else may hold it.
    Exclusive,
}

impl LockMode {
    fn excludes(self, other: Self) -> bool {
        self == Self::Exclusive || other == Self::Exclusive
    }
}

pub(super) type OwnerId = u64;

#[derive(Default)]
pub(super) struct LockTable {
    /// Each has a holder.
    keys: BTreeMap<Bytes, KeyLock>,
    owners: HashMap<OwnerId, OwnerState>,
}

#[derive(Default)]
struct KeyLock {
    holders: Vec<(OwnerId, LockMode)>,
    /// Served strictly in order, so a stream of shared requests cannot starve an exclusive one.
    queue: VecDeque<(OwnerId, LockMode)>,
}

#[derive(Default)]
struct OwnerState {
    /// Higher is younger.
    age: u64,
    held: Vec<Bytes>,
    status: Status,
    wake: Arc<Condvar>,
}

/// Where an owner's last request stands.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) enum Status {
    #[default]
    Granted,
    WaitingFor(Bytes),
    Cancelled,
}

impl LockTable {
    pub(super) fn locked_keys(&self) -> usize {
        self.keys.len()
    }

    /// Grants the lock, or queues for it. Returns what is notified when the status changes.
    pub(super) fn request(
        &mut self,
        id: OwnerId,
        age: u64,
        key: &Bytes,
        mode: LockMode,
    ) -> Arc<Condvar> {
        let owner = self.owners.entry(id).or_default();
        let wake = owner.wake.clone();
        (owner.age, owner.status) = (age, Status::WaitingFor(key.clone()));
        let lock = self.keys.entry(key.clone()).or_default();
        // A holder goes first: those in the queue are waiting for it anyway.
        if lock.holders.iter().any(|holder| holder.0 == id) {
            lock.queue.push_front((id, mode));
        } else {
            lock.queue.push_back((id, mode));
        }
        self.serve(key);
        wake
    }

    pub(super) fn status(&self, id: OwnerId) -> &Status {
        self.owners.get(&id).map_or(&Status::Cancelled, |owner| &owner.status)
    }

    /// Takes an owner out of the queue that it waits in.
    pub(super) fn cancel(&mut self, id: OwnerId) {
        let Some(owner) = self.owners.get_mut(&id) else { return };
        if let Status::WaitingFor(key) = std::mem::replace(&mut owner.status, Status::Cancelled) {
            owner.wake.notify_one();
            self.leave(&key, |lock| lock.queue.retain(|waiter| waiter.0 != id));
        }
    }

    pub(super) fn release_all(&mut self, id: OwnerId) {
        for key in self.owners.remove(&id).into_iter().flat_map(|owner| owner.held) {
            self.leave(&key, |lock| lock.holders.retain(|holder| holder.0 != id));
        }
    }

    pub(super) fn wake_everyone(&self) {
        self.owners.values().for_each(|owner| _ = owner.wake.notify_one());
    }

    /// The holders of `key`, other than `id`.
    pub(super) fn other_holders(
        &self,
        key: &[u8],
        id: Option<OwnerId>,
    ) -> impl Iterator<Item = OwnerId> {
        let holders = self.keys.get(key).into_iter().flat_map(|lock| &lock.holders);
        holders.map(|holder| holder.0).filter(move |&holder| Some(holder) != id)
    }

    /// The keys in `range`, which is not empty, that anyone but `id` holds.
    pub(super) fn held_by_others(
        &self,
        range: &KeyRange,
        id: Option<OwnerId>,
    ) -> impl Iterator<Item = &Bytes> {
        let locked = self.keys.range::<[u8], _>(range.bounds());
        locked
            .filter(move |(_, lock)| lock.holders.iter().any(|holder| Some(holder.0) != id))
            .map(|(key, _)| key)
    }

    /// The youngest owner in a cycle of waits through `id`. The search is breadth-first, so that an
    /// owner who merely queues beside a cycle is not taken for part of it.
    pub(super) fn deadlock_victim(&self, id: OwnerId) -> Option<OwnerId> {
        // No one waits for an owner that holds nothing and has only just joined a queue.
        self.owners.get(&id)?.held.first()?;
        let (mut reached_from, mut frontier) = (HashMap::new(), VecDeque::from([id]));
        while let Some(waiter) = frontier.pop_front() {
            for blocker in self.blockers(waiter) {
                if blocker == id {
                    let cycle = std::iter::successors(Some(waiter), |owner| {
                        reached_from.get(owner).copied()
                    });
                    return cycle.max_by_key(|owner| {
                        (self.owners.get(owner).map(|state| state.age), *owner)
                    });
                }
                if let Entry::Vacant(unseen) = reached_from.entry(blocker) {
                    unseen.insert(waiter);
                    frontier.push_back(blocker);
                }
            }
        }
        None
    }

    /// Whom `id` waits for: the holders, and those ahead in the queue, that its mode excludes.
    fn blockers(&self, id: OwnerId) -> Vec<OwnerId> {
        let Status::WaitingFor(key) = self.status(id) else { return Vec::new() };
        let Some(lock) = self.keys.get(key) else { return Vec::new() };
        let Some(place) = lock.queue.iter().position(|waiter| waiter.0 == id) else {
            return Vec::new();
        };
        let others = lock.holders.iter().chain(lock.queue.range(..place));
        others
            .filter(|other| other.0 != id && other.1.excludes(lock.queue[place].1))
            .map(|other| other.0)
            .collect()
    }

    fn leave(&mut self, key: &Bytes, change: impl FnOnce(&mut KeyLock)) {
        self.keys.get_mut(key).map(change);
        self.serve(key);
    }

    /// Grants `key` to as many from the front of its queue as can hold it.
    fn serve(&mut self, key: &Bytes) {
        let Some(lock) = self.keys.get_mut(key) else { return };
        while let Some(&(id, mode)) = lock.queue.front()
            && lock.holders.iter().all(|holder| holder.0 == id || !holder.1.excludes(mode))
        {
            lock.queue.pop_front();
            let owner = self.owners.entry(id).or_default();
            match lock.holders.iter_mut().find(|holder| holder.0 == id) {
                Some(holder) if mode == LockMode::Exclusive => holder.1 = mode,
                Some(_) => {}
                None => {
                    lock.holders.push((id, mode));
                    owner.held.push(key.clone());
                }
            }
            owner.status = Status::Granted;
            owner.wake.notify_one();
        }
        if lock.holders.is_empty() {
            self.keys.remove(key);
        }
    }
}
