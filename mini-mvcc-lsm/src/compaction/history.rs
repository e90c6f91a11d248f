//! Picking merges of history.
//!
//! Its runs are in no order, so any may merge. Waiting for eight of a size rewrites a version about once for
//! each eightfold growth of the history, and never along with the present.

use std::collections::BTreeMap;

use super::filter::has_ended;
use super::plan::Plan;
use super::running::Claims;
use crate::base::config::Sizes;
use crate::manifest::{Levels, Run};
use crate::mvcc::LiveTimestamps;

const RUNS_PER_MERGE: usize = 8;

pub(super) fn pick(levels: &Levels, sizes: Sizes, claims: &Claims) -> Option<Plan> {
    if levels.history().len() < RUNS_PER_MERGE {
        return None;
    }
    let mut classes = BTreeMap::<_, Vec<Run>>::new();
    for run in levels.history().iter().filter(|run| !claims.has(run.slot)) {
        let size = (run.bytes / (sizes.table / 64).max(1)).max(1);
        classes.entry(size.ilog(RUNS_PER_MERGE as u64)).or_default().push(run.clone());
    }
    classes.into_values().find(|runs| runs.len() >= RUNS_PER_MERGE).map(Plan::merge)
}

/// Drops the tables that every reader is past, which reads and writes nothing.
pub(super) fn pick_ended(levels: &Levels, live: &LiveTimestamps) -> Option<Plan> {
    let ended = |run: &Run| {
        let tables = run.tables().iter().filter(|table| has_ended(&table.meta, live));
        Some(Run::new(run.slot, tables.cloned().collect())).filter(|run| !run.tables().is_empty())
    };
    let started = levels.history().iter().filter(|run| run.min_ts <= live.watermark());
    Some(Plan::merge(started.filter_map(ended).collect())).filter(|plan| !plan.inputs.is_empty())
}
