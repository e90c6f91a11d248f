//! Appending to a log.

use std::sync::Arc;

use super::log_file::{LogFile, Written};
use super::read_back::byte_sum;
use super::record::{self, FILE_HEADER_BYTES};
use crate::base::error::Result;
use crate::base::key::Stamp;
use crate::batch::WriteSet;
use crate::fs::{Fingerprint, Handle, StoredFile};

/// A sync is much cheaper when the file need not grow, so a log that is synced often is filled with
/// zeros ahead of its records, by up to this much.
const MOST_FILL_BYTES: u64 = 1 << 20;
const FILL_PAGE: [u8; 4096] = [0; 4096];
/// A process that commits once and exits never pays for the filling.
const SYNCS_BEFORE_FILLING: u64 = 4;
const KEPT_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct Writer {
    pub number: u64,
    log: Arc<LogFile>,
    len: u64,
    last: Fingerprint,
    byte_sum: u64,
    /// Where the zeros end.
    filled: u64,
    buffer: Vec<u8>,
}

impl Writer {
    /// Starts a log in an empty file, durably.
    pub(crate) fn create(stored: Arc<StoredFile>, file: Handle) -> Result<Self> {
        file.write_all(&record::file_header(stored.name.number), 0)?;
        file.sync()?;
        Self::new(stored, file, FILE_HEADER_BYTES)
    }

    /// Goes on with a log whose `len` bytes are all whole records, and durable.
    pub(crate) fn reopen(stored: Arc<StoredFile>, len: u64) -> Result<Self> {
        let file = stored.open_writable()?;
        Self::new(stored, file, len)
    }

    fn new(stored: Arc<StoredFile>, file: Handle, len: u64) -> Result<Self> {
        let number = stored.name.number;
        let last = record::file_fingerprint(number);
        let log = Arc::new(LogFile::new(stored, file, len, last)?);
        let (byte_sum, buffer) = Default::default();
        Ok(Self { number, log, len, last, byte_sum, filled: len, buffer })
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    pub(crate) fn written(&self) -> Written {
        Written { log: self.log.clone(), len: self.len, last: self.last, byte_sum: self.byte_sum }
    }

    /// Hands one record to the kernel, and returns its size. After an error the log must not be
    /// appended to again.
    pub(crate) fn append(
        &mut self,
        stamp: Stamp,
        epoch: Option<u64>,
        writes: &WriteSet,
        will_sync: bool,
    ) -> Result<u64> {
        let synced = self.log.synced();
        record::encode(&mut self.buffer, (self.number, self.len), synced, stamp, epoch, writes);
        let size = self.buffer.len() as u64;
        // Whoever has just synced buffered commits is likely to do so again.
        let expects_sync = will_sync || self.len.saturating_sub(synced) < MOST_FILL_BYTES / 16;
        // First, so that a full disk never fails a commit whose record other processes can read.
        if expects_sync && self.len + size > self.filled && size < MOST_FILL_BYTES / 16 {
            self.fill_ahead()?;
        }
        if will_sync {
            self.log.hide_until_synced(self.len)?;
        }
        self.log.file.write_all(&self.buffer, self.len)?;
        self.last = record::fingerprint(&self.buffer, self.len);
        self.byte_sum += byte_sum(&self.buffer);
        self.len += size;
        if self.buffer.capacity() > KEPT_BUFFER_BYTES {
            self.buffer = Vec::new();
        }
        Ok(size)
    }

    fn fill_ahead(&mut self) -> Result<()> {
        let syncs = self.log.syncs();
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

    /// Takes down the fence. Nothing may be appended afterwards.
    pub(crate) fn release(&self) -> Result<()> {
        self.log.file.remove_fence()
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
