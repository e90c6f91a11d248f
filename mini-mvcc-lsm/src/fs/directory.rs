//! A database's directory: its numbered files, and every change to it.
//!
//! Someone may empty the directory of an open database, or copy another database into it. So the
//! writer makes a change only while the manifest there is the one that it last read or wrote.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::handle::uninterrupted;
use super::open_files::{Handles, OpenFiles};
use super::{
    ALL_CONFIRMED, FileKind, FileName, Handle, MANIFEST, MANIFEST_DRAFT, ManifestFile, OpenDir,
    Process, StoredFile,
};
use crate::base::error::{Error, IoContext, Result};

pub(crate) struct Directory {
    dir: OpenDir,
    pub opened_by: Process,
    /// Whether another process owns the files, and may remove them.
    pub(super) borrowed: bool,
    next_number: AtomicU64,
    pub(super) open_files: OpenFiles,
    pub(super) unwanted: Mutex<Vec<FileName>>,
    purging: Mutex<()>,
    /// The writer's manifest, once there is one. During a rename, and after a failed one, there are
    /// several that may be in force, oldest first.
    claims: RwLock<Vec<ManifestFile>>,
    /// Held for reading during each change, so that none is under way once the lock file is let go.
    closed: RwLock<bool>,
}

impl Deref for Directory {
    type Target = OpenDir;

    fn deref(&self) -> &OpenDir {
        &self.dir
    }
}

impl Directory {
    pub(crate) fn new(dir: OpenDir, max_open_files: usize, borrowed: bool) -> Arc<Self> {
        let (unwanted, purging, claims, closed) = Default::default();
        Arc::new(Self {
            dir,
            opened_by: Process::current(),
            borrowed,
            next_number: AtomicU64::new(1),
            open_files: OpenFiles::new(max_open_files),
            unwanted,
            purging,
            claims,
            closed,
        })
    }

    pub(crate) fn create(&self, name: impl ToString) -> Result<Handle> {
        self.change(|dir| dir.create_file(name))
    }

    /// Allows changes only for as long as `manifest`, or one installed after it, is in force. False if
    /// another writer has claimed it, as one whose lock file was removed has.
    pub(crate) fn claim(&self, manifest: ManifestFile) -> Result<bool> {
        // Fenced before looking, so that of two who try at once not both succeed.
        manifest.file.fence_off(0)?;
        if manifest.file.fence()?.is_some() || !manifest.is_in_force(self)? {
            return manifest.file.remove_fence().map(|()| false);
        }
        self.claims.write().push(manifest);
        Ok(true)
    }

    /// Makes the manifest in force durable, and lets other processes know.
    pub(crate) fn confirm_manifest(&self) -> Result<()> {
        self.sync()?;
        self.claims
            .read()
            .iter()
            .try_for_each(|manifest| manifest.file.confirm_up_to(ALL_CONFIRMED))
    }

    /// Fails if someone else has removed or replaced the writer's manifest.
    pub(crate) fn check_claim(&self) -> Result<()> {
        let claims = self.claims.read();
        for manifest in claims.iter() {
            if manifest.is_in_force(self)? {
                return Ok(());
            }
        }
        if claims.is_empty() {
            Ok(())
        } else {
            Err(Error::FileLost { file: self.path_of(MANIFEST) })
        }
    }

    /// Puts a synced draft in force, atomically and durably. After an error, either it or the old
    /// manifest is.
    pub(crate) fn install(&self, draft: ManifestFile) -> Result<()> {
        self.check_claim()?;
        self.install_checked(draft)
    }

    /// The part of [`install`](Self::install) that can leave the manifest in doubt. The claim must just
    /// have been checked.
    pub(crate) fn install_checked(&self, draft: ManifestFile) -> Result<()> {
        let open = self.while_open()?;
        self.claims.write().push(draft);
        self.rename_file(MANIFEST_DRAFT, MANIFEST)?;
        drop(open);
        let mut claims = self.claims.write();
        let newest = claims.len().saturating_sub(1);
        let replaced: Vec<_> = claims.drain(..newest).collect();
        // Closing them frees their blocks, which no sync commit should wait for.
        drop(claims);
        drop(replaced);
        self.confirm_manifest()
    }

    /// Removes a file if it is there.
    pub(crate) fn remove(&self, name: impl ToString) -> Result<()> {
        match self.change(|dir| dir.remove_file(name)) {
            Err(error) if error.is_io(ErrorKind::NotFound) => Ok(()),
            removed => removed,
        }
    }

    /// The names of the logs, tables and value files that are there.
    pub(crate) fn numbered_files(&self) -> Result<BTreeSet<FileName>> {
        Ok(self.list()?.iter().filter_map(|name| FileName::parse(name)).collect())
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
            uninterrupted(|| self.fs.temporary()).context("create", path)?,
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

    /// Keeps these files open until others are pinned, or they are dropped.
    pub(crate) fn pin(&self, handles: Handles) {
        self.open_files.pin(handles);
    }

    /// Removes the files that nothing needs any more, and says whether there were any.
    pub(crate) fn purge(&self) -> Result<bool> {
        // Held throughout, so that a purge that overlaps this one also returns only once they are gone.
        let _purging = self.purging.lock();
        let mut names = std::mem::take(&mut *self.unwanted.lock());
        let had_any = !names.is_empty();
        while let Some(&name) = names.last() {
            self.remove(name).inspect_err(|_| self.unwanted.lock().extend(&names))?;
            names.pop();
        }
        Ok(had_any)
    }

    /// Refuses all further changes, and lets go of the open files.
    pub(crate) fn close(&self) -> Result<()> {
        *self.closed.write() = true;
        self.open_files.close_all();
        let claims = std::mem::take(&mut *self.claims.write());
        claims.iter().try_for_each(|manifest| manifest.file.remove_fence())
    }

    /// In a forked child, closes its copies of the manifests, whose fences could outlive the parent.
    pub(crate) fn abandon(&self) {
        if let Some(mut claims) = self.claims.try_write() {
            claims.clear();
        }
    }

    fn change<T>(&self, change: impl FnOnce(&OpenDir) -> Result<T>) -> Result<T> {
        let _open = self.while_open()?;
        self.check_claim()?;
        change(&self.dir)
    }

    pub(super) fn while_open(&self) -> Result<RwLockReadGuard<'_, bool>> {
        Some(self.closed.read()).filter(|closed| !**closed).ok_or(Error::Closed)
    }
}
