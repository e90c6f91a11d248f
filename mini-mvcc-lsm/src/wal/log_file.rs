//! The side of a log that is synced and checked, while the [`Writer`](super::Writer) goes on appending.
//!
//! The log's fence stands at the first sync commit that is not durable yet, so other processes see
//! a commit no sooner than the writer's own does.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::read_back::{Prefetched, ReadBack};
use super::record::file_fingerprint;
use crate::base::error::{Error, Result};
use crate::fs::{ALL_CONFIRMED, Fingerprint, Handle, StoredFile};

pub(super) struct LogFile {
    pub file: Handle,
    /// Keeps the name in the directory, so that its absence is never the engine's own doing.
    stored: Arc<StoredFile>,
    synced: AtomicU64,
    syncs: AtomicU64,
    /// Held during a sync. One that follows a failed one may report success for pages that the kernel
    /// has dropped, so the first failure is final.
    failure: Mutex<Option<Error>>,
    /// The last record as of the previous check.
    checked: Mutex<Fingerprint>,
    read_back: Mutex<ReadBack>,
    /// Where the sync commits start that wait for a sync. `None` if the system has no fences.
    unconfirmed: Option<Mutex<VecDeque<u64>>>,
}

impl LogFile {
    pub(super) fn new(
        stored: Arc<StoredFile>,
        file: Handle,
        len: u64,
        last: Fingerprint,
    ) -> Result<Self> {
        let unconfirmed = file.fence_off(ALL_CONFIRMED)?.then(Mutex::default);
        let (synced, checked) = (AtomicU64::new(len), Mutex::new(last));
        let read_back = Mutex::new(ReadBack::new(&file, len)?);
        let (syncs, failure) = Default::default();
        Ok(Self { file, stored, synced, syncs, failure, checked, read_back, unconfirmed })
    }

    /// Hides the record that is about to be written at `offset`, and all after it, until it is synced.
    pub(super) fn hide_until_synced(&self, offset: u64) -> Result<()> {
        let Some(mut unconfirmed) = self.unconfirmed.as_ref().map(Mutex::lock) else {
            return Ok(());
        };
        if unconfirmed.is_empty() {
            self.file.fence_off(offset)?;
        }
        unconfirmed.push_back(offset);
        Ok(())
    }

    fn confirm_up_to(&self, len: u64) -> Result<()> {
        let Some(mut unconfirmed) = self.unconfirmed.as_ref().map(Mutex::lock) else {
            return Ok(());
        };
        let synced = unconfirmed.partition_point(|&offset| offset < len);
        if synced == 0 {
            return Ok(());
        }
        unconfirmed.drain(..synced);
        self.file.confirm_up_to(unconfirmed.front().copied().unwrap_or(ALL_CONFIRMED))
    }

    /// Spoils the first hidden record after a failed sync. It may be readable without being on the
    /// disk, and the fence that hides it goes with this process. Its first byte stays, so that the
    /// log cannot pass for one that was closed.
    fn retract_unconfirmed(&self) {
        let first = self.unconfirmed.as_ref().and_then(|offsets| offsets.lock().front().copied());
        if let Some(Err(error)) = first.map(|offset| self.file.truncate(offset + 1)) {
            tracing::error!(%error, "could not take back the commits of a failed sync");
        }
    }

    /// How many bytes are durable.
    #[inline]
    pub(super) fn synced(&self) -> u64 {
        self.synced.load(Ordering::Relaxed)
    }

    pub(super) fn syncs(&self) -> u64 {
        self.syncs.load(Ordering::Relaxed)
    }
}

/// A log as far as it had been written at one moment.
#[derive(Clone)]
pub(crate) struct Written {
    pub(super) log: Arc<LogFile>,
    pub(super) len: u64,
    pub(super) last: Fingerprint,
    /// Of all that the writer has appended.
    pub(super) byte_sum: u64,
}

impl Written {
    /// Makes it durable, in a place where a reopen will find it.
    pub(crate) fn sync(&self) -> Result<()> {
        let log = &self.log;
        let mut failure = log.failure.lock();
        if log.synced() < self.len {
            failure.clone().map_or_else(|| log.file.sync(), Err).inspect_err(|error| {
                *failure = Some(error.clone());
                log.retract_unconfirmed();
            })?;
            self.check_contents()?;
            log.confirm_up_to(self.len)?;
            log.synced.fetch_max(self.len, Ordering::Relaxed);
            log.syncs.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Takes back the commits that wait for a sync, since something that they rest on could not be synced.
    pub(crate) fn fail(&self, error: &Error) {
        let mut failure = self.log.failure.lock();
        if failure.is_none() {
            *failure = Some(error.clone());
            self.log.retract_unconfirmed();
        }
    }

    /// Fails if someone has removed, replaced or truncated the log, or the database around it.
    pub(crate) fn check_in_place(&self) -> Result<()> {
        self.read_in_place().map(drop)
    }

    /// The same, and also for a cut among the latest records that further ones have covered up.
    pub(crate) fn check_contents(&self) -> Result<()> {
        let file = self.read_in_place()?;
        self.lost_unless(self.log.read_back.lock().advance(&file, self.len, self.byte_sum)?)
    }

    fn read_in_place(&self) -> Result<Prefetched<'_>> {
        let mut checked = self.log.checked.lock();
        self.log.stored.check_named(&self.log.file)?;
        let read_back = *self.log.read_back.lock();
        let file = Prefetched::new(&self.log.file, checked.place().start..self.len)?;
        self.lost_unless(file.matches(*checked)?)?;
        *checked = self.last;
        self.lost_unless(read_back.still_holds(&file, self.len)?).map(|()| file)
    }

    /// Whether commits that were acknowledged are gone, even if writing or syncing has failed since.
    pub(crate) fn has_lost_commits(&self) -> Result<bool> {
        let log = &self.log;
        // After a failed sync, the log's own end is cut off.
        let len = if log.failure.lock().is_some() { log.synced() } else { self.len };
        let read_back = *log.read_back.lock();
        let header = file_fingerprint(log.stored.name.number);
        match log.stored.check_in_place(&log.file, header) {
            Err(Error::FileLost { file }) if file == log.stored.path() => Ok(true),
            checked => {
                checked?;
                Ok(!read_back.still_holds(&Prefetched::new(&log.file, 0..0)?, len)?)
            }
        }
    }

    fn lost_unless(&self, is_intact: bool) -> Result<()> {
        if is_intact { Ok(()) } else { Err(Error::FileLost { file: self.log.stored.path() }) }
    }
}
