//! Changing the manifest.
//!
//! One change at a time is written to disk, and only then shown to readers. A file that a change
//! frees is let go only after that.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::manifest_writer::ManifestWriter;
use super::messages::append_messages;
use super::range_deletes::Replacement;
use super::times::{append_times, redate};
use super::{RangeDelete, View, Views};
use crate::base::clock::Millis;
use crate::base::error::Result;
use crate::base::key::{Stamp, Timestamp};
use crate::base::keyspace::KeyspaceId;
use crate::base::message::Message;
use crate::manifest::{Lineage, Manifest};
use crate::table::Tables;
use crate::util::health::Health;

/// For some keyspaces, the range deletes that are of no more use.
pub(crate) type Spent<'a> = BTreeMap<KeyspaceId, HashSet<&'a RangeDelete>>;
type Replacements = BTreeMap<KeyspaceId, Replacement>;

pub(crate) struct Catalog {
    views: Arc<Views>,
    tables: Tables,
    health: Arc<Health>,
    writer: Mutex<ManifestWriter>,
    /// Held while flushed range deletes are indexed again. Commits may wait for `writer`, to start a
    /// log, so that lock is not.
    pruning: Mutex<()>,
    /// Ends with this writer's epoch, and goes into every manifest.
    lineage: Lineage,
}

impl Catalog {
    pub(crate) fn new(
        views: Arc<Views>,
        tables: Tables,
        health: Arc<Health>,
        lineage: Lineage,
    ) -> Self {
        let writer = Mutex::new(ManifestWriter::new(tables.dir.clone(), health.clone()));
        Self { views, tables, health, writer, pruning: Mutex::default(), lineage }
    }

    /// The id of this writer's epoch.
    pub(crate) fn epoch(&self) -> Option<u64> {
        self.lineage.last_epoch()
    }

    /// Makes `edit` durable and then visible, unless it returns an error. New files must be synced.
    pub(crate) fn commit<T>(&self, edit: impl FnOnce(&mut Manifest) -> Result<T>) -> Result<T> {
        self.commit_with(edit, &Replacements::new())
    }

    /// Writes the times and messages of newly flushed commits, for a change that is being made.
    pub(crate) fn append_commits(
        &self,
        manifest: &mut Manifest,
        marks: &[Stamp],
        messages: &[(Timestamp, Message)],
    ) -> Result<()> {
        append_times(&mut manifest.times, marks, manifest.times_floor, &self.tables)?;
        append_messages(manifest, messages, &self.tables)
    }

    /// Dates every flushed commit that was made after `now` at `now`.
    pub(crate) fn redate(&self, now: Millis) -> Result<()> {
        self.health.guard(|| self.commit(|manifest| redate(manifest, now, &self.tables)))
    }

    /// Drops flushed range deletes, in one change with `edit`, and merges the indexes that are due.
    /// With none to drop, the manifest stays as it is.
    pub(crate) fn prune(
        &self,
        spent: &Spent<'_>,
        edit: impl FnOnce(&mut Manifest) -> Result<()>,
    ) -> Result<()> {
        let _alone = self.pruning.lock();
        let view = self.views.current_owned();
        let prepare = |(&id, spent)| {
            let deletes = &view.tree(id)?.range_deletes;
            Some((id, deletes.prepare_replacement(view.manifest.flushed_ts, spent)?))
        };
        let replacements: Replacements = spent.iter().filter_map(prepare).collect();
        if replacements.values().any(|replacement| replacement.drops_any) {
            self.commit_with(edit, &replacements)
        } else {
            self.replace_indexes(&replacements);
            Ok(())
        }
    }

    fn commit_with<T>(
        &self,
        edit: impl FnOnce(&mut Manifest) -> Result<T>,
        pruned: &Replacements,
    ) -> Result<T> {
        let mut writer = self.writer.lock();
        let view = self.views.current_owned();
        let mut manifest = Manifest::clone(&view.manifest);
        let outcome = edit(&mut manifest)?;
        manifest.lineage.clone_from(&self.lineage);
        manifest.adds_commits = manifest.flushed_ts > view.manifest.flushed_ts;
        self.health.guard(|| {
            self.write_range_deletes(&view, &mut manifest, pruned)?;
            manifest.write_listings(&self.tables)?;
            writer.write(&view.manifest, &manifest)
        })?;
        self.views.install(manifest);
        self.replace_indexes(pruned);
        Ok(outcome)
    }

    /// Writes a new table for each keyspace whose flushed range deletes are not those of `view`.
    fn write_range_deletes(
        &self,
        view: &View,
        manifest: &mut Manifest,
        pruned: &Replacements,
    ) -> Result<()> {
        let (before, flushed_ts) = (view.manifest.flushed_ts, manifest.flushed_ts);
        for tree in view.trees() {
            if manifest.keyspaces.get(tree.id()).is_none() {
                continue;
            }
            let replacement = pruned.get(&tree.id()).filter(|replacement| replacement.drops_any);
            if replacement.is_some() || tree.range_deletes.count_between(before, flushed_ts) > 0 {
                let mut deletes = tree.range_deletes.clone();
                replacement.into_iter().for_each(|replacement| deletes.replace(replacement));
                let old = &tree.record.range_deletes;
                let tables = deletes.write_changes(tree.id(), old, flushed_ts, &self.tables)?;
                manifest.keyspaces.edit(tree.id(), |record| record.range_deletes = tables);
            }
        }
        Ok(())
    }

    fn replace_indexes(&self, replacements: &Replacements) {
        if !replacements.is_empty() {
            self.views.edit(|view| {
                for (&id, replacement) in replacements {
                    view.edit_tree(id, |tree| tree.range_deletes.replace(replacement));
                }
            });
        }
    }

    /// Completes the change that failed after other processes may have seen it, if there is one.
    pub(crate) fn resolve_doubt(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        if let Some(manifest) = writer.resolve_doubt(&self.views.current_owned().manifest)? {
            self.views.install(manifest);
        }
        Ok(())
    }

    /// Waits for a change that is under way, and makes all later ones fail.
    pub(crate) fn close(&self) -> Result<()> {
        let _idle = self.writer.lock();
        self.tables.dir.close()
    }
}
