//! Changing the manifest.
//!
//! One change at a time is written to disk, and only then shown to readers. A file that a change
//! frees is let go only after that.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{RangeDelete, RangeDeletes, Tree};
use crate::error::Result;
use crate::fs::StoredFile;
use crate::health::Health;
use crate::key::Timestamp;
use crate::manifest::Manifest;
use crate::table::Tables;

pub(crate) struct Catalog {
    tree: Arc<Tree>,
    tables: Tables,
    health: Arc<Health>,
    /// The new files of changes that failed. The manifest on disk may name them all the same, so they
    /// stay until another has replaced it.
    in_doubt: Mutex<Vec<Arc<StoredFile>>>,
}

impl Catalog {
    pub(crate) fn new(tree: Arc<Tree>, tables: Tables, health: Arc<Health>) -> Self {
        Self { tree, tables, health, in_doubt: Mutex::default() }
    }

    /// Makes `edit` durable and then visible, unless it returns an error. New files must be synced.
    pub(crate) fn commit<T>(&self, edit: impl FnOnce(&mut Manifest) -> Result<T>) -> Result<T> {
        self.commit_and_prune(edit, |_, _| false)
    }

    /// The same, and drops the flushed range deletes that are `spent` under the edited manifest.
    pub(crate) fn commit_and_prune<T>(
        &self,
        edit: impl FnOnce(&mut Manifest) -> Result<T>,
        spent: impl Fn(&Manifest, &RangeDelete) -> bool,
    ) -> Result<T> {
        let mut in_doubt = self.in_doubt.lock();
        let view = self.tree.view_owned();
        let mut manifest = Manifest::clone(&view.manifest);
        let outcome = edit(&mut manifest)?;

        let flushed_ts = manifest.flushed_ts;
        let (dropped, kept): (Vec<_>, Vec<_>) =
            view.range_deletes.between(0, flushed_ts).partition(|delete| spent(&manifest, delete));
        self.health.guard(|| {
            if !dropped.is_empty()
                || kept.last().is_some_and(|delete| delete.ts > view.manifest.flushed_ts)
            {
                manifest.range_deletes = RangeDeletes::write(kept.iter().copied(), &self.tables)?;
            }
            self.write(&view.manifest, &manifest, &mut in_doubt)
        })?;
        self.tree.install(manifest);
        if !dropped.is_empty() {
            self.tree.edit(|view| {
                let unflushed = view.range_deletes.between(flushed_ts, Timestamp::MAX);
                view.range_deletes =
                    RangeDeletes::new(kept.into_iter().chain(unflushed).cloned().collect());
            });
        }
        Ok(outcome)
    }

    /// Waits for a change that is under way, and makes all later ones fail.
    pub(crate) fn close(&self) {
        let _idle = self.in_doubt.lock();
        self.tables.dir.close();
    }

    fn write(
        &self,
        old: &Manifest,
        new: &Manifest,
        in_doubt: &mut Vec<Arc<StoredFile>>,
    ) -> Result<()> {
        let names =
            |manifest: &Manifest| manifest.files().map(|file| file.name).collect::<HashSet<_>>();
        let (old_names, new_names) = (names(old), names(new));
        let added: Vec<_> =
            new.files().filter(|file| !old_names.contains(&file.name)).cloned().collect();
        if !added.is_empty() {
            // Otherwise the manifest's new name could outlast a power cut that theirs do not.
            self.tables.dir.sync()?;
        }
        added.iter().for_each(|file| file.set_keep(true));
        in_doubt.extend(added);
        new.write(&self.tables.dir)?;
        for file in old.files().chain(&*in_doubt).filter(|file| !new_names.contains(&file.name)) {
            file.set_keep(false);
        }
        in_doubt.clear();
        Ok(())
    }
}
