//! Carrying out one plan.

use std::sync::Arc;

use super::Collector;
use super::filter::{Surroundings, VersionFilter, is_all_garbage};
use super::plan::{Method, Plan};
use crate::base::error::Result;
use crate::base::key::{Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::iter::{Leaf, Merge, RunCursor, SortedRun};
use crate::manifest::{Levels, Slot};
use crate::mvcc::LiveTimestamps;
use crate::table::{ReadPlan, Table};
use crate::tree::Tree;

/// What a plan has made.
#[derive(Default)]
pub(super) struct Outcome {
    pub bytes_read: u64,
    /// The new tables, and where they go.
    pub runs: Vec<(Slot, Vec<Arc<Table>>)>,
}

impl Outcome {
    pub(super) fn of_move(plan: &Plan) -> Self {
        Self { bytes_read: 0, runs: vec![(plan.target, plan.tables().cloned().collect())] }
    }

    pub(super) fn apply(&self, plan: &Plan, levels: &mut Levels) {
        let mut inputs = &plan.inputs[..];
        for (slot, tables) in &self.runs {
            levels.replace(std::mem::take(&mut inputs), *slot, tables);
        }
    }
}

pub(super) struct Rewrite<'a> {
    pub collector: &'a Collector,
    pub tree: &'a Tree,
    pub live: &'a LiveTimestamps,
    pub plan: &'a Plan,
    pub durable_ts: Timestamp,
}

impl Rewrite<'_> {
    /// Gives up once `go_on` fails.
    pub(super) fn run(&self, go_on: impl Fn() -> Result<()> + Copy) -> Result<Outcome> {
        let Self { tree, live, plan, .. } = *self;
        let is_needed =
            |table: &&Arc<Table>| !is_all_garbage(&table.meta, &tree.range_deletes, live);
        let needed = |tables: &[Arc<Table>]| {
            SortedRun::new(tables.iter().filter(is_needed).cloned().collect())
        };
        let runs: Vec<_> = plan.inputs.iter().map(|run| needed(run.tables())).collect();
        let mut others = tree.record.levels.clone();
        others.replace(&plan.inputs, plan.target, &[]);

        let mut outcome =
            Outcome { bytes_read: runs.iter().map(|run| run.bytes).sum(), runs: Vec::new() };
        let mut write = |runs: &[Arc<SortedRun>], keys: &KeyRange, (top, target): (Slot, Slot)| {
            let filter = self.filter(&others, runs, top, target)?;
            let written = self.collector.write_run(
                (tree, &plan.vacate),
                runs.iter().map(open).collect(),
                keys,
                filter,
                go_on,
            )?;
            let is_in_place = target.is_history() && plan.method == Method::Clean;
            let history = if is_in_place { target } else { Slot::history(&written.history) };
            outcome.runs.extend([(target, written.stack), (history, written.history)]);
            Ok(())
        };
        write(&runs, &plan.keys, plan.slots())?;
        for (run, keys) in plan.remainders() {
            let slot = plan.inputs[run].slot;
            write(&runs[run..=run], &keys, (slot, slot))?;
        }
        Ok(outcome)
    }

    /// For `inputs` that lie from `top` down, and go to `target`.
    fn filter<'a>(
        &'a self,
        others: &'a Levels,
        inputs: &[Arc<SortedRun>],
        top: Slot,
        target: Slot,
    ) -> Result<VersionFilter<'a>> {
        let (levels, range_deletes) = (&self.tree.record.levels, &self.tree.range_deletes);
        let around = Surroundings {
            history: others.history(),
            durable_ts: self.durable_ts,
            ..Surroundings::default()
        };
        if target.is_history() {
            return Ok(VersionFilter::new(
                self.live,
                range_deletes,
                Surroundings { beneath: levels.runs(), ..around },
            ));
        }
        let around =
            Surroundings { above: levels.above(top), beneath: levels.beneath(target), ..around };
        let filter = VersionFilter::new(self.live, range_deletes, around);
        let first = inputs.iter().flat_map(|run| run.tables()).next();
        let Some(table) = first.filter(|_| self.plan.method == Method::Clean) else {
            return Ok(filter);
        };
        let mut above = Merge::new(around.above.iter().map(|run| open(&run.sorted)).collect());
        above.seek(first_of(&table.meta.first))?;
        Ok(filter.thorough(above))
    }
}

fn open(run: &Arc<SortedRun>) -> Leaf {
    Leaf::Run(RunCursor::new(run.clone(), &KeyRange::default(), ReadPlan::UNCACHED))
}
