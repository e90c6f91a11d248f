//! Sharing syncs between commits.
//!
//! One thread at a time leads: it syncs everything that has been appended so far. Commits that arrive
//! meanwhile sleep, and the first of them to wake leads the next round for all.

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::base::error::Result;

#[derive(Default)]
pub(super) struct SyncGroup {
    has_leader: Mutex<bool>,
    round_over: Condvar,
}

impl SyncGroup {
    /// Returns once `is_done`, calling `lead` if no one else's round does the work. `lead` must not
    /// panic.
    pub(super) fn join(
        &self,
        is_done: impl Fn() -> bool,
        lead: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let mut has_leader = self.has_leader.lock();
        while !is_done() {
            if !*has_leader {
                *has_leader = true;
                let outcome = MutexGuard::unlocked(&mut has_leader, lead);
                *has_leader = false;
                drop(has_leader);
                self.round_over.notify_all();
                return outcome;
            }
            self.round_over.wait(&mut has_leader);
        }
        Ok(())
    }
}
