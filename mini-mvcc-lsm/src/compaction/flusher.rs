//! Putting new runs on top of the tree.

use std::sync::Arc;

use parking_lot::Mutex;

use super::filter::VersionFilter;
use super::workshop::{Workshop, totals};
use crate::base::error::Result;
use crate::base::key::{Stamp, Timestamp};
use crate::manifest::{Manifest, Slot};
use crate::mvcc::CommitProgress;
use crate::table::Table;
use crate::tree::{Frozen, append_times, memtable_sources};

/// Any thread may flush; they take turns. It works even while writes are stopped, since that is how
/// they resume.
pub(crate) struct Flusher {
    shop: Workshop,
    progress: Arc<CommitProgress>,
    running: Mutex<()>,
}

impl Flusher {
    pub(crate) fn new(shop: Workshop, progress: Arc<CommitProgress>) -> Self {
        Self { shop, progress, running: Mutex::new(()) }
    }

    /// Flushes the frozen memtable, and says whether there was one.
    pub(crate) fn flush_frozen(&self) -> Result<bool> {
        let _running = self.running.lock();
        let Some(frozen) = self.shop.tree.view().frozen.clone() else { return Ok(false) };
        self.shop.health.guard(|| self.flush(&frozen))?;
        drop(frozen);
        self.shop.signals.raise_all();
        Ok(true)
    }

    /// Commits `tables` at `stamp`. Every earlier commit must have been flushed.
    pub(crate) fn ingest(&self, tables: &[Arc<Table>], stamp: Stamp) -> Result<()> {
        let tables: Vec<_> = tables.iter().map(|table| table.ingested_at(stamp.ts)).collect();
        self.shop.health.guard(|| {
            self.shop.catalog.commit(|manifest| self.add_run(manifest, &tables, stamp, &[stamp]))
        })?;
        self.progress.mark_stored(stamp.ts);
        self.shop.signals.raise_all();
        Ok(())
    }

    fn flush(&self, Frozen { memtable, last, next_log }: &Frozen) -> Result<()> {
        let shop = &self.shop;
        let live = shop.readers.begin_collecting(last.ts)?;
        let sources = memtable_sources(memtable, 0, Timestamp::MAX).collect();
        let view = shop.tree.view_owned();
        let filter = VersionFilter::new(&live, &view.range_deletes, view.manifest.levels.runs());
        let tables = shop.write_run(sources, filter, || Ok(()))?;
        let marks = memtable.with_marks(<[_]>::to_vec);
        shop.commit(&live, |manifest| {
            manifest.logs.retain(|log| log.file.name.number >= *next_log);
            self.add_run(manifest, &tables, *last, &marks)
        })?;
        self.progress.mark_stored(last.ts);

        let (bytes, versions) = totals(&tables);
        shop.metrics.flushes.add(1);
        shop.metrics.flush_bytes_written.add(bytes);
        shop.metrics.versions_dropped.add(memtable.versions() - versions);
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
        append_times(&mut manifest.times, marks, manifest.oldest_ts, &self.shop.tables)
    }
}
