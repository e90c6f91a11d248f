//! Putting new runs on top of the tree.

use std::sync::Arc;

use parking_lot::Mutex;

use super::collector::{Collector, totals};
use super::filter::VersionFilter;
use crate::base::error::Result;
use crate::base::key::{Stamp, Timestamp};
use crate::manifest::{Manifest, Slot};
use crate::mvcc::CommitProgress;
use crate::table::Table;
use crate::tree::{Catalog, Frozen, Tree, memtable_sources};
use crate::util::health::Health;
use crate::util::metrics::Metrics;
use crate::util::signal::Signals;

/// Any thread may flush; they take turns. It works even while writes are stopped, since that is how
/// they resume.
pub(crate) struct Flusher {
    pub tree: Arc<Tree>,
    pub catalog: Arc<Catalog>,
    pub collector: Arc<Collector>,
    pub progress: Arc<CommitProgress>,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub signals: Arc<Signals>,
    pub running: Mutex<()>,
}

impl Flusher {
    /// Flushes the frozen memtable, and says whether there was one.
    pub(crate) fn flush_frozen(&self) -> Result<bool> {
        let _running = self.running.lock();
        let Some(frozen) = self.tree.view().frozen.clone() else { return Ok(false) };
        self.health.guard(|| self.flush(&frozen))?;
        drop(frozen);
        self.signals.raise_all();
        Ok(true)
    }

    /// Commits `tables` at `stamp`. Every earlier commit must have been flushed.
    pub(crate) fn ingest(&self, tables: &[Arc<Table>], stamp: Stamp) -> Result<()> {
        let tables: Vec<_> = tables.iter().map(|table| table.ingested_at(stamp.ts)).collect();
        self.health.guard(|| {
            self.catalog.commit(|manifest| self.add_run(manifest, &tables, stamp, &[stamp]))
        })?;
        self.progress.mark_stored(stamp.ts);
        self.signals.raise_all();
        Ok(())
    }

    fn flush(&self, Frozen { memtable, last, next_log }: &Frozen) -> Result<()> {
        let live = self.collector.begin(last.ts)?;
        let sources = memtable_sources(memtable, 0, Timestamp::MAX).collect();
        let view = self.tree.view_owned();
        let filter = VersionFilter::new(&live, &view.range_deletes, view.manifest.levels.runs());
        let tables = self.collector.write_run(sources, filter, || Ok(()))?;
        let marks = memtable.with_marks(<[_]>::to_vec);
        self.collector.commit(&live, |manifest| {
            manifest.logs.retain(|log| log.file.name.number >= *next_log);
            self.add_run(manifest, &tables, *last, &marks)
        })?;
        self.progress.mark_stored(last.ts);

        let (bytes, versions) = totals(&tables);
        self.metrics.flushes.add(1);
        self.metrics.flush_bytes_written.add(bytes);
        self.metrics.versions_dropped.add(memtable.versions() - versions);
        tracing::debug!(up_to = last.ts, bytes, versions, "flushed");
        Ok(())
    }

    fn add_run(
        &self,
        manifest: &mut Manifest,
        tables: &[Arc<Table>],
        last: Stamp,
        marks: &[Stamp],
    ) -> Result<()> {
        (manifest.flushed_ts, manifest.flushed_time) = (last.ts, last.time);
        manifest.levels.replace(&[], Slot::top(last.ts), tables);
        self.catalog.append_times(manifest, marks)
    }
}
