//! The side of a log that is synced and checked, while the [`Writer`](super::Writer) goes on appending.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::fs::{Fingerprint, Handle, StoredFile};

pub(super) struct LogFile {
    pub file: Handle,
    /// Keeps the name in the directory, so that its absence is never the engine's own doing.
    stored: Arc<StoredFile>,
    synced: AtomicU64,
    syncs: AtomicU64,
    /// Held during a sync. One that follows a failed one may report success for pages that the kernel
    /// has dropped, so the first failure is final.
    failure: Mutex<Option<Error>>,
    /// The last record as of the previous check. Appends after a truncation leave a hole there.
    checked: Mutex<Fingerprint>,
}

impl LogFile {
    pub(super) fn new(stored: Arc<StoredFile>, file: Handle, len: u64, last: Fingerprint) -> Self {
        let (syncs, failure) = Default::default();
        Self {
            file,
            stored,
            synced: AtomicU64::new(len),
            syncs,
            failure,
            checked: Mutex::new(last),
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
}

impl Written {
    /// Makes it durable, in a place where a reopen will find it.
    pub(crate) fn sync(&self) -> Result<()> {
        let log = &self.log;
        let mut failure = log.failure.lock();
        if log.synced() < self.len {
            failure
                .clone()
                .map_or_else(|| log.file.sync(), Err)
                .inspect_err(|error| *failure = Some(error.clone()))?;
            self.check_in_place()?;
            log.synced.fetch_max(self.len, Ordering::Relaxed);
            log.syncs.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Fails if someone has removed, replaced or truncated the log, or the database around it.
    pub(crate) fn check_in_place(&self) -> Result<()> {
        let mut checked = self.log.checked.lock();
        self.log.stored.check_in_place(&self.log.file, *checked)?;
        *checked = self.last;
        Ok(())
    }
}
