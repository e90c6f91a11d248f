//! Waiting for locks and claims.
//!
//! Any thread may call [`Locks`], for an owner that no other thread is using.
//! Whenever the table's mutex is free, the table has no cycle of waits and `in_use` is up to date.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::claims::Kind;
use super::names::{lock_span, split_name};
use super::table::{LockTable, Status, Want};
use super::ticket::{OwnerId, Ticket};
use super::{KeySet, LockMode};
use crate::base::clock::Stopwatch;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::batch::Payload;
use crate::table::Table;
use crate::tree::Views;
use crate::util::filter::HashedKey;
use crate::util::health::Health;
use crate::util::metrics::{Counter, Metrics};

/// How often a waiter looks whether a reservation has outlasted its lease, or waits in vain.
const RESERVATION_CHECK: Duration = Duration::from_millis(50);

/// Someone who takes locks.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub id: u64,
    /// In a deadlock, the highest gives way.
    pub age: u64,
    pub timeout: Duration,
}

/// Why a commit cannot go ahead.
pub(crate) enum Obstacle {
    /// Someone else holds the lock on this key.
    Lock(Bytes),
    Reservation,
}

pub(crate) struct Locks {
    table: Mutex<LockTable>,
    /// Whether there is any lock or claim. While there is none, it is all that a commit looks at.
    in_use: AtomicBool,
    expired_leases: Counter,
    /// For the names of keyspaces in errors.
    views: Arc<Views>,
    health: Arc<Health>,
    metrics: Arc<Metrics>,
}

type Guard<'a> = MutexGuard<'a, LockTable>;

impl Locks {
    pub(crate) fn new(views: Arc<Views>, health: Arc<Health>, metrics: Arc<Metrics>) -> Self {
        let (table, in_use, expired_leases) = Default::default();
        Self { table, in_use, expired_leases, views, health, metrics }
    }

    /// Takes a lock for a transaction.
    pub(crate) fn acquire(&self, owner: &Owner, key: Bytes, mode: LockMode) -> Result<()> {
        let mut table = self.table.lock();
        let ignored = ingests_without(&mut table, &key)?;
        self.lock_key(table, owner, Want::Lock { key: key.clone(), mode, ignored }, key)
    }

    /// Holds a commit's place for `keys`, which `payload` writes, until [`Self::end_commit`].
    pub(crate) fn claim_commit(&self, owner: &Owner, payload: Payload<'_>, keys: Arc<KeySet>) {
        let tables = match payload {
            Payload::Writes(_) => &[],
            Payload::Tables(tables, _) => tables,
        };
        self.change(|table| table.claim_commit(owner, keys, tables));
    }

    /// Holds the place of a commit that has yet to work out which of `keys` it writes.
    pub(crate) fn claim_early(&self, owner: &Owner, keys: Arc<KeySet>) {
        self.change(|table| table.claim_early(owner, Kind::Commit, keys));
    }

    /// Tells the early claims that wait for the locks of `id` that it commits at `ts`.
    pub(crate) fn note_commit(&self, id: OwnerId, ts: Timestamp) {
        if self.in_use.load(Ordering::SeqCst) {
            self.table.lock().note_commit(id, ts);
        }
    }

    /// Whether the commit at `ts` was by a lock holder whose turn came before the early claim of `id`.
    pub(crate) fn was_ahead(&self, id: OwnerId, ts: Timestamp) -> bool {
        self.table.lock().was_ahead(id, ts)
    }

    /// Waits until `obstacle` no longer keeps `owner` from a commit of `keys`.
    pub(crate) fn clear(
        &self,
        owner: &Owner,
        obstacle: Obstacle,
        keys: &Arc<KeySet>,
    ) -> Result<()> {
        let mut table = self.table.lock();
        match obstacle {
            Obstacle::Lock(key) => self.lock_key(table, owner, Want::CommitLock(key.clone()), key),
            Obstacle::Reservation => {
                self.wait(&mut table, owner, Want::Commit(keys.clone()), Duration::MAX);
                self.give_up_unless_granted(&mut table, owner.id);
                self.health.check_open()
            }
        }
    }

    /// Queues for a reservation, and tells whether it became active within the owner's timeout. It
    /// stops waiting for locks once one holder has kept it waiting for `patience`.
    pub(crate) fn reserve(&self, owner: &Owner, keys: Arc<KeySet>, patience: Duration) -> bool {
        let mut table = self.table.lock();
        table.claim_early(owner, Kind::QueuedReservation, keys.clone());
        let want = Want::Reservation { keys, waits_for_locks: true };
        let is_active = self.wait(&mut table, owner, want, patience) == Status::Granted;
        if !is_active {
            table.cancel(owner.id);
            table.release_all(owner.id);
            self.settle(&mut table);
        }
        is_active
    }

    /// Once `lease` has passed, anyone who waits for the reservation of `id` revokes it.
    pub(crate) fn start_lease(&self, id: OwnerId, lease: Duration) {
        let mut table = self.table.lock();
        if let Some(ticket) = table.owners.get(&id).and_then(|owner| owner.early_claim) {
            table.claims.start_lease(ticket, lease);
        }
    }

    /// The total length of the leases that have run out while someone waited.
    pub(crate) fn expired_leases(&self) -> Duration {
        self.expired_leases.duration()
    }

    pub(crate) fn held_keys(&self, id: OwnerId) -> Vec<Bytes> {
        self.table.lock().owners.get(&id).map(|owner| owner.held.clone()).unwrap_or_default()
    }

    pub(crate) fn release_commit_keys(&self, id: OwnerId) {
        self.change(|table| table.release_commit_keys(id));
    }

    /// Releases all that `id` has, except a reservation or an early claim.
    pub(crate) fn end_commit(&self, id: OwnerId) {
        self.change(|table| table.end_commit(id));
    }

    pub(crate) fn release_all(&self, id: OwnerId) {
        self.change(|table| table.release_all(id));
    }

    /// What keeps `id` from writing `payload` now.
    #[inline]
    pub(crate) fn obstacle(
        &self,
        payload: Payload<'_>,
        id: Option<OwnerId>,
    ) -> Result<Option<Obstacle>> {
        if self.in_use.load(Ordering::SeqCst) { self.find_obstacle(payload, id) } else { Ok(None) }
    }

    /// Makes the waiters notice that the database has closed.
    pub(crate) fn wake_everyone(&self) {
        self.table.lock().owners.values().for_each(|owner| _ = owner.wake.notify_one());
    }

    fn find_obstacle(&self, payload: Payload<'_>, id: Option<OwnerId>) -> Result<Option<Obstacle>> {
        let table = self.table.lock();
        if table.claims.has_any(Kind::ActiveReservation) {
            let keys = KeySet::written_by(payload);
            if table.active_reservation(&keys, id, thread::current().id()).is_some() {
                return Ok(Some(Obstacle::Reservation));
            }
        }
        let tables = match payload {
            Payload::Writes(writes) => {
                return Ok(table
                    .keys
                    .first_held_by_others(writes, id)
                    .cloned()
                    .map(Obstacle::Lock));
            }
            Payload::Tables(tables, _) => tables,
        };
        let locked = Vec::from_iter(tables.iter().flat_map(|file| {
            let span = lock_span(file);
            Vec::from_iter(table.keys.held_by_others(&span, id).map(|key| (file, key.clone())))
        }));
        drop(table);
        for (file, key) in locked {
            if has_key(file, &key)? {
                return Ok(Some(Obstacle::Lock(key)));
            }
        }
        Ok(None)
    }

    fn lock_key(&self, mut table: Guard<'_>, owner: &Owner, want: Want, name: Bytes) -> Result<()> {
        let (keyspace, key) = split_name(&name);
        let (keyspace, key) = (|| self.views.current().name_of(keyspace), || name.slice_ref(key));
        match self.wait(&mut table, owner, want, Duration::MAX) {
            Status::Granted => Ok(()),
            Status::Cancelled => Err(Error::Deadlock { keyspace: keyspace(), key: key() }),
            Status::Queued | Status::Behind { .. } => {
                let holders = match table.keys.get(&name) {
                    Some(lock) => lock.other_holders_in_order(owner.id),
                    None => holders_in_the_way(&table, owner.id),
                };
                self.give_up_unless_granted(&mut table, owner.id);
                self.health.check_open().and(Err(Error::LockTimeout {
                    keyspace: keyspace(),
                    key: key(),
                    holders,
                }))
            }
        }
    }

    fn give_up_unless_granted(&self, table: &mut LockTable, id: OwnerId) {
        if table.status(id) != Status::Granted {
            table.cancel(id);
            self.settle(table);
        }
    }

    /// Makes a request and sleeps until it is decided, the time is up or the database is closed. In
    /// the last two cases the request is still waiting, and the caller has to cancel it.
    fn wait(&self, table: &mut Guard<'_>, owner: &Owner, want: Want, patience: Duration) -> Status {
        let (id, is_reservation) = (owner.id, matches!(want, Want::Reservation { .. }));
        table.request(owner, want);
        let mut status = table.status(id);
        if status == Status::Granted {
            self.settle(table);
            return status;
        }
        let may_wait = !owner.timeout.is_zero();
        self.metrics.lock_waits.add(may_wait.into());
        let started = Stopwatch::start();
        let mut stall = (None, started);
        loop {
            // A request that will not wait must not cost anyone a deadlock.
            if may_wait || table.status(id) == Status::Granted {
                self.settle(table);
            }
            status = table.status(id);
            if matches!(status, Status::Granted | Status::Cancelled)
                || self.health.check_open().is_err()
            {
                return status;
            }
            let (left, reservation) =
                (started.remaining(owner.timeout), awaited_reservation(table, status));
            if let Some(ticket) = reservation
                && self.get_past(table, id, ticket, left.is_none() && !is_reservation)
            {
                continue;
            }
            let Some(left) = left else { return status };
            if is_reservation {
                let holder = holders_in_the_way(table, id).first().copied();
                if holder != stall.0 {
                    stall = (holder, Stopwatch::start());
                } else if holder.is_some() && stall.1.elapsed() >= patience {
                    table.stop_waiting_for_locks(id);
                    continue;
                }
            }
            let watches = is_reservation || reservation.is_some();
            let Some(wake) = table.owners.get(&id).map(|state| state.wake.clone()) else {
                return Status::Cancelled;
            };
            wake.wait_for(table, if watches { left.min(RESERVATION_CHECK) } else { left });
        }
    }

    /// Gets `id` past a reservation if its lease has run out or `id` cannot wait. Tells whether it did.
    fn get_past(&self, table: &mut LockTable, id: OwnerId, ticket: Ticket, must: bool) -> bool {
        let Some(claim) = table.claims.get(ticket) else { return false };
        match claim.lease.filter(|(started, lease)| started.elapsed() >= *lease) {
            Some((_, lease)) => {
                self.expired_leases.add_duration(lease);
                table.remove_claim(ticket);
            }
            None if !must => return false,
            None if claim.kind == Kind::ActiveReservation => table.remove_claim(ticket),
            None => table.overtake(id, ticket),
        }
        true
    }

    fn change<T>(&self, change: impl FnOnce(&mut LockTable) -> T) -> T {
        let mut table = self.table.lock();
        let result = change(&mut table);
        self.settle(&mut table);
        result
    }

    /// Restores what has to hold before the mutex is let go.
    fn settle(&self, table: &mut LockTable) {
        for victim in table.break_deadlocks() {
            tracing::debug!(victim, "deadlock");
            self.metrics.deadlocks.add(1);
        }
        self.in_use.store(!table.is_empty(), Ordering::SeqCst);
    }
}

/// The claims of ingests that span `key` but do not write it. Tables are read with the mutex free.
fn ingests_without(table: &mut Guard<'_>, key: &[u8]) -> Result<Vec<Ticket>> {
    let (mut without, mut from) = (Vec::new(), 0);
    loop {
        let around = table.claims.tables_around(key, from);
        let Some(&(last, _)) = around.last() else { return Ok(without) };
        from = last + 1;
        MutexGuard::unlocked(table, || {
            around.into_iter().try_for_each(|(ticket, file)| {
                has_key(&file, key).map(|has| without.extend((!has).then_some(ticket)))
            })
        })?;
    }
}

fn has_key(table: &Table, name: &[u8]) -> Result<bool> {
    Ok(table.get(&HashedKey::new(split_name(name).1), Timestamp::MAX, |_| ())?.is_some())
}

fn awaited_reservation(table: &LockTable, status: Status) -> Option<Ticket> {
    let Status::Behind { claim: Some(ticket), .. } = status else { return None };
    (table.claims.get(ticket)?.kind != Kind::Commit).then_some(ticket)
}

/// The holders that keep `id` waiting, themselves or by way of the commit that it is behind.
fn holders_in_the_way(table: &LockTable, id: OwnerId) -> Vec<OwnerId> {
    match table.status(id) {
        Status::Behind { owner, claim: None } => vec![owner],
        Status::Behind { owner, .. } if table.status(owner) == Status::Queued => {
            table.blockers(owner)
        }
        _ => Vec::new(),
    }
}
