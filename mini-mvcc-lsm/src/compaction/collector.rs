//! What flushes and compactions both do: write the versions that must live into tables, and commit
//! the result.

use std::collections::HashSet;
use std::sync::Arc;

use super::filter::VersionFilter;
use super::prune::find_spent;
use crate::base::error::Result;
use crate::base::key::{Entry, Timestamp};
use crate::iter::{Leaf, Merge};
use crate::manifest::Manifest;
use crate::mvcc::{LiveTimestamps, Readers};
use crate::table::{RunWriter, Table, Tables};
use crate::tree::{Catalog, RangeDelete, Tree, drop_old_times};

/// Judging this many range deletes costs about as much as the least that a job does. With more
/// stored, only some jobs judge them, so that many small jobs do not each pay for all.
const JUDGED_PER_JOB: usize = 1024;

/// The garbage collector. Any thread may call it.
pub(crate) struct Collector {
    pub tree: Arc<Tree>,
    pub catalog: Arc<Catalog>,
    pub readers: Arc<Readers>,
    pub tables: Tables,
    pub table_bytes: u64,
}

impl Collector {
    /// Starts a job, whose result will be durable up to `durable_ts`.
    pub(super) fn begin(&self, durable_ts: Timestamp) -> Result<LiveTimestamps> {
        self.readers.begin_collecting(durable_ts)
    }

    /// What a job would have to keep if it started now.
    pub(crate) fn preview(&self) -> Result<LiveTimestamps> {
        self.readers.read_clock().map(|()| self.readers.live_timestamps())
    }

    /// Writes the versions of `sources` that pass `filter` as tables, unless `go_on` fails first.
    pub(super) fn write_run(
        &self,
        sources: Vec<Leaf>,
        mut filter: VersionFilter<'_>,
        go_on: impl Fn() -> Result<()>,
    ) -> Result<Vec<Arc<Table>>> {
        let mut run = RunWriter::new(self.tables.clone(), self.table_bytes);
        run.swept_ts = filter.live.watermark();
        let mut keep = |entry: Entry<'_>| run.add(entry);
        let mut versions = Merge::new(sources);
        versions.seek_first()?;
        while let Some(entry) = versions.entry() {
            go_on()?;
            filter.add(entry, &mut keep)?;
            versions.next()?;
        }
        filter.end_key(&mut keep)?;
        run.finish()
    }

    /// Commits a job's change to the manifest, along with the floor that its dropping has set. Then
    /// it drops the range deletes that are spent, which are judged under no lock.
    pub(super) fn commit(
        &self,
        live: &LiveTimestamps,
        edit: impl FnOnce(&mut Manifest) -> Result<()>,
    ) -> Result<()> {
        let flushed_before = self.tree.view().manifest.flushed_ts;
        self.catalog.commit(|manifest| {
            raise_floor(manifest, live);
            edit(manifest)
        })?;
        let view = self.tree.view_owned();
        let new = view.range_deletes.count_between(flushed_before, view.manifest.flushed_ts);
        // Each new delete pays for itself and for one that it may have superseded.
        let is_due = self.catalog.earn_pruning(JUDGED_PER_JOB + 2 * new);
        self.prune(live, &if is_due { find_spent(&view, live) } else { HashSet::new() })
    }

    /// Drops range deletes that `live` has no use for.
    pub(super) fn prune(&self, live: &LiveTimestamps, spent: &HashSet<&RangeDelete>) -> Result<()> {
        self.catalog.prune(spent, |manifest| {
            raise_floor(manifest, live);
            Ok(())
        })
    }
}

fn raise_floor(manifest: &mut Manifest, live: &LiveTimestamps) {
    manifest.oldest_ts = manifest.oldest_ts.max(live.horizon());
    drop_old_times(&mut manifest.times, manifest.oldest_ts);
}

/// The bytes and the versions in some tables.
pub(super) fn totals<'a>(tables: impl IntoIterator<Item = &'a Arc<Table>>) -> (u64, u64) {
    tables.into_iter().fold((0, 0), |(bytes, versions), table| {
        (bytes + table.meta.size, versions + table.meta.versions)
    })
}
