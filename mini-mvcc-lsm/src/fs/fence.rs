//! Telling other processes how much of a file they may rely on.
//!
//! They can read bytes before a sync has made them durable, and after a failed one has lost them. So
//! the writer keeps a *fence* in its logs and its manifest: a lock on everything from the first byte
//! that is still unconfirmed. A lock, unlike a mark in the file, costs no write and goes with its
//! process. A reader that finds no fence has to make the file durable itself.

use std::io::ErrorKind;

use super::Handle;
use crate::base::error::Result;

/// Where the fence stands while everything is confirmed: past the end of any file.
pub(crate) const ALL_CONFIRMED: u64 = 1 << 62;

/// What a filesystem answers that cannot be synced, and so cannot lose anything either.
pub(super) const CANNOT_SYNC: [ErrorKind; 3] =
    [ErrorKind::InvalidInput, ErrorKind::ReadOnlyFilesystem, ErrorKind::Unsupported];

impl Handle {
    /// Puts up the fence, or moves it back. False if the system has no way to.
    pub(crate) fn fence_off(&self, offset: u64) -> Result<bool> {
        self.call("lock", |file| file.lock_from(offset))
    }

    /// Moves the fence on.
    pub(crate) fn confirm_up_to(&self, offset: u64) -> Result<()> {
        self.call("unlock", |file| file.unlock(Some(offset)))
    }

    /// Closing alone would leave it with any child process that is between fork and exec.
    pub(crate) fn remove_fence(&self) -> Result<()> {
        self.call("unlock", |file| file.unlock(None))
    }

    /// Where a writer's fence stands, if the file has a writer.
    pub(crate) fn fence(&self) -> Result<Option<u64>> {
        // A writer that is gone may have left a second fence with a forked child.
        match self.call("examine", |file| file.find_lock(ALL_CONFIRMED - 1))? {
            None => self.call("examine", |file| file.find_lock(ALL_CONFIRMED)),
            unconfirmed => Ok(unconfirmed),
        }
    }
}

/// The outcome of a reader's sync, which may be on read-only media.
pub(crate) fn unless_read_only(synced: Result<()>) -> Result<()> {
    synced.or_else(|error| {
        if CANNOT_SYNC.iter().any(|&kind| error.is_io(kind)) { Ok(()) } else { Err(error) }
    })
}
