//! Changing the manifest.
//!
//! One change at a time is written to disk, and only then shown to readers. A file that a change
//! frees is let go only after that.

use std::sync::Arc;

use parking_lot::Mutex;

use super::manifest_writer::ManifestWriter;
use super::{RangeDelete, RangeDeletes, Tree};
use crate::error::Result;
use crate::health::Health;
use crate::key::Timestamp;
use crate::manifest::Manifest;
use crate::table::Tables;

pub(crate) struct Catalog {
    tree: Arc<Tree>,
    tables: Tables,
    health: Arc<Health>,
    writer: Mutex<ManifestWriter>,
}

impl Catalog {
    pub(crate) fn new(tree: Arc<Tree>, tables: Tables, health: Arc<Health>) -> Self {
        let writer = Mutex::new(ManifestWriter::new(tables.dir.clone(), health.clone()));
        Self { tree, tables, health, writer }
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
        let mut writer = self.writer.lock();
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
            writer.write(&view.manifest, &manifest)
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

    /// Completes the change that failed after other processes may have seen it, if there is one.
    pub(crate) fn resolve_doubt(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        if let Some(manifest) = writer.resolve_doubt(&self.tree.view_owned().manifest)? {
            self.tree.install(manifest);
        }
        Ok(())
    }

    /// Waits for a change that is under way, and makes all later ones fail.
    pub(crate) fn close(&self) {
        let _idle = self.writer.lock();
        self.tables.dir.close();
    }
}
