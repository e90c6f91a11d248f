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

/// Linux's open file description locks. Unlike the portable ones, they show within one process too,
/// and do not vanish when any other descriptor of the file is closed.
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
pub(super) mod range {
    use std::fs::File;
    use std::io;

    use nix::errno::Errno;
    use nix::fcntl::{FcntlArg, fcntl};
    use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, SEEK_SET, c_int, flock};

    pub fn lock_from(file: &File, offset: u64) -> io::Result<bool> {
        call(file, FcntlArg::F_OFD_SETLK(&describe(F_RDLCK, offset, None)))
    }

    pub fn unlock(file: &File, below: Option<u64>) -> io::Result<()> {
        call(file, FcntlArg::F_OFD_SETLK(&describe(F_UNLCK, 0, below))).map(drop)
    }

    pub fn find_lock(file: &File, last: u64) -> io::Result<Option<u64>> {
        let mut lock = describe(F_WRLCK, 0, Some(last + 1));
        let is_answer = call(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
        Ok((is_answer && c_int::from(lock.l_type) != F_UNLCK).then_some(lock.l_start as u64))
    }

    fn describe(kind: c_int, start: u64, len: Option<u64>) -> flock {
        let (l_start, l_len) = (start as i64, len.unwrap_or(0) as i64);
        flock { l_type: kind as i16, l_whence: SEEK_SET as i16, l_start, l_len, l_pid: 0 }
    }

    /// False if the kernel or the filesystem has no such locks.
    fn call(file: &File, argument: FcntlArg<'_>) -> io::Result<bool> {
        match fcntl(file, argument) {
            Ok(_) => Ok(true),
            Err(Errno::EINVAL | Errno::ENOLCK | Errno::ENOSYS | Errno::EOPNOTSUPP) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }
}

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
pub(super) mod range {
    use std::fs::File;
    use std::io;

    pub fn lock_from(_: &File, _: u64) -> io::Result<bool> {
        Ok(false)
    }

    pub fn unlock(_: &File, _: Option<u64>) -> io::Result<()> {
        Ok(())
    }

    pub fn find_lock(_: &File, _: u64) -> io::Result<Option<u64>> {
        Ok(None)
    }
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
