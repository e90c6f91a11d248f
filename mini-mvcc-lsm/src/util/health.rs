//! Whether the database is open, and whether it may still write.
//!
//! After a failed write or sync of a log or a manifest, what that file holds is in doubt. The first
//! such failure is kept, and stops all writing until a resume has moved everything to new files. So
//! do damage and panics, which another try would not cure. Any other failed call has only spoilt
//! files that nothing names yet, so its job can simply run again.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::base::error::{Error, Result};

#[derive(Default)]
pub(crate) struct Health {
    closed: AtomicBool,
    stopped: AtomicBool,
    cause: Mutex<Option<Error>>,
    /// The background jobs whose last try failed, by name.
    failing: Mutex<BTreeMap<String, Error>>,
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
        self.cause().map_or(Ok(()), |cause| Err(Error::Stopped { cause: Box::new(cause) }))
    }

    /// What has stopped writes.
    pub(crate) fn cause(&self) -> Option<Error> {
        self.cause.lock().clone()
    }

    /// Runs a job. If it finds damage or panics, writes stop; if a file operation fails, they go on.
    #[inline]
    pub(crate) fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        catching_panics(work).inspect_err(|error| {
            if !matches!(error, Error::Io { .. }) {
                self.stop(error);
            }
        })
    }

    /// Runs `work`, whose failure leaves a file in doubt. If it fails or panics, writes stop.
    #[inline]
    pub(crate) fn stop_on_failure<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        catching_panics(work).inspect_err(|error| self.stop(error))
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

    /// Records how the last try of a background job ended.
    pub(crate) fn report(&self, job: &str, failure: Option<&Error>) {
        let mut failing = self.failing.lock();
        match failure {
            Some(error @ Error::Io { .. }) => {
                tracing::warn!(job, %error, "background work failed, and will be tried again");
                failing.insert(job.to_owned(), error.clone());
            }
            _ => _ = failing.remove(job),
        }
    }

    /// What has stopped writes, or else what the background keeps running into.
    pub(crate) fn failure(&self) -> Option<Error> {
        self.check_not_stopped().err().or_else(|| self.failing.lock().values().next().cloned())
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

#[inline]
fn catching_panics<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic
            .downcast_ref::<&str>()
            .copied()
            .or(panic.downcast_ref::<String>().map(String::as_str));
        Err(Error::Panicked { message: text.unwrap_or("no message").to_owned() })
    })
}
