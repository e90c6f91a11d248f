//! A directory held open, whose errors name its files.
//!
//! Its path is resolved once. Whatever the path comes to mean later, every call goes to the
//! directory that was opened.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fence::CANNOT_SYNC;
use super::handle::uninterrupted;
use super::{Dir, File, Fingerprint, Fs, Handle, LockAttempt};
use crate::base::error::{Error, IoContext, Result};

#[derive(Clone)]
pub(crate) struct OpenDir {
    pub fs: Arc<dyn Fs>,
    dir: Arc<dyn Dir>,
    /// Absolute, so that it means the same after the process has changed its working directory.
    path: PathBuf,
}

impl OpenDir {
    /// Fails with [`Error::NoDatabase`] if there is nothing at `path`.
    pub(crate) fn open(fs: Arc<dyn Fs>, path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path).context("find", path)?;
        match uninterrupted(|| fs.open_dir(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(Error::NoDatabase { path: absolute })
            }
            dir => Ok(Self { dir: dir.context("open", &absolute)?.into(), fs, path: absolute }),
        }
    }

    /// Creates the directory and its parents first, if they are missing.
    pub(crate) fn open_or_create(fs: Arc<dyn Fs>, path: &Path) -> Result<Self> {
        match Self::open(fs.clone(), path) {
            Err(Error::NoDatabase { path: absolute }) => {
                create_dir_all(&*fs, path).context("create", &absolute)?;
                Self::open(fs, path)
            }
            opened => opened,
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn path_of(&self, name: impl ToString) -> PathBuf {
        self.path.join(name.to_string())
    }

    /// Makes the whole path durable. Whoever made its parts may not have synced them.
    pub(crate) fn sync_ancestors(&self) -> Result<()> {
        for (height, ancestor) in self.path.ancestors().skip(1).enumerate() {
            match uninterrupted(|| self.fs.open_dir(ancestor)?.sync()) {
                // Another user's directory may not be readable, and then cannot be synced.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
                // Higher up may be a filesystem that has no sync.
                Err(error) if height > 0 && CANNOT_SYNC.contains(&error.kind()) => break,
                synced => synced.context("sync", ancestor)?,
            }
        }
        Ok(())
    }

    /// Fails if the path now leads to another directory. Leading nowhere is no failure: this one may
    /// only have been moved.
    pub(crate) fn check_not_replaced(&self) -> Result<()> {
        use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
        let at_path = match uninterrupted(|| self.fs.identify(&self.path)) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => {
                return Ok(());
            }
            found => found.context("examine", &self.path)?,
        };
        let own = self.call("examine", ".", |name| self.dir.identify(name))?;
        if at_path == own { Ok(()) } else { Err(self.replaced()) }
    }

    pub(crate) fn replaced(&self) -> Error {
        Error::Replaced { path: self.path.clone() }
    }

    /// Whether `name` still leads to `file`, and no one has cut that short or written over it.
    pub(crate) fn holds(
        &self,
        name: impl ToString,
        file: &Handle,
        content: Fingerprint,
    ) -> Result<bool> {
        Ok(self.names(name, file)? && file.matches(content)?)
    }

    /// Whether `name` is that of `file`, whatever it holds.
    pub(crate) fn names(&self, name: impl ToString, file: &Handle) -> Result<bool> {
        match self.call("examine", name, |name| self.dir.identify(name)) {
            Err(error) if error.is_io(ErrorKind::NotFound) => Ok(false),
            named => Ok(named? == file.id()?),
        }
    }

    /// The names in the directory; none if it has been removed.
    pub(crate) fn list(&self) -> Result<Vec<OsString>> {
        match uninterrupted(|| self.dir.list()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            names => names.context("list", &self.path),
        }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        uninterrupted(|| self.dir.sync()).context("sync", &self.path)
    }

    pub(crate) fn open_file(&self, name: impl ToString) -> Result<Handle> {
        self.handle("open", name, |name| self.dir.open(name))
    }

    pub(crate) fn try_lock(&self, name: &str) -> Result<LockAttempt> {
        self.call("lock", name, |name| self.dir.try_lock(name))
    }

    pub(super) fn open_writable(&self, name: impl ToString) -> Result<Handle> {
        self.handle("open", name, |name| self.dir.open_writable(name))
    }

    pub(super) fn create_file(&self, name: impl ToString) -> Result<Handle> {
        self.handle("create", name, |name| self.dir.create(name))
    }

    pub(super) fn rename_file(&self, from: &str, to: &str) -> Result<()> {
        self.call("rename", from, |from| self.dir.rename(from, to))
    }

    pub(super) fn link_file(&self, name: impl ToString, into: &Self) -> Result<()> {
        self.call("link", name, |name| self.dir.hard_link(name, &*into.dir))
    }

    pub(super) fn remove_file(&self, name: impl ToString) -> Result<()> {
        self.call("remove", name, |name| self.dir.remove(name))
    }

    fn handle(
        &self,
        action: &'static str,
        name: impl ToString,
        open: impl Fn(&str) -> io::Result<Box<dyn File>>,
    ) -> Result<Handle> {
        let name = name.to_string();
        Ok(Handle::new(self.call(action, &name, open)?, self.path_of(name)))
    }

    fn call<T>(
        &self,
        action: &'static str,
        name: impl ToString,
        call: impl Fn(&str) -> io::Result<T>,
    ) -> Result<T> {
        let name = name.to_string();
        uninterrupted(|| call(&name))
            .or_else(|error| Err(error).context(action, &self.path_of(name)))
    }
}

fn create_dir_all(fs: &dyn Fs, path: &Path) -> io::Result<()> {
    let create = || uninterrupted(|| fs.create_dir(path));
    let mut created = create();
    if let (Err(error), Some(parent)) = (&created, path.parent())
        && error.kind() == ErrorKind::NotFound
    {
        create_dir_all(fs, parent)?;
        created = create();
    }
    created
        .or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
}
