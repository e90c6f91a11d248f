//! Changing the manifest.
//!
//! One change at a time is written to disk, and only then shown to readers. A file that a change
//! frees is let go only after that.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::manifest_writer::ManifestWriter;
use super::range_deletes::Replacement;
use super::times::{append_times, redate};
use super::{RangeDelete, RangeDeletes, Tree};
use crate::base::clock::Millis;
use crate::base::error::Result;
use crate::base::key::Stamp;
use crate::manifest::{Lineage, Manifest};
use crate::table::Tables;
use crate::util::health::Health;

pub(crate) struct Catalog {
    tree: Arc<Tree>,
    tables: Tables,
    health: Arc<Health>,
    writer: Mutex<ManifestWriter>,
    /// Held while flushed range deletes are indexed again. Commits may wait for `writer`, to start a
    /// log, so that lock is not.
    pruning: Mutex<()>,
    /// How many range deletes jobs have paid to have judged.
    prune_credit: AtomicUsize,
    /// Ends with this writer's epoch, and goes into every manifest.
    lineage: Lineage,
}

impl Catalog {
    pub(crate) fn new(
        tree: Arc<Tree>,
        tables: Tables,
        health: Arc<Health>,
        lineage: Lineage,
    ) -> Self {
        let writer = Mutex::new(ManifestWriter::new(tables.dir.clone(), health.clone()));
        let (pruning, prune_credit) = Default::default();
        Self { tree, tables, health, writer, pruning, prune_credit, lineage }
    }

    /// The id of this writer's epoch.
    pub(crate) fn epoch(&self) -> Option<u64> {
        self.lineage.last_epoch()
    }

    /// Makes `edit` durable and then visible, unless it returns an error. New files must be synced.
    pub(crate) fn commit<T>(&self, edit: impl FnOnce(&mut Manifest) -> Result<T>) -> Result<T> {
        self.commit_with(edit, None)
    }

    /// Writes the times of newly flushed commits, for a change that is being made.
    pub(crate) fn append_times(&self, manifest: &mut Manifest, marks: &[Stamp]) -> Result<()> {
        append_times(&mut manifest.times, marks, manifest.oldest_ts, &self.tables)
    }

    /// Dates every flushed commit that was made after `now` at `now`.
    pub(crate) fn redate(&self, now: Millis) -> Result<()> {
        self.health.guard(|| self.commit(|manifest| redate(manifest, now, &self.tables)))
    }

    /// Adds to the credit for judging range deletes, and spends it if it covers all that are flushed.
    pub(crate) fn earn_pruning(&self, credit: usize) -> bool {
        let view = self.tree.view();
        let cost = view.range_deletes.count_between(0, view.manifest.flushed_ts);
        let is_earned = self.prune_credit.fetch_add(credit, Ordering::Relaxed) + credit >= cost;
        if is_earned {
            self.prune_credit.store(0, Ordering::Relaxed);
        }
        is_earned
    }

    /// Drops flushed range deletes, in one change with `edit`, and merges the indexes that are due.
    /// With none to drop, the manifest stays as it is.
    pub(crate) fn prune(
        &self,
        spent: &HashSet<&RangeDelete>,
        edit: impl FnOnce(&mut Manifest) -> Result<()>,
    ) -> Result<()> {
        let _alone = self.pruning.lock();
        let view = self.tree.view_owned();
        match view.range_deletes.prepare_replacement(view.manifest.flushed_ts, spent) {
            Some(replacement) if replacement.drops_any => {
                self.commit_with(edit, Some(&replacement))?
            }
            Some(replacement) => self.tree.edit(|view| view.range_deletes.replace(&replacement)),
            None => {}
        }
        Ok(())
    }

    fn commit_with<T>(
        &self,
        edit: impl FnOnce(&mut Manifest) -> Result<T>,
        pruned: Option<&Replacement>,
    ) -> Result<T> {
        let mut writer = self.writer.lock();
        let view = self.tree.view_owned();
        let mut manifest = Manifest::clone(&view.manifest);
        let outcome = edit(&mut manifest)?;
        manifest.lineage.clone_from(&self.lineage);
        manifest.adds_commits = manifest.flushed_ts > view.manifest.flushed_ts;

        let mut deletes = view.range_deletes.clone();
        if let Some(replacement) = pruned {
            deletes.replace(replacement);
        }
        let newly_flushed = deletes.count_between(view.manifest.flushed_ts, manifest.flushed_ts);
        self.health.guard(|| {
            if pruned.is_some() || newly_flushed > 0 {
                let flushed = deletes.between(0, manifest.flushed_ts);
                manifest.range_deletes = RangeDeletes::write(flushed, &self.tables)?;
            }
            writer.write(&view.manifest, &manifest)
        })?;
        self.tree.install(manifest);
        if let Some(replacement) = pruned {
            self.tree.edit(|view| view.range_deletes.replace(replacement));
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
    pub(crate) fn close(&self) -> Result<()> {
        let _idle = self.writer.lock();
        self.tables.dir.close()
    }
}
