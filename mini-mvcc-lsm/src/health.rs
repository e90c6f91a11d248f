//! Whether the database is open, and whether it may still write.
//!
//! After a failed write or sync, what the files hold is in doubt. The first such failure is kept,
//! and stops all writing until a resume has moved everything to new files.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::error::{Error, Result};

#[derive(Default)]
pub(crate) struct Health {
    closed: AtomicBool,
    stopped: AtomicBool,
    cause: Mutex<Option<Error>>,
}

impl Health {
    #[inline]
    pub(crate) fn check_open(&self) -> Result<()> {
        if self.closed.load(Ordering::Acquire) { Err(Error::Closed) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        self.check_not_stopped()
    }

    #[inline]
    pub(crate) fn check_not_stopped(&self) -> Result<()> {
        if !self.stopped.load(Ordering::Acquire) {
            return Ok(());
        }
        self.cause
            .lock()
            .clone()
            .map_or(Ok(()), |cause| Err(Error::Stopped { cause: Box::new(cause) }))
    }

    /// Runs `work`. If it fails or panics, writes stop.
    #[inline]
    pub(crate) fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.stop_on_failure(work)
    }

    /// Runs `work`, whose failure leaves a file in doubt. If it fails or panics, writes stop.
    #[inline]
    pub(crate) fn stop_on_failure<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
            let text = panic
                .downcast_ref::<&str>()
                .copied()
                .or(panic.downcast_ref::<String>().map(String::as_str));
            Err(Error::Panicked { message: text.unwrap_or("no message").to_owned() })
        });
        outcome.inspect_err(|error| self.stop(error))
    }

    #[cold]
    fn stop(&self, error: &Error) {
        let mut cause = self.cause.lock();
        if cause.is_none() && !matches!(error, Error::Closed | Error::Stopped { .. }) {
            tracing::error!(%error, "writes have stopped");
            *cause = Some(error.clone());
            self.stopped.store(true, Ordering::Release);
        }
    }

    pub(crate) fn resume(&self) {
        let mut cause = self.cause.lock();
        *cause = None;
        self.stopped.store(false, Ordering::Release);
    }

    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::SeqCst);
    }
}
