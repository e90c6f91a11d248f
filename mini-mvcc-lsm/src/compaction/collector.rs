//! What flushes and compactions both do: write the versions that must live into tables, and commit
//! the result.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::filter::VersionFilter;
use super::prune::find_spent;
use crate::base::entry::Entry;
use crate::base::error::{Error, Result};
use crate::base::key::{Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::iter::{Leaf, Merge};
use crate::manifest::Manifest;
use crate::mvcc::{LiveByKeyspace, LiveTimestamps, Readers, Scope};
use crate::table::{RunWriter, Table, Tables};
use crate::tree::{Catalog, Spent, Tree, View, Views, drop_old_messages, drop_old_times};
use crate::value::{Reference, Uses, ValueFile};

/// Judging this many range deletes costs about as much as the least that a job does. With more
/// stored, only some jobs judge them, so that many small jobs do not each pay for all.
const JUDGED_PER_JOB: usize = 1024;

/// What a job has made of some versions.
#[derive(Default)]
pub(super) struct Written {
    pub stack: Vec<Arc<Table>>,
    pub history: Vec<Arc<Table>>,
}

/// The garbage collector. Any thread may call it.
pub(crate) struct Collector {
    pub views: Arc<Views>,
    pub catalog: Arc<Catalog>,
    pub readers: Arc<Readers>,
    pub tables: Tables,
    pub table_bytes: u64,
}

impl Collector {
    /// Starts a job, whose result will be durable up to `durable_ts`.
    pub(super) fn begin(&self, scope: Scope<'_>, durable_ts: Timestamp) -> Result<LiveByKeyspace> {
        self.readers.begin_collecting(scope, durable_ts)
    }

    /// What a job would have to keep if it started now.
    pub(crate) fn preview(&self) -> Result<LiveByKeyspace> {
        self.readers.preview()
    }

    /// The same for a compaction, which goes by flushed commits only.
    pub(super) fn preview_flushed(&self) -> Result<LiveByKeyspace> {
        self.readers.preview_up_to(self.views.current().manifest.flushed_ts)
    }

    /// Writes the versions of `keys` in `sources` that pass `filter` as tables, unless `go_on` fails first.
    /// Large values stay where they are, unless that is a file to `vacate` or is not durable.
    pub(super) fn write_run(
        &self,
        (tree, vacate): (&Tree, &Uses),
        sources: Vec<Leaf>,
        keys: &KeyRange,
        mut filter: VersionFilter<'_>,
        go_on: impl Fn() -> Result<()>,
    ) -> Result<Written> {
        let mut runs =
            [(); 2].map(|()| RunWriter::new(self.tables.clone(), tree.id(), self.table_bytes));
        runs.iter_mut().for_each(|run| {
            (run.swept_ts, run.horizon) = (filter.live.watermark(), filter.live.horizon())
        });
        let mut keep = |entry: Entry<'_>, until: Option<Timestamp>| {
            let run = &mut runs[usize::from(until.is_some())];
            run.until = until;
            match Reference::of(entry)? {
                Some(reference) => {
                    keep_reference(run, entry, &reference, &*tree.value_file(&reference)?, vacate)
                }
                None => run.add(entry),
            }
        };
        let mut versions = Merge::new(sources);
        versions.seek(first_of(keys.start()))?;
        while let Some(entry) =
            versions.entry().filter(|entry| keys.end().is_none_or(|end| entry.key < end))
        {
            go_on()?;
            filter.add(entry, versions.until(), &mut keep)?;
            versions.next()?;
        }
        filter.end_key(&mut keep)?;
        let [stack, history] = runs;
        Ok(Written { stack: stack.finish()?, history: history.finish()? })
    }

    /// Commits a job's change to the manifest, along with the floors that its dropping has set. Then
    /// it drops the range deletes that are spent, which are judged under no lock.
    pub(super) fn commit(
        &self,
        lives: &LiveByKeyspace,
        edit: impl FnOnce(&mut Manifest) -> Result<()>,
    ) -> Result<()> {
        let flushed_before = self.views.current().manifest.flushed_ts;
        self.catalog.commit(|manifest| {
            self.raise_floors(manifest, lives);
            edit(manifest)
        })?;
        let view = self.views.current_owned();
        let flushed_ts = view.manifest.flushed_ts;
        let judge = |(id, live)| {
            let tree = view.tree(id).filter(|tree| !tree.range_deletes.is_empty())?;
            let is_due = earn_pruning(tree, flushed_before, flushed_ts);
            Some((id, if is_due { find_spent(tree, flushed_ts, live) } else { HashSet::new() }))
        };
        self.prune(lives, &lives.iter().filter_map(judge).collect())
    }

    /// Drops range deletes that `lives` have no use for.
    pub(super) fn prune(&self, lives: &LiveByKeyspace, spent: &Spent<'_>) -> Result<()> {
        self.catalog.prune(spent, |manifest| {
            self.raise_floors(manifest, lives);
            Ok(())
        })
    }

    fn raise_floors(&self, manifest: &mut Manifest, lives: &LiveByKeyspace) {
        for (id, live) in lives.iter() {
            if manifest.keyspaces.get(id).is_some_and(|record| record.floor < live.horizon()) {
                manifest.keyspaces.edit(id, |record| record.floor = live.horizon());
            }
        }
        let reader = self.readers.oldest_reader().map_or(Timestamp::MAX, |reader| reader.ts);
        manifest.times_floor =
            manifest.times_floor.max(manifest.keyspaces.lowest_floor().min(reader));
        drop_old_times(&mut manifest.times, manifest.times_floor);
        drop_old_messages(manifest);
        let oldest =
            manifest.times_floor.min(reader).min(manifest.pins.oldest_ts().unwrap_or(reader));
        manifest.former_times.retain(|table| table.meta.last[..] >= oldest.to_be_bytes()[..]);
    }
}

fn keep_reference(
    run: &mut RunWriter,
    entry: Entry<'_>,
    reference: &Reference,
    file: &ValueFile,
    vacate: &Uses,
) -> Result<()> {
    let is_durable = file.is_durable(reference.end());
    if is_durable && !vacate.contains(reference.file) {
        return run.add(entry);
    }
    match run.add_copy(entry, file, reference) {
        // Its commit can be neither kept whole nor taken back here, but a recovery can take it back.
        Err(Error::Corruption { file: path, offset, .. })
            if !is_durable && matches!(file.failure(), Some(Error::Io { .. })) =>
        {
            Err(Error::corruption(
                &path,
                offset,
                "a failed sync has lost a value; reopen the database, which drops the commits from there on",
            ))
        }
        Err(error @ Error::Io { .. }) if !is_durable => Err(error),
        // The reference stays, so that reading it goes on failing. Nothing else is harmed.
        Err(error) if file.is_unreadable(&error) => {
            if !file.is_damaged.swap(true, Relaxed) {
                tracing::error!(%error, "a value is damaged, and its file has to stay");
            }
            run.add(entry)
        }
        copied => copied,
    }
}

/// Adds a job's share to the credit for judging range deletes, and spends it if it covers all that
/// are flushed. Each new delete pays for itself and for one that it may have superseded.
fn earn_pruning(tree: &Tree, flushed_before: Timestamp, flushed_ts: Timestamp) -> bool {
    let credit = JUDGED_PER_JOB + 2 * tree.range_deletes.count_between(flushed_before, flushed_ts);
    let cost = tree.range_deletes.count_between(0, flushed_ts);
    let is_earned = tree.prune_credit.fetch_add(credit, Relaxed) + credit >= cost;
    if is_earned {
        tree.prune_credit.store(0, Relaxed);
    }
    is_earned
}

/// Each of `lives` with its keyspace's tree, if `view` has that.
pub(super) fn with_trees<'a>(
    view: &'a View,
    lives: &'a LiveByKeyspace,
) -> impl Iterator<Item = (&'a Tree, &'a LiveTimestamps)> {
    lives.iter().filter_map(|(id, live)| Some((&**view.tree(id)?, live)))
}

/// The bytes and the versions in some tables.
pub(super) fn totals<'a>(tables: impl IntoIterator<Item = &'a Arc<Table>>) -> (u64, u64) {
    tables.into_iter().fold((0, 0), |(bytes, versions), table| {
        (bytes + table.meta.size, versions + table.meta.versions)
    })
}
