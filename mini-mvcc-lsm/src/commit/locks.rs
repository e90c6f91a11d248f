//! Waiting for key locks.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::Payload;
use super::lock_table::{LockMode, LockTable, OwnerId, Status};
use crate::clock::Stopwatch;
use crate::error::{Error, Result};
use crate::filter::HashedKey;
use crate::health::Health;
use crate::key::Timestamp;
use crate::metrics::Metrics;
use crate::range::KeyRange;

/// Someone who takes locks.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub id: u64,
    /// In a deadlock, the highest gives way.
    pub age: u64,
    pub timeout: Duration,
}

pub(super) struct Locks {
    table: Mutex<LockTable>,
    /// While this is 0, it is all that a commit has to look at.
    locked_keys: AtomicUsize,
    health: Arc<Health>,
    metrics: Arc<Metrics>,
}

impl Locks {
    pub(super) fn new(health: Arc<Health>, metrics: Arc<Metrics>) -> Self {
        Self { table: Mutex::default(), locked_keys: AtomicUsize::new(0), health, metrics }
    }

    pub(super) fn acquire(&self, owner: &Owner, key: Bytes, mode: LockMode) -> Result<()> {
        let mut table = self.table.lock();
        let wake = table.request(owner.id, owner.age, &key, mode);
        self.locked_keys.store(table.locked_keys(), Ordering::SeqCst);
        if *table.status(owner.id) == Status::Granted {
            return Ok(());
        }
        if !owner.timeout.is_zero() {
            self.metrics.lock_waits.add(1);
            // Only a new wait can close a cycle, and it may close several.
            while let Some(victim) = table.deadlock_victim(owner.id) {
                tracing::debug!(victim, "deadlock");
                self.metrics.deadlocks.add(1);
                table.cancel(victim);
            }
        }
        let started = Stopwatch::start();
        loop {
            match (
                table.status(owner.id),
                started.remaining(owner.timeout).filter(|_| self.health.check_open().is_ok()),
            ) {
                (Status::Granted, _) => return Ok(()),
                (Status::Cancelled, _) => return Err(Error::Deadlock { key }),
                (Status::WaitingFor(_), Some(left)) => _ = wake.wait_for(&mut table, left),
                (Status::WaitingFor(_), None) => break,
            }
        }
        let holders = table.other_holders(&key, Some(owner.id)).collect();
        table.cancel(owner.id);
        self.health.check_open().and(Err(Error::LockTimeout { key, holders }))
    }

    pub(super) fn release_all(&self, id: OwnerId) {
        let mut table = self.table.lock();
        table.release_all(id);
        self.locked_keys.store(table.locked_keys(), Ordering::SeqCst);
    }

    /// A key that `payload` writes and that someone other than `id` holds.
    #[inline]
    pub(super) fn obstacle(
        &self,
        payload: Payload<'_>,
        id: Option<OwnerId>,
    ) -> Result<Option<Bytes>> {
        if self.locked_keys.load(Ordering::SeqCst) == 0 {
            return Ok(None);
        }
        match payload {
            Payload::Writes(writes) => {
                let table = self.table.lock();
                let point = writes
                    .entries(0)
                    .find(|entry| table.other_holders(entry.key, id).next().is_some());
                let in_range = || {
                    writes
                        .ranges
                        .iter()
                        .find_map(|range| table.held_by_others(range, id).next())
                        .cloned()
                };
                Ok(point.map(|entry| Bytes::copy_from_slice(entry.key)).or_else(in_range))
            }
            Payload::Tables(tables) => {
                for table in tables {
                    let keys = KeyRange::from(&table.meta.first..=&table.meta.last);
                    let locked: Vec<_> =
                        self.table.lock().held_by_others(&keys, id).cloned().collect();
                    for key in locked {
                        if table.get(&HashedKey::new(&key), Timestamp::MAX, |_| ())?.is_some() {
                            return Ok(Some(key));
                        }
                    }
                }
                Ok(None)
            }
        }
    }

    /// Makes the waiters notice that the database has closed.
    pub(super) fn wake_everyone(&self) {
        self.table.lock().wake_everyone();
    }
}
