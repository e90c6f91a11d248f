//! Running compactions.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::collector::{Collector, totals, with_trees};
use super::filter::is_mostly_expired;
use super::plan::{Batch, Method, Plan};
use super::rewrite::{Outcome, Rewrite};
use super::running::{Claims, Running, State};
use super::{history, leveled, pick, pick_relief, prune};
use crate::base::clock::Stopwatch;
use crate::base::config::{Retention, Sizes, Strategy};
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::manifest::Levels;
use crate::mvcc::{LiveTimestamps, Scope};
use crate::tree::{Spent, Tree, View, Views};
use crate::util::health::Health;
use crate::util::metrics::Metrics;
use crate::util::signal::Signals;
use crate::value::Uses;

/// Tables, each by its keyspace and number.
pub(crate) type TableQueue = VecDeque<(KeyspaceId, u64)>;

/// Any thread may compact, beside the others as far as [`Running`] allows.
pub(crate) struct Compactor {
    pub views: Arc<Views>,
    pub collector: Arc<Collector>,
    pub sizes: Sizes,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub signals: Arc<Signals>,
    pub running: Running,
}

impl Compactor {
    /// Runs the compaction that is most due, and says whether there was one.
    pub(crate) fn compact_due(&self) -> Result<bool> {
        Ok(self.drop_ended_history()?
            || self.compact_by_shape()?
            || self.relieve()?
            || self.clean_expired()?)
    }

    fn compact_by_shape(&self) -> Result<bool> {
        self.run_picked(|view, tree, claims| {
            pick(&tree.record.levels, view.manifest.strategy, self.sizes, claims)
        })
    }

    /// Keeps level 0 short, also while a caller waits for its turn.
    pub(crate) fn relieve(&self) -> Result<bool> {
        self.run(|view, running| {
            let pick = |tree: &Tree| {
                pick_relief(
                    &tree.record.levels,
                    view.manifest.strategy,
                    &running.claims_in(tree.id()),
                )
            };
            self.batch_of(view, pick)
        })
    }

    /// Runs a compaction that is worth its cost only while nothing is written, in the keyspaces whose runs
    /// history has a part in.
    pub(crate) fn compact_while_idle(&self) -> Result<bool> {
        self.run_picked(|View { manifest, .. }, Tree { record, .. }, _| {
            let has_history = manifest.retention_of(record) != Retention::None
                || !record.levels.history().is_empty();
            let is_wanted = has_history && manifest.strategy == Strategy::Leveled;
            is_wanted.then(|| leveled::pick_when_idle(&record.levels, self.sizes))?
        })
    }

    /// Runs the plans that `pick` has for the keyspaces, as many as make a batch.
    fn run_picked(&self, pick: impl Fn(&View, &Tree, &Claims) -> Option<Plan>) -> Result<bool> {
        self.run(|view, running| {
            self.batch_of(view, |tree| {
                let claims =
                    (!running.is_awaited(tree.id())).then(|| running.claims_in(tree.id()))?;
                pick(view, tree, &claims).filter(|plan| claims.allow(plan))
            })
        })
    }

    fn batch_of(&self, view: &View, pick: impl Fn(&Tree) -> Option<Plan>) -> Batch {
        let mut trees: Vec<_> =
            view.trees().filter(|tree| tree.keyspace.dropped_at().is_none()).collect();
        trees.sort_by_key(|tree| Reverse(tree.record.levels.level_0().len()));
        let mut batch = Batch::new(self.sizes);
        let plan = |tree: &Arc<Tree>| Some((tree.id(), pick(tree)?));
        _ = trees.into_iter().filter_map(plan).all(|(id, plan)| batch.offer(id, plan));
        batch
    }

    fn drop_ended_history(&self) -> Result<bool> {
        if self.views.current().trees().all(|tree| tree.record.levels.history().is_empty()) {
            return Ok(false);
        }
        let lives = self.collector.preview_flushed()?;
        self.run_picked(|_, tree, _| {
            history::pick_ended(&tree.record.levels, lives.get(tree.id())?)
        })
    }

    /// Keys that only rise are never merged with others, so their expiry needs a job of its own. It takes
    /// the oldest table first, which leaves the newer ones nothing to hide.
    fn clean_expired(&self) -> Result<bool> {
        if !self.views.has_deadlines() {
            return Ok(false);
        }
        let lives = self.collector.preview_flushed()?;
        self.run_picked(|_, tree, _| {
            let live = lives.get(tree.id())?;
            let (slot, table) = tree
                .record
                .levels
                .placed()
                .filter(|(_, table)| is_mostly_expired(&table.meta, live))
                .last()?;
            Some(Plan::clean(slot, table))
        })
    }

    /// Rewrites `keys` of each keyspace as one run, and one of history. Their floors rise in any case.
    pub(crate) fn compact(&self, scope: Scope<'_>, keys: &KeyRange) -> Result<()> {
        let ids: VecDeque<_> =
            scope.trees(&self.views.current()).map(|tree| (tree.id(), ())).collect();
        let stack = |levels: &Levels, _: &()| {
            let plan = Plan::whole_range(levels, keys.clone());
            (*keys == KeyRange::default() || !plan.inputs.is_empty()).then_some(plan)
        };
        let mut queue = ids.clone();
        while self.run_some(&mut queue, stack)? {}
        queue = ids;
        while self.run_some(&mut queue, |levels, ()| Plan::history_in(levels, keys))? {}
        Ok(())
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
        let _job = self.running.start(self.running.lock(), []);
        self.health.check_writable()?;
        let view = self.views.current_owned();
        let trees = scope.trees(&view).filter(|tree| tree.range_deletes.len() >= at_least);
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

    /// Takes as many jobs off `queue` as make a batch, and runs them. It waits for other jobs if
    /// they are in the way of the first.
    fn run_some<T>(
        &self,
        queue: &mut VecDeque<(KeyspaceId, T)>,
        plan: impl Fn(&Levels, &T) -> Option<Plan>,
    ) -> Result<bool> {
        if queue.is_empty() {
            return Ok(false);
        }
        self.run(|view, running| {
            let (mut batch, mut later) = (Batch::new(self.sizes), Vec::new());
            while let Some((id, job)) = queue.pop_front() {
                if batch.has(id) {
                    later.push((id, job));
                } else if let Some(plan) =
                    view.tree(id).and_then(|tree| plan(&tree.record.levels, &job))
                {
                    batch.blocked_in = (!running.claims_in(id).allow(&plan)).then_some(id);
                    if batch.blocked_in.is_some() || !batch.offer(id, plan) {
                        later.push((id, job));
                        break;
                    }
                }
            }
            later.into_iter().rev().for_each(|job| queue.push_front(job));
            batch
        })
    }

    fn run(&self, mut pick: impl FnMut(&View, &State) -> Batch) -> Result<bool> {
        let mut running = self.running.lock();
        let (plans, flushed_ts) = loop {
            self.health.check_writable()?;
            let view = self.views.current_owned();
            let (Batch { plans, blocked_in, .. }, flushed_ts) =
                (pick(&view, &running), view.manifest.flushed_ts);
            drop(view);
            match blocked_in {
                _ if !plans.is_empty() => break (plans, flushed_ts),
                Some(keyspace) => self.running.wait_for_turn(&mut running, keyspace),
                None => return Ok(false),
            }
        };
        let job = self.running.start(running, &plans);
        // Another thread may find more to do, now and once this is done.
        self.signals.compact.raise();
        self.health.guard(|| self.run_batch(&plans, flushed_ts))?;
        drop((job, plans));
        self.signals.compact.raise();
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
            let outputs = match lives.get(id) {
                Some(live) => self.rewrite(id, plan, live, flushed_ts),
                None => Ok(Outcome::of_move(plan)),
            };
            match outputs {
                Err(Error::KeyspaceDropped { .. }) => {}
                outputs => done.push((id, plan, outputs?)),
            }
        }
        self.collector.commit(&lives, |manifest| {
            for (id, plan, outcome) in &done {
                manifest.keyspaces.edit(*id, |record| outcome.apply(plan, &mut record.levels));
            }
            Ok(())
        })?;
        for (_, plan, Outcome { bytes_read: read, runs }) in
            done.iter().filter(|(id, ..)| lives.get(*id).is_some())
        {
            let (written, versions) = totals(runs.iter().flat_map(|(_, tables)| tables));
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

    fn rewrite(
        &self,
        id: KeyspaceId,
        plan: &Plan,
        live: &LiveTimestamps,
        durable_ts: Timestamp,
    ) -> Result<Outcome> {
        // Without its memtables, which a long compaction would keep in memory after their flush.
        let stored = |tree: &Arc<Tree>| Tree { active: None, frozen: None, ..Tree::clone(tree) };
        let Some(tree) = &self.views.current().tree(id).map(stored) else {
            return Ok(Outcome::default());
        };
        let go_on = || self.health.check_open().and_then(|()| tree.keyspace.check_alive());
        Rewrite { collector: &self.collector, tree, live, plan, durable_ts }.run(go_on)
    }
}
