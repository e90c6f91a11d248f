//! The operating system's filesystem.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{self as at, AtFlags, Mode, OFlags};

use super::os_lock::range;
use super::{Dir, File, FileId, Fs, LockAttempt, Status, os_lock};

/// The real filesystem.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsFs;

impl Fs for OsFs {
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Dir>> {
        Ok(Box::new(OsDir(open_at(at::CWD, path, OFlags::RDONLY | OFlags::DIRECTORY)?)))
    }

    fn identify(&self, path: &Path) -> io::Result<FileId> {
        identify_at(at::CWD, path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn temporary(&self) -> io::Result<Box<dyn File>> {
        Ok(Box::new(tempfile::tempfile()?))
    }
}

fn open_at(dir: impl AsFd, path: impl AsRef<Path>, flags: OFlags) -> io::Result<OwnedFd> {
    Ok(at::openat(dir, path.as_ref(), flags | OFlags::CLOEXEC, Mode::from_raw_mode(0o666))?)
}

#[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
fn identify_at(dir: impl AsFd, path: impl AsRef<Path>) -> io::Result<FileId> {
    // Once a file's times have been asked for, Linux renews them at its next write, and the sync after
    // that has to store the inode too. So this asks for nothing but the number.
    #[cfg(target_os = "linux")]
    match at::statx(&dir, path.as_ref(), AtFlags::empty(), at::StatxFlags::INO) {
        Ok(stat) => return Ok((at::makedev(stat.stx_dev_major, stat.stx_dev_minor), stat.stx_ino)),
        Err(rustix::io::Errno::NOSYS) => {}
        Err(error) => return Err(error.into()),
    }
    let stat = at::statat(dir, path.as_ref(), AtFlags::empty())?;
    Ok((stat.st_dev as u64, stat.st_ino as u64))
}

struct OsDir(OwnedFd);

impl OsDir {
    fn open_with(&self, name: &str, flags: OFlags) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::from(open_at(&self.0, name, flags)?)))
    }
}

impl Dir for OsDir {
    fn identify(&self, name: &str) -> io::Result<FileId> {
        identify_at(&self.0, name)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, OFlags::RDONLY)
    }

    fn open_writable(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, OFlags::RDWR)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(at::renameat(&self.0, from, &self.0, to)?)
    }

    fn hard_link(&self, name: &str, into: &dyn Dir) -> io::Result<()> {
        let into: &Self = (into as &dyn Any).downcast_ref().ok_or(ErrorKind::CrossesDevices)?;
        Ok(at::linkat(&self.0, name, &into.0, name, AtFlags::empty())?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(at::unlinkat(&self.0, name, AtFlags::empty())?)
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in at::Dir::new(open_at(&self.0, ".", OFlags::RDONLY | OFlags::DIRECTORY)?)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(OsStr::from_bytes(name).to_owned()),
            }
        }
        Ok(names)
    }

    fn sync(&self) -> io::Result<()> {
        // On Apple's systems a plain `fsync` leaves the data in the drive's cache.
        #[cfg(target_vendor = "apple")]
        return Ok(at::fcntl_fullfsync(&self.0)?);
        #[cfg(not(target_vendor = "apple"))]
        Ok(at::fsync(&self.0)?)
    }

    fn try_lock(&self, name: &str) -> io::Result<LockAttempt> {
        os_lock::try_lock(open_at(&self.0, name, OFlags::WRONLY | OFlags::CREATE)?.into())
    }
}

impl File for fs::File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        FileExt::write_at(self, buf, offset)
    }

    fn status(&self) -> io::Result<Status> {
        let file = self.metadata()?;
        Ok(Status { id: (file.dev(), file.ino()), size: file.len(), links: file.nlink() })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn lock_from(&self, offset: u64) -> io::Result<bool> {
        range::lock_from(self, offset)
    }

    fn unlock(&self, below: Option<u64>) -> io::Result<()> {
        range::unlock(self, below)
    }

    fn find_lock(&self, last: u64) -> io::Result<Option<u64>> {
        range::find_lock(self, last)
    }
}
