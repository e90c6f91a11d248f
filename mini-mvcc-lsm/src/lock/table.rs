//! What each owner holds and what it waits for. Plain data: nothing here blocks.
//!
//! An owner has one request at a time. The request first waits behind each claim in its way, and a
//! request for a key then joins that key's queue at the place that its ticket gives it. Whoever
//! removes an obstacle moves the requests behind it on, so their order never depends on which thread
//! wakes first.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::thread::{self, ThreadId};

use bytes::Bytes;
use parking_lot::Condvar;

use super::claims::{Claim, Claims, Kind};
use super::key_locks::{Grant, KeyLocks};
use super::ticket::{OwnerId, Ticket};
use super::{KeySet, LockMode, Owner};
use crate::base::key::Timestamp;
use crate::base::steps::count_step;
use crate::table::Table;

#[derive(Default)]
pub(super) struct LockTable {
    pub keys: KeyLocks,
    pub claims: Claims,
    pub owners: HashMap<OwnerId, OwnerState>,
    /// Those whose wait has begun since the last search for deadlocks.
    pub new_waiters: Vec<OwnerId>,
    /// For each early claim of a commit, when the lock holders that were ahead of it committed.
    commits_ahead: BTreeMap<Ticket, Vec<Timestamp>>,
    last_ticket: Ticket,
}

pub(super) struct OwnerState {
    /// Higher is younger.
    pub age: u64,
    /// Its first ticket, or less. Of the claims from this ticket on, only active reservations hold
    /// it up: the others may be waiting for it.
    pub seniority: Ticket,
    pub held: Vec<Bytes>,
    /// Whether anyone may be waiting for a key that it holds.
    pub is_contended: bool,
    /// The claim that it made before it read anything.
    pub early_claim: Option<Ticket>,
    pub commit: Option<WaitingCommit>,
    /// The requests that are [`Status::Behind`] it.
    pub followers: BTreeSet<(Ticket, OwnerId)>,
    pub request: Option<Request>,
    pub status: Status,
    pub wake: Arc<Condvar>,
}

#[derive(Clone, Copy)]
pub(super) struct WaitingCommit {
    pub ticket: Ticket,
    /// The keys in `held` from this index on were locked for the commit. Nothing was read under
    /// them, so they can be given up at any time.
    pub first_key: usize,
}

pub(super) struct Request {
    pub want: Want,
    pub ticket: Ticket,
    thread: ThreadId,
}

pub(super) enum Want {
    /// A transaction's lock. `ignored` are the claims of ingests that do not write the key.
    Lock { key: Bytes, mode: LockMode, ignored: Vec<Ticket> },
    /// The lock on a key that a commit writes.
    CommitLock(Bytes),
    /// That no reservation is in the way of a commit of these keys.
    Commit(Arc<KeySet>),
    /// That the owner's reservation of `keys` becomes active.
    Reservation { keys: Arc<KeySet>, waits_for_locks: bool },
}

impl Want {
    pub(super) fn lock(&self) -> Option<(&Bytes, LockMode)> {
        match self {
            Self::Lock { key, mode, .. } => Some((key, *mode)),
            Self::CommitLock(key) => Some((key, LockMode::Exclusive)),
            Self::Commit(_) | Self::Reservation { .. } => None,
        }
    }
}

/// Where an owner's last request stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Granted,
    /// In the queue of its key.
    Queued,
    /// Waiting for a claim of `owner` or, if there is none, for its locks.
    Behind {
        owner: OwnerId,
        claim: Option<Ticket>,
    },
    Cancelled,
}

impl LockTable {
    pub(super) fn is_empty(&self) -> bool {
        self.keys.len() + self.claims.len() == 0
    }

    pub(super) fn status(&self, id: OwnerId) -> Status {
        self.owners.get(&id).map_or(Status::Cancelled, |owner| owner.status)
    }

    /// Grants what `owner` wants, or makes it wait.
    pub(super) fn request(&mut self, owner: &Owner, want: Want) {
        let (fresh, state) = self.draw_ticket(owner);
        let ticket = match want {
            Want::Lock { .. } => None,
            _ => state.early_claim.or(state.commit.map(|commit| commit.ticket)),
        };
        let thread = thread::current().id();
        state.request = Some(Request { want, ticket: ticket.unwrap_or(fresh), thread });
        self.advance(owner.id);
    }

    /// Claims `keys` for an owner that has not read anything yet, until it releases everything.
    pub(super) fn claim_early(&mut self, owner: &Owner, kind: Kind, keys: Arc<KeySet>) {
        let (ticket, state) = self.draw_ticket(owner);
        state.early_claim = Some(ticket);
        self.insert_claim(ticket, owner.id, kind, keys, &[]);
        if kind == Kind::Commit {
            self.commits_ahead.insert(ticket, Vec::new());
        }
    }

    pub(super) fn note_commit(&mut self, id: OwnerId, ts: Timestamp) {
        if let Some(owner) = self.owners.get(&id).filter(|owner| !owner.held.is_empty()) {
            self.commits_ahead.range_mut(owner.seniority..).for_each(|(_, ahead)| ahead.push(ts));
        }
    }

    pub(super) fn was_ahead(&self, id: OwnerId, ts: Timestamp) -> bool {
        let claim = self.owners.get(&id).and_then(|owner| owner.early_claim);
        claim.and_then(|claim| self.commits_ahead.get(&claim)).is_some_and(|all| all.contains(&ts))
    }

    /// Claims `keys` until [`end_commit`](Self::end_commit).
    pub(super) fn claim_commit(&mut self, owner: &Owner, keys: Arc<KeySet>, tables: &[Arc<Table>]) {
        let (ticket, state) = self.draw_ticket(owner);
        state.commit = Some(WaitingCommit { ticket, first_key: state.held.len() });
        self.insert_claim(ticket, owner.id, Kind::Commit, keys, tables);
    }

    /// Withdraws the request that `id` waits with.
    pub(super) fn cancel(&mut self, id: OwnerId) {
        self.leave_line(id);
        let Some(owner) = self.owners.get_mut(&id) else { return };
        let status = std::mem::replace(&mut owner.status, Status::Cancelled);
        owner.wake.notify_one();
        if let Some(Request { want, ticket, .. }) = owner.request.take()
            && let Some((key, _)) = want.lock().filter(|_| status == Status::Queued)
        {
            let grants = self.keys.withdraw(key, id, ticket);
            grants.into_iter().for_each(|grant| self.record_grant(key, grant));
        }
    }

    /// Lets `id`, which is behind a claim, go ahead of `claim` and of all that are newer.
    pub(super) fn overtake(&mut self, id: OwnerId, claim: Ticket) {
        self.owners.entry(id).and_modify(|owner| owner.seniority = owner.seniority.min(claim));
        self.reconsider(id);
    }

    /// Lets the reservation that `id` waits with become active although its keys are locked.
    pub(super) fn stop_waiting_for_locks(&mut self, id: OwnerId) {
        if let Some(Request { want: Want::Reservation { waits_for_locks, .. }, .. }) =
            self.owners.get_mut(&id).and_then(|owner| owner.request.as_mut())
        {
            *waits_for_locks = false;
            self.reconsider(id);
        }
    }

    pub(super) fn remove_claim(&mut self, ticket: Ticket) {
        if let Some(claim) = self.claims.remove(ticket) {
            self.advance_followers(claim.owner);
        }
    }

    /// Unlocks the keys that `id` has locked for its commit.
    pub(super) fn release_commit_keys(&mut self, id: OwnerId) {
        if let Some(commit) = self.owners.get(&id).and_then(|owner| owner.commit) {
            self.release_keys(id, commit.first_key);
        }
    }

    /// Releases all that `id` has, except an early claim.
    pub(super) fn end_commit(&mut self, id: OwnerId) {
        // Claims go first, so that those behind them are in the queues when the keys are served.
        if let Some(commit) = self.owners.get_mut(&id).and_then(|owner| owner.commit.take()) {
            self.remove_claim(commit.ticket);
        }
        self.release_keys(id, 0);
        if self.owners.get(&id).is_some_and(|owner| owner.early_claim.is_none()) {
            self.owners.remove(&id);
        }
    }

    pub(super) fn release_all(&mut self, id: OwnerId) {
        if let Some(claim) = self.owners.get_mut(&id).and_then(|owner| owner.early_claim.take()) {
            self.commits_ahead.remove(&claim);
            self.remove_claim(claim);
        }
        self.end_commit(id);
    }

    /// An active reservation that keeps `id`, on `thread`, off one of `keys`.
    pub(super) fn active_reservation(
        &self,
        keys: &KeySet,
        id: Option<OwnerId>,
        thread: ThreadId,
    ) -> Option<Ticket> {
        self.claims.newest(Kind::ActiveReservation, keys, Ticket::MAX, |_, claim| {
            Some(claim.owner) != id && claim.thread != thread
        })
    }

    fn draw_ticket(&mut self, owner: &Owner) -> (Ticket, &mut OwnerState) {
        self.last_ticket += 1;
        let state = self.owners.entry(owner.id).or_insert_with(|| OwnerState {
            age: owner.age,
            seniority: self.last_ticket,
            held: Vec::new(),
            is_contended: false,
            early_claim: None,
            commit: None,
            followers: BTreeSet::new(),
            request: None,
            status: Status::Granted,
            wake: Arc::default(),
        });
        (self.last_ticket, state)
    }

    fn insert_claim(
        &mut self,
        ticket: Ticket,
        owner: OwnerId,
        kind: Kind,
        keys: Arc<KeySet>,
        tables: &[Arc<Table>],
    ) {
        let claim = Claim { owner, kind, keys, thread: thread::current().id(), lease: None };
        self.claims.insert(ticket, claim, tables);
    }

    /// Takes a request that is in no line and no queue as far as it can go.
    fn advance(&mut self, id: OwnerId) {
        count_step();
        let obstacle = self.obstacle(id);
        let Some(owner) = self.owners.get_mut(&id) else { return };
        let Some(Request { want, ticket, .. }) = &owner.request else { return };
        let (ticket, lock) = (*ticket, want.lock().map(|(key, mode)| (key.clone(), mode)));
        match (obstacle, &lock) {
            (Some((ahead, claim)), _) => {
                owner.status = Status::Behind { owner: ahead, claim };
                // Whether it has to watch a lease may have changed.
                owner.wake.notify_one();
                self.owners
                    .entry(ahead)
                    .and_modify(|ahead| _ = ahead.followers.insert((ticket, id)));
            }
            (None, Some((key, mode))) => match self.keys.request(key, id, ticket, *mode) {
                Some(grant) => return self.record_grant(key, grant),
                None => owner.status = Status::Queued,
            },
            (None, None) => {
                if let Want::Reservation { .. } = want {
                    self.claims.activate(ticket);
                }
                return owner.grant();
            }
        }
        if let Some((key, _)) = lock {
            self.mark_contended(&key);
        }
        self.new_waiters.push(id);
    }

    /// Whom the request of `id` has to wait behind, and for which of its claims.
    fn obstacle(&self, id: OwnerId) -> Option<(OwnerId, Option<Ticket>)> {
        if self.claims.len() == 0 {
            return None;
        }
        let owner = self.owners.get(&id)?;
        let Request { want, thread, .. } = owner.request.as_ref()?;
        let keys = match want {
            Want::Lock { key, .. } | Want::CommitLock(key) => {
                if self.keys.get(key).is_some_and(|lock| lock.is_held_by(id)) {
                    return None;
                }
                &KeySet::of_key(key)
            }
            Want::Commit(keys) | Want::Reservation { keys, .. } => &**keys,
        };
        let older = |kind, ignored: &[Ticket]| {
            self.claims.newest(kind, keys, owner.seniority, |ticket, _| !ignored.contains(&ticket))
        };
        // A write takes no time, so it need not wait for a commit that is itself waiting.
        let commit = match want {
            Want::Lock { ignored, .. } => older(Kind::Commit, ignored),
            Want::Reservation { waits_for_locks: true, .. } => older(Kind::Commit, &[]),
            _ => None,
        };
        let claim = commit
            .max(older(Kind::QueuedReservation, &[]))
            .or_else(|| self.active_reservation(keys, Some(id), *thread));
        match (claim, want) {
            (Some(ticket), _) => Some((self.claims.get(ticket)?.owner, claim)),
            (None, Want::Reservation { waits_for_locks: true, .. }) => {
                Some((self.keys.other_holder_in(keys, id)?, None))
            }
            (None, _) => None,
        }
    }

    fn reconsider(&mut self, id: OwnerId) {
        if let Status::Behind { .. } = self.status(id) {
            self.leave_line(id);
            self.advance(id);
        }
    }

    fn leave_line(&mut self, id: OwnerId) {
        if let Some(waiter) = self.owners.get(&id)
            && let Status::Behind { owner, .. } = waiter.status
            && let Some(Request { ticket, .. }) = waiter.request
        {
            self.owners.entry(owner).and_modify(|ahead| _ = ahead.followers.remove(&(ticket, id)));
        }
    }

    fn advance_followers(&mut self, id: OwnerId) {
        let followers = self.owners.get_mut(&id).map(|owner| std::mem::take(&mut owner.followers));
        followers.into_iter().flatten().for_each(|(_, follower)| self.advance(follower));
    }

    /// Unlocks the keys of `id` from this index on.
    fn release_keys(&mut self, id: OwnerId, from: usize) {
        let Some(owner) = self.owners.get_mut(&id) else { return };
        for key in owner.held.split_off(from) {
            let grants = self.keys.release(&key, id);
            grants.into_iter().for_each(|grant| self.record_grant(&key, grant));
        }
        self.advance_followers(id);
    }

    fn record_grant(&mut self, key: &Bytes, grant: Grant) {
        let Some(owner) = self.owners.get_mut(&grant.owner) else { return };
        if grant.is_new {
            owner.held.push(key.clone());
        }
        owner.is_contended |= grant.is_contended;
        owner.grant();
    }

    fn mark_contended(&mut self, key: &[u8]) {
        let Some(lock) = self.keys.get_mut(key).filter(|lock| !lock.is_contended) else { return };
        lock.is_contended = true;
        for holder in lock.other_holders(None) {
            self.owners.entry(holder).and_modify(|holder| holder.is_contended = true);
        }
    }
}

impl OwnerState {
    fn grant(&mut self) {
        (self.status, self.request) = (Status::Granted, None);
        self.wake.notify_one();
    }
}
