//! The lifetime of logs, tables and value files.
//!
//! A [`StoredFile`] is removed once its last user has dropped it, unless the manifest names it. That
//! one rule cleans up after failed jobs, and keeps replaced tables for as long as a scan reads them.
//! Dropping only queues the removal, so readers never do the I/O.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::{Directory, FileName, Fingerprint, Handle};
use crate::base::error::{Error, Result};

/// A numbered file, opened on demand.
pub(crate) struct StoredFile {
    pub name: FileName,
    /// Unique in the process, to key caches by.
    pub serial: u64,
    dir: Arc<Directory>,
    keep: AtomicBool,
    /// Once it has been read, what a file of its name must hold to be the same one.
    content: OnceLock<Fingerprint>,
    /// A temporary file has no name to be opened by, so it stays open.
    temporary: Option<Arc<Handle>>,
}

impl StoredFile {
    pub(super) fn new(
        dir: &Arc<Directory>,
        name: FileName,
        keep: bool,
        temporary: Option<Arc<Handle>>,
    ) -> Arc<Self> {
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = NEXT_SERIAL.fetch_add(1, Ordering::Relaxed);
        let (keep, content) = (AtomicBool::new(keep), OnceLock::new());
        Arc::new(Self { name, serial, dir: dir.clone(), keep, content, temporary })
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
            None => self.dir.open_files.get_or_open(self.serial, || self.open()),
        }
    }

    /// The file, ready to be pinned. It takes no other file's place in that set.
    pub(crate) fn handle_to_pin(&self) -> Result<(u64, Arc<Handle>)> {
        let handle =
            self.dir.open_files.get(self.serial).map_or_else(|| self.open().map(Arc::new), Ok)?;
        Ok((self.serial, handle))
    }

    /// Adds `handle` to that set if there is room. What is open can still be saved after someone has
    /// removed it.
    pub(crate) fn keep_open(&self, handle: Arc<Handle>) {
        self.dir.open_files.offer(self.serial, handle);
    }

    /// Fails if the file does not have this size.
    pub(crate) fn check_size(&self, size: u64) -> Result<()> {
        let found = self.handle_to_pin().and_then(|(_, handle)| {
            self.keep_open(handle.clone());
            handle.size()
        });
        match found {
            Ok(found) if found == size => Ok(()),
            Err(error @ Error::Io { .. }) => Err(error),
            _ => Err(Error::FileLost { file: self.path() }),
        }
    }

    /// The file, outside that set.
    pub(crate) fn open(&self) -> Result<Handle> {
        drop(self.dir.while_open()?);
        let file = match self.dir.open_file(self.name) {
            Err(error) if error.is_io(ErrorKind::NotFound) => return Err(self.missing()),
            opened => opened?,
        };
        let is_same = self.content.get().map_or(Ok(true), |&content| file.matches(content))?;
        if is_same { Ok(file) } else { Err(self.missing()) }
    }

    /// Has every later opening make sure of this content.
    pub(crate) fn remember(&self, content: Fingerprint) {
        self.content.get_or_init(|| content);
    }

    pub(crate) fn open_writable(&self) -> Result<Handle> {
        self.dir.open_writable(self.name)
    }

    /// Gives the file its name in another directory too.
    pub(crate) fn link_into(&self, target: &Directory) -> Result<()> {
        self.dir.link_file(self.name, target)
    }

    /// Fails unless a reopen would find `file`, with this content, as part of the same database.
    pub(crate) fn check_in_place(&self, file: &Handle, content: Fingerprint) -> Result<()> {
        self.check_named(file)?;
        if file.matches(content)? { Ok(()) } else { Err(Error::FileLost { file: self.path() }) }
    }

    /// The same, whatever its content.
    pub(crate) fn check_named(&self, file: &Handle) -> Result<()> {
        self.dir.check_claim()?;
        if self.dir.names(self.name, file)? {
            Ok(())
        } else {
            Err(Error::FileLost { file: self.path() })
        }
    }

    pub(crate) fn dir(&self) -> &Directory {
        &self.dir
    }

    /// Whether the caller is a forked child of the process that opened the directory.
    pub(crate) fn is_inherited(&self) -> bool {
        self.dir.opened_by.is_parent_of_caller()
    }

    pub(crate) fn missing(&self) -> Error {
        let stale = Error::Stale { file: self.path() };
        match self.dir.check_claim() {
            _ if self.dir.borrowed => stale,
            Err(lost @ Error::FileLost { .. }) => lost,
            _ => stale.when_nothing_moved(),
        }
    }
}

impl Drop for StoredFile {
    fn drop(&mut self) {
        if self.is_inherited() {
            return;
        }
        self.dir.open_files.close(self.serial);
        if !*self.keep.get_mut() {
            self.dir.unwanted.lock().push(self.name);
        }
    }
}
