//! Writing the manifest, and deciding with it which files live.
//!
//! From its rename on, other processes may read a new manifest. So one that fails at or after its
//! rename is never taken back: it stops all writing, and no other follows until it is durable.

use std::sync::Arc;

use crate::base::error::Result;
use crate::fs::Directory;
use crate::manifest::Manifest;
use crate::util::health::Health;

pub(super) struct ManifestWriter {
    dir: Arc<Directory>,
    health: Arc<Health>,
    /// The manifest that may or may not be in force. The files of both are kept meanwhile.
    in_doubt: Option<Manifest>,
}

impl ManifestWriter {
    pub(super) fn new(dir: Arc<Directory>, health: Arc<Health>) -> Self {
        Self { dir, health, in_doubt: None }
    }

    /// Replaces `old`, the manifest in force, with `new`.
    pub(super) fn write(&mut self, old: &Manifest, new: &Manifest) -> Result<()> {
        if self.in_doubt.is_some() {
            self.health.check_not_stopped()?;
        }
        self.replace(old, new)
    }

    /// Writes the manifest that is in doubt again, if there is one, and returns it.
    pub(super) fn resolve_doubt(&mut self, old: &Manifest) -> Result<Option<Manifest>> {
        let Some(new) = self.in_doubt.clone() else { return Ok(None) };
        self.replace(old, &new).map(|()| Some(new))
    }

    fn replace(&mut self, old: &Manifest, new: &Manifest) -> Result<()> {
        let added = new.files_not_in(old);
        if !added.is_empty() {
            // Otherwise the manifest's new name could outlast a power cut that theirs do not.
            self.health.stop_on_failure(|| self.dir.sync())?;
        }
        let draft = new.write_draft(&self.dir)?;
        self.dir.check_claim()?;
        added.iter().for_each(|file| file.set_keep(true));
        let installed = self.health.stop_on_failure(|| self.dir.install_checked(draft));
        self.in_doubt = installed.is_err().then(|| new.clone());
        installed?;
        old.files_not_in(new).iter().for_each(|file| file.set_keep(false));
        Ok(())
    }
}
