//! The operating system's file locks.

use std::fs::{self, File, TryLockError};
use std::io;

use rustix::fs::{fstat, major, minor};

use super::{LockAttempt, Process};

/// Tries to take the exclusive lock on the whole of `file`.
pub(super) fn try_lock(file: File) -> io::Result<LockAttempt> {
    match file.try_lock() {
        Ok(()) => Ok(LockAttempt::Taken(Box::new(Lock(file, Process::current())))),
        Err(TryLockError::WouldBlock) => {
            // Linux is asked who holds it, so that the lock file itself is never written.
            let (stat, locks) = (fstat(&file)?, fs::read_to_string("/proc/locks"));
            let device = (major(stat.st_dev), minor(stat.st_dev));
            Ok(LockAttempt::HeldBy(
                locks.ok().and_then(|locks| holder(&locks, device, stat.st_ino)),
            ))
        }
        Err(TryLockError::Error(error)) => Err(error),
    }
}

struct Lock(File, Process);

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing alone would leave the lock with any child process that is between fork and exec.
        // But if that child unlocked, it would take the lock from its parent.
        if !self.1.is_parent_of_caller()
            && let Err(error) = self.0.unlock()
        {
            tracing::warn!(%error, "could not unlock the directory; closing the file will");
        }
    }
}

/// The process that holds a file, by the text of `/proc/locks`.
fn holder(locks: &str, (major, minor): (u32, u32), inode: u64) -> Option<u32> {
    let wanted = format!("{major:02x}:{minor:02x}:{inode}");
    locks.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file == wanted => {
            pid.parse().ok().filter(|&pid| pid > 0)
        }
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::holder;

    #[test]
    fn a_lock_holder_is_matched_by_both_device_and_inode() {
        let locks = "1: FLOCK  ADVISORY  WRITE 11 00:1a:77 0 EOF\n\
                     2: FLOCK  ADVISORY  WRITE 22 103:02:177 0 EOF\n\
                     3: FLOCK  ADVISORY  WRITE 33 103:02:77 0 EOF\n\
                     3: -> FLOCK  ADVISORY  WRITE 44 103:02:77 0 EOF\n";
        let files = [((0, 0x1a), 77), ((0x103, 2), 77), ((3, 2), 77)];
        assert_eq!(
            files.map(|(device, inode)| holder(locks, device, inode)),
            [Some(11), Some(33), None]
        );
    }
}
