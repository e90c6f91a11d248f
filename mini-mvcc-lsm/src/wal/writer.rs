//! Appending to a log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::record::{self, FILE_HEADER_BYTES};
use crate::batch::Writes;
use crate::error::{Error, Result};
use crate::fs::Handle;
use crate::key::Stamp;

/// A sync is much cheaper when the file need not grow, so a log that is synced often is filled with
/// zeros ahead of its records, by up to this much.
const MOST_FILL_BYTES: u64 = 1 << 20;
const FILL_PAGE: [u8; 4096] = [0; 4096];
/// A process that commits once and exits never pays for the filling.
const SYNCS_BEFORE_FILLING: u64 = 4;
const KEPT_BUFFER_BYTES: usize = 4 << 20;

/// The side of a log that is synced, while the [`Writer`] goes on appending.
pub(crate) struct LogFile {
    file: Handle,
    synced: AtomicU64,
    syncs: AtomicU64,
    /// Held during a sync. One that follows a failed one may report success for pages that the kernel
    /// has dropped, so the first failure is final.
    failure: Mutex<Option<Error>>,
}

impl LogFile {
    /// Makes the first `len` bytes durable. They must have been written.
    pub(crate) fn sync(&self, len: u64) -> Result<()> {
        let mut failure = self.failure.lock();
        if self.synced.load(Ordering::Relaxed) < len {
            failure
                .clone()
                .map_or_else(|| self.file.sync(), Err)
                .inspect_err(|error| *failure = Some(error.clone()))?;
            self.synced.fetch_max(len, Ordering::Relaxed);
            self.syncs.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }
}

pub(crate) struct Writer {
    pub number: u64,
    log: Arc<LogFile>,
    len: u64,
    /// Where the zeros end.
    filled: u64,
    buffer: Vec<u8>,
}

impl Writer {
    /// Starts a log in an empty file, durably.
    pub(crate) fn create(file: Handle, number: u64) -> Result<Self> {
        file.write_all(&record::file_header(number), 0)?;
        file.sync()?;
        Ok(Self::reopen(file, number, FILE_HEADER_BYTES))
    }

    /// Goes on with a log whose `len` bytes are all whole records, and durable.
    pub(crate) fn reopen(file: Handle, number: u64, len: u64) -> Self {
        let log = Arc::new(LogFile {
            file,
            synced: AtomicU64::new(len),
            syncs: AtomicU64::new(0),
            failure: Mutex::new(None),
        });
        Self { number, log, len, filled: len, buffer: Vec::new() }
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// What to sync for everything so far to be durable.
    pub(crate) fn sync_target(&self) -> (Arc<LogFile>, u64) {
        (self.log.clone(), self.len)
    }

    /// Hands one record to the kernel, and returns its size. After an error the log must not be
    /// appended to again.
    pub(crate) fn append(&mut self, stamp: Stamp, writes: &Writes, will_sync: bool) -> Result<u64> {
        let synced = self.log.synced.load(Ordering::Relaxed);
        record::encode(&mut self.buffer, (self.number, self.len), synced, stamp, writes);
        let size = self.buffer.len() as u64;
        // First, so that a full disk never fails a commit whose record other processes can read.
        if will_sync && self.len + size > self.filled && size < MOST_FILL_BYTES / 64 {
            self.fill_ahead()?;
        }
        self.log.file.write_all(&self.buffer, self.len)?;
        self.len += size;
        if self.buffer.capacity() > KEPT_BUFFER_BYTES {
            self.buffer = Vec::new();
        }
        Ok(size)
    }

    fn fill_ahead(&mut self) -> Result<()> {
        let syncs = self.log.syncs.load(Ordering::Relaxed);
        if syncs >= SYNCS_BEFORE_FILLING {
            self.filled = self.filled.max(self.len);
            let end = self.len + syncs.saturating_mul(1024).min(MOST_FILL_BYTES);
            // Page by page: one large write would make the kernel cache, and later sync, large pages.
            while self.filled < end {
                let zeros = &FILL_PAGE[self.filled as usize % FILL_PAGE.len()..];
                self.log.file.write_all(zeros, self.filled)?;
                self.filled += zeros.len() as u64;
            }
        }
        Ok(())
    }

    /// Cuts off the zeros, so that the next open finds the log at its recorded length.
    pub(crate) fn trim(&mut self) -> Result<()> {
        if self.filled > self.len {
            self.log.file.truncate(self.len)?;
            self.filled = self.len;
        }
        Ok(())
    }
}
