//! The real filesystem, with calls that can be counted and held up. Syncs do nothing, for speed.

use std::any::Any;
use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, ThreadId};

use mini_mvcc_lsm::testing::{Dir, File, FileId, Fs, LockAttempt, OsFs, Status};
use parking_lot::{Condvar, Mutex};

use super::eventually;

/// The calls that can be counted and held up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    LogSync,
    TableRead,
    TableWrite,
    ValueWrite,
    ManifestSync,
    Temporary,
}

#[derive(Clone, Debug, Default)]
pub struct TestFs(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    calls: [AtomicU64; 6],
    table_bytes_read: AtomicU64,
    bytes_read: AtomicU64,
    open_files: AtomicU64,
    most_open_files: AtomicU64,
    /// The call that is held up, a thread, and whether that is the only one held up or the only one not.
    held: Mutex<Option<(Call, ThreadId, bool)>>,
    released: Condvar,
    stuck: AtomicU64,
    /// Counts renames down to 1, at which the directory's next sync fails.
    failing_manifest: AtomicU64,
}

impl TestFs {
    pub fn count(&self, call: Call) -> u64 {
        self.0.calls[call as usize].load(SeqCst)
    }

    /// How many bytes of tables are read while `work` runs.
    pub fn table_bytes_read_by(&self, work: impl FnOnce()) -> u64 {
        let before = self.0.table_bytes_read.load(SeqCst);
        work();
        self.0.table_bytes_read.load(SeqCst) - before
    }

    /// How many bytes of any file, and names of listings, are read while `work` runs.
    pub fn bytes_read_by(&self, work: impl FnOnce()) -> u64 {
        let before = self.0.bytes_read.load(SeqCst);
        work();
        self.0.bytes_read.load(SeqCst) - before
    }

    pub fn open_files(&self) -> u64 {
        self.0.open_files.load(SeqCst)
    }

    pub fn most_open_files(&self) -> u64 {
        self.0.most_open_files.load(SeqCst)
    }

    /// Leaves the `nth` manifest from now in doubt: it is renamed, but the sync after that fails.
    pub fn fail_manifest(&self, nth: u64) {
        self.0.failing_manifest.store(nth + 1, SeqCst);
    }

    /// Blocks every such call on other threads until the gate is dropped.
    pub fn hold(&self, call: Call) -> Gate<'_> {
        self.gate((call, thread::current().id(), false))
    }

    /// The same for one thread alone.
    pub fn hold_only(&self, call: Call, thread: ThreadId) -> Gate<'_> {
        self.gate((call, thread, true))
    }

    fn gate(&self, held: (Call, ThreadId, bool)) -> Gate<'_> {
        assert_eq!(self.0.held.lock().replace(held), None, "one gate at a time");
        Gate(&self.0)
    }

    fn wrap(&self, name: &str, file: Box<dyn File>) -> Box<dyn File> {
        self.0.most_open_files.fetch_max(self.0.open_files.fetch_add(1, SeqCst) + 1, SeqCst);
        let extension = Path::new(name).extension().unwrap_or_default().to_owned();
        Box::new(TestFile { file, extension, shared: self.0.clone() })
    }
}

impl Shared {
    fn enter(&self, call: Call) {
        self.calls[call as usize].fetch_add(1, SeqCst);
        let mut held = self.held.lock();
        if held.is_some_and(|(held, id, is_only)| {
            held == call && (id == thread::current().id()) == is_only
        }) {
            self.stuck.fetch_add(1, SeqCst);
            self.released.wait_while(&mut held, |held| held.is_some());
            self.stuck.fetch_sub(1, SeqCst);
        }
    }
}

pub struct Gate<'a>(&'a Shared);

impl Gate<'_> {
    #[track_caller]
    pub fn wait_until_reached(&self) {
        eventually("a call reaches the gate", || self.0.stuck.load(SeqCst) > 0);
    }
}

impl Drop for Gate<'_> {
    fn drop(&mut self) {
        *self.0.held.lock() = None;
        self.0.released.notify_all();
    }
}

impl Fs for TestFs {
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Dir>> {
        Ok(Box::new(TestDir { dir: OsFs.open_dir(path)?, fs: self.clone() }))
    }

    fn identify(&self, path: &Path) -> io::Result<FileId> {
        OsFs.identify(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        OsFs.create_dir(path)
    }

    fn temporary(&self) -> io::Result<Box<dyn File>> {
        self.0.enter(Call::Temporary);
        Ok(self.wrap("", OsFs.temporary()?))
    }
}

struct TestDir {
    dir: Box<dyn Dir>,
    fs: TestFs,
}

impl Dir for TestDir {
    fn identify(&self, name: &str) -> io::Result<FileId> {
        self.dir.identify(name)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(self.fs.wrap(name, self.dir.create(name)?))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(self.fs.wrap(name, self.dir.open(name)?))
    }

    fn open_writable(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(self.fs.wrap(name, self.dir.open_writable(name)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        _ = self.fs.0.failing_manifest.fetch_update(SeqCst, SeqCst, |n| (n > 1).then(|| n - 1));
        self.dir.rename(from, to)
    }

    fn hard_link(&self, name: &str, into: &dyn Dir) -> io::Result<()> {
        self.dir.hard_link(name, &*(into as &dyn Any).downcast_ref::<Self>().unwrap().dir)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.dir.remove(name)
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        self.dir.list().inspect(|names| {
            self.fs
                .0
                .bytes_read
                .fetch_add(names.iter().map(|name| name.len() as u64).sum(), SeqCst);
        })
    }

    fn sync(&self) -> io::Result<()> {
        let fails = self.fs.0.failing_manifest.compare_exchange(1, 0, SeqCst, SeqCst).is_ok();
        if fails { Err(io::Error::other("the disk failed")) } else { Ok(()) }
    }

    fn try_lock(&self, name: &str) -> io::Result<LockAttempt> {
        self.dir.try_lock(name)
    }
}

struct TestFile {
    file: Box<dyn File>,
    extension: OsString,
    shared: Arc<Shared>,
}

impl File for TestFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        if self.extension == "sst" {
            self.shared.enter(Call::TableRead);
            self.shared.table_bytes_read.fetch_add(buf.len() as u64, SeqCst);
        }
        self.shared.bytes_read.fetch_add(buf.len() as u64, SeqCst);
        self.file.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        if self.extension == "sst" {
            self.shared.enter(Call::TableWrite);
        } else if self.extension == "val" {
            self.shared.enter(Call::ValueWrite);
        }
        self.file.write_at(buf, offset)
    }

    fn status(&self) -> io::Result<Status> {
        self.file.status()
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.truncate(size)
    }

    fn sync(&self) -> io::Result<()> {
        match self.extension.to_str() {
            Some("wal") => self.shared.enter(Call::LogSync),
            Some("tmp") => self.shared.enter(Call::ManifestSync),
            _ => {}
        }
        Ok(())
    }

    fn lock_from(&self, offset: u64) -> io::Result<bool> {
        self.file.lock_from(offset)
    }

    fn unlock(&self, below: Option<u64>) -> io::Result<()> {
        self.file.unlock(below)
    }

    fn find_lock(&self, last: u64) -> io::Result<Option<u64>> {
        self.file.find_lock(last)
    }
}

impl Drop for TestFile {
    fn drop(&mut self) {
        self.shared.open_files.fetch_sub(1, SeqCst);
    }
}
