//! What the engine asks of a filesystem.

use std::any::Any;
use std::ffi::OsString;
use std::fmt::Debug;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::Path;

/// A filesystem. Paths serve only to find a directory; its files are reached through the [`Dir`].
pub trait Fs: Debug + Send + Sync {
    /// Opens a directory.
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Dir>>;
    /// Which directory a path leads to now.
    fn identify(&self, path: &Path) -> io::Result<FileId>;
    /// Creates one directory. Fails if it exists, or if its parent does not.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// Creates a nameless scratch file outside the database, which goes when it is dropped.
    fn temporary(&self) -> io::Result<Box<dyn File>>;
    /// A number other than 0 that no other call, in any process, is likely to give.
    fn unique_id(&self) -> u64 {
        // A forked child draws other ids than its parent, and no seed of the user's affects them.
        RandomState::new().hash_one(std::process::id()).max(1)
    }
}

/// An open directory, which stays the same one wherever it is moved. A create, link, rename or
/// remove is durable only once it is synced.
pub trait Dir: Any + Send + Sync {
    /// Which file has this name now. The name `.` is the directory itself.
    fn identify(&self, name: &str) -> io::Result<FileId>;
    /// Creates a file for reading and writing. Fails if it exists.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Opens a file for reading. It stays readable after it is removed.
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Opens an existing file for reading and writing.
    fn open_writable(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Gives a file a new name in one step, replacing any file of that name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Gives a file the same name in another directory of the same [`Fs`].
    fn hard_link(&self, name: &str, into: &dyn Dir) -> io::Result<()>;
    /// Removes one name of a file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// The names in it.
    fn list(&self) -> io::Result<Vec<OsString>>;
    /// Makes the names in it durable.
    fn sync(&self) -> io::Result<()>;
    /// Tries to take the exclusive lock on a file, which is created if absent.
    fn try_lock(&self, name: &str) -> io::Result<LockAttempt>;
}

/// An open file. Writes are durable only once it is synced.
pub trait File: Send + Sync {
    /// Reads up to `buf.len()` bytes; 0 means the end of the file.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Writes up to `buf.len()` bytes, growing the file as needed.
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize>;
    /// Which file it is, how long, and under how many names.
    fn status(&self) -> io::Result<Status>;
    /// Cuts the file to `size` bytes.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Makes the content and the length durable.
    fn sync(&self) -> io::Result<()>;
    /// Takes a shared lock on the bytes from `offset` on. It keeps no one out, belongs to this open
    /// file, and goes with it. False if the system has no such locks.
    fn lock_from(&self, offset: u64) -> io::Result<bool>;
    /// Gives up that lock below `offset`, or all of it.
    fn unlock(&self, below: Option<u64>) -> io::Result<()>;
    /// Where a lock starts that another open file has on any byte up to `last`.
    fn find_lock(&self, last: u64) -> io::Result<Option<u64>>;
}

/// A device and an inode. No other file has the same for as long as this one is open.
pub type FileId = (u64, u64);

/// The outcome of [`File::status`].
#[derive(Clone, Copy, Debug)]
pub struct Status {
    /// Which file it is.
    pub id: FileId,
    /// Its length in bytes.
    pub size: u64,
    /// How many names it has, in any directory.
    pub links: u64,
}

/// The outcome of [`Dir::try_lock`].
pub enum LockAttempt {
    /// The lock is held until this is dropped, or the process ends.
    Taken(Box<dyn Send + Sync>),
    /// Someone else holds it: this process id, if known.
    HeldBy(Option<u32>),
}
