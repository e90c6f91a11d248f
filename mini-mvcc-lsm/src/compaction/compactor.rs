//! Running compactions.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::collector::{Collector, totals, with_trees};
use super::filter::{VersionFilter, is_mostly_expired};
use super::plan::{Batch, Method, Plan};
use super::sampling::{Measure, is_worth_cleaning, is_worth_flushing};
use super::{pick, prune};
use crate::base::clock::Stopwatch;
use crate::base::config::Sizes;
use crate::base::error::{Error, Result};
use crate::base::key::{Timestamp, first_of};
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId};
use crate::base::range::KeyRange;
use crate::iter::{Leaf, Merge, RunCursor, SortedRun};
use crate::manifest::{Levels, Slot};
use crate::mvcc::{LiveByKeyspace, LiveTimestamps, Scope};
use crate::table::{ReadPlan, Table};
use crate::tree::{Spent, Tree, View, Views};
use crate::util::health::Health;
use crate::util::metrics::Metrics;
use crate::util::signal::Signals;
use crate::value::Uses;

/// Less garbage than this is not worth a flush, and is left to the regular compactions.
const WORTH_CLEANING_BYTES: u64 = 64 << 10;

pub(crate) type GarbageFacts = (LiveByKeyspace, u64);

/// Tables, each by its keyspace and number.
pub(crate) type TableQueue = VecDeque<(KeyspaceId, u64)>;

/// The tables that a plan has made, and where they go.
type Outputs = Vec<(Slot, Vec<Arc<Table>>)>;

/// Any thread may compact; they take turns. So while a plan runs, a tree changes only by new runs
/// on top, and the plan stays valid.
pub(crate) struct Compactor {
    pub views: Arc<Views>,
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
        Ok(self.compact_by_shape()? || self.clean_expired()?)
    }

    fn compact_by_shape(&self) -> Result<bool> {
        self.run(|view| {
            let mut trees: Vec<_> =
                view.trees().filter(|tree| tree.keyspace.dropped_at().is_none()).collect();
            trees.sort_by_key(|tree| Reverse(tree.record.levels.level_0().len()));
            let mut batch = Batch::new(self.sizes);
            let plan = |tree: &Arc<Tree>| {
                Some((tree.id(), pick(&tree.record.levels, view.manifest.strategy, self.sizes)?))
            };
            _ = trees.into_iter().filter_map(plan).all(|(id, plan)| batch.offer(id, plan));
            batch
        })
    }

    /// Keys that only rise are never merged with others, so their expiry needs a job of its own. It takes
    /// the oldest table first, which leaves the newer ones nothing to hide.
    fn clean_expired(&self) -> Result<bool> {
        if !self.views.has_deadlines() {
            return Ok(false);
        }
        let lives = self.collector.preview_flushed()?;
        let view = self.views.current_owned();
        let expired = with_trees(&view, &lives)
            .filter(|(tree, _)| tree.keyspace.dropped_at().is_none())
            .filter_map(|(tree, live)| {
                let tables = tree.record.levels.tables();
                let oldest = tables.filter(|table| is_mostly_expired(&table.meta, live)).last()?;
                Some((tree.id(), oldest.file.name.number))
            });
        let mut expired = expired.collect();
        drop(view);
        self.clean_some(&mut expired, &Uses::default())
    }

    /// Rewrites each keyspace as one run.
    pub(crate) fn compact_all(&self, scope: Scope<'_>) -> Result<()> {
        let (mut with_tables, mut empty) = (Vec::new(), Vec::new());
        for tree in scope.trees(&self.views.current()) {
            // Those without tables only need their floors raised, which one change does for all.
            let is_empty = tree.id() != DEFAULT_ID && tree.record.levels.runs().is_empty();
            if is_empty { &mut empty } else { &mut with_tables }.push(tree.id());
        }
        let mut with_tables = with_tables.into_iter().map(|id| (id, ())).collect();
        while self.run_some(&mut with_tables, |levels, ()| {
            Some(Plan::whole_range(levels, KeyRange::default()))
        })? {}
        if empty.is_empty() {
            return Ok(());
        }
        self.health.guard(|| {
            let flushed_ts = self.views.current().manifest.flushed_ts;
            self.collector
                .commit(&self.collector.begin(Scope::Only(&empty), flushed_ts)?, |_| Ok(()))
        })
    }

    pub(crate) fn compact_range(&self, id: KeyspaceId, keys: KeyRange) -> Result<()> {
        let plan = |levels: &Levels, keys: &KeyRange| {
            let plan = Plan::whole_range(levels, keys.clone());
            (!keys.is_empty() && !plan.inputs.is_empty()).then_some(plan)
        };
        self.run_some(&mut VecDeque::from([(id, keys)]), plan).map(drop)
    }

    /// The tables that are worth cleaning, or will be once the memtables are flushed, each by its
    /// keyspace and number. The oldest come first, since deletes can go only after what they hide.
    /// If it is to be `thorough`, no table is too small for that.
    pub(crate) fn find_garbage(
        &self,
        lives: &LiveByKeyspace,
        measure: Measure,
        thorough: bool,
    ) -> Result<TableQueue> {
        let view = self.views.current_owned();
        let (mut found, mut is_urgent) = (Vec::new(), thorough);
        for (tree, live) in with_trees(&view, lives) {
            let placed = tree.record.levels.placed();
            for (slot, table) in placed.filter(|(_, table)| table.meta.min_ts <= live.horizon()) {
                self.health.check_open()?;
                let urgent = is_range_deleted(&table.meta, &tree.range_deletes, live)
                    || prune::holds_back_many(&table.meta, &tree.range_deletes, live);
                if urgent || is_worth_cleaning(tree, live, slot, table, measure)? {
                    found.push((tree.id(), table));
                }
                is_urgent |= urgent;
            }
        }
        if !is_urgent
            && found.iter().map(|(_, table)| table.meta.size_with_values()).sum::<u64>()
                < WORTH_CLEANING_BYTES.min(self.sizes.table / 4)
        {
            found.clear();
        }
        Ok(found.iter().rev().map(|(id, table)| (*id, table.file.name.number)).collect())
    }

    /// Whether a flush would free enough to be worth it.
    pub(crate) fn is_worth_flushing(
        &self,
        lives: &LiveByKeyspace,
        measure: Measure,
    ) -> Result<bool> {
        is_worth_flushing(&self.views.current_owned(), lives, measure)
    }

    /// Everything that decides what is garbage. While it stays the same, so does the answer.
    pub(crate) fn garbage_facts(&self) -> Result<GarbageFacts> {
        Ok((self.collector.preview()?, self.metrics.flushes.get() + self.metrics.compactions.get()))
    }

    /// Rewrites the next tables of `queue` that are still there without their garbage, and says whether there
    /// were any. That costs about their own size, whatever the size of the runs around them.
    pub(crate) fn clean_some(&self, queue: &mut TableQueue, vacate: &Uses) -> Result<bool> {
        self.run_some(queue, |levels, number| {
            let (slot, table) =
                levels.placed().find(|(_, table)| table.file.name.number == *number)?;
            Some(Plan { vacate: vacate.clone(), ..Plan::clean(slot, table) })
        })
    }

    /// Drops the range deletes that hide nothing, in the keyspaces that store at least `at_least`.
    pub(crate) fn prune_range_deletes(&self, scope: Scope<'_>, at_least: usize) -> Result<()> {
        let _running = self.running.lock();
        self.health.check_writable()?;
        let view = self.views.current_owned();
        let trees =
            scope.trees(&view).into_iter().filter(|tree| tree.range_deletes.len() >= at_least);
        let ids: Vec<_> = trees.map(|tree| tree.id()).collect();
        if ids.is_empty() {
            return Ok(());
        }
        self.health.guard(|| {
            let lives = self.collector.begin(Scope::Only(&ids), view.manifest.flushed_ts)?;
            let view = self.views.current_owned();
            let (flushed_ts, mut all) = (view.manifest.flushed_ts, Spent::new());
            for (tree, live) in with_trees(&view, &lives) {
                let spent =
                    all.entry(tree.id()).or_insert(prune::find_spent(tree, flushed_ts, live));
                prune::add_idle(tree, flushed_ts, live, spent)?;
            }
            self.collector.prune(&lives, &all)
        })
    }

    /// Returns once no compaction is running. They give up when the database closes.
    pub(crate) fn wait_until_idle(&self) {
        drop(self.running.lock());
    }

    /// Takes as many jobs off `queue` as make a batch, and runs them.
    fn run_some<T>(
        &self,
        queue: &mut VecDeque<(KeyspaceId, T)>,
        plan: impl Fn(&Levels, &T) -> Option<Plan>,
    ) -> Result<bool> {
        if queue.is_empty() {
            return Ok(false);
        }
        self.run(|view| {
            let (mut batch, mut later) = (Batch::new(self.sizes), Vec::new());
            while let Some((id, job)) = queue.pop_front() {
                if batch.has(id) {
                    later.push((id, job));
                } else if let Some(plan) =
                    view.tree(id).and_then(|tree| plan(&tree.record.levels, &job))
                    && !batch.offer(id, plan)
                {
                    later.push((id, job));
                    break;
                }
            }
            later.into_iter().rev().for_each(|job| queue.push_front(job));
            batch
        })
    }

    fn run(&self, pick: impl FnOnce(&View) -> Batch) -> Result<bool> {
        let _running = self.running.lock();
        self.health.check_writable()?;
        let view = self.views.current_owned();
        let (plans, flushed_ts) = (pick(&view).plans, view.manifest.flushed_ts);
        drop(view);
        if plans.is_empty() {
            return Ok(false);
        }
        self.health.guard(|| self.run_batch(&plans, flushed_ts))?;
        drop(plans);
        self.signals.cleanup.raise();
        Ok(true)
    }

    fn run_batch(&self, plans: &BTreeMap<KeyspaceId, Plan>, flushed_ts: Timestamp) -> Result<()> {
        let started = Stopwatch::start();
        let rewritten = plans.iter().filter(|(_, plan)| plan.method != Method::Move);
        let lives = self
            .collector
            .begin(Scope::Only(&Vec::from_iter(rewritten.map(|(id, _)| *id))), flushed_ts)?;
        let mut done = Vec::new();
        for (&id, plan) in plans {
            let outputs = match lives.get(&id) {
                Some(live) => self.rewrite(id, plan, live),
                None => Ok((0, vec![(plan.target, plan.tables().cloned().collect())])),
            };
            match outputs {
                Err(Error::KeyspaceDropped { .. }) => {}
                outputs => done.push((id, plan, outputs?)),
            }
        }
        self.collector.commit(&lives, |manifest| {
            for (id, plan, (_, outputs)) in &done {
                for (slot, tables) in outputs {
                    manifest
                        .keyspaces
                        .edit(*id, |record| record.levels.replace(&plan.inputs, *slot, tables));
                }
            }
            Ok(())
        })?;
        for (_, plan, (read, outputs)) in done.iter().filter(|(id, ..)| lives.contains_key(id)) {
            let (written, versions) = totals(outputs.iter().flat_map(|(_, tables)| tables));
            let dropped = totals(plan.tables()).1.saturating_sub(versions);
            self.metrics.compactions.add(1);
            self.metrics.compaction_bytes_read.add(*read);
            self.metrics.compaction_bytes_written.add(written);
            self.metrics.versions_dropped.add(dropped);
            tracing::debug!(level = plan.target.level, read, written, dropped, "compacted");
        }
        self.metrics.compaction_time.add_duration(started.elapsed());
        Ok(())
    }

    /// Returns how many bytes it has read too.
    fn rewrite(
        &self,
        id: KeyspaceId,
        plan: &Plan,
        live: &LiveTimestamps,
    ) -> Result<(u64, Outputs)> {
        // Without its memtables, which a long compaction would keep in memory after their flush.
        let stored = |tree: &Arc<Tree>| Tree { active: None, frozen: None, ..Tree::clone(tree) };
        let Some(tree) = &self.views.current().tree(id).map(stored) else {
            return Ok((0, Vec::new()));
        };
        let (levels, range_deletes) = (&tree.record.levels, &tree.range_deletes);
        let is_visible = |table: &&Arc<Table>| !is_range_deleted(&table.meta, range_deletes, live);
        let runs: Vec<_> = plan
            .inputs
            .iter()
            .map(|run| SortedRun::new(run.tables().iter().filter(is_visible).cloned().collect()))
            .collect();
        let open = |run: &Arc<SortedRun>| {
            Leaf::Run(RunCursor::new(run.clone(), &KeyRange::default(), ReadPlan::UNCACHED))
        };
        let mut filter = VersionFilter::new(live, range_deletes, levels.beneath(plan.target));
        if plan.method == Method::Clean
            && let Some(table) = runs.iter().flat_map(|run| run.tables()).next()
        {
            let above = levels.runs().iter().take_while(|run| run.slot < plan.target);
            let mut above = Merge::new(above.map(|run| open(&run.sorted)).collect());
            above.seek(first_of(&table.meta.first))?;
            filter = filter.thorough(above);
        }
        let go_on = || self.health.check_open().and_then(|()| tree.keyspace.check_alive());
        let merged = self.collector.write_run(
            (tree, &plan.vacate),
            runs.iter().map(open).collect(),
            &plan.keys,
            filter,
            go_on,
        )?;
        let mut outputs = vec![(plan.target, merged)];
        for (run, keys) in plan.remainders() {
            let (slot, source) = (plan.inputs[run].slot, vec![open(&runs[run])]);
            let filter = VersionFilter::new(live, range_deletes, levels.beneath(slot));
            outputs.push((
                slot,
                self.collector.write_run((tree, &plan.vacate), source, &keys, filter, go_on)?,
            ));
        }
        Ok((runs.iter().map(|run| run.bytes).sum(), outputs))
    }
}
