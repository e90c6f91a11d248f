//! Telling the process that opened something from a child that it has forked.
//!
//! A child inherits the descriptors, the file locks and the memory, mutexes included, but none of the
//! other threads. So it must not write, unlock, join a thread, or count on getting a mutex.

use forkguard::atfork::Guard;

#[derive(Clone)]
pub(crate) enum Process {
    /// Counts forks, which is cheap enough for every commit.
    Guarded(Guard),
    /// For when the system has no room for one more fork handler.
    Numbered(u32),
}

impl Process {
    pub(crate) fn current() -> Self {
        Guard::try_new().map_or_else(|_| Self::Numbered(std::process::id()), Self::Guarded)
    }

    /// Whether the caller is a forked child of this process.
    #[inline]
    pub(crate) fn is_parent_of_caller(&self) -> bool {
        match self {
            Self::Guarded(guard) => guard.clone().detected_fork(),
            Self::Numbered(id) => *id != std::process::id(),
        }
    }
}
