//! Running compactions.

use std::sync::Arc;

use parking_lot::Mutex;

use super::collector::{Collector, totals};
use super::filter::{VersionFilter, is_range_deleted};
use super::plan::{Method, Plan};
use super::sampling::{is_log_mostly_garbage, is_mostly_garbage};
use super::{pick, prune};
use crate::base::clock::Stopwatch;
use crate::base::config::Sizes;
use crate::base::error::Result;
use crate::base::key::{Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::iter::{Leaf, Merge, RunCursor, SortedRun};
use crate::manifest::{LAST_LEVEL, Manifest, Slot};
use crate::mvcc::LiveTimestamps;
use crate::table::{ReadPlan, Table};
use crate::tree::{Catalog, Tree};
use crate::util::health::Health;
use crate::util::metrics::Metrics;
use crate::util::signal::Signals;

/// Less garbage than this is not worth a flush, and is left to the regular compactions.
const WORTH_CLEANING_BYTES: u64 = 64 << 10;

pub(crate) type GarbageFacts = (LiveTimestamps, u64);

/// Any thread may compact; they take turns. So while a plan runs, the tree changes only by new runs
/// on top, and the plan stays valid.
pub(crate) struct Compactor {
    pub tree: Arc<Tree>,
    pub catalog: Arc<Catalog>,
    pub collector: Arc<Collector>,
    pub sizes: Sizes,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub signals: Arc<Signals>,
    pub running: Mutex<()>,
}

impl Compactor {
    /// Runs the compaction that is most due, and says whether there was one.
    pub(crate) fn compact_due(&self) -> Result<bool> {
        self.run(|manifest| pick(manifest, self.sizes))
    }

    pub(crate) fn compact_all(&self) -> Result<()> {
        let everything = |manifest: &Manifest| Plan {
            target: Slot::level(LAST_LEVEL),
            ..Plan::merge(manifest.levels.runs().to_vec())
        };
        self.run(|manifest| Some(everything(manifest))).map(drop)
    }

    /// The numbers of the tables that are worth cleaning, or will be once the memtable is flushed.
    /// The oldest come first, since deletes can go only after what they hide.
    pub(crate) fn find_garbage(&self) -> Result<Vec<u64>> {
        let live = self.collector.preview()?;
        let view = self.tree.view_owned();
        let (mut found, mut is_urgent) = (Vec::new(), false);
        for (slot, table) in
            view.manifest.levels.placed().filter(|(_, table)| table.meta.min_ts <= live.horizon())
        {
            self.health.check_open()?;
            let urgent = is_range_deleted(&table.meta, &view.range_deletes, &live)
                || prune::holds_back_many(&table.meta, &view.range_deletes, &live);
            if urgent || is_mostly_garbage(&view, &live, slot, table)? {
                found.push(table);
            }
            is_urgent |= urgent;
        }
        if !is_urgent
            && totals(found.iter().copied()).0 < WORTH_CLEANING_BYTES.min(self.sizes.table / 4)
        {
            found.clear();
        }
        Ok(found.iter().rev().map(|table| table.file.name.number).collect())
    }

    /// Whether a flush would free at least half of the log, and enough to be worth it.
    pub(crate) fn is_log_mostly_garbage(&self) -> Result<bool> {
        let live = self.collector.preview()?;
        is_log_mostly_garbage(&self.tree.view_owned(), &live)
    }

    /// Everything that decides what is garbage. While it stays the same, so does the answer.
    pub(crate) fn garbage_facts(&self) -> Result<GarbageFacts> {
        Ok((self.collector.preview()?, self.metrics.flushes.get() + self.metrics.compactions.get()))
    }

    /// Rewrites one table without its garbage, if it is still there. That costs about its own size,
    /// whatever the size of the runs around it.
    pub(crate) fn clean(&self, number: u64) -> Result<bool> {
        self.run(|manifest| {
            let (slot, table) =
                manifest.levels.placed().find(|(_, table)| table.file.name.number == number)?;
            Some(Plan::clean(slot, table))
        })
    }

    /// Drops the range deletes that hide nothing, if at least `at_least` are stored.
    pub(crate) fn prune_range_deletes(&self, at_least: usize) -> Result<()> {
        let _running = self.running.lock();
        self.health.check_writable()?;
        if self.tree.view().range_deletes.len() < at_least {
            return Ok(());
        }
        self.health.guard(|| {
            let live = self.collector.begin(self.tree.view().manifest.flushed_ts)?;
            let view = self.tree.view_owned();
            let mut spent = prune::find_spent(&view, &live);
            prune::add_idle(&view, &live, &mut spent)?;
            self.collector.prune(&live, &spent)
        })
    }

    /// Returns once no compaction is running. They give up when the database closes.
    pub(crate) fn wait_until_idle(&self) {
        drop(self.running.lock());
    }

    fn run(&self, pick: impl FnOnce(&Manifest) -> Option<Plan>) -> Result<bool> {
        let _running = self.running.lock();
        self.health.check_writable()?;
        let manifest = self.tree.view().manifest.clone();
        let Some(plan) = pick(&manifest) else { return Ok(false) };
        self.health.guard(|| {
            if plan.method == Method::Move {
                self.move_tables(&plan)
            } else {
                self.rewrite(&plan, manifest.flushed_ts)
            }
        })?;
        drop((plan, manifest));
        self.signals.cleanup.raise();
        Ok(true)
    }

    fn move_tables(&self, plan: &Plan) -> Result<()> {
        self.catalog.commit(|manifest| {
            manifest.levels.replace(
                &plan.inputs,
                plan.target,
                &plan.tables().cloned().collect::<Vec<_>>(),
            );
            Ok(())
        })
    }

    fn rewrite(&self, plan: &Plan, flushed_ts: Timestamp) -> Result<()> {
        let started = Stopwatch::start();
        let live = self.collector.begin(flushed_ts)?;
        // Without its memtables, which a long compaction would keep in memory after their flush.
        let (manifest, range_deletes) = {
            let view = self.tree.view();
            (view.manifest.clone(), view.range_deletes.clone())
        };
        let is_visible =
            |table: &&Arc<Table>| !is_range_deleted(&table.meta, &range_deletes, &live);
        let runs: Vec<_> = plan
            .inputs
            .iter()
            .map(|run| SortedRun::new(run.tables().iter().filter(is_visible).cloned().collect()))
            .collect();
        let open = |run: &Arc<SortedRun>| {
            Leaf::Run(RunCursor::new(run.clone(), &KeyRange::default(), ReadPlan::UNCACHED))
        };
        let mut filter =
            VersionFilter::new(&live, &range_deletes, manifest.levels.beneath(plan.target));
        if plan.method == Method::Clean
            && let Some(table) = runs.iter().flat_map(|run| run.tables()).next()
        {
            let above = manifest.levels.runs().iter().take_while(|run| run.slot < plan.target);
            let mut above = Merge::new(above.map(|run| open(&run.sorted)).collect());
            above.seek(first_of(&table.meta.first))?;
            filter = filter.thorough(above);
        }
        let tables = self
            .collector
            .write_run(runs.iter().map(open).collect(), filter, || self.health.check_open())?;
        self.collector.commit(&live, |manifest| {
            manifest.levels.replace(&plan.inputs, plan.target, &tables);
            Ok(())
        })?;

        let read = runs.iter().map(|run| run.bytes).sum();
        let (written, versions) = totals(&tables);
        let dropped = totals(plan.tables()).1.saturating_sub(versions);
        self.metrics.compactions.add(1);
        self.metrics.compaction_bytes_read.add(read);
        self.metrics.compaction_bytes_written.add(written);
        self.metrics.compaction_time.add_duration(started.elapsed());
        self.metrics.versions_dropped.add(dropped);
        tracing::debug!(
            level = plan.target.level,
            read,
            written,
            dropped,
            horizon = live.horizon(),
            "compacted"
        );
        Ok(())
    }
}
