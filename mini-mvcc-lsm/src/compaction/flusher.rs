//! Putting new runs on top of the trees.

use std::sync::Arc;

use parking_lot::Mutex;

use super::collector::{Collector, totals, with_trees};
use super::filter::{Surroundings, VersionFilter};
use crate::base::deadline::representable;
use crate::base::error::Result;
use crate::base::key::Stamp;
use crate::base::message::Message;
use crate::base::range::KeyRange;
use crate::manifest::{Manifest, Slot};
use crate::mvcc::{CommitProgress, Scope};
use crate::table::{ReadPlan, Role, Table};
use crate::tree::{Catalog, Frozen, Views, memtable_sources};
use crate::util::health::Health;
use crate::util::metrics::Metrics;
use crate::util::signal::Signals;
use crate::value::{Uses, ValueLog};

/// Any thread may flush; they take turns. It works even while writes are stopped, since that is how
/// they resume.
pub(crate) struct Flusher {
    pub views: Arc<Views>,
    pub catalog: Arc<Catalog>,
    pub collector: Arc<Collector>,
    pub values: Arc<ValueLog>,
    pub progress: Arc<CommitProgress>,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub signals: Arc<Signals>,
    pub running: Mutex<()>,
}

impl Flusher {
    /// Flushes the frozen write buffer, and says whether there was one.
    pub(crate) fn flush_frozen(&self) -> Result<bool> {
        let _running = self.running.lock();
        let Some(frozen) = self.views.current().frozen.clone() else { return Ok(false) };
        self.health.guard(|| self.flush(&frozen))?;
        drop(frozen);
        self.signals.raise_all();
        Ok(true)
    }

    /// Completes a change of the manifest that is in doubt. That may be a flush, so no other may be
    /// under way.
    pub(crate) fn resolve_doubt(&self) -> Result<()> {
        let _running = self.running.lock();
        self.catalog.resolve_doubt()
    }

    /// Commits `tables` at `stamp`. Every earlier commit must have been flushed.
    pub(crate) fn ingest(
        &self,
        tables: &[Arc<Table>],
        stamp: Stamp,
        message: Option<&Message>,
    ) -> Result<()> {
        let tables: Vec<_> =
            tables.iter().map(|table| table.ingested_at(stamp.ts, stamp.time)).collect();
        tables
            .iter()
            .try_for_each(|table| representable(table.meta.deadlines().latest).map(drop))?;
        let messages = Vec::from_iter(message.map(|message| (stamp.ts, message.clone())));
        self.health.guard(|| {
            self.catalog.commit(|manifest| {
                add_runs(manifest, &tables, stamp);
                self.catalog.append_commits(manifest, &[stamp], &messages)
            })
        })?;
        self.progress.mark_stored(stamp.ts);
        self.signals.raise_all();
        Ok(())
    }

    fn flush(&self, Frozen { buffer, last, next_log }: &Frozen) -> Result<()> {
        let lives = self.collector.begin(Scope::All, last.ts)?;
        let view = self.views.current_owned();
        let mut values = Uses::default();
        view.trees()
            .flat_map(|tree| &tree.frozen)
            .for_each(|memtable| values.add_all(&memtable.values()));
        let finished = self.values.finish(&values);
        let is_in_doubt = values.files().any(|file| file.failure().is_some());
        if is_in_doubt { self.health.stop_on_failure(|| finished) } else { finished }?;
        let (mut tables, mut versions_before) = (Vec::new(), 0);
        for (tree, live) in with_trees(&view, &lives) {
            let is_gone = view.pending_drop_of(tree.id()).is_some_and(|ts| ts <= last.ts);
            let Some(memtable) = tree.frozen.as_ref().filter(|_| !is_gone) else { continue };
            let sources =
                memtable_sources(memtable, &KeyRange::default(), ReadPlan::UNCACHED).collect();
            let levels = &tree.record.levels;
            let around = Surroundings {
                above: &[],
                beneath: levels.runs(),
                history: levels.history(),
                durable_ts: last.ts,
            };
            let filter = VersionFilter::new(live, &tree.range_deletes, around);
            let written = self.collector.write_run(
                (tree, &Uses::default()),
                sources,
                &KeyRange::default(),
                filter,
                || Ok(()),
            )?;
            tables.extend(written.stack.into_iter().chain(written.history));
            versions_before += memtable.versions();
        }
        let (marks, messages) = (buffer.with_marks(<[_]>::to_vec), buffer.messages());
        self.collector.commit(&lives, |manifest| {
            manifest.logs.retain(|log| log.file.name.number >= *next_log);
            let drops = view.pending_drops.iter().filter(|dropped| dropped.ts <= last.ts);
            drops.for_each(|dropped| manifest.keyspaces.remove(dropped));
            add_runs(manifest, &tables, *last);
            self.catalog.append_commits(manifest, &marks, &messages)
        })?;
        self.progress.mark_stored(last.ts);

        let (bytes, versions) = totals(&tables);
        self.metrics.flushes.add(1);
        self.metrics.flush_bytes_written.add(bytes);
        self.metrics.versions_dropped.add(versions_before - versions);
        tracing::debug!(up_to = last.ts, bytes, versions, "flushed");
        Ok(())
    }
}

fn add_runs(manifest: &mut Manifest, tables: &[Arc<Table>], last: Stamp) {
    (manifest.flushed_ts, manifest.flushed_time) = (last.ts, last.time);
    for run in
        tables.chunk_by(|a, b| (a.meta.keyspace, a.meta.role) == (b.meta.keyspace, b.meta.role))
    {
        let slot =
            if run[0].meta.role == Role::History { Slot::history(run) } else { Slot::top(last.ts) };
        manifest
            .keyspaces
            .edit(run[0].meta.keyspace, |record| record.levels.replace(&[], slot, run));
    }
}
