//! The holders and the queue of each locked key. Plain data: nothing here blocks.
//!
//! A key is present only while it has a holder, and the front of its queue never fits beside its
//! holders.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::KeySet;
use super::names::{lock_name, lock_range, split_name};
use super::ticket::{OwnerId, Ticket};
use crate::base::range::KeyRange;
use crate::base::steps::count_step;
use crate::batch::WriteSet;

/// How a key is locked. Either mode keeps all other writers out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LockMode {
    /// Others may hold it shared too.
    Shared,
    /// No one else may hold it.
    Exclusive,
}

/// The ticket of a holder that upgrades. It goes first: those in the queue wait for it anyway.
const UPGRADE: Ticket = 0;

#[derive(Default)]
pub(super) struct KeyLocks(BTreeMap<Bytes, KeyLock>);

#[derive(Default)]
pub(super) struct KeyLock {
    /// Each with the ticket that got it the lock.
    holders: BTreeMap<OwnerId, Ticket>,
    is_exclusive: bool,
    /// Served strictly in order, so a stream of shared requests cannot starve an exclusive one.
    queue: BTreeMap<(Ticket, OwnerId), LockMode>,
    /// Whether anyone has waited for it since it was last free.
    pub is_contended: bool,
}

/// A request that has been served.
pub(super) struct Grant {
    pub owner: OwnerId,
    /// False if the owner held the key already.
    pub is_new: bool,
    pub is_contended: bool,
}

impl KeyLocks {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&KeyLock> {
        self.0.get(key)
    }

    pub(super) fn get_mut(&mut self, key: &[u8]) -> Option<&mut KeyLock> {
        self.0.get_mut(key)
    }

    /// Grants the lock, or queues for it.
    pub(super) fn request(
        &mut self,
        key: &Bytes,
        id: OwnerId,
        ticket: Ticket,
        mode: LockMode,
    ) -> Option<Grant> {
        let lock = self.0.entry(key.clone()).or_default();
        let place = lock.place_of(id, ticket);
        let is_first =
            place.0 == UPGRADE || lock.queue.first_key_value().is_none_or(|first| place < *first.0);
        if is_first && lock.admits(id, mode) {
            return Some(lock.grant(id, ticket, mode));
        }
        lock.queue.insert(place, mode);
        None
    }

    /// Takes a request out of the queue, and gives those that are served as a result.
    pub(super) fn withdraw(&mut self, key: &[u8], id: OwnerId, ticket: Ticket) -> Vec<Grant> {
        self.change(key, |lock| _ = lock.queue.remove(&lock.place_of(id, ticket)))
    }

    /// Unlocks `key`, and gives those that are served as a result.
    pub(super) fn release(&mut self, key: &[u8], id: OwnerId) -> Vec<Grant> {
        self.change(key, |lock| {
            lock.holders.remove(&id);
            lock.is_exclusive = false;
        })
    }

    /// Someone other than `id` that holds one of `keys`.
    pub(super) fn other_holder_in(&self, keys: &KeySet, id: OwnerId) -> Option<OwnerId> {
        keys.select(&self.0).find_map(|(_, lock)| lock.other_holders(Some(id)).next())
    }

    /// The keys in `range`, which is not empty, that anyone but `id` holds.
    pub(super) fn held_by_others(
        &self,
        range: &KeyRange,
        id: Option<OwnerId>,
    ) -> impl Iterator<Item = &Bytes> {
        let locked = self.0.range::<[u8], _>(range.bounds());
        locked.filter(move |(_, lock)| lock.has_other_holder(id)).map(|(key, _)| key)
    }

    /// A key of `writes` that anyone but `id` holds.
    pub(super) fn first_held_by_others(
        &self,
        writes: &WriteSet,
        id: Option<OwnerId>,
    ) -> Option<&Bytes> {
        let named = if self.0.len() < writes.points() {
            self.0.iter().find(|(name, lock)| {
                let (keyspace, key) = split_name(name);
                lock.has_other_holder(id) && writes.names(keyspace, key)
            })
        } else {
            writes.parts.iter().find_map(|(keyspace, writes)| {
                let lock_of = |key| self.0.get_key_value(&lock_name(*keyspace, key));
                writes
                    .entries(0)
                    .filter_map(|entry| lock_of(entry.key))
                    .find(|(_, lock)| lock.has_other_holder(id))
            })
        };
        let in_range = || {
            writes.parts.iter().find_map(|(keyspace, writes)| {
                let mut ranges = writes.ranges.iter().map(|range| lock_range(*keyspace, range));
                ranges.find_map(|range| self.held_by_others(&range, id).next())
            })
        };
        named.map(|(key, _)| key).or_else(in_range)
    }

    /// Changes a lock, then grants it to as many from the front of its queue as can hold it.
    fn change(&mut self, key: &[u8], change: impl FnOnce(&mut KeyLock)) -> Vec<Grant> {
        let mut grants = Vec::new();
        let Some(lock) = self.0.get_mut(key) else { return grants };
        change(lock);
        while let Some((&(ticket, id), &mode)) = lock.queue.first_key_value()
            && lock.admits(id, mode)
        {
            lock.queue.pop_first();
            grants.push(lock.grant(id, ticket, mode));
        }
        if lock.holders.is_empty() {
            self.0.remove(key);
        }
        grants
    }
}

impl KeyLock {
    pub(super) fn is_held_by(&self, id: OwnerId) -> bool {
        self.holders.contains_key(&id)
    }

    pub(super) fn other_holders(&self, id: Option<OwnerId>) -> impl Iterator<Item = OwnerId> {
        let holders = self.holders.keys().copied().inspect(|_| count_step());
        holders.filter(move |&holder| Some(holder) != id)
    }

    /// The holders other than `id`, in the order that they came.
    pub(super) fn other_holders_in_order(&self, id: OwnerId) -> Vec<OwnerId> {
        let mut holders = Vec::from_iter(self.other_holders(Some(id)));
        holders.sort_by_key(|holder| self.holders.get(holder));
        holders
    }

    /// Whom a request waits for. The rest of the queue is left out, because all in it wait for the
    /// same holders and for nothing else.
    pub(super) fn blockers(&self, id: OwnerId, ticket: Ticket, mode: LockMode) -> Vec<OwnerId> {
        if self.admits(id, mode) {
            let first = self.queue.keys().next().filter(|&&first| first < (ticket, id));
            return Vec::from_iter(first.map(|first| first.1));
        }
        // Two upgrades wait for each other, and no cycle is shorter than that.
        let mut upgrades = self.queue.keys().take_while(|place| place.0 == UPGRADE);
        match upgrades.find(|place| place.1 != id) {
            Some(&(_, rival)) if self.is_held_by(id) => vec![rival],
            _ => self.other_holders(Some(id)).collect(),
        }
    }

    fn has_other_holder(&self, id: Option<OwnerId>) -> bool {
        self.other_holders(id).next().is_some()
    }

    fn place_of(&self, id: OwnerId, ticket: Ticket) -> (Ticket, OwnerId) {
        (if self.is_held_by(id) { UPGRADE } else { ticket }, id)
    }

    fn admits(&self, id: OwnerId, mode: LockMode) -> bool {
        mode == LockMode::Shared && !self.is_exclusive || !self.has_other_holder(Some(id))
    }

    fn grant(&mut self, id: OwnerId, ticket: Ticket, mode: LockMode) -> Grant {
        count_step();
        let is_new = !self.is_held_by(id);
        self.holders.entry(id).or_insert(ticket);
        self.is_exclusive |= mode == LockMode::Exclusive;
        Grant { owner: id, is_new, is_contended: self.is_contended }
    }
}
