//! Admitting commits to the pipeline: room, locks and conflicts.
//!
//! A commit looks at the locks while it holds the write lock, and whoever takes a lock or a
//! reservation passes through the write lock afterwards. So either the commit sees the lock, or the
//! locker sees the commit.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::operands::Operands;
use super::throttle::{Pressure, Throttle};
use super::write_guard::WriteGuard;
use super::{Pipeline, Request, Validation, validate};
use crate::base::clock::{Stopwatch, to_millis};
use crate::base::config::{Config, Durability};
use crate::base::entry::Content;
use crate::base::error::{ConflictKind, Error, Result};
use crate::base::key::{ReadAt, Timestamp};
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId};
use crate::base::message::Message;
use crate::batch::{Operation, Payload, WriteBatch, WriteSet, Writes, point_size};
use crate::lock::{KeySet, LockMode, Locks, Obstacle, Owner, lock_name};
use crate::memtable::WriteBuffer;
use crate::mvcc::{CommitProgress, ReaderKind, Readers};
use crate::tree::{Tree, Views};
use crate::util::health::Health;
use crate::util::metrics::{Counter, Metrics};
use crate::value::Uses;

/// A check of more keys than this is mostly done before taking the write lock.
const FEW_KEYS: usize = 16;
/// After losing this often to puts of its key, an `append` to a large value does its work under the
/// write lock.
const MOST_ROUNDS_AHEAD: usize = 3;

/// The age of a write outside any transaction. It has read nothing under a lock, so in a deadlock it
/// can always give way and try again.
const PLAIN_WRITE_AGE: u64 = u64::MAX;

pub(crate) struct Committer {
    pipeline: Arc<Pipeline>,
    locks: Locks,
    throttle: Throttle,
    /// Updates with large results take turns, or those of one key would spoil each other's work.
    large_updates: Mutex<()>,
    views: Arc<Views>,
    progress: Arc<CommitProgress>,
    readers: Arc<Readers>,
    health: Arc<Health>,
    metrics: Arc<Metrics>,
    owner_ids: Arc<Counter>,
    config: Config,
}

impl Committer {
    /// It reads and publishes through the same parts as `pipeline`.
    pub(crate) fn new(
        pipeline: Arc<Pipeline>,
        readers: Arc<Readers>,
        owner_ids: Arc<Counter>,
        config: Config,
    ) -> Self {
        let (views, progress) = (pipeline.views.clone(), pipeline.progress.clone());
        let (health, metrics) = (pipeline.health.clone(), pipeline.metrics.clone());
        let (locks, throttle) =
            (Locks::new(views.clone(), health.clone(), metrics.clone()), Throttle::default());
        Self {
            pipeline,
            locks,
            throttle,
            large_updates: Mutex::default(),
            views,
            progress,
            readers,
            health,
            metrics,
            owner_ids,
            config,
        }
    }

    /// Commits one put or delete. Building a batch for it would cost a twentieth of its time.
    pub(crate) fn set(
        &self,
        keyspace: KeyspaceId,
        key: &[u8],
        content: Content<'_>,
    ) -> Result<Timestamp> {
        let mut writes = WriteSet { size: point_size(key, content)?, ..WriteSet::default() };
        writes.parts.push((keyspace, Writes::default()));
        writes.parts[0].1.push(key, content);
        self.commit(Payload::Writes(&writes), &Request::default())
    }

    /// Commits one `add`, and returns the sum too.
    pub(crate) fn add(
        &self,
        keyspace: KeyspaceId,
        key: &[u8],
        add: Operation,
    ) -> Result<(i64, Timestamp)> {
        let (mut batch, sum) = (WriteBatch::new(), Cell::new(0));
        batch.operate(keyspace, key, add);
        let request = Request { sum: Some(&sum), ..Request::default() };
        self.commit(Payload::Writes(&batch.into_writes()?), &request).map(|ts| (sum.get(), ts))
    }

    pub(crate) fn write(&self, batch: WriteBatch, ts: Option<Timestamp>) -> Result<Timestamp> {
        let request = Request {
            ts,
            time: batch.time.map(to_millis),
            durability: batch.durability,
            ..Request::default()
        };
        self.commit(Payload::Writes(&batch.into_writes()?), &request)
    }

    pub(crate) fn commit(&self, payload: Payload<'_>, request: &Request<'_>) -> Result<Timestamp> {
        let separated;
        let mut payload = payload;
        match payload {
            Payload::Writes(writes) if writes.has_value_of(self.pipeline.values.threshold) => {
                separated = self.separate(writes, request)?;
                payload = Payload::Writes(&separated);
            }
            Payload::Writes(writes) => self.wait_for_room(writes.point_bytes())?,
            Payload::Tables(..) => {
                // It adds a run, as a whole memtable of writes would.
                self.wait_for_room(self.config.memtable_bytes)?;
                // Leaves little for the flush that has to happen while other writers wait.
                self.pipeline.flush()?;
            }
        }
        let outcome = match self.attempt(payload, request, request.owner.map(|owner| owner.id)) {
            Ok(Attempt::Committed(ts)) => Ok(ts),
            Ok(Attempt::Blocked(obstacle)) => self.commit_past_locks(payload, request, obstacle),
            Err(error) => Err(error),
        };
        outcome
            .inspect(|_| self.metrics.commits.add(1))
            .map_err(|error| self.settle_conflict(error))
    }

    /// Writes the large values of a commit, and makes them as durable as it is to be.
    fn separate(&self, writes: &WriteSet, request: &Request<'_>) -> Result<WriteSet> {
        self.health.check_writable()?;
        let separated = writes.separated(&self.pipeline.values)?;
        self.persist_if_synced(separated.values(), request)?;
        let apart = WriteBuffer::charge_for_values(separated.values().map(Uses::bytes).sum());
        self.wait_for_room(separated.point_bytes() + apart).map(|()| separated)
    }

    fn persist_if_synced<'a>(
        &self,
        values: impl IntoIterator<Item = &'a Uses>,
        request: &Request<'_>,
    ) -> Result<()> {
        if !self.is_synced(request) {
            return Ok(());
        }
        // A failure leaves the values of earlier, buffered commits in doubt.
        self.health.stop_on_failure(|| values.into_iter().try_for_each(Uses::persist))
    }

    #[inline]
    fn is_synced(&self, request: &Request<'_>) -> bool {
        request.durability.unwrap_or(self.config.durability) == Durability::Sync
    }

    /// Commits the drop of a keyspace, durably. It waits for no lock: their holders fail when they
    /// commit. `before` is shown the keyspace's last state.
    pub(crate) fn drop_keyspace(
        &self,
        id: KeyspaceId,
        message: Option<Message>,
        before: impl FnOnce(Arc<Tree>),
    ) -> Result<Timestamp> {
        let mut guard = self.pipeline.lock()?;
        if let Some(tree) = self.views.current().tree(id) {
            before(tree.clone());
        }
        let writes = WriteSet { dropped: Some(id), message, ..WriteSet::default() };
        let stamp = guard.next_stamp(&Request::default())?;
        let outcome = guard.commit(Payload::Writes(&writes), stamp, true);
        outcome.inspect(|_| self.metrics.commits.add(1))
    }

    /// Takes a lock, and returns once every write that got to the key before it is published.
    pub(crate) fn lock(
        &self,
        owner: &Owner,
        keyspace: KeyspaceId,
        key: &[u8],
        mode: LockMode,
    ) -> Result<()> {
        self.locks.acquire(owner, lock_name(keyspace, key), mode)?;
        let (stamped, latest) = (self.pipeline.stamped(), self.progress.latest());
        let pending = if latest < stamped {
            // An ingest that is in doubt is stamped, but not in the tree.
            self.health.check_not_stopped()?;
            let view = self.views.current();
            view.tree(keyspace).map_or(Ok(None), |tree| tree.last_write(key, latest, stamped))?
        } else {
            None
        };
        pending.map_or(Ok(()), |ts| self.pipeline.await_published(ts))
    }

    /// Queues for `keys`, and then keeps other writers off them until `owner` unlocks, or for `lease`
    /// at most. Returns once every earlier write is published. If the owner's timeout passes first, it
    /// returns with nothing reserved.
    pub(crate) fn reserve(&self, owner: &Owner, keys: Arc<KeySet>, lease: Duration) -> Result<()> {
        if self.locks.reserve(owner, keys, lease) {
            self.await_stamped().inspect_err(|_| self.unlock_all(owner))?;
            self.locks.start_lease(owner.id, lease);
        }
        Ok(())
    }

    /// The total time for which reservations have kept others waiting, only to be revoked.
    pub(crate) fn expired_leases(&self) -> Duration {
        self.locks.expired_leases()
    }

    /// Takes a place for a commit into `keys` that has yet to read them. Later lockers wait from now on.
    pub(crate) fn claim(&self, keys: KeySet) -> Result<RangeClaim<'_>> {
        let claim = RangeClaim { committer: self, owner: self.plain_owner() };
        self.locks.claim_early(&claim.owner, Arc::new(keys));
        self.await_stamped().map(|()| claim)
    }

    pub(crate) fn locked_keys(&self, owner: &Owner) -> Vec<Bytes> {
        self.locks.held_keys(owner.id)
    }

    pub(crate) fn unlock_all(&self, owner: &Owner) {
        self.locks.release_all(owner.id);
    }

    /// Fails with a conflict if `key` has been written since `read_ts`.
    pub(crate) fn check_unchanged(
        &self,
        keyspace: KeyspaceId,
        key: &[u8],
        read_ts: Timestamp,
    ) -> Result<()> {
        let check = |tree: &Arc<Tree>| validate::check_key(tree, key, read_ts, ConflictKind::Write);
        let unchanged = self.views.current().tree(keyspace).map_or(Ok(()), check);
        unchanged.map_err(|error| self.settle_conflict(error))
    }

    pub(crate) fn wake_lock_waiters(&self) {
        self.locks.wake_everyone();
    }

    #[inline]
    fn attempt(
        &self,
        payload: Payload<'_>,
        request: &Request<'_>,
        owner: Option<u64>,
    ) -> Result<Attempt> {
        let checked = request
            .validation
            .map(|validation| self.check_ahead(payload, validation))
            .transpose()?;
        let expiry = match request.validation {
            Some(&Validation { read_ts: ts, read_time: Some(time), ref reads })
                if self.views.has_deadlines() =>
            {
                validate::first_expiry(&self.views.current_owned(), reads, ReadAt { ts, time })?
            }
            _ => None,
        };
        let (mut guard, operands) = match payload {
            Payload::Writes(writes) if writes.has_updates() => self
                .lock_with_operands(writes, request)
                .map(|(guard, operands)| (guard, Some(operands)))?,
            Payload::Writes(writes) if writes.has_lifetimes() => {
                (self.pipeline.lock()?, Some(Operands::new(writes, &self.pipeline.values)))
            }
            _ => (self.pipeline.lock()?, None),
        };
        self.check_alive(payload, request)?;
        if let Some(obstacle) = self.locks.obstacle(payload, owner)? {
            return Ok(Attempt::Blocked(obstacle));
        }
        if let Some((validation, checked)) = request.validation.zip(checked)
            && checked < guard.stamped()
        {
            validate::check(&self.views.current(), payload, &validation.reads, checked)?;
        }
        let stamp = guard.next_stamp(request)?;
        if let Some((_, conflict)) = expiry.filter(|(deadline, _)| *deadline <= stamp.time) {
            return Err(conflict);
        }
        let resolved = operands
            .map(|operands| operands.resolve(&self.views.current(), stamp.time, request.sum))
            .transpose()?;
        if let Some(owner) = &request.owner {
            self.locks.note_commit(owner.id, guard.stamped().saturating_add(1));
        }
        let sync = self.is_synced(request);
        guard
            .commit(resolved.as_ref().map_or(payload, Payload::Writes), stamp, sync)
            .map(Attempt::Committed)
    }

    /// Takes the write lock, with the latest values for the updates of `writes` at hand.
    fn lock_with_operands<'a>(
        &'a self,
        writes: &'a WriteSet,
        request: &Request<'_>,
    ) -> Result<(WriteGuard<'a>, Operands<'a>)> {
        let start = || Operands::new(writes, &self.pipeline.values);
        let (mut operands, mut held, mut turn, mut rounds) = (start(), None, None, 0);
        loop {
            let known =
                if turn.is_some() { self.pipeline.stamped() } else { self.progress.latest() };
            let view = self.views.current_owned();
            if !operands.is_new() && !operands.can_catch_up_in_memory(&view) && held.is_none() {
                // A flush came between, and may have collected a delete. From now on none can be, so each
                // further round reads only what is new.
                (held, operands) =
                    (Some(self.readers.hold_latest(ReaderKind::Transaction)), start());
                continue;
            }
            operands.catch_up(&view, known.max(view.manifest.flushed_ts))?;
            if operands.needs_disk() {
                if turn.is_none() {
                    turn = Some(self.large_updates.lock());
                    continue;
                }
                self.health.check_writable()?;
                let time = request.time.unwrap_or_else(|| self.pipeline.clock.upper_bound());
                match operands.write_large(&view, time) {
                    Ok(written) => self.persist_if_synced([&written], request)?,
                    // Whether it is so, and whether a conflict comes first, is decided under the lock.
                    Err(Error::NotANumber { .. } | Error::Overflow { .. }) => {
                        rounds = MOST_ROUNDS_AHEAD
                    }
                    Err(error) => return Err(error),
                }
                rounds += 1;
            }
            let guard = self.pipeline.lock()?;
            let view = self.views.current();
            if operands.can_catch_up_in_memory(&view) {
                operands.catch_up(&view, guard.stamped())?;
                if rounds >= MOST_ROUNDS_AHEAD || !operands.needs_disk() {
                    return Ok((guard, operands));
                }
            }
        }
    }

    /// Fails if a keyspace that the commit writes or has read is dropped.
    #[inline]
    fn check_alive(&self, payload: Payload<'_>, request: &Request<'_>) -> Result<()> {
        let check =
            |id| if id == DEFAULT_ID { Ok(()) } else { self.views.current().check_alive(id) };
        payload.keyspaces().try_for_each(check)?;
        request
            .validation
            .map_or(Ok(()), |validation| validation.reads.keyspaces().try_for_each(check))
    }

    /// Does the slow part of a check before other writers have to wait for it. Returns the timestamp
    /// up to which there is no conflict.
    fn check_ahead(
        &self,
        payload: Payload<'_>,
        Validation { read_ts, reads, .. }: &Validation,
    ) -> Result<Timestamp> {
        let latest = self.progress.latest();
        let view = self.views.current();
        let is_small = matches!(payload, Payload::Writes(writes)
            if writes.points() + reads.keys.len() <= FEW_KEYS && !writes.has_ranges() && reads.ranges.is_empty());
        if latest == *read_ts || is_small && view.manifest.flushed_ts <= *read_ts {
            return Ok(*read_ts);
        }
        validate::check(&view, payload, reads, *read_ts).map(|()| latest)
    }

    /// Claims all that it writes, so that no new locker gets in its way. Then it queues for each
    /// locked key like anyone else, which makes the wait fair and shows it to deadlock detection.
    #[cold]
    fn commit_past_locks(
        &self,
        payload: Payload<'_>,
        request: &Request<'_>,
        mut obstacle: Obstacle,
    ) -> Result<Timestamp> {
        let owner = request.owner.unwrap_or_else(|| self.plain_owner());
        let (keys, started) = (Arc::new(KeySet::written_by(payload)), Stopwatch::start());
        if !owner.timeout.is_zero() {
            self.locks.claim_commit(&owner, payload, keys.clone());
        }
        let outcome = loop {
            let timeout = started.remaining(owner.timeout).unwrap_or(Duration::ZERO);
            match self.locks.clear(&Owner { timeout, ..owner }, obstacle, &keys) {
                Err(Error::Deadlock { .. }) if owner.age == PLAIN_WRITE_AGE => {
                    self.locks.release_commit_keys(owner.id);
                }
                Err(error) => break Err(error),
                Ok(()) => {}
            }
            match self.attempt(payload, request, Some(owner.id)) {
                Ok(Attempt::Blocked(next)) => obstacle = next,
                Ok(Attempt::Committed(ts)) => break Ok(ts),
                Err(error) => break Err(error),
            }
        };
        self.locks.end_commit(owner.id);
        outcome
    }

    fn plain_owner(&self) -> Owner {
        Owner { id: self.owner_ids.next(), age: PLAIN_WRITE_AGE, timeout: self.config.lock_timeout }
    }

    fn await_stamped(&self) -> Result<()> {
        self.pipeline.await_published(self.pipeline.stamped())
    }

    /// Holds a conflict back until the winner is visible. A retry before that would only lose again.
    #[cold]
    fn settle_conflict(&self, error: Error) -> Error {
        let Error::Conflict { ts, .. } = error else { return error };
        self.metrics.conflicts.add(1);
        self.pipeline.await_published(ts).err().unwrap_or(error)
    }

    #[inline]
    fn wait_for_room(&self, bytes: usize) -> Result<()> {
        let pressure = Pressure::of(&self.views.current(), self.config.memtable_bytes);
        if pressure == Pressure::None {
            return Ok(());
        }
        self.health.check_writable()?;
        let started = Stopwatch::start();
        match pressure {
            Pressure::Full => _ = self.pipeline.flush_frozen()?,
            Pressure::NanosPerByte(rate) if self.config.background_threads => {
                match self.throttle.charge(bytes + 32, rate) {
                    Duration::ZERO => return Ok(()),
                    delay => std::thread::sleep(delay),
                }
            }
            _ => return Ok(()),
        }
        self.metrics.stall_time.add_duration(started.elapsed());
        Ok(())
    }
}

enum Attempt {
    Committed(Timestamp),
    Blocked(Obstacle),
}

/// The place of a commit that is still reading. Dropping it gives the place up.
pub(crate) struct RangeClaim<'a> {
    committer: &'a Committer,
    /// The commit has to be made as this owner.
    pub owner: Owner,
}

impl RangeClaim<'_> {
    /// Whether the commit at `ts` was by a lock holder whose turn came first. Each has one commit, and
    /// the claim keeps new ones out, so only so many are.
    pub(crate) fn was_ahead(&self, ts: Timestamp) -> bool {
        self.committer.locks.was_ahead(self.owner.id, ts)
    }
}

impl Drop for RangeClaim<'_> {
    fn drop(&mut self) {
        self.committer.unlock_all(&self.owner);
    }
}
