//! A database's directory, and the lifetime of the files in it.
//!
//! A [`StoredFile`] is removed once its last user has dropped it, unless the manifest names it. That
//! one rule cleans up after failed jobs, and keeps replaced tables for as long as a scan reads them.
//! Dropping only queues the removal, so readers never do the I/O.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, UnitWeighter};

use super::{FileKind, FileName, Fs, Handle};
use crate::error::{Error, IoContext, Result};

const OUT_OF_REACH: [ErrorKind; 4] = [
    ErrorKind::PermissionDenied,
    ErrorKind::InvalidInput,
    ErrorKind::ReadOnlyFilesystem,
    ErrorKind::Unsupported,
];

pub(crate) struct Directory {
    pub fs: Arc<dyn Fs>,
    path: PathBuf,
    /// Whether another process owns the files, and may remove them.
    borrowed: bool,
    next_number: AtomicU64,
    /// By serial.
    open_files: Cache<u64, Arc<Handle>>,
    unwanted: Mutex<Vec<FileName>>,
    /// Held for reading during each change, so that none is under way once the lock file is let go.
    closed: RwLock<bool>,
}

impl Directory {
    pub(crate) fn new(
        fs: Arc<dyn Fs>,
        path: &Path,
        max_open_files: usize,
        borrowed: bool,
    ) -> Arc<Self> {
        // One shard, since several would each evict before the whole is full.
        let capacity = max_open_files.min(1 << 20);
        let options = OptionsBuilder::new()
            .shards(1)
            .estimated_items_capacity(capacity)
            .weight_capacity(capacity as u64)
            .build();
        let open_files = options.map_or_else(
            |_| Cache::new(capacity),
            |options| {
                Cache::with_options(
                    options,
                    UnitWeighter,
                    DefaultHashBuilder::default(),
                    DefaultLifecycle::default(),
                )
            },
        );
        let (unwanted, closed) = Default::default();
        Arc::new(Self {
            fs,
            path: path.to_owned(),
            borrowed,
            next_number: AtomicU64::new(1),
            open_files,
            unwanted,
            closed,
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn path_of(&self, name: impl ToString) -> PathBuf {
        self.path.join(name.to_string())
    }

    /// Creates the directory and its missing parents, and makes the whole path durable. Whoever made
    /// the parts that exist may not have synced them.
    pub(crate) fn create_durably(&self) -> Result<()> {
        create_dir_all(&*self.fs, &self.path)?;
        for (height, ancestor) in self.path.ancestors().skip(1).enumerate() {
            match self.fs.sync_dir(ancestor) {
                // Higher up may be another user's directory, or a filesystem that cannot be synced.
                Err(error) if height > 0 && OUT_OF_REACH.contains(&error.kind()) => break,
                synced => synced.context("sync", ancestor)?,
            }
        }
        Ok(())
    }

    /// The names in the directory; none if it does not exist.
    pub(crate) fn list(&self) -> Result<Vec<OsString>> {
        match self.fs.list(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            names => names.context("list", &self.path),
        }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.fs.sync_dir(&self.path).context("sync", &self.path)
    }

    pub(crate) fn open(&self, name: impl ToString) -> Result<Handle> {
        let path = self.path_of(name);
        Ok(Handle::new(self.fs.open(&path).context("open", &path)?, path))
    }

    pub(crate) fn create(&self, name: impl ToString) -> Result<Handle> {
        let (_open, path) = (self.while_open()?, self.path_of(name));
        Ok(Handle::new(self.fs.create(&path).context("create", &path)?, path))
    }

    pub(crate) fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (_open, from) = (self.while_open()?, self.path_of(from));
        self.fs.rename(&from, &self.path_of(to)).context("rename", &from)
    }

    /// Removes a file if it is there.
    pub(crate) fn remove(&self, name: impl ToString) -> Result<()> {
        let (_open, path) = (self.while_open()?, self.path_of(name));
        match self.fs.remove(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.context("remove", &path),
        }
    }

    pub(crate) fn next_number(&self) -> u64 {
        self.next_number.load(Ordering::Relaxed)
    }

    pub(crate) fn skip_numbers_below(&self, number: u64) {
        self.next_number.fetch_max(number, Ordering::Relaxed);
    }

    /// Creates the next numbered file. It is removed again unless a manifest comes to name it.
    pub(crate) fn create_numbered(
        self: &Arc<Self>,
        kind: FileKind,
    ) -> Result<(Arc<StoredFile>, Handle)> {
        let name = FileName { number: self.next_number.fetch_add(1, Ordering::Relaxed), kind };
        let handle = self.create(name)?;
        Ok((StoredFile::new(self, name, false, None), handle))
    }

    /// A file that exists already, and is to stay.
    pub(crate) fn adopt(self: &Arc<Self>, name: FileName) -> Arc<StoredFile> {
        StoredFile::new(self, name, true, None)
    }

    pub(crate) fn create_temporary(self: &Arc<Self>) -> Result<Arc<StoredFile>> {
        let path = Path::new("a temporary file");
        Ok(self.adopt_temporary(Handle::new(
            self.fs.temporary().context("create", path)?,
            path.to_owned(),
        )))
    }

    pub(crate) fn adopt_temporary(self: &Arc<Self>, handle: Handle) -> Arc<StoredFile> {
        StoredFile::new(
            self,
            FileName { number: 0, kind: FileKind::Table },
            true,
            Some(Arc::new(handle)),
        )
    }

    /// Removes the files that nothing needs any more, and says whether there were any.
    pub(crate) fn purge(&self) -> Result<bool> {
        // Copied, not taken: the list stays right if a removal fails, and for a purge that overlaps.
        let names = self.unwanted.lock().clone();
        for &name in &names {
            self.remove(name)?;
            self.unwanted.lock().retain(|&other| other != name);
        }
        Ok(!names.is_empty())
    }

    /// Refuses all further changes, and lets go of the open files.
    pub(crate) fn close(&self) {
        *self.closed.write() = true;
        self.open_files.clear();
    }

    fn while_open(&self) -> Result<RwLockReadGuard<'_, bool>> {
        Some(self.closed.read()).filter(|closed| !**closed).ok_or(Error::Closed)
    }
}

fn create_dir_all(fs: &dyn Fs, path: &Path) -> Result<()> {
    let mut created = fs.create_dir(path);
    if let (Err(error), Some(parent)) = (&created, path.parent())
        && error.kind() == ErrorKind::NotFound
    {
        create_dir_all(fs, parent)?;
        created = fs.create_dir(path);
    }
    match created {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        created => created.context("create", path),
    }
}

/// A log or a table, opened on demand.
pub(crate) struct StoredFile {
    pub name: FileName,
    /// Unique in the process, to key caches by.
    pub serial: u64,
    dir: Arc<Directory>,
    keep: AtomicBool,
    /// A temporary file has no name to be opened by, so it stays open.
    temporary: Option<Arc<Handle>>,
}

impl StoredFile {
    fn new(
        dir: &Arc<Directory>,
        name: FileName,
        keep: bool,
        temporary: Option<Arc<Handle>>,
    ) -> Arc<Self> {
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = NEXT_SERIAL.fetch_add(1, Ordering::Relaxed);
        Arc::new(Self { name, serial, dir: dir.clone(), keep: AtomicBool::new(keep), temporary })
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.temporary
            .as_ref()
            .map_or_else(|| self.dir.path_of(self.name), |handle| handle.path().to_owned())
    }

    pub(crate) fn set_keep(&self, keep: bool) {
        self.keep.store(keep, Ordering::Relaxed);
    }

    /// The file, from the bounded set of open ones.
    pub(crate) fn handle(&self) -> Result<Arc<Handle>> {
        match &self.temporary {
            Some(handle) => Ok(handle.clone()),
            None => {
                self.dir.open_files.get_or_insert_with(&self.serial, || self.open().map(Arc::new))
            }
        }
    }

    /// The file, outside that set.
    pub(crate) fn open(&self) -> Result<Handle> {
        drop(self.dir.while_open()?);
        self.dir
            .open(self.name)
            .map_err(|error| if error.is_io(ErrorKind::NotFound) { self.missing() } else { error })
    }

    pub(crate) fn open_writable(&self) -> Result<Handle> {
        let path = self.path();
        Ok(Handle::new(self.dir.fs.open_writable(&path).context("open", &path)?, path))
    }

    pub(crate) fn missing(&self) -> Error {
        let stale = Error::Stale { file: self.path() };
        if self.dir.borrowed { stale } else { stale.when_nothing_moved() }
    }
}

impl Drop for StoredFile {
    fn drop(&mut self) {
        self.dir.open_files.remove(&self.serial);
        if !*self.keep.get_mut() {
            self.dir.unwanted.lock().push(self.name);
        }
    }
}
